"""Errors and credible regions for groups of held-out rows (Daniels, Zhou and Zou 2006, 2.5)."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import chi2

from torchst import scores
from torchst.data.data import Data
from torchst.data.tables.censoring import split_limits
from torchst.data.tables.columns import column_names, numbers, refuse, require_columns
from torchst.errors import DataError, ModelError, check_count, check_share
from torchst.model import Fit
from torchst.model.prediction.predictor import Predictor
from torchst.parameters.values import batches


def prediction_errors(
    fit: Fit, rows: pd.DataFrame | Data, by: str | Sequence[str] = (), **options: Any
) -> pd.DataFrame:
    """`rows`, `mspe` and `bias` (prediction less observation) of the predictive mean, for each group `by`.

    With a transformed response, `mspe_transformed` and `bias_transformed` are on its scale.

    Args:
        fit: A fit that did not see these rows' responses, not even through a column such as expected counts.
        rows: The held-out rows, with their responses. Those without one are left out.
        by: The columns whose values make the groups. By default all rows are one group.
        **options: Those of `Fit.predict`.
    """
    table = _observed(fit, rows)
    response = fit.model.spec.formula.response
    scales = {"": (numbers(table[response.column]), "mean")}
    if response.transform:
        scales["_transformed"] = (response.read(table), "latent")
    means = {
        key: fit.predict(table, kind=kind, **{"joint": False} | options) for key, (_, kind) in scales.items()
    }
    counted = ~np.isnan(means[""].observed())
    found = {}
    for name, index in _groups(table, by).items():
        index = index[counted[index]]
        found[name] = {"rows": len(index)} | {
            score.__name__ + key: score(y[index], means[key].mean[index])
            for key, (y, _) in scales.items()
            for score in (scores.mspe, scores.bias)
            if len(index)
        }
    return _tabulated(found, by)


@torch.no_grad()
def credible_regions(
    fit: Fit,
    rows: pd.DataFrame | Data,
    by: str | Sequence[str] = (),
    level: float = 0.95,
    *,
    draws: int = 200,
) -> pd.DataFrame:
    """Whether each group of rows lies in an ellipsoid around its prediction, on the transformed scale.

    `conditional` is the share of posterior draws whose own ellipsoid holds the group. `marginal` says
    whether the one from the predictive mean and covariance does, which takes that law as normal; `distance`
    is its squared Mahalanobis distance, and `cutoff` the chi-squared quantile.

    Args:
        fit: A Gaussian fit on an exact solver.
        rows, by: As for `prediction_errors`.
        level: The probability inside each ellipsoid.
        draws: The number of posterior draws.
    """
    check_count("draws", draws, 2)
    check_share("level", level)
    table = _observed(fit, rows)
    problem = fit.result.problem
    found = {}
    if not problem.has_exact_law:
        raise ModelError("Credible regions need a Gaussian model on an exact solver.")
    for name, index in _groups(table, by).items():
        # A Markov field's law at a new site depends on which processes are predicted there.
        given = index if all(term.splits for term in problem.terms()) else np.arange(len(table))
        predictor = Predictor(problem, table.iloc[given], "observation", True)
        picks = 1.0 * (index[:, None] == given)
        y = problem.design.tensor(problem.design.formula.response.read(table.iloc[index]))
        cutoff = chi2.ppf(level, len(index))
        errors = []
        inside = []
        covariance = y.new_zeros(())
        for some in batches(fit.result.values_for(draws)[0], max(1, problem.batch_size // len(index))):
            mean, own = predictor.law(some, picks)
            errors.append(y - mean)
            inside.append(_distance(errors[-1], own) <= cutoff)
            covariance = covariance + own.sum(0)
        error = torch.cat(errors)
        centred = error - error.mean(0)
        distance = float(_distance(error.mean(0), (covariance + centred.mT @ centred) / len(error)))
        found[name] = {
            "rows": len(index),
            "conditional": float(torch.cat(inside).double().mean()),
            "marginal": bool(distance <= cutoff),
            "distance": distance,
            "cutoff": cutoff,
        }
    return _tabulated(found, by)


def _distance(error: torch.Tensor, covariance: torch.Tensor) -> torch.Tensor:
    lower, failed = torch.linalg.cholesky_ex(covariance)
    if failed.any():
        raise DataError(
            "These rows have a singular predictive covariance. Were some of them fitted with no noise?"
        )
    return torch.linalg.solve_triangular(lower, error[..., None], upper=False).square().sum((-1, -2))


def _observed(fit: Fit, rows: pd.DataFrame | Data) -> pd.DataFrame:
    table = fit.data.new_rows(rows).table
    column = fit.model.spec.formula.response.column
    require_columns(table, [column])
    if table[column].isna().all():
        raise DataError("There is nothing to score: every observed value is missing.")
    if fit.model.likelihood.is_censored:
        is_limit = split_limits(table[column])[1] != 0
        refuse(
            table[column], is_limit, "but errors need measured values", "Use fit.score, which takes limits."
        )
    return table[table[column].notna()]


def _groups(table: pd.DataFrame, by: str | Sequence[str]) -> dict[Any, np.ndarray]:
    names = list(column_names(by) or ())
    require_columns(table, names)
    return (
        table.groupby(names, observed=True, dropna=False).indices if names else {"all": np.arange(len(table))}
    )


def _tabulated(found: dict[Any, dict[str, Any]], by: str | Sequence[str]) -> pd.DataFrame:
    return pd.DataFrame.from_dict(found, orient="index").rename_axis(list(column_names(by) or ["group"]))
