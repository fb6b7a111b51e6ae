"""The posterior of an effect's derivatives.

Autograd cannot give a kernel's curvature at lag zero. So a derivative is a central difference over a tiny
share of the effect's own scale, whose posterior is exact. Its prior variance must settle as the step shrinks,
which checks numerically that the derivative exists.

Along one axis the difference is (w(x + h) - w(x - h)) / 2h. A mixed derivative takes it along both axes, on
four points. Those points are a row's stencil. For gradients in time, see Quick, Banerjee and Carlin (2013).
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import product
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchst.algebra.terms.term import Term
from torchst.data.data import Data
from torchst.data.design.layout import Layout
from torchst.errors import DataError, ModelError, check_choices, listing
from torchst.inference.target import Run
from torchst.kernels.forms import is_rough_in_time
from torchst.limits import BUDGET
from torchst.model.problems.problem import Problem
from torchst.parameters.parameter import Values, scoped, spacing_and_extent
from torchst.parameters.values import batch_count, batches, select

# The step as a share of the scale, for one derivative and for two. It balances bias against rounding.
_STEP = {1: 5e-5, 2: 1e-3}
# A fourfold step changes a difference's variance by less than this if the derivative exists.
_SETTLED = 1.06
_CHECKED_DRAWS = 8
_CHECKED_ROWS = 7
_MOST_ROWS = 1000
_JOINT_SIDE = 3000


class Differences:
    """Derivatives of some effects' sum at M rows. Results are in the order of the user's rows.

    Args:
        problem: The fitted model and its data.
        values: Draws of the parameters, from which the step is chosen.
        rows: The user's rows.
        axes: "time" or a coordinate's column; or two of those, for a mixed derivative.
        effects: The effects to add up, or None for all.

    Attributes:
        joint: Whether each draw is joint over all the rows.
    """

    def __init__(
        self, problem: Problem, values: Values, rows: Any, axes: Sequence[str], effects: Sequence[str] | None
    ) -> None:
        design = problem.design
        axes = _checked_axes(axes, design.data)
        self._problem = problem
        self._terms = problem.terms(list(problem.spec.effects) if effects is None else effects)
        self.rows = design.data.new_rows(rows)
        if not self._terms or problem.spec.dynamics:
            raise ModelError("Gradients need effects that add up, in a model without dynamics.")
        names = [term.name for term in self._terms]
        for name, covariates in design.effect_covariates.items():
            multiplied = covariates.columns & set(axes)
            if multiplied and name in names:
                raise ModelError(
                    f"The effect {name!r} multiplies a function of {listing(multiplied)}. "
                    "Use predict_coefficient for its slope, or name other effects with `effect`."
                )
        located = design.locate(self.rows)
        self._layout = design.with_covariates(located, names)
        self._restore = np.argsort(located.order)
        self._checked_rows = self._layout.row_numbers[:: max(1, len(self._layout) // _CHECKED_ROWS)]
        some = select(values, slice(None, None, max(1, batch_count(values) // _CHECKED_DRAWS)))
        self._moves = [
            self._direction(axis) * self._scale(axis, values, some) * _STEP[len(axes)] for axis in axes
        ]
        if len(axes) == 2:
            self._require_mixed(some, axes)
        self._parts = list(self._split(self._layout.row_numbers))
        self.joint = len(self._parts) == 1

    @torch.no_grad()
    def draws(self, values: Values, count: int, run: Run) -> np.ndarray:
        """`count` draws for each of B sets of values, shape (B * count, M)."""
        found = np.empty((batch_count(values) * count, len(self._layout)))
        for rows in self._parts:
            stencil, weights = self._stencil(rows, self._moves)
            done = 0
            conditional = self._problem.conditional(self._terms, stencil, joint=True)
            for _, _, effects in conditional.chunks(values, count, run.generator):
                slopes = (effects.flatten(0, 1).unflatten(1, weights.shape) * weights).sum(2)
                slopes = self._problem.require_finite(slopes)
                found[done : done + len(slopes), rows.cpu().numpy()] = slopes.cpu().numpy()
                done += len(slopes)
        return found[:, self._restore]

    @torch.no_grad()
    def moments(self, values: Values) -> tuple[np.ndarray, np.ndarray] | None:
        """The mean and variance (M,) at one set of values, if an exact solver can give them."""
        problem = self._problem
        design = problem.design
        if not problem.has_exact_law:
            return None
        factor = problem.solver.factor(values)
        beta, root = problem.coefficients(values)
        # The residual at the coefficients' mean, and then its change along each column of their root.
        residuals = -torch.cat([beta[:, None], root.mT], dim=1) @ design.matrix.mT
        residuals[:, 0] += design.response - problem.offset(values)
        found = []
        for rows in self._layout.row_numbers.split(max(1, BUDGET // (32 * len(design.layout)))):
            stencil, weights = self._stencil(rows, self._moves)
            cross = sum(term.matrix(stencil, design.layout)(values) for term in self._terms)
            cross = (cross.unflatten(1, weights.shape) * weights[..., None]).sum(2)  # type: ignore[union-attr]
            solved = factor.solve(cross)
            means = (solved @ residuals.mT)[0]
            prior = sum(self._prior_variance(term, values, rows, self._moves)[0] for term in self._terms)
            explained = (solved * cross).sum(2)[0]
            from_coefficients = means[:, 1:].square().sum(1)
            found.append(torch.stack([means[:, 0], prior - explained + from_coefficients]))
        mean, variance = torch.cat(found, dim=1).cpu().numpy()[:, self._restore]
        return mean, variance.clip(0)

    def _direction(self, axis: str) -> Tensor:
        """A unit move for each row, (M, d + 1). On the sphere it is one kilometre east or north."""
        data = self._problem.design.data
        inputs = self._layout.inputs
        direction = torch.zeros_like(inputs)
        if axis == data.time or not data.lonlat:
            direction[:, -1 if axis == data.time else data.position_columns.index(axis)] = 1
            return direction
        up = torch.nn.functional.normalize(inputs[:, :3], dim=1)
        east = torch.nn.functional.normalize(torch.stack([-up[:, 1], up[:, 0], 0 * up[:, 0]], dim=1), dim=1)
        direction[:, :3] = east if axis == data.lonlat[0] else torch.linalg.cross(up, east)
        return direction

    @torch.no_grad()
    def _scale(self, axis: str, values: Values, some: Values) -> float:
        """The shortest distance along the axis over which an effect changes by its own size."""
        fitted = self._problem.design.layout
        in_time = axis == self._problem.design.data.time
        rows = self._checked_rows
        direction = self._direction(axis)
        spacing, extent = spacing_and_extent(fitted.times[:, None] if in_time else fitted.positions)
        scales = [extent]
        for term in self._terms:
            refusal = ModelError(
                f"The effect {term.name!r} has no derivative along {axis!r}: its kernel is too rough "
                "there. Use a smoother one, such as Matern(1.5), or name other effects with `effect`."
            )
            if not (term.local and term.has_derivatives) or (in_time and _rough_in_time(term, values)):
                raise refusal
            try:
                size = term.diagonal(self._layout.take(rows))(some).clamp_min(1e-300)
                slope = self._prior_variance(term, some, rows, [direction * spacing / 100])
                scale = min(extent, float((size / slope.clamp_min(1e-300)).sqrt().min()))
                fine, coarse = (
                    self._prior_variance(term, some, rows, [direction * scale * step])
                    for step in (2.5e-4, 1e-3)
                )
            except DataError as error:
                raise refusal from error
            if (fine > _SETTLED * coarse + 1e-6 * size / scale**2).any():
                raise refusal
            scales.append(scale)
        return min(scales)

    @torch.no_grad()
    def _require_mixed(self, values: Values, axes: Sequence[str]) -> None:
        """Derivatives along each axis do not imply the mixed one."""
        rows = self._checked_rows
        for term in self._terms:
            fine, coarse = (
                self._prior_variance(term, values, rows, [move * factor for move in self._moves])
                for factor in (1, 4)
            )
            area = (4 * self._moves[0][rows].norm(dim=1) * self._moves[1][rows].norm(dim=1)).square()
            rounding = 1e-14 * term.diagonal(self._layout.take(rows))(values) / area
            if (fine > _SETTLED * coarse + rounding).any():
                raise ModelError(
                    f"The effect {term.name!r} has no mixed derivative along {listing(axes)}. Use a smoother "
                    "kernel, such as Matern(2.5)."
                )

    def _stencil(self, rows: Tensor, moves: list[Tensor]) -> tuple[Layout, Tensor]:
        """The K points of each row, row by row, and their weights (m, K)."""
        centre = self._layout.take(rows)
        inputs = centre.inputs
        signs = inputs.new_tensor(list(product((-1, 1), repeat=len(moves))))
        # The steps as floats can hold them beside large coordinates.
        steps = torch.stack([(inputs + move[rows]) - inputs for move in moves], dim=1)
        points = (inputs[:, None] + signs @ steps).flatten(0, 1)
        positions, site = points[:, :-1].unique(dim=0, return_inverse=True)
        times, time = points[:, -1].unique(dim=0, return_inverse=True)
        repeated = centre.take(centre.row_numbers.repeat_interleave(len(signs)))
        stencil = replace(repeated, positions=positions, times=times, site=site, time=time)
        return stencil, signs.prod(1) / (2 * steps.norm(dim=2)).prod(1, keepdim=True)

    def _prior_variance(self, term: Term, values: Values, rows: Tensor, moves: list[Tensor]) -> Tensor:
        """The variance (B, m) of one effect's differences, before any data."""
        stencil, weights = self._stencil(rows, moves)
        points = stencil.take(stencil.row_numbers.view(weights.shape))
        matrix = term.matrix(points, points)
        return torch.cat(
            [torch.einsum("mi,bmij,mj->bm", weights, matrix(some), weights) for some in batches(values, 16)]
        )

    def _split(self, rows: Tensor) -> Iterator[Tensor]:
        """Sets of rows that are small enough to draw together."""
        stencil, _ = self._stencil(rows, self._moves)
        if len(rows) <= _MOST_ROWS or self._problem.joint_side(self._terms, stencil) <= _JOINT_SIDE:
            yield rows
            return
        by_time = rows[self._layout.time[rows].argsort(stable=True)]
        for half in by_time.tensor_split(2):
            yield from self._split(half)


def _checked_axes(axes: Sequence[str], data: Data) -> list[str]:
    """The axes as columns of the data. "time" stands for the column of times."""
    known = [*data.time_columns, *([] if data.graph else data.position_columns)]
    if "time" in axes and "time" not in known:
        time = data.require_time("A gradient along 'time', and not along a coordinate,")
        axes = [time if axis == "time" else axis for axis in axes]
    check_choices("axis of a gradient:", axes, known)
    if len(axes) not in _STEP or len(set(axes)) < len(axes):
        raise ModelError(
            f"A gradient is along one axis, or mixed along two different ones, not {listing(axes)}."
        )
    return list(axes)


def _rough_in_time(term: Term, values: Values) -> bool:
    """Kernels that are declared rough, because near one end of their range they would pass the check."""
    for path, part in term.kernel.named_modules():
        # A kernel that is averaged over blocks is `inner`, which is no part of its parameters' names.
        prefix = ".".join([term.name, *(name for name in path.split(".") if name not in ("", "inner"))])
        if is_rough_in_time(part, scoped(values, prefix)):
            return True
    return False
