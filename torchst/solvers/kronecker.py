"""The Kronecker solver: one separable effect, on a grid of sites and times that may have gaps."""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchst.data.layout import Layout, occurrence
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.parameter import Values
from torchst.linalg.dense import Gram
from torchst.linalg.gaps import Gaps
from torchst.linalg.grid import GridFactor, grid_gram
from torchst.solvers.base import Exact, GramEvaluator, Unsupported
from torchst.solvers.kriging import Factor, Kriging
from torchst.solvers.system import NOISE, System
from torchst.solvers.term import Term


class Kronecker(Exact):
    """Exact in O(n^3 + T^3 + m^3), for n sites, T times and m missing cells.

    Noise that varies along one axis is divided out of that axis's factor.
    """

    name = "kronecker"

    def __init__(self, system: System) -> None:
        if len(system.terms) != 1 or not (system.terms[0].separable and system.terms[0].plain):
            raise Unsupported("exactly one effect, with a Separable kernel and no other options")
        if system.noise_by == "row":
            raise Unsupported("noise that varies between sites or between times, but not both")
        super().__init__(system)
        (self.term,) = system.terms
        rows = system.layout.compact()
        t = len(rows.times)
        # A site measured twice at one time takes a second line of the grid.
        repeat = occurrence(rows.site * t + rows.time)
        lines, line = (repeat * len(rows.positions) + rows.site).unique(return_inverse=True)
        self.grid = Layout(
            rows.positions[lines % len(rows.positions)], rows.times, line, rows.time, rows.replicate
        )
        self._cell = line * t + rows.time
        n, missing = len(lines), len(lines) * t - len(rows)
        broken_sites, broken_times = int((line.bincount() < t).sum()), int((rows.time.bincount() < n).sum())
        gap_sums = n * t * (broken_sites * (broken_sites + n) + broken_times * (broken_times + t))
        self.cost = 12 * (n**3 + t**3) + missing**3 + 2 * gap_sums + 10 * missing**2 * (n + t)
        self.memory = 8 * (n**2 + t**2) + 24 * n * t + 4 * missing**2

    def gram(self, vectors: Tensor) -> GramEvaluator:
        grids = self._scatter(vectors)

        def evaluate(values: Values) -> Gram:
            matrices, scale = self._whitened(values)
            if scale is None:
                return grid_gram(*matrices, grids, self._gaps)
            logdet, inner = grid_gram(*matrices, grids * scale[:, None, None], self._gaps)
            return Gram(logdet + self.system.noise(values).log().sum(1), inner)

        return evaluate

    def factor(self, values: Values) -> Factor:
        matrices, scale = self._whitened(values)
        state = GridFactor(*matrices, self._gaps)
        scale = state.weights.new_ones(1, 1, 1) if scale is None else scale

        def solve(vectors: Tensor) -> Tensor:
            solved = state.unrotate(
                state.solve_rotated(state.rotate(self._scatter(vectors) * scale[:, None]))
            )
            return (solved * scale[:, None]).flatten(2)[..., self._cell]

        return Factor(values, solve, (state, scale))

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        return _GridKriging(self, rows)

    def _whitened(self, values: Values) -> tuple[tuple[Tensor, Tensor, Tensor, Tensor], Tensor | None]:
        """A, B, the variance and the noise; and if the noise varies, 1 / sd as (B, n, 1) or (B, 1, T)."""
        variance, noise = self.term.variance(values), values[NOISE]
        space, time = (factor(values) for factor in self._factors)
        if self.system.noise_by is None:
            return (space, time, variance, noise), None
        scale, one = self._along_noise.noise(values)[..., None].rsqrt(), torch.ones_like(variance)
        if self.system.noise_by == "site":
            return (space * (scale * scale.mT), time, variance, one), scale
        return (space, time * (scale * scale.mT), variance, one), scale.mT

    def _scatter(self, vectors: Tensor) -> Tensor:
        n, t = len(self.grid.positions), len(self.grid.times)
        return (
            vectors.new_zeros(*vectors.shape[:-1], n * t)
            .index_copy(-1, self._cell, vectors)
            .unflatten(-1, (n, t))
        )

    @cached_property
    def _factors(self) -> tuple[Evaluator, Evaluator]:
        return self.term.grid_factors(self.grid, self.grid)

    @cached_property
    def _gaps(self) -> Gaps | None:
        missing = self._scatter(torch.ones_like(self._cell)) == 0
        return Gaps(*missing.nonzero(as_tuple=True)) if missing.any() else None

    @cached_property
    def _along_noise(self) -> System:
        """One row for each site, or for each time."""
        index = self.grid.site if self.system.noise_by == "site" else self.grid.time
        return self.system.take(
            index.new_empty(int(index.max()) + 1).scatter_(0, index, self.grid.row_numbers)
        )


class _GridKriging(Kriging):
    """Variances with no solve for each row."""

    def __init__(self, solver: Kronecker, rows: Layout) -> None:
        super().__init__(solver.system, solver.system.terms, rows.compact())
        self._solver = solver

    def variance(self, factor: Factor) -> Tensor:
        (state, scale), term, rows = factor.state, self._solver.term, self.rows
        space, time = (cross(factor.values) for cross in term.grid_factors(rows, self._solver.grid))
        space = space * term.variance(factor.values)[:, None, None]
        space, time = (space, time * scale) if self.system.noise_by == "time" else (space * scale.mT, time)
        explained = state.explained(space, time, rows.site, rows.time)
        informed = (rows.replicate == self.system.layout.replicate[0]) | term.shared
        return self.prior_variance(factor.values) - explained * informed
