"""The Gaussian log density of a grid with the covariance S of `torchst.linalg.grid`, and its gradient.

The gradient in S is a multiple of S^-1, less outer products of the solved vectors. A factor's gradient is
that matrix's partial trace over the other axis, weighted by the other factor, which is diagonal in the
eigenbasis. No eigenvector is differentiated, so repeated eigenvalues do no harm.

With U the directions of the missing cells and of the margins' offsets, S^-1 = Q - Q U H U'Q. Each block of H
has its own partial trace.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import Gram
from torchst.linalg.derivatives import first_order_only
from torchst.linalg.gaps import Gaps
from torchst.linalg.grid import GridCovariance, GridFactor


def grid_gram(covariance: GridCovariance, grids: Tensor, gaps: Gaps | None) -> Gram:
    """log det S, and the sum of Z S^-1 Z' over R replicates. There is no second derivative.

    Args:
        covariance, gaps: As for `GridFactor`.
        grids: Z for each replicate, shape (B or 1, R, c, n, T).
    """
    return Gram(*_GridGram.apply(grids, gaps, *covariance))


@first_order_only
class _GridGram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, grids: Tensor, gaps: Gaps | None, *parts: Any) -> tuple[Tensor, Tensor]:
        covariance = GridCovariance(*parts)
        factor = GridFactor(covariance, gaps)
        rotated = factor.rotate(grids.flatten(1, 2))
        solved = factor.solve_rotated(rotated)
        flat = (len(solved), *grids.shape[1:3], -1)
        inner = (rotated.view(flat) @ solved.view(flat).mT).sum(1)
        ctx.factor = factor
        ctx.solved = solved
        ctx.flat = flat
        ctx.save_for_backward(
            covariance.variance, covariance.noise, inner, covariance.by_row, covariance.by_column
        )
        # A copy, because an output that the context also holds would make a reference cycle.
        return factor.logdet.clone(), inner

    @staticmethod
    def backward(ctx: Any, d_logdet: Tensor, d_inner: Tensor) -> tuple[Tensor | None, ...]:
        variance, noise, inner, *priors = ctx.saved_tensors
        needs_grids, _, needs_first, needs_second, _, _, needs_first_base, needs_second_base, *_ = (
            ctx.needs_input_grad
        )
        factor, solved = ctx.factor, ctx.solved
        mixing = (d_inner + d_inner.mT).unsqueeze(1).mul_(-0.5)
        mixed = (mixing @ solved.view(ctx.flat)).view(solved.shape)
        slope = _Slope(factor, d_logdet, mixed, solved)

        def unrotated(rotated: Tensor, basis: Tensor, scale: Tensor) -> Tensor:
            return torch.bmm(torch.bmm(basis, rotated.mul_(scale.view(-1, 1, 1))), basis.mT)

        traces = slope.partial_traces(0, with_base=needs_first_base)
        d_variance = torch.linalg.vecdot(traces[0].diagonal(0, 1, 2), factor.left_values)
        d_first = unrotated(traces[0], factor.left, variance) if needs_first else None
        d_first_base = unrotated(traces[1], factor.left, noise) if needs_first_base else None

        if needs_second or needs_second_base:
            traces = slope.partial_traces(1, with_base=needs_second_base)
        d_second = unrotated(traces[0], factor.right, variance) if needs_second else None
        d_second_base = unrotated(traces[1], factor.right, noise) if needs_second_base else None

        # Scaling all the terms together just scales S, which gives the noise's gradient.
        cells = factor.weights[0].numel() - (len(factor.gaps) if factor.gaps else 0)
        d_scale = cells * d_logdet - (d_inner * inner).sum((1, 2)) - variance * d_variance
        d_priors: list[Tensor | None] = [None, None]
        if factor.margins:
            for axis, (rotated, basis) in enumerate(zip(slope.in_priors(), slope.bases, strict=True)):
                if priors[axis] is not None:
                    d_priors[axis] = basis @ rotated @ basis.mT
                    d_scale -= (priors[axis] * d_priors[axis]).sum((1, 2))
        d_grids = -2 * factor.unrotate(mixed).unflatten(1, ctx.flat[1:3]) if needs_grids else None
        d_noise = d_scale / noise
        return d_grids, None, d_first, d_second, d_variance, d_noise, d_first_base, d_second_base, *d_priors


class _OfMargins(NamedTuple):
    """The blocks of H that involve offsets, as one axis of length n sees them. The other has length T."""

    own: Tensor  # (B, n, n)
    between: Tensor  # (B, n, T)
    other: Tensor  # (B, T, T)
    gaps_own: Tensor | None  # (B, m, n)
    gaps_other: Tensor | None  # (B, m, T)

    def flipped(self) -> "_OfMargins":
        return _OfMargins(self.other, self.between.mT, self.own, self.gaps_other, self.gaps_own)


class _Slope:
    """The gradient in S, d_logdet S^-1 + sum over c of mixed_c solved_c', in the eigenbasis."""

    def __init__(self, factor: GridFactor, d_logdet: Tensor, mixed: Tensor, solved: Tensor) -> None:
        self.bases = (factor.left, factor.right)
        self._factor = factor
        self._d_logdet = d_logdet.view(-1, 1, 1)
        self._mixed = mixed
        self._solved = solved
        gaps, margins = factor.gaps, factor.margins
        if gaps:
            self._of_gaps = torch.cholesky_inverse(factor.gap_root).mT * self._d_logdet
        if margins:
            of_offsets = margins.offsets.covariance * self._d_logdet
            with_gaps: tuple[Tensor | None, ...] = (None, None)
            if gaps:
                tied = -margins.fill.mT @ of_offsets
                self._of_gaps.baddbmm_(tied, margins.fill, alpha=-1)
                with_gaps = margins.split(tied)
            self._of_margins = _OfMargins(*margins.blocks(of_offsets), *with_gaps)

    def partial_traces(self, axis: int, with_base: bool) -> list[Tensor]:
        """The gradient in one axis's factor, and if asked in its base, each for a scale of 1."""
        factor = self._factor
        sets = [(factor.right_values, factor.left_values)[axis]]
        if with_base:
            base_values = factor.base_values[1 - axis]
            sets.append(torch.ones_like(sets[0]) if base_values is None else base_values)
        weights = factor.weights.mT if axis else factor.weights
        traces = [self._on_complete_grid(axis, weights, other_values) for other_values in sets]
        if factor.margins:
            lost = self._lost_to_margins(axis, weights, torch.stack(sets, 1))
            lost = (lost + lost.mT) / 2
        elif factor.gaps:
            lost = self._lost_to_gaps(axis, weights, torch.stack(sets, 1), tied=None)
        else:
            return traces
        return [trace.sub_(own) for trace, own in zip(traces, lost.unbind(1), strict=True)]

    def in_priors(self) -> tuple[Tensor, Tensor]:
        """The gradients in P'F P and in R'E R."""
        margins = self._factor.margins
        assert margins is not None
        slope = margins.offsets.shrinkage @ margins.offsets.gram * self._d_logdet
        slope.baddbmm_(margins.gather(self._mixed).mT, margins.gather(self._solved))
        of_rows, _, of_columns = margins.blocks(slope)
        return of_rows, of_columns

    def _on_complete_grid(self, axis: int, weights: Tensor, other_values: Tensor) -> Tensor:
        """The partial trace (B, n, n) with Q in place of S^-1, given the other axis's eigenvalues."""
        mixed, solved = (self._mixed, self._solved) if axis else (self._mixed.mT, self._solved.mT)
        column = other_values.unsqueeze(2)
        trace = torch.bmm((mixed * column.unsqueeze(1)).flatten(1, 2).mT, solved.flatten(1, 2))
        trace.diagonal(0, 1, 2).add_(torch.bmm(weights, column).mul_(self._d_logdet).squeeze(2))
        return trace

    def _lost_to_gaps(
        self, axis: int, weights: Tensor, sets: Tensor, tied: tuple[Tensor, Tensor] | None
    ) -> Tensor:
        gaps = self._factor.gaps
        assert gaps is not None
        lines = gaps.columns if axis else gaps.rows
        return lines.logdet_slope(self._of_gaps, self.bases[axis], self.bases[1 - axis], weights, sets, tied)

    def _lost_to_margins(self, axis: int, weights: Tensor, sets: Tensor) -> Tensor:
        """The partial traces of Q U H U'Q, (B, s, n, n). Only their symmetric part holds."""
        gaps, margins = self._factor.gaps, self._factor.margins
        assert margins is not None
        blocks = self._of_margins.flipped() if axis else self._of_margins
        alpha = margins.profiles[axis][:, :, None]
        beta = margins.profiles[1 - axis][:, None]

        def traced(x: Tensor, y: Tensor) -> Tensor:
            return (x * weights)[:, None] * sets[:, :, None] @ (y * weights).mT[:, None]

        # This axis's offsets have the directions e_k ⊗ beta, and the other's alpha ⊗ e_l.
        lost = traced(beta, beta) * blocks.own[:, None]
        partners = alpha * blocks.other.diagonal(0, 1, 2)[:, None] + 2 * beta * blocks.between
        if gaps and blocks.gaps_own is not None and blocks.gaps_other is not None:
            places = (gaps.columns.across, gaps.rows.across)
            u, v = (self.bases[one][:, places[one]] for one in (axis, 1 - axis))
            partners += 2 * u.mT @ (v * blocks.gaps_other)
            lost += self._lost_to_gaps(axis, weights, sets, tied=(2 * blocks.gaps_own, beta[:, 0]))
        return lost + traced(alpha, partners)
