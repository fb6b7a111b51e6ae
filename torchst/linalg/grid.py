"""Exact Gaussian algebra for S = A ⊗ B + I, restricted to the observed cells of a grid.

Let Q be the inverse on the full grid and E select the missing cells. Padded with zeros, the inverse
of the observed block is Q - Q E (E'Q E)^-1 E'Q, and its log determinant is -log det Q + log det E'Q E.
"""

from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchst.linalg.dense import Gram, cholesky, cholesky_logdet, cholesky_solve
from torchst.linalg.gaps import Gaps, sandwich


class GridFactor:
    """The factorisation of S, for A (B, n, n) and B (B, T, T). It is not differentiable."""

    def __init__(self, first: Tensor, second: Tensor, gaps: Gaps | None) -> None:
        self.left_values, self.left = torch.linalg.eigh(first)
        self.right_values, self.right = torch.linalg.eigh(second)
        spectrum = (self.left_values[:, :, None] * self.right_values[:, None, :]).add_(1)
        self.logdet = spectrum.log().sum((1, 2))
        self.weights = spectrum.reciprocal_()
        self.gaps = gaps
        if gaps:
            self.gap_root = cholesky(gaps.block(self.left, self.right, self.weights))
            self.logdet += cholesky_logdet(self.gap_root)

    def rotate(self, grids: Tensor) -> Tensor:
        """Grids (B or 1, c, n, T) in the eigenbasis."""
        return sandwich(self.left.mT, grids, self.right.mT)

    def unrotate(self, rotated: Tensor) -> Tensor:
        """The inverse of `rotate`."""
        return sandwich(self.left, rotated, self.right)

    def solve_rotated(self, rotated: Tensor) -> Tensor:
        """S^-1 x, with x and the result (B, c, n, T) in the eigenbasis."""
        solved = rotated * self.weights[:, None]
        if self.gaps:
            fill = cholesky_solve(self.gap_root, self.gaps.gather(self.left, solved, self.right))
            solved.addcmul_(self.gaps.scatter(self.left, fill, self.right), self.weights[:, None], value=-1)
        return solved

    def explained(self, first: Tensor, second: Tensor, row: Tensor, column: Tensor) -> Tensor:
        """k' S^-1 k, shape (B, M), for each k = first[row] ⊗ second[column].

        `first` is (B, n*, n), `second` is (B, T*, T), and `row` and `column` are (M,).
        """
        a, b = first @ self.left, second @ self.right
        squares = a.square() @ self.weights
        total = a.new_empty(len(a), len(row))
        for cells in torch.arange(len(row), device=row.device).split(max(1, 2**20 // b.shape[2])):
            total[:, cells] = (squares[:, row[cells]] * b[:, column[cells]].square()).sum(-1)
        if not self.gaps:
            return total
        lines, left, right, weights = self.gaps.rows, self.left, self.right, self.weights
        if a.shape[1] > b.shape[1]:
            lines, left, right, weights = self.gaps.columns, right, left, weights.mT
            a, b, row, column = b, a, column, row
        u, v = left[:, lines.positions], right[:, lines.across]
        for line, cells in enumerate(row.argsort().split(row.bincount().tolist())):
            at_gaps = (u * a[:, line, None] @ weights)[:, lines.line_of_cell] * v @ b[:, column[cells]].mT
            total[:, cells] -= (
                torch.linalg.solve_triangular(self.gap_root, at_gaps, upper=False).square().sum(1)
            )
        return total


def grid_gram(first: Tensor, second: Tensor, grids: Tensor, gaps: Gaps | None = None) -> Gram:
    """The Gram terms of S and grids (B or 1, R, c, n, T), with `inner` summed over R.

    The backward pass is analytic and never differentiates an eigenvector.
    """
    return Gram(*_GridGram.apply(first, second, grids, gaps))


class _GridGram(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, first: Tensor, second: Tensor, grids: Tensor, gaps: Gaps | None
    ) -> tuple[Tensor, Tensor]:
        factor = GridFactor(first, second, gaps)
        rotated = factor.rotate(grids.flatten(1, 2))
        solved = factor.solve_rotated(rotated)
        flat = (len(first), *grids.shape[1:3], -1)
        ctx.factor, ctx.solved, ctx.flat = factor, solved, flat
        # A copy, because an output that the context also holds would make a reference cycle.
        return factor.logdet.clone(), (rotated.reshape(flat) @ solved.reshape(flat).mT).sum(1)

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, d_logdet: Tensor, d_inner: Tensor) -> tuple[Tensor | None, ...]:
        factor, solved = ctx.factor, ctx.solved
        mixed = (((d_inner + d_inner.mT) / 2)[:, None] @ solved.reshape(ctx.flat)).view(solved.shape)
        inverse = torch.cholesky_inverse(factor.gap_root).mT if factor.gaps else None

        def gradient(axis: int) -> Tensor:
            def turned(x: Tensor) -> Tensor:
                return x.mT if axis else x

            basis, other = (factor.right, factor.left) if axis else (factor.left, factor.right)
            values, weights = factor.left_values if axis else factor.right_values, turned(factor.weights)
            slope = torch.einsum("bcit,bcjt->bij", turned(mixed) * -values[:, None, None], turned(solved))
            slope.diagonal(dim1=1, dim2=2).add_((weights @ values[..., None])[..., 0] * d_logdet[:, None])
            if factor.gaps:
                lines = factor.gaps.columns if axis else factor.gaps.rows
                slope -= d_logdet[:, None, None] * lines.logdet_slope(inverse, basis, other, weights, values)
            return basis @ slope @ basis.mT

        needs_first, needs_second, needs_grids, _ = ctx.needs_input_grad
        return (
            gradient(0) if needs_first else None,
            gradient(1) if needs_second else None,
            2 * factor.unrotate(mixed).unflatten(1, ctx.flat[1:3]) if needs_grids else None,
            None,
        )
