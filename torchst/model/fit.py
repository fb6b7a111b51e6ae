"""A fitted model."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
import xarray as xr
from scipy.stats import norm
from torch import Tensor

from torchst.data.data import Data, user_frame
from torchst.errors import ModelError, check_count, unknown
from torchst.inference import diagnostics
from torchst.inference.target import Run
from torchst.model import storage
from torchst.model.posterior import flat_draws, read_draws
from torchst.model.prediction import Prediction
from torchst.model.predictor import KINDS, Predictor
from torchst.model.problem import Problem
from torchst.model.values import select
from torchst.solvers.system import NOISE

if TYPE_CHECKING:
    from torchst.model.model import Model

DEFAULT_DRAWS = 1000


@dataclass(frozen=True)
class Record:
    """How a fit was made. `integrated` lists the coefficients that were not parameters of the method."""

    method: str
    seed: int
    integrated: list[str]
    single_point: bool
    options: dict[str, Any] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)


class Fit:
    """The result of `Model.fit`, `Model.condition` or `torchst.load`.

    Attributes:
        model, data: What was fitted.
        posterior: The draws, as an `xarray.DataTree` in ArviZ's schema.
        method: The inference method, or "condition".
        solver: The name of the solver that ran.
        exact: Whether that solver's algebra is exact. The method may still approximate the posterior.
        diagnostics: The method's own figures, such as `divergences` or `k_hat`.
    """

    def __init__(self, model: "Model", problem: Problem, posterior: xr.DataTree, record: Record) -> None:
        self.model, self.posterior = model, posterior
        self.data: Data = problem.design.data
        self.method, self.diagnostics = record.method, record.diagnostics
        self.solver: str = problem.solver.name
        self.exact: bool = problem.solver.exact
        self._problem, self._record = problem, record
        self._draws = read_draws(problem, posterior)

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, q2.5, q50, q97.5, ess_bulk, ess_tail and r_hat.

        A figure that the method does not give is NaN, such as R-hat without chains, or the sd of a
        parameter under "map".
        """
        return self._summary.copy()

    @property
    def params(self) -> dict[str, Any]:
        """The posterior median of each parameter, or the fit's one value, as `Model.condition` takes them.

        Coefficients that were integrated out are left out, so that `condition` integrates them too.
        """
        draws = {name: value for name, value in self._draws.items() if name not in self._record.integrated}
        medians = {name: np.median(value.cpu().numpy(), axis=0) for name, value in draws.items()}
        return {name: value if value.ndim else float(value) for name, value in medians.items()}

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the fit, with its remedy."""
        return diagnostics.problems(self._summary, self.method, self.diagnostics)

    def predict(
        self,
        rows: pd.DataFrame | Data,
        *,
        kind: str = "observation",
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at any sites and times.

        Args:
            rows: Times, covariates, and coordinates or the names of fitted sites.
            kind: "observation" for a new measurement on the response's original scale, "mean" for
                its expected value, or "latent" for the linear predictor.
            draws: How many draws to make, from evenly spaced posterior draws.
            joint: False draws in blocks of nearby rows, which is faster and leaves each row's
                distribution as it is. By default only very many rows are split, with a warning.
        """
        if kind not in KINDS:
            raise ModelError(unknown("kind", kind, KINDS))
        return self._predict(Predictor(self._problem, rows, kind, joint), draws, seed, progress)

    def predict_effect(
        self,
        rows: pd.DataFrame | Data,
        effect: str | Sequence[str] | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """As `predict`, for one effect, or the sum of several or of all. The rows need no covariates."""
        effects = [effect] if isinstance(effect, str) else effect
        return self._predict(Predictor(self._problem, rows, "effect", joint, effects), draws, seed, progress)

    def score(self, rows: pd.DataFrame | Data, **options: Any) -> dict[str, float]:
        """`rmse`, `mae`, `crps` and `coverage95` at rows that hold the response. Options are `predict`'s."""
        return self.predict(rows, joint=options.pop("joint", False), **options).score()

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the draws, the data and the model to one netCDF file, which `torchst.load` reads."""
        storage.write(self, Path(path), overwrite)

    def __repr__(self) -> str:
        solver = f"{self.solver} ({'exact' if self.exact else 'approximate'})"
        count = len(self._problem.design.layout)
        return f"Fit({self.model.formula!r}, method={self.method!r}, solver={solver}, {count} observations)"

    def _values(self, index: Tensor | None = None) -> Mapping[str, Tensor]:
        """The draws at an index; or with none, the first without the integrated coefficients."""
        if index is not None:
            return select(self._draws, index)
        return {name: value[:1] for name, value in self._draws.items() if name not in self._record.integrated}

    def _predict(self, predictor: Predictor, draws: int, seed: int, progress: bool) -> Prediction:
        check_count("draws", draws, 2)
        run = Run.seeded(seed, self._problem.device, progress, stream="prediction")
        if self._record.single_point:
            mean, sd, quantiles = predictor.moments(self._values())
            sample = predictor.draws(self._values(), draws, run)
        else:
            index = torch.arange(draws, device=self._problem.device) * len(self._draws[NOISE]) // draws
            sample = predictor.draws(self._values(index), 1, run)
            mean, sd, quantiles = _describe(sample)
        response = self._problem.design.formula.response
        on_scale = predictor.kind in ("observation", "mean") or (
            predictor.kind == "latent" and not response.transform
        )
        rows = user_frame(predictor.rows.table)
        return Prediction(
            rows,
            predictor.kind,
            sample,
            mean,
            sd,
            quantiles,
            predictor.joint,
            response.column if on_scale else None,
        )

    @cached_property
    def _summary(self) -> pd.DataFrame:
        method = "map" if self._record.single_point else self.method
        table = diagnostics.summarise(*flat_draws(self.posterior), method, self.diagnostics)
        if not self._record.single_point:
            return table
        if self.method == "map":
            estimated = [
                name in self._problem.free or name.rpartition("[")[0] in self._problem.free
                for name in table.index
            ]
            table.loc[estimated, ["sd", "q2.5", "q97.5"]] = np.nan
        if self._record.integrated:
            with torch.no_grad():
                beta, root = self._problem.coefficients(self._values())
            index = [self._problem.coefficient_names.index(name) for name in self._record.integrated]
            mean, sd = beta[0, index].cpu().numpy(), root[0, index].norm(dim=1).cpu().numpy()
            quantiles = mean[:, None] + sd[:, None] * norm.ppf(diagnostics.LEVELS)
            table.loc[self._record.integrated, ["mean", "sd", *diagnostics.QUANTILES]] = np.column_stack(
                [mean, sd, quantiles]
            )
        return table


def _describe(sample: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The mean, sd and quantiles of draws (S, M), without a second array of that size."""
    chunks = np.array_split(sample, 1 + sample.size // 2**22, axis=1)
    parts = [
        np.vstack([c.mean(0), c.std(0, ddof=1), np.quantile(c, diagnostics.LEVELS, axis=0)]) for c in chunks
    ]
    table = np.hstack(parts)
    return table[0], table[1], table[2:]
