"""Coordinates for a sampled effect that follow how much the data say about it.

Whitened coordinates suit weak data, and the effect's own values suit strong data. These lie between. In a
fixed eigenbasis, each component of the white noise is standardised under a quadratic stand-in for the log
likelihood, whose precision varies only along axes in which the effect is independent. It is only a change of
variables, with its Jacobian: a poor stand-in makes inference slower, and never wrong.
"""

import copy
from typing import TYPE_CHECKING, NamedTuple

import torch
from torch import Tensor

from torchst.inference.target import Target
from torchst.kernels.parameter import Values
from torchst.model.latent_blocks import WhitenedBlock
from torchst.model.space import Block
from torchst.solvers.fields import GridField, Root, along_space, along_time

if TYPE_CHECKING:
    from torchst.model.latent import LatentProblem

_DIFFERENCE_STEP = 1e-4


class _StandIn(NamedTuple):
    """The precision, the bases, and the pull on the state as a function of the terms before it.

    The pull is `directions` (1 + p, *shape) weighted by (1, beta), less the earlier effects times
    `row_pull` (N,).
    """

    precision: Tensor
    space: Tensor | None
    time: Tensor | None
    directions: Tensor
    row_pull: Tensor
    in_basis: bool
    lengths: Tensor | None
    """The squared lengths of the spatial vectors, if no parameter moves them."""


