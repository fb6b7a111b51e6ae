"""What the rows tell of a Mercer effect's weights, against a background S_0 of noise and other effects.

That is G = F' S_0^-1 F and F' S_0^-1 z, for the design F of `weights.py`. Where S_0 is independent between
periods, G is an L x L block for each. Where it is independent between sites, G is a sum over them. Neither
minds gaps, or noise that differs by row. Any other S_0 is solved for all L T columns of F.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from contextlib import suppress
from functools import cached_property, partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.algebra.gaussian.solver import Exact, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.kalman import Kalman
from torchst.algebra.solvers.kronecker import Kronecker
from torchst.algebra.terms.mercer import MercerTerm
from torchst.data.design.layout import distinct_rows, padded_groups
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.forms import is_independent
from torchst.linalg.bordered import inverse_and_logdet
from torchst.linalg.conditional import pad_with_identity
from torchst.linalg.dense import Gram, cholesky, cholesky_gram, cholesky_solve, condensed, over_copies
from torchst.parameters.parameter import Values


class Evidence(NamedTuple):
    """For P blocks of s weights: the T periods' L each, or one block of all, ordered by period.

    Attributes:
        gram: That of S_0.
        information: G, (B, P, s, s).
        pulls: F' S_0^-1 z, (B, P, R, c, s).
    """

    gram: Gram
    information: Tensor
    pulls: Tensor


class Groups:
    """The N rows in g groups, padded to k places each.

    Args:
        group: Each row's group, (N,). None of 0 to g - 1 is empty.
    """

    def __init__(self, group: Tensor) -> None:
        self.rows = padded_groups(group, int(group.max()) + 1)
        self.real = self.rows >= 0
        self._place = self.rows.flatten().argsort()[-len(group) :]

    def spread(self, vectors: Tensor) -> Tensor:
        """(..., N) as (..., g, k), with zeros at the padding."""
        return vectors[..., self.rows] * self.real

    def collect(self, padded: Tensor) -> Tensor:
        """The reverse of `spread`."""
        return padded.flatten(-2)[..., self._place]


class Background(ABC):
    """S_0, whose `system` has a compact layout. `cost` and `memory` are as for a `Solver`."""

    by_period = False
    """Whether its `Evidence` has a block for each period."""
    cost: float
    memory: float

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        self.system = system
        self.rows = system.layout
        self.loadings = mercer.functions(self.rows)[self.rows.site]
        self.periods = Groups(self.rows.time)
        self.columns = self.periods.spread(self.loadings.mT).transpose(0, 1)  # Of F, by period: (T, L, k).

    @abstractmethod
    def evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        """For vectors Z (B or 1, R, c, N)."""

    @abstractmethod
    def solver(self, values: Values) -> Callable[[Tensor], Tensor]:
        """From vectors x (B or 1, c, N) to S_0^-1 x, (B, c, N)."""

    def to_weights(self, vectors: Tensor) -> Tensor:
        """F'x: (B, c, N) gives (B, c, T, L)."""
        return torch.einsum("bctk,tlk->bctl", self.periods.spread(vectors), self.columns)

    def from_weights(self, weights: Tensor) -> Tensor:
        """F w: (B, c, T, L) gives (B, c, N)."""
        return self.periods.collect(torch.einsum("bctl,tlk->bctk", weights, self.columns))


def background_of(system: System, mercer: MercerTerm) -> Background:
    """The background that suits a system of the noise and the other effects, or `Unsupported`."""
    terms = system.terms
    if not terms:
        return _NoiseAlone(system, mercer)
    if all(term.independent_in_time and term.local for term in terms):
        return _IndependentPeriods(system, mercer)
    if all(term.separable and term.plain and is_independent(term.kernel.space) for term in terms):
        return _IndependentSites(system, mercer)
    if not system.layout.replicate.any():
        for solver in (Kronecker, Kalman):
            with suppress(Unsupported):
                return _AllColumns(solver(system), mercer)
    raise Unsupported("other effects that a fast solver takes")


