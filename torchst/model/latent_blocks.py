"""Coordinates for the coefficients and the fields of a model that samples them."""

import math
from collections.abc import Callable
from typing import TYPE_CHECKING

import pyro
import pyro.distributions as dist
import torch
from torch import Tensor

from torchst.data.covariates import INTERCEPT
from torchst.kernels.parameter import Values
from torchst.model.priors import coefficient_name
from torchst.model.space import Block
from torchst.solvers.fields import Field

if TYPE_CHECKING:
    from torchst.model.problem import Problem


class CoefficientBlock(Block):
    """The coefficients with normal priors, as offsets from least squares along orthonormal columns."""

    def __init__(self, problem: "Problem") -> None:
        self._problem, self._names = problem, list(problem.normal)
        self.size = len(self._names)
        columns = [problem.coefficient_names.index(name) for name in self._names]
        self._mean, self._sd, self._centre = problem.normal_priors(self._names)
        self._is_intercept = self._mean.new_tensor(
            [name == coefficient_name(INTERCEPT) for name in self._names]
        )
        x, self._origin = problem.design.matrix[:, columns], problem.least_squares[columns]
        # A unit step moves the predictor by a tenth of the residual sd.
        self._unit = (
            torch.linalg.qr(x, mode="r")[1].inverse() * (len(x) * problem.residual_variance).sqrt() / 10
        )

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        beta = torch.addmm(self._origin, free, self._unit.mT)
        found = dict(zip(self._names, beta.unbind(1), strict=True))
        at_centre = self._problem.stack_coefficients({**values, **found}) @ self._centre
        return found, ((beta + at_centre[:, None] * self._is_intercept - self._mean) / self._sd).square().sum(
            1
        ) / -2

    def sample(
        self, values: Values, flatten: Callable[[Tensor, int], Tensor], batch: tuple[int, ...]
    ) -> dict[str, Tensor]:
        found: dict[str, Tensor] = {}
        # The intercept comes last, because its default prior depends on the slopes.
        for index in self._is_intercept.argsort(stable=True).tolist():
            name, mean = self._names[index], self._mean[index]
            if self._is_intercept[index] and self._centre.any():
                known = {**values, **found}
                others = zip(self._problem.coefficient_names, self._centre, strict=True)
                mean = (
                    mean - sum(known[other] * centre for other, centre in others if other != name)
                ).reshape(batch)
            found[name] = flatten(pyro.sample(name, dist.Normal(mean, self._sd[index])), 0)
        return found


class WhitenedBlock(Block):
    """A field in the coordinates of its prior, which suit data that say little about each entry."""

    latent = True

    def __init__(self, field: Field) -> None:
        self.field, self.size = field, math.prod(field.white_shape)

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        white = free.view(-1, *self.field.white_shape)
        return {self.field.key: self.field.realise(values, white)}, self.field.log_prior(values, white)

    def sample(
        self, values: Values, flatten: Callable[[Tensor, int], Tensor], batch: tuple[int, ...]
    ) -> dict[str, Tensor]:
        zeros = self.field.like.new_zeros(self.field.white_shape)
        white = flatten(pyro.sample(f"{self.field.term.name}.white", dist.Normal(zeros, 1).to_event(4)), 4)
        if type(self.field).log_prior is not Field.log_prior:
            extra = self.field.log_prior(values, white) - Field.log_prior(self.field, values, white)
            pyro.factor(f"{self.field.term.name}.dependence", extra.reshape(batch))
        return {self.field.key: self.field.realise(values, white)}
