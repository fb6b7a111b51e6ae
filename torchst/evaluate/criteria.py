"""Criteria from draws of the linear predictor at the fitted rows.

All condition on the effects, and are on the scale of the transformed response with no Jacobian. So they
compare only fits of the same rows under the same transformation.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from arviz_stats.base import array_stats
from scipy.special import logsumexp
from torch import Tensor

from torchst.errors import ConvergenceWarning, ModelError, check_count, warn
from torchst.inference.importance import LEAST_DRAWS
from torchst.inference.target import Run
from torchst.kernels.parameter import Values, scoped
from torchst.model import Fit
from torchst.model.fit import DEFAULT_DRAWS
from torchst.model.predictor import Predictor
from torchst.model.problem import CERTAIN_MODE


def dic(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """`dic` = `mean_deviance` + `p_d`, where p_d is the mean deviance less the deviance at the
    posterior means.

    The means are those of the linear predictor and of the likelihood's parameters (Spiegelhalter et al.
    2002).
    """
    problem = fit._problem
    y, deviance, mean = problem.design.response, 0.0, torch.zeros_like(problem.design.response)
    for values, predictor in linear_predictors(fit, draws, seed):
        deviance -= 2 * float(problem.observation.log_prob(y, predictor, values).sum()) / draws
        mean += predictor.sum((0, 1)) / draws
    centre = {
        f"noise.{name}": value.mean(0, keepdim=True) for name, value in scoped(fit._draws, "noise").items()
    }
    p_d = deviance + 2 * float(problem.observation.log_prob(y, mean[None], centre).sum())
    return pd.Series({"dic": deviance + p_d, "p_d": p_d, "mean_deviance": deviance})


def gelfand_ghosh(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """The posterior predictive loss `d` = `g` + `p` (Gelfand and Ghosh 1998).

    For a replicate y* of each row, g is the sum of (y - E y*)^2 and p is the sum of Var y*.
    """
    error, variance = _replicate_errors(fit, draws, seed)
    g, p = float(error.square().sum()), float(variance.sum())
    return pd.Series({"d": g + p, "g": g, "p": p})


def dawid_sebastiani(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """`score`, the sum of (y - E y*)^2 / Var y* + log Var y* for a replicate y* of each row."""
    error, variance = _replicate_errors(fit, draws, seed)
    return pd.Series({"score": float((error.square() / variance + variance.log()).sum())})


def waic(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """`waic` = -2 sum(log E p(y) - Var log p(y)), with `p_waic` the sum of those variances, and its `se`."""
    densities = pointwise_log_likelihood(fit, draws=draws, seed=seed)
    penalty = densities.var(0, ddof=1)
    each = -2 * (logsumexp(densities, axis=0, b=1 / draws) - penalty)
    return pd.Series({"waic": each.sum(), "p_waic": penalty.sum(), "se": (len(each) * each.var()) ** 0.5})


def loo(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """`looic`, -2 times the leave-one-out log density by Pareto-smoothed importance sampling,
    `p_loo` and `se`.

    `unreliable_rows` counts those with k-hat above 0.7, which is common when each row has its own effect.
    """
    check_count("draws", draws, LEAST_DRAWS)
    densities = pointwise_log_likelihood(fit, draws=draws, seed=seed).T
    varies = np.ptp(densities, axis=1) > 1e-9
    log_weights, k_hat = np.zeros_like(densities), np.zeros(len(densities))
    if varies.any():
        log_weights[varies], k_hat[varies] = array_stats.psislw(densities[varies])
    each = logsumexp(densities + log_weights, axis=1) - logsumexp(log_weights, axis=1)
    unreliable = int((~(k_hat <= 0.7)).sum())
    if unreliable:
        warn(
            f"PSIS-LOO is unreliable for {unreliable} of {len(each)} rows. Compare the models on held-out "
            "rows instead.",
            ConvergenceWarning,
        )
    p_loo = logsumexp(densities, axis=1, b=1 / draws).sum() - each.sum()
    return pd.Series(
        {
            "looic": -2 * each.sum(),
            "p_loo": p_loo,
            "se": 2 * (len(each) * each.var()) ** 0.5,
            "unreliable_rows": unreliable,
        }
    )


def pointwise_log_likelihood(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> np.ndarray:
    """log p(y | draw), shape (draws, N), for the rows with a response in the order of the table."""
    chunks = linear_predictors(fit, draws, seed)
    found = [
        fit._problem.observation.log_prob(fit._problem.design.response, x, values).flatten(0, 1)
        for values, x in chunks
    ]
    return torch.cat(found).cpu().numpy()[:, np.argsort(fit._problem.design.observed.order)]


def _replicate_errors(fit: Fit, draws: int, seed: int) -> tuple[Tensor, Tensor]:
    """E y* - y and Var y*, for each row whose response is known exactly."""
    y = fit._problem.design.response
    error, square = torch.zeros_like(y), torch.zeros_like(y)
    for values, predictor in linear_predictors(fit, draws, seed):
        law = fit._problem.observation.distribution(predictor, values)
        error += (law.mean - y).sum((0, 1)) / draws
        square += ((law.mean - y).square() + law.variance).sum((0, 1)) / draws
    if not square.isfinite().all():
        raise ModelError(
            "This criterion needs a finite variance, which the fitted likelihood lacks. Use waic."
        )
    known = square > 0  # A binomial of no trials says nothing.
    if fit._problem.observation.suppressed is not None:
        known[fit._problem.observation.suppressed] = False
    return error[known], (square - error.square())[known]


def linear_predictors(fit: Fit, draws: int, seed: int) -> Iterator[tuple[Values, Tensor]]:
    """Chunks of values with their draws (B, S, N) at the fitted rows, in the design's order."""
    if not isinstance(fit, Fit):
        raise ModelError(f"Criteria take a Fit, not {type(fit).__name__}.")
    check_count("draws", draws, 2)
    problem = fit._problem
    if fit.method == "map" and problem.samples_predictor:
        raise ModelError(CERTAIN_MODE)
    predictor = Predictor(problem, problem.design.observed.rows.table, "latent", joint=False)
    run = Run.seeded(seed, problem.device, stream="prediction")
    for values, found in predictor.linear_predictors(*fit._values_for(draws), run):
        yield values, found[..., predictor.restore]
