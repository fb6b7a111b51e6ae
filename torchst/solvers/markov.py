"""The markov solver: one separable effect on a grid, in time linear in the number of times.

The spatial eigenvectors turn the grid into independent series. Gaps are removed by a Schur complement, for
which each missing cell adds a unit vector to those of the Gram matrix.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.utils.checkpoint import checkpoint

from torchst.data.layout import Layout
from torchst.kernels import AR1
from torchst.kernels.parameter import Values
from torchst.linalg.dense import Gram, cholesky, cholesky_logdet, cholesky_solve
from torchst.linalg.series import Recursion, own_pairs, series_gram
from torchst.solvers.base import GramEvaluator, Unsupported
from torchst.solvers.grid import OnGrid
from torchst.solvers.kriging import Factor, Kriging
from torchst.solvers.series import SeriesTerm, state_size
from torchst.solvers.system import System
from torchst.solvers.term import Term

# Numbers in the series that are worked on together, and in all of them if their tapes are to be kept.
_PASS_SIZE = 2**17
_TAPED_SIZE = 2**21
# An eigenvalue below this share of the largest is rounding error, in a direction that no parameter moves.
_NULL = 1e-10


class Markov(OnGrid):
    """Exact in O(n^3 + n^2 T (1 + m) + n T m^2), for n sites, T times and m missing cells."""

    name = "markov"

    def __init__(self, system: System) -> None:
        super().__init__(system)
        size = state_size(self.term.kernel.time)
        if size is None:
            raise Unsupported("a time factor that is AR1, RandomWalk, or Matern with nu 0.5, 1.5 or 2.5")
        self.term: SeriesTerm = SeriesTerm(self.term.name, self.term.kernel, self.term.shared, self.term.gain)
        (n, t), vectors = self.shape, 2 + self.missing
        self.cost = (
            12 * n**3 + n * t * (vectors * (6 * n + 12 * vectors + 900 * size**2) + 1500 * size**3) + 1e8
        )
        self.memory = 8 * n**2 + 8 * n * t * vectors + 100 * size**2 * min(n * t * vectors, _TAPED_SIZE)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        copies, count = vectors.shape[1:3]
        grids = self._scatter(vectors).flatten(1, 2)
        grids = torch.cat([grids, self._units.expand(len(grids), -1, -1, -1)], 1) if self.missing else grids

        def evaluate(values: Values) -> Gram:
            logdet, inner = _Series(self, values).gram(grids)
            if self.missing:
                own, lower = copies * count, cholesky(inner[:, copies * count :, copies * count :])
                half = torch.linalg.solve_triangular(lower, inner[:, own:, :own], upper=False)
                logdet, inner = logdet + cholesky_logdet(lower), inner[:, :own, :own] - half.mT @ half
            return Gram(logdet, inner.view(-1, copies, count, copies, count).diagonal(0, 1, 3).sum(-1))

        return evaluate

    def factor(self, values: Values) -> Factor:
        series = _Series(self, values)
        at_gaps = series.solve(self._units).flatten(2) if self.missing else None
        lower = None if at_gaps is None else cholesky(at_gaps[..., self._holes])

        def solve(vectors: Tensor) -> Tensor:
            solved = series.solve(self._scatter(vectors)).flatten(2)
            if lower is not None and at_gaps is not None:
                solved = solved - cholesky_solve(lower, solved[..., self._holes]) @ at_gaps
            return solved[..., self._cell]

        return Factor(values, solve, (series, at_gaps, lower))

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        # Between whole times, a negative rho has no recursion. The priors do not tell whether one will come.
        kernel, steps = self.term.kernel.time, rows.times - self.grid.times[0]
        if (
            type(kernel) is AR1
            and kernel.domains["rho"].lower < 0
            and not torch.allclose(steps, steps.round())
        ):
            return Kriging(self.system, terms, rows)
        return _SeriesKriging(self, rows)

    @cached_property
    def parts(self) -> tuple[Callable[[Values], Tensor], Callable[[Values], Recursion]]:
        return self.term.factor("space", self.grid.positions, self.grid.positions), self.term.recursion(
            self.grid.times
        )

    @cached_property
    def _units(self) -> Tensor:
        units = self.grid.times.new_zeros(self.missing, self.shape[0] * self.shape[1])
        return units.scatter_(1, self._holes[:, None], 1.0).view(1, -1, *self.shape)


class _Series:
    """The complete grid's covariance at a batch of values.

    Noise by site is divided out of the spatial factor.
    """

    def __init__(self, solver: Markov, values: Values) -> None:
        self.space, self.recursion, noise = (
            solver.parts[0](values),
            solver.parts[1](values),
            solver.noise(values),
        )
        self.variance, (n, t) = solver.term.variance(values), solver.shape
        self.noise_logdet = noise.log().mean((1, 2)) * n * t
        by_site = solver.system.noise_by == "site"
        self.scale = noise.rsqrt() if by_site else None
        self.weights = torch.ones_like(noise[:, :1]) if by_site else noise.reciprocal()
        if self.scale is not None:
            self.space = self.space * self.scale * self.scale.mT
        self.space = self.space.expand(len(noise), -1, -1)
        self.eigenvalues, self.basis = torch.linalg.eigh(self.space.detach())
        self.eigenvalues = self.eigenvalues.clamp_min(0)

    def gram(self, grids: Tensor) -> Gram:
        eigenvalues, rotated = _Rotation.apply(self.space, self._scaled(grids), self)
        # Beyond some size the tapes would fill the memory, so each pass is run again on the way back.
        again = rotated.numel() > _TAPED_SIZE and torch.is_grad_enabled()
        run = partial(checkpoint, series_gram, use_reentrant=False) if again else series_gram
        passes = self._passes(eigenvalues, rotated)
        logdets, inners = zip(
            *(run(self.recursion, a, self.weights, part) for a, part in passes), strict=True
        )
        inner = torch.stack(inners).sum(0)
        return Gram(torch.cat(logdets, 1).sum(1) + self.noise_logdet, (inner + inner.mT) / 2)

    def solve(self, grids: Tensor) -> Tensor:
        """The inverse times grids (B or 1, c, n, T), with no gradient."""
        return self._scaled(
            _turned(self.basis, self.solve_rotated(_turned(self.basis.mT, self._scaled(grids))))
        )

    def solve_rotated(self, rotated: Tensor) -> Tensor:
        """It is half the slope of the quadratic form."""
        recursion, weights = Recursion(*(part.detach() for part in self.recursion)), self.weights.detach()

        def halved(scales: Tensor, part: Tensor) -> Tensor:
            return (
                _slope(lambda z: series_gram(recursion, scales.detach(), weights, z, own_pairs)[1], part) / 2
            )

        return torch.cat([halved(*one) for one in self._passes(self.eigenvalues, rotated)], 2)

    def explained(self, recursion: Recursion, fitted: Tensor) -> Tensor:
        """Each series' prior less its posterior variance (B, n, T'), on a timeline with the data at `fitted`.

        A variance is the slope of the log determinant in a reading's precision.
        """
        weights = self.weights.new_zeros(len(self.weights), 1, recursion.moves.shape[-1])
        weights[..., fitted] = self.weights

        def variances(scales: Tensor, at: Tensor) -> Tensor:
            return _slope(lambda w: series_gram(recursion, scales, w, at[:, None][:, :0])[0], at)

        passes = self._passes(self.eigenvalues, weights[:, None].expand(-1, -1, self.space.shape[1], -1))
        return torch.cat([variances(a, 0 * w[:, 0]) - variances(a, w[:, 0].clone()) for a, w in passes], 1)

    @property
    def inverse_eigenvalues(self) -> Tensor:
        null = self.eigenvalues <= _NULL * self.eigenvalues[:, -1:]
        return self.eigenvalues.reciprocal().masked_fill(null, 0)

    def _passes(self, eigenvalues: Tensor, rotated: Tensor) -> list[tuple[Tensor, Tensor]]:
        step = max(1, _PASS_SIZE // rotated[:, :, 0].numel())
        return list(
            zip((eigenvalues * self.variance[:, None]).split(step, 1), rotated.split(step, 2), strict=True)
        )

    def _scaled(self, grids: Tensor) -> Tensor:
        return grids if self.scale is None else grids * self.scale[:, None]


class _Rotation(torch.autograd.Function):
    """The eigenvalues, and grids in the eigenbasis.

    Off its diagonal, the matrix's slope is minus the solution times the smoothed series over an eigenvalue.
    That divides by no difference of eigenvalues, so it holds where they repeat.
    """

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, grids: Tensor, series: _Series) -> tuple[Tensor, Tensor]:
        rotated, ctx.series = _turned(series.basis.mT, grids), series
        ctx.save_for_backward(rotated)
        return series.eigenvalues.clone(), rotated

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_eigenvalues: Tensor, d_rotated: Tensor) -> tuple[Tensor | None, ...]:
        series, (rotated,), d_matrix = ctx.series, ctx.saved_tensors, None
        if ctx.needs_input_grad[0]:
            smoothed = series.solve_rotated(rotated).div_(-series.weights[:, None]).add_(rotated)
            # Of an entry and its mirror image, the one over the larger eigenvalue is the more accurate.
            upper = ((d_rotated @ smoothed.mT).sum(1) * series.inverse_eigenvalues[:, None] / -2).triu(1)
            d_matrix = series.basis @ (upper + upper.mT + torch.diag_embed(d_eigenvalues)) @ series.basis.mT
        return d_matrix, _turned(series.basis, d_rotated) if ctx.needs_input_grad[1] else None, None


class _SeriesKriging(Kriging):
    def __init__(self, solver: Markov, rows: Layout) -> None:
        super().__init__(replace(solver.system, terms=(solver.term,)), [solver.term], rows.compact())
        self._solver = solver

    def variance(self, factor: Factor) -> Tensor:
        (series, at_gaps, lower), solver, rows = factor.state, self._solver, self.rows
        times, step = torch.cat([solver.grid.times, rows.times]).unique(return_inverse=True)
        fitted, wanted = step.split([len(solver.grid.times), len(rows.times)])
        cross = solver.term.factor("space", rows.positions, solver.grid.positions)(factor.values)
        loadings = (cross if series.scale is None else cross * series.scale.mT) @ series.basis
        each = series.explained(solver.term.recursion(times)(factor.values), fitted)[..., wanted]
        explained = ((loadings * series.inverse_eigenvalues[:, None]).square() @ each)[
            :, rows.site, rows.time
        ]
        if lower is not None:
            unlabelled = replace(rows, replicate=torch.zeros_like(rows.replicate))
            lost = solver.term.product(unlabelled, solver.cells)(factor.values, at_gaps)
            explained = explained - torch.linalg.solve_triangular(lower, lost, upper=False).square().sum(1)
        informed = (rows.replicate == self.system.layout.replicate[0]) | solver.term.shared
        return self.prior_variance(factor.values) - explained * informed


def _turned(basis: Tensor, grids: Tensor) -> Tensor:
    return basis[:, None] @ grids


def _slope(function: Callable[[Tensor], Tensor], at: Tensor) -> Tensor:
    return torch.func.grad(lambda x: function(x).sum())(at.detach())
