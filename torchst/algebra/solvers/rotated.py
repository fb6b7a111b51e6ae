"""What the markov and sparse solvers share: a grid that is `Turned` into independent lines, with gaps.

Gaps are removed by a Schur complement. With W the inverse of the complete grid's covariance, and m the
missing cells,

    S^-1 = W - W[:, m] W[m, m]^-1 W[m, :]    and    log det S = log det W[m, m] - log det W.

For that, each missing cell adds a unit vector to those of the Gram matrix. An effect that is the same on all
lines ties them together. It joins by Woodbury's identity, and adds a vector for each place along them.
"""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import GramEvaluator
from torchst.algebra.solvers.grid import OnGrid
from torchst.algebra.solvers.grid_sum import Axis, GridSum, added_where_present
from torchst.algebra.solvers.turned import Across, Lines, Turned
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.linalg.dense import Gram, cholesky, cholesky_logdet, cholesky_solve, over_copies
from torchst.linalg.margins import Offsets
from torchst.parameters.parameter import Values


class Rotated(OnGrid):
    """A solver that decomposes one factor. A subclass says which, and supplies the lines.

    Only lines in time may have effects beside the field.
    """

    turned: Axis
    """The factor that is decomposed."""

    @abstractmethod
    def lines(self) -> Callable[[Values], Lines]:
        """The lines of the grid."""

    @abstractmethod
    def explained_on_lines(self, grid: Turned, values: Values, wanted: GridSum, rows: Layout) -> Tensor:
        """`explained`, if the grid were complete and had no effect that is constant in space."""

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        copies, count = vectors.shape[1:3]
        own = copies * count
        grids = self.scatter(vectors).flatten(1, 2)
        if self.missing:
            grids = torch.cat([grids, self._units.expand(len(grids), -1, -1, -1)], 1)

        def evaluate(values: Values) -> Gram:
            logdet, inner = self._complete(values).gram(grids)
            if self.missing:
                lower = cholesky(inner[:, own:, own:])
                half = torch.linalg.solve_triangular(lower, inner[:, own:, :own], upper=False)
                logdet = logdet + cholesky_logdet(lower)
                inner = inner[:, :own, :own] - half.mT @ half
            return Gram(logdet, over_copies(inner, copies))

        return evaluate

    def factor(self, values: Values) -> Factor:
        """Factorise S. The state holds the complete grid, W[m, :] and the Cholesky factor of W[m, m]."""
        complete = self._complete(values)
        at_gaps = complete.solve(self._units).flatten(2) if self.missing else None
        lower = None if at_gaps is None else cholesky(at_gaps[..., self.holes])

        def solve(vectors: Tensor) -> Tensor:
            solved = complete.solve(self.scatter(vectors)).flatten(2)
            if lower is not None and at_gaps is not None:
                solved = solved - cholesky_solve(lower, solved[..., self.holes]) @ at_gaps
            return solved[..., self.cell]

        return Factor(values, solve, (complete, at_gaps, lower))

    def explained(self, factor: Factor, wanted: GridSum, rows: Layout) -> Tensor:
        """How much the data lower the variance of each row, (B, M), from that along the lines."""
        complete, at_gaps, lower = factor.state
        values = factor.values
        explained = self.explained_on_lines(complete.turned, values, wanted, rows)
        if self.parts.by_time:
            offsets, solved = complete.trend
            others = wanted.field.terms + wanted.with_noise.terms + wanted.by_site.terms
            pulls = self._covariance_times(others, rows, values, solved.flatten(2)).mT
            loadings = torch.zeros_like(pulls)
            if wanted.by_time:
                loadings = wanted.by_time.added(rows, self.grid)(values)[:, rows.time]
            explained = explained + offsets.explained(pulls, loadings)
        if lower is not None:
            # The missing cells explain nothing, so their share is taken back.
            lost = self._covariance_times(wanted.terms, rows, values, at_gaps)
            explained = explained - torch.linalg.solve_triangular(lower, lost, upper=False).square().sum(1)
        return explained

    def _covariance_times(
        self, terms: Sequence[Term], rows: Layout, values: Values, vectors: Tensor
    ) -> Tensor:
        """Some effects' covariance between M rows and all cells, times vectors (B, c, n T): (B, c, M)."""
        unlabelled = replace(rows, replicate=torch.zeros_like(rows.replicate))
        products = (self.in_use(term).product(unlabelled, self.cells)(values, vectors) for term in terms)
        return sum(products, vectors.new_zeros(*vectors.shape[:2], len(rows)))

    @cached_property
    def _complete(self) -> Callable[[Values], "_Complete"]:
        parts, grid = self.parts, self.grid
        factor = parts.field.factor(self.turned, grid, grid)
        lines = self.lines()
        is_across = parts.with_noise and parts.with_noise.axis == self.turned
        stacks = (parts.with_noise if is_across else None, parts.by_site, parts.by_time)
        others = added_where_present(stacks, grid, grid)
        count = self.shape[self.turned == "time"]

        def evaluate(values: Values) -> _Complete:
            base, by_site, by_time = others(values)
            noise = _oriented(self.noise(values), self.turned)
            if base is not None or noise.shape[1] > 1:
                diagonal = noise[..., 0].expand(-1, count).diag_embed()
                base = diagonal if base is None else base + diagonal
                noise = torch.ones_like(noise[:, :1])
            across = Across(factor(values), parts.field.scale(values), base, by_site)
            return _Complete(Turned(across, lines(values), noise.reciprocal()), self.turned, by_time)

        return evaluate

    @cached_property
    def _units(self) -> Tensor:
        """A grid for each missing cell that is 1 there, (1, m, n, T)."""
        units = self.grid.times.new_zeros(self.missing, self.shape[0] * self.shape[1])
        return units.scatter_(1, self.holes[:, None], 1.0).view(1, -1, *self.shape)


