"""The markov solver: a sum of separable effects on a grid, in time linear in the number of times.

With the field's space factor U diag(a) U', the turned data U'y are n independent series. Series i has the
covariance variance * a_i * K + noise * I, where the time factor K has a state-space form. So
`torchst.linalg.series` filters it without forming K. An effect that is `IID` in space adds the same process
to every series, and so lengthens their state. `Turned` and `Rotated` take the other effects and the gaps.
"""

from collections.abc import Callable, Sequence
from functools import partial

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Kriging
from torchst.algebra.gaussian.solver import Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.grid_sum import GridSum
from torchst.algebra.solvers.rotated import Rotated
from torchst.algebra.solvers.turned import PASS_SIZE, Lines, Turned
from torchst.algebra.terms.series import in_series, reaches
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.kernels.forms import is_constant, is_independent, state_size
from torchst.linalg.series import Recursion, process_readings, series_gram, state_covariances, summed_law
from torchst.parameters.parameter import Values


class Markov(Rotated):
    """The spatial eigenvectors give independent series.

    Exact in O(n^3 + n^2 T (1 + m) + n T m^2), for n sites, T times and m missing cells. An effect that is
    `Constant` in space costs as much as T more of those.
    """

    name = "markov"
    turned = "space"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        field, with_noise = self.parts.field, self.parts.with_noise
        # The state holds the field's processes, whose scale differs by series, and then the local ones.
        self._scaled = field.terms if field.axis == "time" else field.terms[:1]
        self._local = with_noise.terms if with_noise.axis == "time" else ()
        kernels = [term.kernel.time for term in self._scaled + self._local]
        self._sizes = [state_size(kernel) or 0 for kernel in kernels]
        if not all(self._sizes) or all(is_independent(one) or is_constant(one) for one in kernels):
            raise Unsupported(
                "a time factor that is AR1, RandomWalk, or Matern with nu 0.5, 1.5 or 2.5, or a kernel of "
                "your own that declares its state-space form (docs/own-kernel.md#declarations)"
            )
        n, t = self.shape
        size = sum(self._sizes)
        vectors = 2 + self.missing + bool(self.parts.by_site) + t * bool(self.parts.by_time)
        cell_cost = vectors * (12 * n + 24 * vectors + 1800 * size**2) + 3000 * size**3
        self.cost = 1.25 * self.spatial_cost + n * t * cell_cost + 2e8 * size**2
        self.cost += 20 * self.parts.offset_count(self.shape) ** 3
        taped = max(t * vectors, min(n * t * vectors, PASS_SIZE // size**2))
        self.memory = 8 * n**2 * len(system.terms) + 6 * n * t * vectors + 100 * size**2 * taped

    def joins_noise(self, term: Term) -> bool:
        """An offset for each site costs less than a longer state."""
        return not is_constant(term.kernel.time)

    def in_use(self, term: Term) -> Term:
        """A term that needs no matrix in time, if it is not a trend that all sites share."""
        if any(term.name == trend.name for trend in self.parts.by_time.terms):
            return term
        return in_series(term)

    def lines(self) -> Callable[[Values], Lines]:
        """Series at the grid's times."""
        return self._series(self.grid.times)

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of some effects at other rows, by their recursions if those reach the rows' times."""
        times = torch.cat([self.grid.times, rows.times]).unique()
        if not all(reaches(term, times) for term in self._scaled + self._local):
            return Kriging(self.system, terms, rows)
        return super().kriging(terms, rows)

    def explained_on_lines(self, grid: Turned, values: Values, wanted: GridSum, rows: Layout) -> Tensor:
        """A new value loads on two processes of each series: the field's, and one that joins the noise."""
        times, step = torch.cat([self.grid.times, rows.times]).unique(return_inverse=True)
        fitted, asked = step.split([len(self.grid.times), len(rows.times)])
        by_series = self._explained_in_series(grid, values, wanted, times, fitted)[..., asked]
        loadings = self._loadings(grid, values, wanted, rows)
        pairs = (loadings[..., :, None] * loadings[..., None, :]).flatten(2)
        explained = (pairs @ by_series.flatten(1, 3))[:, rows.site, rows.time]
        if not self.parts.by_site:
            return explained
        offsets, solved_ones = grid.offsets(len(fitted))
        solved = solved_ones.new_zeros(*solved_ones.shape[:3], len(times)).index_copy_(3, fitted, solved_ones)
        pulls = solved.new_zeros(len(solved), len(rows), solved.shape[2])
        for term in wanted.field.terms + wanted.with_noise.terms:
            in_space = term.factor("space", rows.positions, self.grid.positions)(values) @ grid.turn
            in_time = _recursion(term, times)(values).covariance_times(solved)[:, 0].mT
            pulls += in_space[:, rows.site] * in_time[:, asked[rows.time]]
        on_offsets = torch.zeros_like(pulls)
        if wanted.by_site:
            on_offsets = (wanted.by_site.added(rows, self.grid)(values) @ grid.turn)[:, rows.site]
        return explained + offsets.explained(pulls, on_offsets)

    def _loadings(self, grid: Turned, values: Values, wanted: GridSum, rows: Layout) -> Tensor:
        """Those of the rows' n* sites on the two processes of each series, (B, n*, n, 2)."""
        loadings = grid.turn.new_zeros(len(grid.turn), len(rows.positions), self.shape[0], 2)
        field = self.parts.field
        if wanted.field:
            adds_in_space = field.axis == "space" and len(field.terms) > 1
            cross = (
                wanted.field.added(rows, self.grid)
                if adds_in_space
                else field.factor("space", rows, self.grid)
            )
            loadings[..., 0] = cross(values) @ grid.turn * grid.inverse_eigenvalues[:, None]
        if wanted.with_noise:
            in_space, _ = wanted.with_noise.factors(rows, self.grid)
            loadings[..., 1] = in_space(values) @ grid.turn
        return loadings

    def _explained_in_series(
        self, grid: Turned, values: Values, wanted: GridSum, times: Tensor, fitted: Tensor
    ) -> Tensor:
        """How much the data lower the covariance of the two processes at some times, (B, n, 2, 2, T')."""
        names = {term.name for term in wanted.terms}
        is_field = [self.parts.field.axis == "space" or term.name in names for term in self._scaled]
        # With no local series, the second process is the whole signal, from which the noise follows.
        is_second = [term.name in names for term in self._local]
        first = is_field + [False] * len(self._local)
        second = [not self._local] * len(self._scaled) + is_second
        readings = process_readings(self._sizes, times.new_tensor([first, second]))
        law = self._series(times)(values).law
        weights = times.new_zeros(len(grid.weights), 1, len(times))
        weights.index_copy_(2, fitted, grid.weights.expand(-1, -1, len(fitted)))

        def covariances(weights: Tensor) -> Tensor:
            passes = grid.passes(weights[:, None].expand(-1, -1, self.shape[0], -1))
            states = torch.cat([state_covariances(law, scales, weights) for scales, _ in passes], 3)
            return torch.einsum("pi,bijkt,qj->bkpqt", readings, states, readings)

        posterior = covariances(weights)
        explained = covariances(0 * weights) - posterior
        if wanted.with_noise and not self._local:
            # The whitened noise is the data less the signal, and has a prior variance of 1.
            is_fitted = weights > 0
            explained[:, :, 0, 1] = explained[:, :, 1, 0] = posterior[:, :, 0, 1] * is_fitted
            explained[:, :, 1, 1] = (1 - posterior[:, :, 1, 1]) * is_fitted
        return explained

    def _series(self, times: Tensor) -> Callable[[Values], Lines]:
        if len(self._scaled) == 1:  # Its variance is among the series' scales.
            scaled = [in_series(self._scaled[0]).series(times)]
        else:
            scaled = [_recursion(term, times) for term in self._scaled]
        local = [_recursion(term, times) for term in self._local]

        def evaluate(values: Values) -> Lines:
            own, alike = ([recursion(values) for recursion in some] for some in (scaled, local))
            times_alike = partial(_covariance_times, alike) if alike else None
            return Lines(summed_law(own, alike), series_gram, sum(self._sizes) ** 2, times_alike)

        return evaluate


def _recursion(term: Term, times: Tensor) -> Callable[[Values], Recursion]:
    """That of the term's variance times its factor in time."""
    series = in_series(term).series(times)

    def evaluate(values: Values) -> Recursion:
        moves, innovations = series(values)
        return Recursion(moves, innovations * term.variance(values).view(-1, 1, 1, 1, 1))

    return evaluate


def _covariance_times(recursions: Sequence[Recursion], grids: Tensor) -> Tensor:
    return torch.stack([recursion.covariance_times(grids) for recursion in recursions]).sum(0)
