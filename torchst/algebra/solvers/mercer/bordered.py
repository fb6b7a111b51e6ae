"""A Mercer effect on a grid with gaps, or beside effects that are constant in space or in time.

With P_l the inverses of the series' covariances (see `series.py`), the complete grid has the inverse

    Q = sum_l phi_l phi_l' ⊗ P_l + (I - sum_l phi_l phi_l') ⊗ P_0.

A gap is a coefficient with a flat prior on its cell's indicator. An effect that is constant in time is one
with a normal prior on each site's indicator, and one that is constant in space on each time's. All of them
are cells of the grid once it has a *border*: one more site and one more time, which hold the sums over the
others. So Q's block at these k cells is all that is needed. A Schur complement then takes out the gaps, and
Woodbury's identity adds the effects.

Replicates that share effects have the inverse (I - 1 1' / R) ⊗ Q_contrast + 1 1' / R ⊗ Q_mean, as in
`replicates.py`. So each may have gaps of its own.
"""

from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import GramEvaluator, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.mercer.series import InSeries
from torchst.algebra.terms.mercer import MercerTerm
from torchst.algebra.terms.term import Term
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.forms import is_constant
from torchst.linalg.bordered import Cells, inverse_and_logdet, with_border, without_border
from torchst.linalg.dense import Gram, cholesky_gram, over_copies
from torchst.linalg.pivoted import lu_factor
from torchst.linalg.woodbury import coefficient_gram
from torchst.parameters.parameter import Values


class _Inverse(NamedTuple):
    """Q, as its P_0 and P_l in `series` (B, 1 + L, T, T), and the log determinant (B,) of what it inverts."""

    series: Tensor
    logdet: Tensor


