"""A complete grid that one factor's eigenvectors turn into independent lines.

If that factor is U diag(a) U' and the other is K, line i of the turned grid has the covariance
S_i = variance * a_i * K + D, where D is the noise and any effects that are alike on all lines. What differs
between the lines but is independent along them, C ⊗ I, is first whitened out of the turned factor.

Offsets that are constant along each line join by Woodbury's identity, for which one more vector, of ones,
gives each line's 1' S_i^-1 1 and 1' S_i^-1 z. Grids are (B, c, k, L) here, for k lines of length L.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import Gram, cholesky, cholesky_logdet
from torchst.linalg.derivatives import first_order_only
from torchst.linalg.margins import Offsets
from torchst.linalg.series import all_pairs, own_pairs

# Numbers in the lines that are worked on together.
PASS_SIZE = 2**19
# An eigenvalue below this share of the largest is rounding error, in a direction that no parameter moves.
_NULL = 1e-10


class Lines(NamedTuple):
    """The covariances along a line.

    Attributes:
        law: The tensors that define K, and the effects in D.
        gram: A function of them, with the arguments and results of `series_gram`.
        bulk: How many times more an entry holds on a tape than that of a first-order series.
        alike: If D has effects: their covariance times grids.
    """

    law: Sequence[Tensor]
    gram: Callable[..., tuple[Tensor, Tensor]]
    bulk: int
    alike: Callable[[Tensor], Tensor] | None = None


class Across(NamedTuple):
    """The covariances between the lines.

    Attributes:
        factor: The one that is decomposed, (B or 1, k, k).
        variance: Its scale, (B,).
        base: C, (B, k, k), unless the noise is alike on all lines and no effect joins it.
        offsets: That of the lines' offsets, (B, k, k), if there are any.
    """

    factor: Tensor
    variance: Tensor
    base: Tensor | None
    offsets: Tensor | None


class Turned:
    """The complete grid's covariance at a batch of values.

    Args:
        across, lines: Its parts.
        weights: The noise's precisions along a line, (B, 1, L or 1). They are 1 if there is a `base`.

    Attributes:
        turn: The basis P (B, k, k) in which the lines are independent.
        eigenvalues: a, shape (B, k).
    """

    def __init__(self, across: Across, lines: Lines, weights: Tensor) -> None:
        self.lines = lines
        self.weights = weights
        self.variance = across.variance
        self._root = None if across.base is None else cholesky(across.base)
        self._matrix = self._on_both_sides(across.factor).expand(len(weights), -1, -1)
        eigenvalues, self.basis = torch.linalg.eigh(self._matrix.detach())
        self.eigenvalues = eigenvalues.clamp_min(0)
        self._offsets: tuple[Offsets, Tensor] | None = None
        self._offset_prior = None
        if across.offsets is not None:
            self._offset_prior = self.basis.mT @ self._on_both_sides(across.offsets) @ self.basis

    def gram(self, grids: Tensor) -> Gram:
        """The log determinant, and the inverse's products of grids (B or 1, c, k, L)."""
        count, length = grids.shape[2:]
        inputs = (self._matrix, self.variance, self._whitened(grids), self.weights, *self.lines.law)
        logdet, inner, pulls, of_ones = _TurnedGram.apply(self, self._offset_prior is not None, *inputs)
        logdet = logdet - count * length * self.weights.log().mean((1, 2))
        if self._root is not None:
            logdet = logdet + length * cholesky_logdet(self._root)
        if self._offset_prior is None:
            return Gram(logdet, inner)
        return Offsets([self._offset_prior], of_ones).added_to(Gram(logdet, inner), pulls)

    @torch.no_grad()
    def solve(self, grids: Tensor) -> Tensor:
        """The inverse times grids (B or 1, c, k, L), with no gradient."""
        solved = self._solve_lines(self.turn.mT[:, None] @ grids)
        if self._offset_prior is not None:
            offsets, solved_ones = self.offsets(grids.shape[3])
            solved -= (solved.sum(3) @ offsets.covariance)[..., None] * solved_ones
        return self.turn[:, None] @ solved

    def offsets(self, length: int) -> tuple[Offsets, Tensor]:
        """The law of the offsets in the turned basis, and each line's S_i^-1 1, shape (B, 1, k, L)."""
        if self._offsets is None:
            assert self._offset_prior is not None
            solved = self._solve_lines(self.basis.new_ones(len(self.basis), 1, self.basis.shape[1], length))
            self._offsets = Offsets([self._offset_prior], solved[:, 0].sum(2).diag_embed()), solved
        return self._offsets

    @cached_property
    def turn(self) -> Tensor:
        if self._root is None:
            return self.basis
        return torch.linalg.solve_triangular(self._root.mT, self.basis, upper=True)

    @property
    def inverse_eigenvalues(self) -> Tensor:
        """The eigenvalues' reciprocals (B, k), with zeros for those that are rounding error."""
        null = self.eigenvalues <= _NULL * self.eigenvalues[:, -1:]
        return self.eigenvalues.reciprocal().masked_fill(null, 0)

    def passes(self, turned: Tensor) -> list[tuple[Tensor, Tensor]]:
        """A few lines at a time: their variances (B, k'), and their part of the grids."""
        step = max(1, PASS_SIZE // (self.lines.bulk * turned[:, :, 0].numel()))
        scales = self.eigenvalues * self.variance.detach()[:, None]
        return list(zip(scales.split(step, 1), turned.split(step, 2), strict=True))

    def _solve_lines(self, turned: Tensor) -> Tensor:
        """S_i^-1 z on each line, which is half the quadratic form's slope."""

        def form(part: Tensor, scales: Tensor) -> Tensor:
            return self.lines.gram(self.lines.law, scales, self.weights, part, own_pairs)[1].sum()

        slopes = [torch.func.grad(form)(part.detach(), scales) for scales, part in self.passes(turned)]
        return torch.cat(slopes, 2) / 2

    def _whitened(self, grids: Tensor) -> Tensor:
        if self._root is None:
            return grids
        side_by_side = grids.transpose(1, 2).flatten(2)
        white = torch.linalg.solve_triangular(self._root, side_by_side, upper=False)
        return white.unflatten(2, (grids.shape[1], -1)).transpose(1, 2)

    def _on_both_sides(self, matrix: Tensor) -> Tensor:
        return self._whitened(self._whitened(matrix[:, None]).mT)[:, 0]


@first_order_only
class _TurnedGram(torch.autograd.Function):
    """The lines' log determinant and Z S^-1 Z'; and for offsets U, Z S^-1 U (B, c, k) and U' S^-1 U.

    Each pass is taped only on the way back, so memory does not limit the length of a series. Off its
    diagonal, the turned matrix's slope is minus the solution times the smoothed line over an eigenvalue. That
    divides by no difference of eigenvalues, so it holds where they repeat.
    """

    @staticmethod
    def forward(ctx: Any, grid: Turned, has_offsets: bool, *inputs: Tensor) -> tuple[Tensor | None, ...]:
        _, _, grids, weights, *law = inputs
        turned = grid.basis.mT[:, None] @ grids
        if has_offsets:
            turned = torch.cat([turned, torch.ones_like(turned[:, :1])], 1)
        ctx.grid = grid
        ctx.has_offsets = has_offsets
        ctx.save_for_backward(turned, weights, *law)
        pair = _with_ones if has_offsets else all_pairs
        found = [grid.lines.gram(law, scales, weights, part, pair) for scales, part in grid.passes(turned)]
        logdet = torch.cat([logdet for logdet, _ in found], 1).sum(1)
        count = grids.shape[1]
        inner = torch.stack([products[:, :count, :count] for _, products in found]).sum(0)
        inner = (inner + inner.mT) / 2
        if not has_offsets:
            return logdet, inner, None, None
        by_line = torch.cat([products[..., count + 1 :] for _, products in found], 2)
        return logdet, inner, by_line[:, :count], by_line[:, count].diag_embed()

    @staticmethod
    def backward(ctx: Any, *upstream: Tensor) -> tuple[Tensor | None, ...]:
        d_logdet, d_inner, d_pulls, d_of_ones = upstream
        grid = ctx.grid
        _, _, needs_matrix, _, needs_grids, *_ = ctx.needs_input_grad
        count = d_inner.shape[1]
        d_inner = (d_inner + d_inner.mT) / 2
        d_by_line = None
        if ctx.has_offsets:
            d_by_line = torch.cat([d_pulls, d_of_ones.diagonal(0, 1, 2)[:, None]], 1)
        d_scale, d_shared, solved = _along_lines(
            ctx, d_logdet, d_inner, d_by_line, needs_matrix or needs_grids
        )
        d_turned = (2 * d_inner @ solved[:, :count].flatten(2)).unflatten(2, solved.shape[2:])
        if ctx.has_offsets:
            d_turned.addcmul_(d_pulls[..., None], solved[:, count:])
        d_matrix = None
        if needs_matrix:
            turned, weights, *_ = ctx.saved_tensors
            smoothed = torch.addcdiv(turned, solved, weights[:, None], value=-1)
            if grid.lines.alike:
                smoothed -= grid.lines.alike(solved)
            products = (d_turned @ smoothed[:, :count].mT).sum(1)
            if ctx.has_offsets:
                with_ones = solved @ smoothed[:, count:].mT
                products += (with_ones[:, :count] * d_pulls[:, :, None]).sum(1)
                products += with_ones[:, count] * (d_of_ones + d_of_ones.mT)
            # Of an entry and its mirror image, the one over the larger eigenvalue is the more accurate.
            upper = (products * grid.inverse_eigenvalues[:, None] / -2).triu(1)
            diagonal = torch.diag_embed(d_scale * grid.variance[:, None])
            d_matrix = grid.basis @ (upper + upper.mT + diagonal) @ grid.basis.mT
        d_grids = grid.basis[:, None] @ d_turned if needs_grids else None
        d_variance = (d_scale * grid.eigenvalues).sum(1)
        return None, None, d_matrix, d_variance, d_grids, *d_shared


def _along_lines(
    ctx: Any, d_logdet: Tensor, d_inner: Tensor, d_by_line: Tensor | None, needs_solved: bool
) -> tuple[Tensor, list[Tensor], Tensor]:
    """The gradients in each line's variance and in the weights and the law; and S_i^-1 z if it is needed."""
    grid = ctx.grid
    turned, *saved = ctx.saved_tensors
    shared = [tensor.detach().requires_grad_() for tensor in saved]
    weights, *law = shared
    count = d_inner.shape[1]
    pair = all_pairs if d_by_line is None else _with_ones
    d_shared = [torch.zeros_like(tensor) for tensor in shared]
    d_scales = []
    solved = torch.empty_like(turned)
    start = 0
    for scales, part in grid.passes(turned):
        lines = slice(start, start := start + scales.shape[1])
        with torch.enable_grad():
            scales = scales.detach().requires_grad_()
            part = part.detach().requires_grad_(needs_solved)
            logdet, products = grid.lines.gram(law, scales, weights, part, pair)
            if needs_solved:
                half_form = products.diagonal(0, 1, 2).sum() / 2
                solved[:, :, lines] = torch.autograd.grad(half_form, part, retain_graph=True)[0]
            total = logdet.sum(1) @ d_logdet + (products[:, :count, :count] * d_inner).sum()
            if d_by_line is not None:
                total = total + (products[..., count + 1 :] * d_by_line[..., lines]).sum()
        d_own, *d_pass = torch.autograd.grad(total, [scales, *shared], materialize_grads=True)
        d_scales.append(d_own)
        d_shared = [so_far + one for so_far, one in zip(d_shared, d_pass, strict=True)]
    return torch.cat(d_scales, 1), d_shared, solved


def _with_ones(x: Tensor, y: Tensor) -> Tensor:
    """`all_pairs`, and then each vector's product with the last on each line: shape (B, c, c + k)."""
    with_last = torch.addcmul(x * y[:, -1:], y, x[:, -1:]).sum(-1) / 2
    by_line = with_last.reshape(*x.shape[:2], -1, x.shape[-2]).sum(2)
    return torch.cat([all_pairs(x, y), by_line], 2)
