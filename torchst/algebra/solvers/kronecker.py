"""The Kronecker solver: a sum of separable effects, on a grid of sites and times that may have gaps.

With the eigendecompositions A = U diag(a) U' in space and B = V diag(b) V' in time, one effect on the
complete grid has

    S = variance * A ⊗ B + noise * I = (U ⊗ V) diag(variance * a ⊗ b + noise) (U ⊗ V)'.

So a solve is a rotation, a division and the rotation back. A Schur complement of S^-1 takes the missing
cells out. `grid_sum` says which other effects may join, and `torchst.linalg.grid` has the algebra.
"""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import GramEvaluator
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.grid import OnGrid
from torchst.algebra.solvers.grid_sum import GridSum
from torchst.data.design.layout import Layout
from torchst.kernels.forms import is_independent, is_stationary_in_time
from torchst.linalg.gaps import Gaps
from torchst.linalg.grid import GridCovariance, GridFactor
from torchst.linalg.grid_gram import grid_gram
from torchst.linalg.grid_kriging import Cross, explained_variance
from torchst.parameters.parameter import Values


class Kronecker(OnGrid):
    """Exact in O(n^3 + T^3 + m^3), for n sites, T times and m missing cells."""

    name = "kronecker"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        n, t = self.shape
        missing = self.missing
        offsets = self.parts.offset_count(self.shape)
        self.cost = self.spatial_cost + self._temporal_cost + 400 * (n**2 + t**2) * len(system.terms)
        self.cost += self._gap_cost + missing**3 + 10 * missing**2 * (n + t)
        self.cost += 8 * offsets**3 + 6 * missing * offsets * (missing + offsets)
        self.memory = 8 * (n**2 + t**2) * len(system.terms) + 24 * n * t + 4 * (missing + 2 * offsets) ** 2

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        grids = self.scatter(vectors)
        return lambda values: grid_gram(self._covariance(values), grids, self._gaps)

    def factor(self, values: Values) -> Factor:
        """Decompose both axes. The state is the `GridFactor`."""
        state = GridFactor(self._covariance(values), self._gaps)

        def solve(vectors: Tensor) -> Tensor:
            rotated = state.rotate(self.scatter(vectors))
            return self.gather(state.unrotate(state.solve_rotated(rotated)))

        return Factor(values, solve, state)

    def explained(self, factor: Factor, wanted: GridSum, rows: Layout) -> Tensor:
        """How much the data lower the variance of each row, (B, M), from the two axes' eigenvectors."""
        values = factor.values
        stacks = filter(None, (wanted.field, wanted.with_noise))
        factors = [stack.factors(rows, self.grid) for stack in stacks]
        products = [(space(values), time(values)) for space, time in factors]
        margins = (wanted.by_site, wanted.by_time)
        by_site, by_time = (stack.added(rows, self.grid)(values) if stack else None for stack in margins)
        return explained_variance(factor.state, Cross(products, by_site, by_time), rows.site, rows.time)

    @cached_property
    def _covariance(self) -> Callable[[Values], GridCovariance]:
        parts, grid = self.parts, self.grid
        factors = [parts.field.factor(axis, grid, grid) for axis in ("space", "time")]
        stacks = (parts.with_noise, parts.by_site, parts.by_time)
        others = [stack.added(grid, grid) if stack else None for stack in stacks]
        side = self.shape[self._base_axis == "time"]

        def evaluate(values: Values) -> GridCovariance:
            space, time = (factor(values) for factor in factors)
            variance = parts.field.scale(values)
            with_noise, by_site, by_time = (None if other is None else other(values) for other in others)
            if self._base_axis is None:
                noise = self.system.noise.common_variance(values)
                return GridCovariance(space, time, variance, noise, by_row=by_site, by_column=by_time)
            base = self.noise(values).flatten(1).expand(-1, side).diag_embed()
            if with_noise is not None:
                base = base + with_noise
            in_space, in_time = (base, None) if self._base_axis == "space" else (None, base)
            one = torch.ones_like(variance)
            return GridCovariance(space, time, variance, one, in_space, in_time, by_site, by_time)

        return evaluate

    @property
    def _base_axis(self) -> str | None:
        """The axis on which the noise, with the effects that join it, is no multiple of the identity."""
        with_noise = self.parts.with_noise
        return with_noise.axis if with_noise or self.system.noise.varies_by else None

    @property
    def _temporal_cost(self) -> float:
        """A diagonal matrix is quick to decompose, and one that reads the same backwards splits in two."""
        kernels = self.parts.field.kernels("time") + self.parts.with_noise.kernels("time")
        steps = self.grid.times.diff()
        if all(map(is_independent, kernels)):
            return self.shape[1] ** 3
        is_mirrored = all(map(is_stationary_in_time, kernels)) and (steps == steps[:1]).all()
        return (4 if is_mirrored else 8) * self.shape[1] ** 3

    @property
    def _gap_cost(self) -> float:
        """The sums over the lines that have gaps. A factor with no parameter needs none for its gradient."""
        n, t = self.shape
        broken_sites = int((self.grid.site.bincount() < t).sum())
        broken_times = int((self.grid.time.bincount() < n).sum())
        in_time = [
            parameter for kernel in self.parts.field.kernels("time") for parameter in kernel.parameters()
        ]
        if not in_time and self._base_axis != "time":
            broken_times = 0
        return 1.3 * n * t * (broken_sites * (broken_sites + n) + broken_times * (broken_times + t))

    @cached_property
    def _gaps(self) -> Gaps | None:
        return Gaps(self.holes // self.shape[1], self.holes % self.shape[1]) if self.missing else None
