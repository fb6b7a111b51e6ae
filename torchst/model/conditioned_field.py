"""Coordinates for a small field that the data pin down once everything else is given.

The start of a growth curve is such a field: any change in the early rates must be made good by it. So its
coordinates are those of its law given all earlier values, under a quadratic stand-in for the log likelihood.
It is only a change of variables, with its Jacobian: a poor stand-in makes inference slower, and never wrong.
"""

import copy
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchst.inference.target import Target
from torchst.kernels.parameter import Values
from torchst.linalg.dense import cholesky, cholesky_logdet
from torchst.model.latent_blocks import WhitenedBlock
from torchst.model.space import Block
from torchst.solvers.fields import GridField

if TYPE_CHECKING:
    from torchst.model.latent import LatentProblem

_DIFFERENCE_STEP = 1e-4


class _StandIn(NamedTuple):
    """(pull - given @ coupling) a - a' precision a / 2 in the state a, at a noise variance of 1."""

    precision: Tensor
    pull: Tensor
    coupling: Tensor


class ConditionedField(WhitenedBlock):
    """A `GridField` over sites alone. `given` names the earlier values that its centre follows."""

    adapts = True
    field: GridField

    def __init__(self, problem: "LatentProblem", field: GridField, given: list[str]) -> None:
        super().__init__(field)
        self._problem, self._given = problem, given
        zeros = problem.design.response.new_zeros
        self._stand_in = _StandIn(zeros(self.size, self.size), zeros(self.size), zeros(0, self.size))

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        root, lower, shift = self._frame(values)
        white = torch.linalg.solve_triangular(lower.mT, shift + free[..., None], upper=True)
        log_prior = -(white.square().sum((1, 2)) + cholesky_logdet(lower)) / 2
        return {self.field.key: (root @ white).view(-1, *self.field.shape)}, log_prior

    def refitted(self, free: Tensor, values: Values) -> tuple[Block, Tensor]:
        _, lower, shift = self._frame(values)
        white = torch.linalg.solve_triangular(lower.mT, shift + free[..., None], upper=True)
        fitted = copy.copy(self)
        fitted._stand_in = self._fit(values)
        _, lower, shift = fitted._frame(values)
        return fitted, (lower.mT @ white - shift)[..., 0]

    def _frame(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """The prior's root; and for the white noise, its precision's Cholesky factor L and L' times
        its mean.
        """
        precision, pull, coupling = self._stand_in
        identity, (space, _, mixing) = torch.ones_like(pull).diag(), self.field.roots(values)
        root = (identity if space.matrix is None else space.matrix) * mixing[:, 0]
        root = root if space.scale is None else root * space.scale[:, None]
        if len(coupling):
            pull = (
                pull
                - torch.cat([values[name].reshape(len(values[name]), -1) for name in self._given], 1)
                @ coupling
            )
        weighted = root.mT / _noise(values, pull)
        lower = cholesky(identity + weighted @ precision @ root)
        return root, lower, torch.linalg.solve_triangular(lower, weighted @ pull[..., None], upper=False)

    def _fit(self, values: Values) -> _StandIn:
        names = [self.field.key, *self._given]
        point = torch.cat([values[name].flatten() for name in names])

        def at(points: Tensor) -> Tensor:
            moved = {name: value.expand(len(points), *value.shape[1:]) for name, value in values.items()}
            for name, part in zip(
                names, points.split([values[name].numel() for name in names], 1), strict=True
            ):
                moved[name] = part.reshape(moved[name].shape)
            return self._problem.log_likelihood(moved) * _noise(values, point).squeeze()

        shifts = _DIFFERENCE_STEP * torch.eye(self.size, len(point), dtype=point.dtype, device=point.device)
        target = Target(at, point, self._problem.batch_size)
        below, above = target.values_and_gradients(torch.cat([point - shifts, point + shifts]))[1].chunk(2)
        own, coupling = ((below - above) / (2 * _DIFFERENCE_STEP)).tensor_split([self.size], dim=1)
        curvatures, axes = torch.linalg.eigh((own + own.mT) / 2)
        precision = axes * curvatures.clamp_min(0) @ axes.mT
        pull = torch.cat([precision, coupling], 1) @ point + (below + above).mean(0)[: self.size] / 2
        return _StandIn(precision, pull, coupling.mT)


def _noise(values: Values, like: Tensor) -> Tensor:
    """(B or 1, 1, 1). A Gaussian likelihood's curvature is inversely proportional to it."""
    variance = values.get("noise.variance", like.new_ones(1))
    return variance.reshape(len(variance), -1).mean(1)[:, None, None]
