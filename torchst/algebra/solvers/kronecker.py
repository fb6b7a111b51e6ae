"""The Kronecker solver: a sum of separable effects, on a grid of sites and times that may have gaps.

With the eigendecompositions A = U diag(a) U' in space and B = V diag(b) V' in time, one effect on the
complete grid has

    S = variance * A ⊗ B + noise * I = (U ⊗ V) diag(variance * a ⊗ b + noise) (U ⊗ V)'.

So a solve is a rotation, a division and the rotation back. A Schur complement of S^-1 takes the missing
cells out. `grid_sum` says which other effects may join, and `torchst.linalg.grid` has the algebra.
"""

from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import GramEvaluator
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.grid import OnGrid
from torchst.algebra.solvers.grid_sum import GridSum, added_where_present
from torchst.data.design.layout import Layout
from torchst.kernels.forms import is_independent, is_stationary_in_time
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
        return lambda values: grid_gram(self._covariance(values), grids, self.gaps)

    def factor(self, values: Values) -> Factor:
        """Decompose both axes. The state is the `GridFactor`."""
        state = GridFactor(self._covariance(values), self.gaps)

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
        by_site, by_time = added_where_present((wanted.by_site, wanted.by_time), rows, self.grid)(values)
        return explained_variance(factor.state, Cross(products, by_site, by_time), rows.site, rows.time)

    def _covariance(self, values: Values) -> GridCovariance:
        covariance, with_noise = self._effects(values)
        if self._base_axis is None:
            return covariance._replace(noise=self.system.noise.common_variance(values))
        side = self.shape[self._base_axis == "time"]
        base = self.noise(values).flatten(1).expand(-1, side).diag_embed()
        if with_noise is not None:
            base = base + with_noise
        if self._base_axis == "space":
            return covariance._replace(first_base=base)
        return covariance._replace(second_base=base)

    @cached_property
    def _effects(self) -> Callable[[Values], tuple[GridCovariance, Tensor | None]]:
        return self.parts.covariance(self.grid)

    @cached_property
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
