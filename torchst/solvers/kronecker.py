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
from torchst.solvers.base import GramEvaluator, Solver, Unsupported
from torchst.solvers.kriging import Factor, Kriging
from torchst.solvers.system import NOISE, System
from torchst.solvers.term import Term


class Kronecker(Solver):
    """Exact in O(n^3 + T^3 + m^3), for n sites, T times and m missing cells.

    Dividing by the noise sd, which varies along at most one axis, turns S into A ⊗ B + I.
    """

    name = "kronecker"

    def __init__(self, system: System) -> None:
        if len(system.terms) != 1 or not system.terms[0].separable:
            raise Unsupported("exactly one effect, with a Separable kernel")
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
            first, second, scale = self.whitened(values)
            if self.system.noise_by is None:
                logdet, inner = grid_gram(first, second, grids, self._gaps)
                noise = values[NOISE]
                return Gram(logdet + len(self._cell) * noise.log(), inner / noise[:, None, None])
            logdet, inner = grid_gram(first, second, grids * scale[:, None, None], self._gaps)
            return Gram(logdet + self.system.noise(values).log().sum(1), inner)

        return evaluate

    def factor(self, values: Values) -> Factor:
        first, second, scale = self.whitened(values)
        state = GridFactor(first, second, self._gaps)

        def solve(vectors: Tensor) -> Tensor:
            solved = state.unrotate(
                state.solve_rotated(state.rotate(self._scatter(vectors) * scale[:, None]))
            )
            return (solved * scale[:, None]).flatten(2)[..., self._cell]

        return Factor(values, solve, (state, scale))

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        return _GridKriging(self, rows)

    def whitened(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """A (B, n, n), B (B, T, T), and 1 / noise sd in a shape that broadcasts to (B, n, T)."""
        space, time = (factor(values) for factor in self._factors)
        variance, noise = self.term.variance(values)[:, None, None], values[NOISE]
        time = time.expand(len(variance), -1, -1)
        if self.system.noise_by is None:
            noise = noise[:, None, None]
            return space * (variance / noise), time, noise.rsqrt()
        scale = noise[:, self._noise_group, None].rsqrt()
        if self.system.noise_by == "site":
            return space * (variance * scale * scale.mT), time, scale
        return space * variance, time * (scale * scale.mT), scale.mT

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
    def _noise_group(self) -> Tensor:
        """The entry of the noise parameter for each site, or for each time."""
        index = self.grid.site if self.system.noise_by == "site" else self.grid.time
        assert self.system.noise_group is not None
        return index.new_empty(int(index.max()) + 1).scatter_(0, index, self.system.noise_group)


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
