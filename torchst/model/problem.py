"""A model bound to data: its parameters, their priors, and its one log density."""

import math
from collections.abc import Collection, Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchst.data.covariates import INTERCEPT
from torchst.data.design import Design
from torchst.distributions.restricted import Restricted
from torchst.errors import ModelError, NumericalError, unknown
from torchst.inference.target import Target
from torchst.kernels import introspect
from torchst.kernels.evaluate import factors
from torchst.kernels.parameter import NON_NEGATIVE, POSITIVE, Parameter, Values, double, variance_prior
from torchst.model.effect import Effect
from torchst.model.priors import coefficient_name, coefficient_parameters, is_normal, least_squares
from torchst.model.space import Space
from torchst.model.values import read_values, require_values
from torchst.solvers.base import Solver
from torchst.solvers.choose import SolverChoice, choose_solver
from torchst.solvers.kriging import BUDGET
from torchst.solvers.regression import Coefficients, Regression
from torchst.solvers.system import NOISE, System
from torchst.solvers.term import Term

if TYPE_CHECKING:
    from torchst.model.model import Model


class Problem:
    """Everything that is computed once for a model and its data.

    Each of the `parameters` is `fixed` at a value, is `free` with a prior, is among the `processes` with a
    GP prior, or is a coefficient with a `normal` prior, which is integrated out whenever a set of values
    leaves it out.
    """

    def __init__(self, model: "Model", design: Design, solver: SolverChoice = None) -> None:
        self.design, self.device, self._solver_choice = design, design.device, solver
        self._least_squares, residual_variance = least_squares(design)
        share = residual_variance / (len(model.effects) + 1)
        coefficients = [
            replace(parameter, start=start)
            for parameter, start in zip(coefficient_parameters(design), self._least_squares, strict=True)
        ]
        self.coefficient_names = [parameter.name for parameter in coefficients]
        self.parameters = {parameter.name: parameter for parameter in coefficients}
        terms = tuple(self._add_effect(name, effect, share) for name, effect in model.effects.items())
        by = model.likelihood.by
        labels, group = design.groups(by, design.observed) if by else ([], None)
        self.parameters[NOISE] = Parameter(NOISE, POSITIVE, variance_prior(share), {by: labels} if by else {})
        self.system = System(terms, design.layout, by, group)
        self._set_priors(model.priors)
        self._regressions: dict[tuple[bool, ...], tuple[Regression, Tensor, Tensor]] = {}

    @cached_property
    def solver(self) -> Solver:
        return choose_solver(self.system, self._solver_choice)

    @property
    def solver_choice(self) -> dict[str, Any]:
        """What picks this very solver again, whatever the defaults are by then."""
        return {"name": self.solver.name} | self.solver.options

    def space(self) -> Space:
        return Space(self.parameters, self.free, self.processes, self.fixed, self.design.response)

    def terms(self, names: Collection[str] | None) -> list[Term]:
        """The named effects, or all."""
        terms = {term.name: term for term in self.system.terms}
        for name in set(names or ()) - terms.keys():
            raise ModelError(unknown("effect", name, terms))
        return [term for name, term in terms.items() if names is None or name in names]

    @property
    def batch_size(self) -> int:
        """How many sets of values to compute with at once."""
        columns = len(self.design.layout) * (1 + len(self.coefficient_names))
        return int(min(256, max(1, BUDGET // (self.solver.memory + 4 * columns))))

    def target(self, space: Space) -> Target:
        """The log posterior density on a space."""

        def log_density(points: Tensor) -> Tensor:
            values, log_prior = space.constrain(points)
            return log_prior + self.log_likelihood(values)

        return Target(log_density, space.start, self.batch_size)

    def read(self, params: Any) -> tuple[dict[str, Tensor], tuple[int, ...]]:
        """A user's values, completed by the fixed ones, and their batch shape."""
        values, batch = read_values(params, self.parameters, self.device)
        require_values(values, [*self.free, *(parameter.name for parameter in self.processes)])
        return self.with_fixed(values, torch.Size(batch).numel()), batch

    def read_one(self, params: Any) -> dict[str, Tensor]:
        """As `read`, where a batch makes no sense."""
        values, batch = self.read(params)
        if len(values[NOISE]) != 1:
            raise ModelError(f"params must hold one value of each parameter, not a batch of shape {batch}.")
        return values

    def with_fixed(self, values: Values, count: int) -> dict[str, Tensor]:
        return {name: value.expand(count, *value.shape[1:]) for name, value in self.fixed.items()} | dict(
            values
        )

    def log_likelihood(self, values: Values) -> Tensor:
        """log p(y | values), shape (B,), with the effects and the absent coefficients integrated out."""
        regression, shift, _ = self._regression(values)
        return regression.log_likelihood(values, shift)

    def checked_log_likelihood(self, values: Values) -> Tensor:
        """As `log_likelihood`, but a failure is an error."""
        try:
            return self.require_finite(self.log_likelihood(values))
        except torch.linalg.LinAlgError as error:
            raise NumericalError(f"A kernel's matrix is not finite at these parameters: {error}") from error

    def coefficients(self, values: Values) -> Coefficients:
        """The law of all p coefficients given the values: mean (B, p) and root (B, p, integrated)."""
        if all(name in values for name in self.coefficient_names):
            mean = self._stack(values)
            return Coefficients(mean, mean.new_zeros(*mean.shape, 0))
        regression, shift, centre = self._regression(values)
        found = regression.coefficients(values, shift)
        given = self._given(values)
        mean = found.mean.new_zeros(len(found.mean), len(given))
        root = mean.new_zeros(*mean.shape, found.mean.shape[1])
        mean[:, ~given], root[:, ~given] = found
        mean[:, given] = self._stack(values)
        if centre.any():
            intercept = self.design.covariates.names.index(INTERCEPT)
            mean[:, intercept] -= mean @ centre
            root[:, intercept] -= centre @ root
        return Coefficients(mean, root)

    def require_finite(self, result: Tensor) -> Tensor:
        if not math.isfinite(result.detach().sum()):
            raise NumericalError(
                "The covariance of the data is not positive definite at these parameters, to working "
                "precision. Check that each kernel is valid, or raise noise.variance."
            )
        return result

    def _add_effect(self, label: str, effect: Effect, share: Tensor) -> Term:
        layout = self.design.layout
        planar = [
            type(part).__name__ for part in effect.kernel.modules() if getattr(part, "needs_plane", False)
        ]
        if planar and layout.positions.shape[1] != 2:
            raise ModelError(
                f"{planar[0]} needs two planar coordinates. Project the sites, and give them as coords."
            )
        cells = layout.margins() if factors(effect.kernel) else layout.cells()[0]
        term = Term(label, introspect.adapted_copy(effect.kernel, cells.inputs), effect.shared)
        own = introspect.parameters(term.kernel, cells.inputs, label)
        name = f"{term.name}.variance"
        # Some kernels, such as a random walk, do not have a unit diagonal.
        typical = {p.name: introspect.typical(p, self.device)[None] for p in own}
        some = cells.take(cells.row_numbers[:: max(1, len(cells) // 97)])
        with torch.no_grad():
            size = term.diagonal(some)(typical | {name: share.new_ones(1)}).mean()
        for parameter in [
            Parameter(name, NON_NEGATIVE, variance_prior(share / size if size > 0 else share)),
            *own,
        ]:
            if parameter.name in self.parameters:
                raise ModelError(
                    f"The kernel of {term.name!r} has a parameter named {parameter.name!r}, which the "
                    "effect owns. Rename it, or wrap the kernel as a factor of Separable."
                )
            self.parameters[parameter.name] = parameter
        return term

    def _set_priors(self, priors: Mapping[str, Distribution | Tensor]) -> None:
        for name in priors.keys() - self.parameters.keys():
            raise ModelError(unknown("parameter in priors:", name, self.parameters))
        self.fixed: dict[str, Tensor] = {}
        self.free: dict[str, Restricted] = {}
        self.normal: dict[str, Restricted] = {}
        self.processes = [p for name, p in self.parameters.items() if p.process and name not in priors]
        for name, parameter in self.parameters.items():
            if parameter.process and name not in priors:
                continue
            prior = priors.get(name, parameter.default)
            if isinstance(prior, Tensor):
                value, batch = read_values({name: prior}, {name: parameter}, self.device)
                if batch:
                    raise ModelError(
                        f"{name!r} has shape {parameter.shape}, but is fixed at shape {tuple(prior.shape)}."
                    )
                self.fixed |= value
            else:
                home = self.normal if name in self.coefficient_names and is_normal(prior) else self.free
                home[name] = Restricted(prior, parameter, self.device)
        self._centred_intercept = coefficient_name(INTERCEPT) in self.parameters.keys() - priors.keys()

    def _given(self, names: Collection[str]) -> Tensor:
        return torch.tensor(
            [name in names for name in self.coefficient_names], dtype=torch.bool, device=self.device
        )

    def _stack(self, values: Values) -> Tensor:
        """The coefficients among the values, (B, given)."""
        columns = [values[name][:, None] for name in self.coefficient_names if name in values]
        return torch.cat([values[NOISE].new_zeros(len(values[NOISE]), 0), *columns], dim=1)

    def _regression(self, values: Values) -> tuple[Regression, Tensor | None, Tensor]:
        """The regression on the absent coefficients, the given ones' X beta, and the centre of X."""
        key = tuple(name in values for name in self.coefficient_names)
        if key not in self._regressions:
            design, given = self.design, self._given(values)
            centre = torch.zeros_like(self._least_squares)
            if self._centred_intercept and coefficient_name(INTERCEPT) not in values:
                centre = design.matrix.mean(0)
                centre[design.covariates.names.index(INTERCEPT)] = 0
            x = design.matrix - centre
            priors = [self.normal[name].base for name in self.coefficient_names if name not in values]
            mean, sd = (
                double([float(getattr(p, key)) for p in priors], self.device) for key in ("loc", "scale")
            )
            typical = x[:, given] @ self._least_squares[given]
            regression = Regression(
                self.solver, design.response - design.offset, x[:, ~given], mean, sd, typical
            )
            self._regressions[key] = regression, x[:, given], centre
        regression, x_given, centre = self._regressions[key]
        return regression, self._stack(values) @ x_given.mT if any(key) else None, centre
