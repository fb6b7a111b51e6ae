"""A Gaussian model, whose effects and coefficients are integrated out exactly.

With S the covariance of the effects plus the noise, and the prior N(m, V) for the absent coefficients,

    y ~ N(offset + X m, S + X V X').

A solver gives log det S and products with S^-1, and `Regression` adds the part of low rank.
"""

from collections.abc import Collection, Iterator
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Normal

from torchst.algebra.gaussian.noise import NOISE, Noise
from torchst.algebra.gaussian.regression import Coefficients, Regression
from torchst.algebra.gaussian.solver import Solver, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.reparam.space import Space
from torchst.algebra.solvers.choose import SolverChoice, choose_solver
from torchst.algebra.solvers.conditional import Conditional
from torchst.data.design.design import Design
from torchst.data.tables.columns import refuse
from torchst.errors import ModelError
from torchst.inference.scouting import MOST_COORDINATES
from torchst.inference.target import COSTLY_FLOPS, Target
from torchst.limits import BUDGET
from torchst.model.problems.integrated import IntegratedProblem
from torchst.model.problems.kriged import GaussianPart
from torchst.model.problems.model_spec import ModelSpec
from torchst.model.problems.problem import Seen
from torchst.parameters.parameter import Values
from torchst.parameters.values import batches, select

_FEW_LAWS = 32
# From this cost on, chains gain nothing by sharing a batch, and a surrogate's draws are nearly independent.
_FEW_CHAINS_FLOPS = 5e8


class GaussianProblem(IntegratedProblem):
    """The response is N(offset + X beta, S), and a solver computes with S.

    Args:
        spec, design: As for `Problem`.
        solver: The user's choice, which is acted on when the solver is first needed.
        may_estimate: Whether the automatic choice may be a solver that estimates the log determinant.
    """

    def __init__(
        self, spec: ModelSpec, design: Design, solver: SolverChoice = None, may_estimate: bool = False
    ) -> None:
        super().__init__(spec, design)
        weight = self.observation.columns.get("weight")
        noise = Noise.of(design.layout, self.likelihood.by, self.observation.group, weight)
        self.system = System(tuple(self.terms()), design.layout, noise)
        self._solver_choice = solver
        self._may_estimate = may_estimate
        self._regressions: dict[tuple[bool, ...], Regression] = {}
        self._check_noise(self.fixed)

    @cached_property
    def solver(self) -> Solver:  # type: ignore[override]
        return choose_solver(self.system, self._solver_choice, self._may_estimate)

    @property
    def exact(self) -> bool:  # type: ignore[override]
        return self.solver.exact

    @property
    def has_exact_law(self) -> bool:  # type: ignore[override]
        return self.exact

    @property
    def few_laws(self) -> int | None:  # type: ignore[override]
        if self.solver.cost < COSTLY_FLOPS or len(self.space().start) > MOST_COORDINATES:
            return None
        return _FEW_LAWS

    @property
    def batch_size(self) -> int:
        columns = len(self.design.layout) * (1 + len(self.coefficient_names))
        return int(min(256, max(1, BUDGET // (self.solver.memory + 4 * columns))))

    def log_likelihood(self, values: Values) -> Tensor:
        return self._with_inner(values)[0]

    def target(self, space: Space, seen: Seen | None = None) -> Target:
        def log_density(points: Tensor, pilot: bool = False) -> Tensor:
            values, log_prior = space.constrain(points)
            log_likelihood, inner = self._with_inner(values, pilot)
            if seen is not None and not (pilot or points.requires_grad):
                seen.append((points, inner))
            return log_prior + log_likelihood

        pilot = partial(log_density, pilot=True) if self.solver.has_pilot else None
        return replace(super().target(space), log_density=log_density, pilot=pilot, flops=self.solver.cost)

    def default_options(self, method: str, given: Collection[str]) -> dict[str, Any]:
        # Groups need their shares of the usual chains.
        may_choose = method == "hmc" and "groups" not in given
        return {"chains": 4} if may_choose and self.solver.cost >= _FEW_CHAINS_FLOPS and self.few_laws else {}

    def coefficients(self, values: Values, inner: Tensor | None = None) -> Coefficients:
        if all(self.given_key(values)):
            return super().coefficients(values)
        if inner is None:
            regression, shift = self._regression(values)
            inner = regression.gram(shift)(values).inner
        else:
            regression, _ = self._regression(select(values, slice(1)))
        return self.completed(regression.coefficients(inner), values)

    def gaussian_parts(self, values: Values, batch_size: int) -> Iterator[GaussianPart]:
        for some in batches(values, batch_size):
            response = self.design.response - self.offset(some)
            yield GaussianPart(some, 1, self.coefficients(some), response, partial(self.solver.factor, some))

    def given_other_rows(self, values: Values, generator: torch.Generator) -> Normal:
        residual = self.design.response - self.fixed_part(values)
        error, variance = self._on_lattice.given_neighbours(values, residual[:, None], generator)
        return Normal(self.design.response - error, variance.sqrt(), validate_args=False)

    @cached_property
    def _on_lattice(self) -> Conditional:
        try:  # Another solver may have been cheaper for the fit.
            return Conditional(self.system)
        except Unsupported:
            raise ModelError(
                "With no noise, this criterion needs the conditional solver and no replicates. Use dic."
            ) from None

    def check(self, values: Values) -> None:
        super().check(values)
        self._check_noise(values)

    def _check_noise(self, values: Values) -> None:
        """Refuse a noise of zero where it would make the covariance of labelled effects singular."""
        if self.design.simulating or not self.spec.labelled_effects:
            return
        if NOISE not in values or values[NOISE].all():
            return
        if values[NOISE].any():
            raise ModelError("noise.variance must be zero throughout, or positive throughout.")
        layout = self.design.layout
        table = self.design.observed.rows.table
        keys = torch.column_stack([layout.site, layout.time, layout.replicate, *layout.covariates.values()])
        repeated = pd.DataFrame(keys.cpu().numpy()).duplicated().to_numpy()
        problem = "a second value of its process at that site and time"
        remedy = (
            "With no noise there can be only one. Name the column of processes, or allow measurement error."
        )
        refuse(table[self.design.formula.response.column], repeated, problem, remedy)

    def _with_inner(self, values: Values, pilot: bool = False) -> tuple[Tensor, Tensor]:
        """The log likelihood (B,), and the Gram matrix from which the coefficients' law follows."""
        regression, shift = self._regression(values, pilot)
        gram = regression.gram(shift)(values)
        return regression.log_likelihood(gram), gram.inner

    def _regression(self, values: Values, pilot: bool = False) -> tuple[Regression, Tensor | None]:
        """The regression on the absent coefficients, and the given ones' X beta with any mean function."""
        split = self.split(values)
        is_given = self.given_key(values)
        key = (pilot, *is_given)
        if key not in self._regressions:
            gram = self.solver.pilot_gram if pilot else self.solver.gram
            response = self.design.response - self.design.offset
            typical = split.x_given @ self.least_squares[split.is_given]
            self._regressions[key] = Regression(gram, response, split.x_absent, split.mean, split.sd, typical)
        regression = self._regressions[key]
        if not (any(is_given) or self.mean):
            return regression, None
        shift = self.stack_coefficients(values) @ split.x_given.mT
        if self.mean:
            shift = shift + self.mean(values, self.mean.inputs)
        return regression, shift
