"""Solvers whose rows are placed on a grid of sites and times."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.noise import Noise
from torchst.algebra.gaussian.solver import Exact, Solver
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.grid_sum import GridSum, arrange
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout, occurrence
from torchst.kernels.areal import is_spectral
from torchst.linalg.gaps import Gaps
from torchst.parameters.parameter import Values


class Gridded(Solver):
    """A solver that places the N rows on n lines, one for each site, and T times.

    Attributes:
        grid: The rows, with their lines as sites.
        shape: (n, T).
        cell: Each row's place in the flattened grid, (N,).
        missing: The number m of cells that have no row.
    """

    def __init__(self, system: System) -> None:
        super().__init__(system)
        rows = system.layout.compact()
        n_sites, n_times = len(rows.positions), len(rows.times)
        # A site measured twice at one time takes a second line of the grid.
        repeat = occurrence(rows.site * n_times + rows.time)
        lines, line = (repeat * n_sites + rows.site).unique(return_inverse=True)
        self.grid = Layout(rows.positions[lines % n_sites], rows.times, line, rows.time, rows.replicate)
        self.shape = (len(lines), n_times)
        self.cell = line * n_times + rows.time
        self.missing = len(lines) * n_times - len(rows)

    @property
    def cells(self) -> Layout:
        """Every cell of the grid, site by site."""
        site, time = torch.ones(self.shape, device=self.grid.device).nonzero().unbind(1)
        return Layout(self.grid.positions, self.grid.times, site, time, torch.zeros_like(site))

    def scatter(self, vectors: Tensor, cells: Tensor | None = None) -> Tensor:
        """Grids (..., n, T) that hold some vectors, and zeros elsewhere.

        Args:
            vectors: Shape (..., N), or (..., len(cells)).
            cells: Their places in the flattened grid. By default, those of the rows.
        """
        grids = vectors.new_zeros(*vectors.shape[:-1], self.shape[0] * self.shape[1])
        return grids.index_copy(-1, self.cell if cells is None else cells, vectors).unflatten(-1, self.shape)

    def gather(self, grids: Tensor, cells: Tensor | None = None) -> Tensor:
        """The reverse of `scatter`: grids (..., n, T) at the rows, or at other `cells`."""
        return grids.flatten(-2).index_select(-1, self.cell if cells is None else cells)

    @cached_property
    def holes(self) -> Tensor:
        """The places (m,) of the missing cells in the flattened grid."""
        return (self.scatter(torch.ones_like(self.cell)).flatten() == 0).nonzero()[:, 0]

    @cached_property
    def gaps(self) -> Gaps | None:
        """The missing cells by row and column, if there are any."""
        return Gaps(self.holes // self.shape[1], self.holes % self.shape[1]) if self.missing else None


class OnGrid(Gridded, Exact):
    """An exact solver of a sum of separable effects, which it sorts into the `parts` of a `GridSum`."""

    takes_noise_by = ("site", "time")

    def __init__(self, system: System) -> None:
        super().__init__(system)
        self.parts = arrange(system, self.grid, self.joins_noise)

    def joins_noise(self, term: Term) -> bool:
        """Whether an effect that is `IID` on one axis can be added to the noise."""
        return True

    @property
    def spatial_cost(self) -> float:
        """The flops of decomposing the space factor, which a graph kernel must first multiply out."""
        on_graphs = sum(is_spectral(term.kernel.space) for term in self.system.terms)
        return (8 + 4 * on_graphs) * self.shape[0] ** 3

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of the sum of some effects at other rows."""
        return _GridKriging(self, terms, rows)

    def in_use(self, term: Term) -> Term:
        """The term in the form whose products and draws suit this solver."""
        return term

    @abstractmethod
    def explained(self, factor: Factor, wanted: GridSum, rows: Layout) -> Tensor:
        """How much the data lower the `wanted` effects' variance at M rows of their replicate, (B, M)."""

    def noise(self, values: Values) -> Tensor:
        """The noise variance on the grid: (B, n, 1), (B, 1, T) or (B, 1, 1)."""
        noise = self.system.noise
        if noise.varies_by is None:
            return noise.common_variance(values).view(-1, 1, 1)
        return self._noise_along_axis.variance(values).unsqueeze(2 if noise.varies_by == "site" else 1)

    @cached_property
    def _noise_along_axis(self) -> Noise:
        """The noise of one row for each site, or for each time."""
        index = self.grid.site if self.system.noise.varies_by == "site" else self.grid.time
        return self.system.noise.one_for_each(index)


class _GridKriging(Kriging):
    """Variances with no solve for each row."""

    def __init__(self, solver: OnGrid, terms: Sequence[Term], rows: Layout) -> None:
        system = replace(solver.system, terms=tuple(map(solver.in_use, solver.system.terms)))
        super().__init__(system, list(map(solver.in_use, terms)), rows.compact())
        self._solver = solver

    def variance(self, factor: Factor) -> Tensor:
        variance = self.prior_variance(factor.values).clone()
        # The data tell of another replicate only through the effects that it shares.
        is_fitted = self.rows.replicate == self.system.layout.replicate[0]
        shared = [term for term in self.terms if term.shared]
        for members, terms in ((is_fitted, self.terms), (~is_fitted, shared)):
            if terms and members.any():
                rows = self.rows.take(members.nonzero()[:, 0]).compact()
                variance[:, members] -= self._solver.explained(factor, self._solver.parts.only(terms), rows)
        return variance