class Bordered(InSeries):
    """Exact in O(L T^3 + k^3), where k counts the gaps and the values of the constant effects."""

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system, mercer)
        replicates, n, t = self.shape
        self._by_site = [term for term in self.rest if is_constant(term.kernel.time)]
        self._by_time = [term for term in self.rest if not is_constant(term.kernel.time)]
        if not all(is_constant(term.kernel.space) for term in self._by_time):
            raise Unsupported("other effects that are IID in space, or Constant in space or in time")
        if replicates > 1 and self.rest:
            raise Unsupported("other effects that are IID in space, where there are replicates")
        self._offsets = n * bool(self._by_site) + t * bool(self._by_time)
        k = self.missing + self._offsets
        if not k:
            raise Unsupported("gaps, or effects that are Constant in space or in time")
        series = min(replicates, 2) * (mercer.rank + 1)
        self.cost = series * (4 * t**3 + 200 * t**2 + 200 * k * t) + k**3 + 2 * self._offsets**3 + 300 * k**2
        self.memory = 12 * series * t * (t + k) + 12 * k**2 + 12 * self.shape.numel()

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        copies, count = vectors.shape[1:3]
        grids = self.scatter(vectors.flatten(1, 2))
        m = self.missing

        def evaluate(values: Values) -> Gram:
            inverses = self._inverses(values)
            solved = self._times_inverse(inverses, grids)
            by_copy = [one.flatten(2).unflatten(1, (copies, count)) for one in (grids, solved)]
            inner = (by_copy[0] @ by_copy[1].mT).sum(1)
            logdet = inverses[0].logdet + (self.shape[0] - 1) * inverses[-1].logdet
            at_cells = self._at_cells(solved)
            block = self._block(inverses)
            if not self._offsets:
                gaps = cholesky_gram(block, at_cells.unflatten(1, (copies, count)))
                return Gram(logdet + gaps.logdet, inner - gaps.inner)

            # The offsets' indicators are further vectors, whose products the gaps change too.
            stacked = torch.cat([block[:, m:], at_cells], 1)
            with_offsets = stacked[..., m:]
            if m:
                gaps = cholesky_gram(block[:, :m, :m], stacked[:, None, :, :m])
                logdet = logdet + gaps.logdet
                inner = inner - over_copies(gaps.inner[:, self._offsets :, self._offsets :], copies)
                with_offsets = with_offsets - gaps.inner[..., : self._offsets]
            information, pulls = with_offsets.split([self._offsets, copies * count], 1)
            prior = self._offset_prior(values)
            offsets = coefficient_gram(information, pulls.unflatten(1, (copies, count)), lambda x: x @ prior)
            return Gram(logdet + offsets.logdet, inner - offsets.inner)

        return evaluate

    def factor(self, values: Values) -> Factor:
        """S^-1 x = Q (x - E w), for the cells' indicators E and their coefficients w given x."""
        inverses = self._inverses(values)
        m = self.missing
        prior = self._offset_prior(values) if self._offsets else None

        def times_prior(x: Tensor) -> Tensor:
            return x if prior is None else torch.cat([x[..., :m], x[..., m:] @ prior], -1)

        # w solves (E'Q E + prior precision) w = E'Q x. The offsets' equations are multiplied by their prior
        # covariance, which may be singular.
        matrix = times_prior(self._block(inverses))
        matrix.diagonal(dim1=1, dim2=2)[:, m:] += 1
        factors, pivots = lu_factor(matrix)

        def solve(vectors: Tensor) -> Tensor:
            solved = self._times_inverse(inverses, self.scatter(vectors))
            pulls = times_prior(self._at_cells(solved))
            coefficients = torch.linalg.lu_solve(factors, pivots, pulls, left=False)
            return self.gather(solved - self._times_inverse(inverses, self._from_cells(coefficients)))

        return Factor(values, solve)

    def _inverses(self, values: Values) -> list[_Inverse]:
        """Q for the replicates' mean; and if there are several, for their contrasts."""
        replicates = self.shape[0]
        n, rank = self.functions.shape
        found = []
        for shared_gain in (replicates, 0)[:replicates]:
            series, common = self.covariances(values, shared_gain)
            inverse, logdet = inverse_and_logdet(torch.cat([common[:, None], series], 1))
            found.append(_Inverse(inverse, (n - rank) * logdet[:, 0] + logdet[:, 1:].sum(1)))
        return found

    def _times_inverse(self, inverses: list[_Inverse], grids: Tensor) -> Tensor:
        """Q x: grids (B or 1, c, R, n, T) give (B, c, R, n, T)."""

        def times(inverse: _Inverse, grids: Tensor) -> Tensor:
            along, across = self.split(grids.flatten(1, 2))
            along = (along.transpose(1, 2) @ inverse.series[:, 1:]).transpose(1, 2)
            across = (across.flatten(1, 2) @ inverse.series[:, 0]).unflatten(1, across.shape[1:3])
            return (self.functions @ along + across).unflatten(1, grids.shape[1:3])

        if len(inverses) == 1:
            return times(inverses[0], grids)
        mean = grids.mean(2, keepdim=True)
        return times(inverses[0], mean) + times(inverses[1], grids - mean)

    def _block(self, inverses: list[_Inverse]) -> Tensor:
        """Q between the k cells, (B, k, k)."""
        if len(inverses) == 1:
            return self._cells.block(inverses[0].series)
        mean, contrast = (inverse.series for inverse in inverses)
        within = self._cells.block(contrast) * self._same_replicate
        return within + self._cells.block((mean - contrast) / self.shape[0])

    def _at_cells(self, grids: Tensor) -> Tensor:
        """E'x: grids (B, c, R, n, T) give (B, c, k)."""
        replicate, site, time = self._places
        return with_border(grids)[:, :, replicate, site, time]

    def _from_cells(self, coefficients: Tensor) -> Tensor:
        """E w, the adjoint of `_at_cells`."""
        replicates, n, t = self.shape
        bordered = coefficients.new_zeros(*coefficients.shape[:2], replicates, n + 1, t + 1)
        replicate, site, time = self._places
        bordered[:, :, replicate, site, time] = coefficients
        return without_border(bordered)

    def _offset_prior(self, values: Values) -> Tensor:
        """The covariance of the constant effects' values: first those by site, and then those by time."""
        parts = []
        for term, correlation, padding in self._offset_factors:
            parts.append(pad(term.variance(values)[:, None, None] * correlation(values), 2 * padding))
        return torch.stack(parts).sum(0)

    @cached_property
    def _offset_factors(self) -> list[tuple[Term, Evaluator, tuple[int, int]]]:
        """Each constant effect, its other factor, and how many offsets come before and after its own."""
        _, n, t = self.shape
        return [
            *(
                (one, one.factor("space", self.sites, self.sites), (0, self._offsets - n))
                for one in self._by_site
            ),
            *(
                (one, one.factor("time", self.times, self.times), (self._offsets - t, 0))
                for one in self._by_time
            ),
        ]

    @cached_property
    def _places(self) -> tuple[Tensor, ...]:
        """The replicate, site and time, each (k,), of the gaps and then of the border's cells in use."""
        _, n, t = self.shape
        places = [(self.scatter(torch.ones_like(self.cell)) == 0).nonzero()]
        border = self.cell.new_zeros(1, n + 1, t + 1)
        if self._by_site:
            border[0, :n, t] = 1
        if self._by_time:
            border[0, n, :t] = 1
        return torch.cat([*places, border.nonzero()]).unbind(1)

    @cached_property
    def _cells(self) -> Cells:
        _, site, time = self._places
        return Cells(self.functions, site, time, len(self.times))

    @cached_property
    def _same_replicate(self) -> Tensor:
        replicate = self._places[0]
        return replicate[:, None] == replicate