class FittedField(WhitenedBlock):
    """A `GridField` with one coefficient. It starts whitened, and each `refitted` suits it to the data."""

    adapts = True
    field: GridField

    def __init__(
        self, problem: "LatentProblem", field: GridField, earlier: list[str], later: list[str]
    ) -> None:
        super().__init__(field)
        self._problem, self._earlier, self._later = problem, earlier, later
        self._stand_in: _StandIn | None = None
        entries = field.entries(problem.support)
        assert entries is not None
        self._entry = entries[:, 0]

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        if self._stand_in is None:
            return super().constrain(free, values)
        space, time, gain, shrink, centre = self._frame(values)
        white = torch.addcmul(centre, shrink, self._rotate(free))
        log_prior = (
            self.field.shape[1] * shrink.log().sum((1, 2, 3, 4)) - white.square().sum((1, 2, 3, 4)) / 2
        )
        return {self.field.key: along_time(time, along_space(space, gain * white))}, log_prior

    def refitted(self, free: Tensor, values: Values) -> tuple[Block, Tensor]:
        fitted = copy.copy(self)
        fitted._stand_in = self._fit(values)
        if fitted._stand_in is None:
            return self, free
        # The white noise in the field's own basis is the one thing that both sets of coordinates share.
        white = free.view(1, *self.field.shape)
        if self._stand_in is not None:
            *_, shrink, centre = self._frame(values)
            white = self._to_field(centre + shrink * self._rotate(free), values, back=False)
        *_, shrink, centre = fitted._frame(values)
        rotated = (fitted._to_field(white, values, back=True) - centre) / shrink
        return fitted, along_time(
            _one(fitted._stand_in.time), along_space(_one(fitted._stand_in.space), rotated)
        ).flatten(1)

    def _rotate(self, free: Tensor) -> Tensor:
        """From coordinates by site and time, where a diagonal mass matrix can follow uneven data,
        to the basis.
        """
        assert self._stand_in
        return along_time(
            _one(self._stand_in.time, True),
            along_space(_one(self._stand_in.space, True), free.view(-1, *self.field.shape)),
        )

    def _to_field(self, white: Tensor, values: Values, back: bool) -> Tensor:
        assert self._stand_in
        space = None if self.field.roots(values)[0].scale is not None else _one(self._stand_in.space, back)
        return along_time(_one(self._stand_in.time, back), along_space(space, white))

    def _frame(self, values: Values) -> tuple[Tensor | None, Tensor | None, Tensor, Tensor, Tensor]:
        """The roots in the bases, the diagonal gain between them, and the white noise's stand-in sd
        and mean.
        """
        assert self._stand_in
        precision, space_basis, time_basis, directions, row_pull, in_basis, lengths = self._stand_in
        space_root, time_root, mixing = self.field.roots(values)
        space, time = _in_basis(space_root, space_basis), _in_basis(time_root, time_basis)
        gain = (
            mixing[:, :, None]
            if space_root.scale is None
            else mixing[:, :, None] * space_root.scale[:, None, None, None]
        )
        norms = gain.square() * precision
        norms = norms if time is None else norms * time.square().sum(1)[..., None, None, None]
        if space is not None:
            norms = norms * (space.square().sum(1) if lengths is None else lengths)[:, None, None, None]
        shrink = (1 + norms).rsqrt().expand(-1, self.field.shape[0], 1, 1, self.field.shape[3])
        beta = self._problem.stack_coefficients(values)[:, : len(directions) - 1]
        pull = torch.addmm(directions[0], beta, directions[1:]).view(-1, *self.field.shape)
        if self._earlier:
            earlier = sum(self._problem.contribution(name, values) for name in self._earlier) * row_pull
            pull = pull - pull.new_zeros(len(earlier), self.size).index_add(1, self._entry, earlier).view_as(
                pull
            )
        pull = pull if in_basis or space is None else along_space(space.mT, pull)
        return (
            space,
            time,
            gain,
            shrink,
            along_time(None if time is None else time.mT, pull) * (gain * shrink.square()),
        )

    def _fit(self, values: Values) -> _StandIn | None:
        problem, field, state = self._problem, self.field, values[self.field.key].flatten(1)

        def at(states: Tensor) -> Tensor:
            others = {name: value.expand(len(states), *value.shape[1:]) for name, value in values.items()}
            return problem.log_likelihood(others | {field.key: states.view(-1, *field.shape)})

        step = _DIFFERENCE_STEP * float(state.std(correction=0).clamp_min(1e-3))
        below, above = Target(at, state[0]).values_and_gradients(torch.cat([state - step, state + step]))[1]
        curvature, rows = (
            ((below - above) / (2 * step)).clamp_min(0),
            self._entry.bincount(minlength=self.size),
        )
        # Later effects soak up part of what the data say, as noise would.
        soaked = sum(problem.prior_variance(name, values) / self._entries_met(name) for name in self._later)
        space, time, _ = field.roots(values)
        precision = (curvature / (1 + curvature * soaked)).masked_fill(rows == 0, torch.nan).view(field.shape)
        for axis, mixed in ((1, True), (0, time.matrix is not None), (3, space.matrix is not None)):
            precision = precision.nanmedian(axis, keepdim=True)[0] if mixed else precision
        precision = precision.nan_to_num(0)
        if not precision.any():
            return None
        each = precision.expand(field.shape).flatten()
        directions, row_pull = each * state + (below + above) / 2, (each / rows)[self._entry]
        if problem.adds_plainly(field.term.name):
            # The effect makes way for what comes before it, so that their sum stays near the data.
            x, earlier = (
                problem.design.matrix,
                sum(problem.contribution(name, values) for name in self._earlier),
            )
            before = problem.stack_coefficients(values) @ x.mT + earlier
            by_entry = state.new_zeros(1 + x.shape[1], self.size).index_add_(
                1, self._entry, torch.cat([before, -x.mT]) * row_pull
            )
            directions = torch.cat([directions + by_entry[:1], by_entry[1:]])
        in_basis = space.scale is not None and not self._earlier
        if in_basis:
            directions = along_space(space.matrix.mT, directions.view(-1, *field.shape)).flatten(1)  # type: ignore[union-attr]
        lengths = None if space.scale is None or space.matrix is None else space.matrix.square().sum(1)
        return _StandIn(precision, _basis(space), _basis(time), directions, row_pull, in_basis, lengths)

    def _entries_met(self, name: str) -> Tensor:
        """How many entries of another effect share a row with each of this one's, at least 1."""
        other = self._problem.fields[name].entries(self._problem.support)
        assert other is not None
        pairs = torch.stack([self._entry, other[:, 0]]).unique(dim=1)
        return pairs[0].bincount(minlength=self.size).clamp_min(1)


def _basis(root: Root) -> Tensor | None:
    if root.matrix is None:
        return None
    if root.scale is None:
        return torch.linalg.eigh(root.matrix[0])[1]
    left, _, right = torch.linalg.svd(root.matrix[0])
    return left @ right


def _in_basis(root: Root, basis: Tensor | None) -> Tensor | None:
    return (
        root.matrix if root.matrix is None or root.scale is not None or basis is None else root.matrix @ basis
    )


def _one(matrix: Tensor | None, transposed: bool = False) -> Tensor | None:
    return None if matrix is None else (matrix.mT if transposed else matrix)[None]
