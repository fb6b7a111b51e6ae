"""Dense symmetric matrices: roots, and the two terms of a Gaussian log density.

-2 log N(z; 0, S) = log det S + z' S^-1 z + N log(2 pi). Every solver returns the first two terms as a `Gram`,
for the response and the regression's columns at once. Their gradients in S are S^-1 and -S^-1 z z' S^-1.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchst.errors import NumericalError
from torchst.linalg.derivatives import first_order_only


class Gram(NamedTuple):
    """log det S, shape (B,), and Z S^-1 Z', shape (B, c, c), for c vectors in the rows of Z."""

    logdet: Tensor
    inner: Tensor


def over_copies(inner: Tensor, copies: int) -> Tensor:
    """The sum (B, c, c) of the diagonal blocks of `inner` (B, copies * c, copies * c)."""
    blocks = inner.unflatten(2, (copies, -1)).unflatten(1, (copies, -1))
    return blocks.diagonal(dim1=1, dim2=3).sum(-1)


def block_diagonal(batch: int, *blocks: Tensor) -> Tensor:
    """Matrices (B or 1, T, k_i, k_i) along one diagonal, shape (B, T, k, k)."""
    return _BlockDiagonal.apply(batch, *blocks)


def condensed(copies: Tensor) -> Tensor:
    """At most c T copies that have the same sums of products as these R, shape (..., R, c, T)."""
    flat = copies.flatten(-2)
    # This factorisation has no gradient, which the vectors of a mean function need.
    if flat.shape[-2] <= flat.shape[-1] or copies.requires_grad:
        return copies
    return torch.linalg.qr(flat, mode="r").R.unflatten(-1, copies.shape[-2:])


def standard_normal(shape: Sequence[int], like: Tensor, generator: torch.Generator | None) -> Tensor:
    """N(0, 1) draws with the dtype and device of `like`."""
    return torch.randn(tuple(shape), dtype=like.dtype, device=like.device, generator=generator)


def safe_root(variance: Tensor) -> Tensor:
    """The square root, such that its square has a slope of 1 at zero too, and not NaN."""
    return (variance + 1e-200).sqrt()  # Any positive variance loses this addition in rounding.


def cholesky(matrix: Tensor) -> Tensor:
    """L with L L' = S, both (..., N, N). A matrix that is not positive definite gives NaN, not an error."""
    lower, failed = torch.linalg.cholesky_ex(matrix)
    fill = lower.masked_fill if lower.requires_grad else lower.masked_fill_
    return fill(failed[..., None, None] != 0, torch.nan)


def cholesky_logdet(lower: Tensor) -> Tensor:
    """log det(L L'): (..., N, N) gives (...)."""
    return 2 * lower.diagonal(dim1=-2, dim2=-1).log().sum(-1)


def cholesky_solve(lower: Tensor, vectors: Tensor) -> Tensor:
    """(L L')^-1 x, for L (..., N, N) and vectors (..., c, N)."""
    half = torch.linalg.solve_triangular(lower, vectors.mT, upper=False)
    return torch.linalg.solve_triangular(lower.mT, half, upper=True).mT


def cholesky_gram(matrix: Tensor, vectors: Tensor) -> Gram:
    """log det S, and the sum of Z S^-1 Z' over R replicates. It has a first derivative only.

    Args:
        matrix: S, shape (B, N, N).
        vectors: Z for each replicate, shape (B or 1, R, c, N).
    """
    return Gram(*_CholeskyGram.apply(matrix, vectors))


def matrix_root(matrix: Tensor, scale: Tensor | None = None) -> Tensor:
    """R with R R' = S: the Cholesky factor, or the symmetric root if any S is singular. No jitter is added.

    Args:
        matrix: A positive semi-definite S, shape (..., N, N).
        scale: Negative eigenvalues count as rounding error when they are tiny beside this, shape (...), or
            beside the largest eigenvalue.
    """
    lower, failed = torch.linalg.cholesky_ex(matrix)
    return _SymmetricRoot.apply(matrix, scale) if failed.any() else lower


def symmetric_root(matrix: Tensor) -> Tensor:
    """U diag(l)^(1/2) U' for S = U diag(l) U', shape (..., N, N).

    Unlike `matrix_root`, it changes smoothly as a matrix becomes singular. It has a first derivative only.
    """
    return _SymmetricRoot.apply(matrix, None)


@first_order_only
class _CholeskyGram(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        lower = cholesky(matrix)
        solved = cholesky_solve(lower, vectors.flatten(1, 2)).unflatten(1, vectors.shape[1:3])
        ctx.save_for_backward(lower, solved)
        return cholesky_logdet(lower), (vectors @ solved.mT).sum(1)

    @staticmethod
    def backward(ctx: Any, d_logdet: Tensor, d_inner: Tensor) -> tuple[Tensor, Tensor | None]:
        lower, solved = ctx.saved_tensors
        mixing = (d_inner + d_inner.mT) / 2
        mixed = mixing[:, None] @ solved
        d_matrix = torch.cholesky_inverse(lower).mT.mul_(d_logdet[:, None, None])
        d_matrix.baddbmm_(mixed.flatten(1, 2).mT, solved.flatten(1, 2), alpha=-1)
        d_vectors = 2 * mixed if ctx.needs_input_grad[1] else None
        return d_matrix, d_vectors


@first_order_only
class _SymmetricRoot(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor, scale: Tensor | None) -> Tensor:
        if not matrix.isfinite().all():
            raise NumericalError("A covariance matrix has entries that are not finite.")
        eigenvalues, basis = torch.linalg.eigh(matrix)
        largest = eigenvalues[..., -1] if scale is None else eigenvalues[..., -1].maximum(scale)
        rounding = 100 * torch.finfo(matrix.dtype).eps ** 0.5 * largest
        if (eigenvalues[..., 0] < -rounding).any():
            raise NumericalError(
                f"A covariance matrix has the eigenvalue {eigenvalues.min():.3g}, so it is not positive "
                "semi-definite. Check that the kernel is valid for these inputs."
            )
        roots = eigenvalues.clamp_min(0).sqrt()
        ctx.save_for_backward(roots, basis)
        return basis * roots[..., None, :] @ basis.mT

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None]:
        roots, basis = ctx.saved_tensors
        # R dR + dR R = dS, so in the eigenbasis dR_ij = dS_ij / (root_i + root_j).
        sums = roots[..., :, None] + roots[..., None, :]
        # The root has no derivative within the null space, where a kernel's matrix does not move.
        null = sums <= 10 * torch.finfo(roots.dtype).eps ** 0.5 * roots[..., -1:, None]
        rotated = (basis.mT @ upstream @ basis / sums).masked_fill(null, 0)
        return basis @ (rotated + rotated.mT) @ basis.mT / 2, None


class _BlockDiagonal(torch.autograd.Function):
    """Assigning to slices would copy the whole gradient for each."""

    @staticmethod
    def forward(ctx: Any, batch: int, *blocks: Tensor) -> Tensor:
        sizes = ctx.sizes = [block.shape[-1] for block in blocks]
        whole = blocks[0].new_zeros(batch, blocks[0].shape[1], sum(sizes), sum(sizes))
        for view, block in zip(_diagonal_blocks(whole, sizes), blocks, strict=True):
            view.copy_(block)
        return whole

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        return None, *_diagonal_blocks(upstream, ctx.sizes)


def _diagonal_blocks(whole: Tensor, sizes: list[int]) -> list[Tensor]:
    return [rows.split(sizes, dim=-1)[index] for index, rows in enumerate(whole.split(sizes, dim=-2))]