class _Complete:
    """The complete grid's covariance: that of the lines, and 1 1' ⊗ E for a `prior` E (B, T, T), if any."""

    def __init__(self, turned: Turned, axis: Axis, prior: Tensor | None) -> None:
        self.turned = turned
        self._axis = axis
        self._prior = prior

    def gram(self, grids: Tensor) -> Gram:
        """The log determinant, and the inverse's products of grids (B or 1, c, n, T)."""
        if self._prior is None:
            return self.turned.gram(_oriented(grids, self._axis))
        count = grids.shape[1]
        logdet, inner = self.turned.gram(torch.cat([grids, self._periods.expand(len(grids), -1, -1, -1)], 1))
        offsets = Offsets([self._prior], inner[:, count:, count:])
        return offsets.added_to(Gram(logdet, inner[:, :count, :count]), inner[:, :count, count:])

    def solve(self, grids: Tensor) -> Tensor:
        """The inverse times grids (B or 1, c, n, T), with no gradient."""
        solved = _oriented(self.turned.solve(_oriented(grids, self._axis)), self._axis)
        if self._prior is None:
            return solved
        offsets, solved_periods = self.trend
        return solved - (solved.sum(2) @ offsets.covariance @ solved_periods.flatten(2)).view_as(solved)

    @cached_property
    def trend(self) -> tuple[Offsets, Tensor]:
        """The law of the periods' offsets, and the lines' inverse times their directions, (B, T, n, T)."""
        assert self._prior is not None
        solved = self.turned.solve(self._periods)
        return Offsets([self._prior], solved.sum(2)), solved

    @property
    def _periods(self) -> Tensor:
        """A grid for each time that is 1 there, (1, T, n, T)."""
        assert self._prior is not None
        identity = self._prior.new_ones(self._prior.shape[1]).diag()
        return identity[None, :, None].expand(-1, -1, self.turned.basis.shape[1], -1)


def _oriented(grids: Tensor, turned: Axis) -> Tensor:
    """Grids (..., n, T) as lines (..., k, L), or the reverse."""
    return grids if turned == "space" else grids.mT
