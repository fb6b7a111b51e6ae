"""Coordinates for the sampled weights of a smooth or a random effect, which follow what the data say.

Under a quadratic stand-in for the log likelihood, with a curvature w for each row, the white noise u of a
group has the precision P = I + A' Z' diag(w) Z A. Its mean makes way for the coefficients and the earlier
effects. The coordinates are standard normal under that law. It is only a change of variables, with its
Jacobian: a poor stand-in makes sampling slower, and never wrong.
"""

import copy
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.algebra.fields.groups import GroupField
from torchst.algebra.reparam.evidence import FieldEvidence
from torchst.algebra.reparam.space import Block
from torchst.algebra.reparam.whitened import WhitenedBlock
from torchst.data.design.layout import distinct_rows
from torchst.linalg.dense import cholesky
from torchst.parameters.parameter import Values


class _StandIn(NamedTuple):
    """Z' diag(w) Z for each group, (G, p, p). A row's pull is `pull` - w times what comes before."""

    gram: Tensor
    pull: Tensor
    curvature: Tensor


class FittedGroups(WhitenedBlock):
    """Coordinates that start whitened, and that each `refitted` suits to the data.

    Args:
        evidence, field, earlier, later: As for `FittedField`.
    """

    adapts = True
    couples = False
    field: GroupField

    def __init__(
        self, evidence: FieldEvidence, field: GroupField, earlier: list[str], later: list[str]
    ) -> None:
        super().__init__(field)
        self._evidence = evidence
        self._earlier = earlier
        self._later = later
        self._group = field.term.groups(evidence.support)
        self._covariates = field.mixing.weights(evidence.support).contiguous()
        self._stand_in: _StandIn | None = None

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """The state at coordinates (B, size), and its log prior density (B,) in those."""
        white, log_volume = self._white(free, values)
        state = self.field.realise(values, white)
        return {self.field.key: state}, log_volume + self.field.log_prior(values, white)

    def refitted(self, free: Tensor, values: Values) -> tuple[Block, Tensor]:
        """The block with a stand-in that is fitted at these values, and their coordinates (1, size) in it."""
        fitted = copy.copy(self)
        fitted._stand_in = self._fit(values)
        white = self._white(free, values)[0][:, 0, 0].mT[..., None]
        lower, centre = fitted._frame(values, fitted._stand_in)
        return fitted, (lower.mT @ white - centre)[..., 0].mT.flatten(1)

    def _white(self, free: Tensor, values: Values) -> tuple[Tensor, Tensor | float]:
        """The white noise (B, 1, 1, p, G), and the log of its volume (B,) for each of the coordinates'."""
        free = free.view(-1, *self.field.shape)
        if self._stand_in is None:
            return free, 0.0
        lower, centre = self._frame(values, self._stand_in)
        white = _solve(lower.mT, centre + free[:, 0, 0].mT[..., None], upper=True)
        return white[..., 0].mT[:, None, None], -lower.diagonal(0, 2, 3).log().sum((1, 2))

    def _frame(self, values: Values, stand_in: _StandIn) -> tuple[Tensor, Tensor]:
        """L (B, G, p, p) with L L' = P, and L' times the mean, (B, G, p, 1)."""
        root = self.field.term.root(values)[:, None]
        pull = self._by_group(stand_in.pull - stand_in.curvature * self._before(values))
        if self.field.shape[2] == 1:  # Thousands of factorisations of one number each would be slow.
            lower = (1 + root.square() * stand_in.gram).sqrt()
        else:
            lower = cholesky(torch.ones_like(root[0, 0, 0]).diag() + root.mT @ stand_in.gram @ root)
        return lower, _solve(lower, (pull @ root[:, 0])[..., None], upper=False)

    def _fit(self, values: Values) -> _StandIn:
        """The stand-in with the likelihood's slope at these values."""
        evidence = self._evidence
        slope, curvature = evidence.row_slopes(values)
        # Later effects soak up part of what the data say about a group, as noise would.
        soaked = sum(evidence.prior_variance(name, values) / self._entries_met(name) for name in self._later)
        total = curvature.new_zeros(self.field.shape[3]).index_add(0, self._group, curvature)
        curvature = curvature / (1 + total * soaked)[self._group]
        so_far = self._before(values) + evidence.contribution(self.field.term.name, values)
        gram = self._by_group(curvature * self._covariates.mT).transpose(0, 1)
        return _StandIn(gram, slope + curvature * so_far[0], curvature)

    def _before(self, values: Values) -> Tensor:
        """X beta plus the earlier effects, (B, N)."""
        evidence = self._evidence
        regression = evidence.stack_coefficients(values) @ evidence.design.matrix.mT
        return sum((evidence.contribution(name, values) for name in self._earlier), regression)

    def _by_group(self, by_row: Tensor) -> Tensor:
        """Z' times numbers (B, N), within each group: (B, G, p)."""
        _, _, size, count = self.field.shape
        if count == 1:
            return (by_row @ self._covariates)[:, None]
        sums = by_row.new_zeros(len(by_row), size, count)
        return sums.index_add(2, self._group, by_row[:, None] * self._covariates.mT).mT

    def _entries_met(self, name: str) -> Tensor:
        """How many entries of another effect share a row with each group, (G,)."""
        other = self._evidence.fields[name].entries(self._evidence.support)
        assert other is not None
        return distinct_rows(torch.stack([self._group, other[:, 0]], 1))[0][:, 0].bincount()


def _solve(triangle: Tensor, vectors: Tensor, upper: bool) -> Tensor:
    if triangle.shape[-1] == 1:
        return vectors / triangle
    return torch.linalg.solve_triangular(triangle, vectors, upper=upper)