class _NoiseAlone(Background):
    by_period = True

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system, mercer)
        self.memory = 4 * self.columns.numel()
        self.cost = self.memory * mercer.rank
        self._periods_stay_apart = mercer.has_independent_weights

    def evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        noise = self.system.noise
        sums = partial(self._sums, self.periods.spread(vectors).movedim(3, 1))

        def by_row(values: Values) -> Evidence:
            precision = noise.precision(values)
            inner, information, pulls = sums(precision[:, self.periods.rows])
            return Evidence(Gram(-precision.log().sum(1), inner.sum(1)), information, pulls)

        if noise.varies_by not in (None, "time"):
            return by_row
        # One precision multiplies all of a period's sums, so they are made once.
        inner, information, pulls = sums(self.periods.real[None].to(vectors))
        if self._periods_stay_apart:
            pulls = condensed(pulls)
        of_periods = noise.take(self.periods.rows[:, 0])
        sizes = self.periods.real.sum(1)

        def by_period(values: Values) -> Evidence:
            precision = of_periods.precision(values)
            scale = precision[..., None, None]
            gram = Gram(-(sizes * precision.log()).sum(1), (scale * inner).sum(1))
            return Evidence(gram, scale * information, scale[..., None] * pulls)

        return by_period

    def solver(self, values: Values) -> Callable[[Tensor], Tensor]:
        return partial(torch.mul, self.system.noise.precision(values)[:, None])

    def _sums(self, vectors: Tensor, precision: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Each period's z'W z, F'W F and F'W z, for vectors (B or 1, T, R, c, k) and W (B or 1, T, k)."""
        weighted = vectors * precision[:, :, None, None]
        information = (self.columns * precision[:, :, None]) @ self.columns.mT
        pulls = (weighted.flatten(2, 3) @ self.columns.mT).unflatten(2, vectors.shape[2:4])
        return (weighted @ vectors.mT).sum(2), information, pulls


class _BlockDiagonal(Background):
    """S_0 has a block for each of its `groups`."""

    groups: Groups

    def solver(self, values: Values) -> Callable[[Tensor], Tensor]:
        lower = cholesky(self.blocks(values))
        groups = self.groups
        return lambda x: groups.collect(
            cholesky_solve(lower, groups.spread(x).transpose(1, 2)).transpose(1, 2)
        )

    def blocks(self, values: Values) -> Tensor:
        """Shape (B, g, k, k)."""
        return pad_with_identity(self._matrices(values), self.groups.real)

    @cached_property
    def _matrices(self) -> Evaluator:
        return self.system.take(self.groups.rows).matrix()


class _IndependentPeriods(_BlockDiagonal):
    by_period = True

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system, mercer)
        self.groups = self.periods
        count, size = self.groups.rows.shape
        self.cost = count * size**2 * (size + 1000 * len(system.terms))
        self.memory = count * size**2 * (8 + 6 * len(system.terms))

    def evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        by_period = self.periods.spread(vectors.flatten(1, 2)).transpose(1, 2)
        stacked = torch.cat([by_period, self.columns.expand(len(vectors), -1, -1, -1)], 2)

        def evaluate(values: Values) -> Evidence:
            blocks = self.blocks(values)
            for_each_member = stacked.expand(len(blocks), -1, -1, -1).flatten(0, 1)
            found = cholesky_gram(blocks.flatten(0, 1), for_each_member[:, None])
            return _parted(Gram(*(one.unflatten(0, blocks.shape[:2]) for one in found)), *vectors.shape[1:3])

        return evaluate


class _IndependentSites(_BlockDiagonal):
    """G = sum_i Q_i ⊗ phi(s_i) phi(s_i)', where Q_i is the inverse of site i's block, laid on the T times."""

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system, mercer)
        self.groups = Groups(distinct_rows(self.rows.positions)[1][self.rows.site])
        count, size = self.groups.rows.shape
        n_times = len(self.rows.times)
        side = max(size, n_times)
        self.cost = count * (
            10 * side**3 + 1000 * len(system.terms) * size**2 + 4 * (mercer.rank * n_times) ** 2
        )
        self.memory = count * side**2 * (12 + 6 * len(system.terms))

    def evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        groups = self.groups
        copies, count = vectors.shape[1:3]
        by_site = groups.spread(vectors.flatten(1, 2)).transpose(1, 2)
        functions = self.loadings[groups.rows[:, 0]]
        pairs = functions[:, :, None] * functions[:, None]
        times = torch.arange(len(self.rows.times), device=vectors.device)
        is_at_time = (self.rows.time[groups.rows, None] == times) & groups.real[..., None]
        onto_times = is_at_time.to(vectors)

        def evaluate(values: Values) -> Evidence:
            inverse, logdet = inverse_and_logdet(self.blocks(values))
            solved = by_site @ inverse
            by_copy = [one.unflatten(2, (copies, count)) for one in (by_site, solved)]
            inner = (by_copy[0] @ by_copy[1].mT).sum((1, 2))
            information = torch.einsum("bitu,ilm->btlum", onto_times.mT @ inverse @ onto_times, pairs)
            pulls = torch.einsum("bict,il->bctl", solved @ onto_times, functions)
            pulls = pulls.flatten(2).unflatten(1, (1, copies, count))
            return Evidence(Gram(logdet.sum(1), inner), information.flatten(3).flatten(1, 2)[:, None], pulls)

        return evaluate


class _AllColumns(Background):
    """The solver of S_0 takes the columns of F as further vectors."""

    def __init__(self, solver: Exact, mercer: MercerTerm) -> None:
        super().__init__(solver.system, mercer)
        self._solver = solver
        n, t = len(self.rows.positions), len(self.rows.times)
        entries = mercer.rank * t * n * t
        self.cost = solver.cost + 6 * entries * (mercer.rank * t + n + t)
        self.memory = solver.memory + 8 * entries

    def evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        rows = self.rows
        design = self.loadings.new_zeros(len(rows.times), self.loadings.shape[1], len(rows))
        design[rows.time, :, rows.row_numbers] = self.loadings
        columns = design.flatten(0, 1).expand(len(vectors), -1, -1)
        gram = self._solver.gram(torch.cat([vectors.flatten(1, 2), columns], 1)[:, None])
        return lambda values: _parted(Gram(*(one[:, None] for one in gram(values))), *vectors.shape[1:3])

    def solver(self, values: Values) -> Callable[[Tensor], Tensor]:
        return self._solver.factor(values).solve


def _parted(stacked: Gram, copies: int, count: int) -> Evidence:
    """From the `Gram`, (B, P) and (B, P, R c + s, R c + s), of the vectors and then the columns of F."""
    size = copies * count
    inner = over_copies(stacked.inner[..., :size, :size].sum(1), copies)
    pulls = stacked.inner[..., :size, size:].unflatten(2, (copies, count))
    return Evidence(Gram(stacked.logdet.sum(1), inner), stacked.inner[..., size:, size:], pulls)
