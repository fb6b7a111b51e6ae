"""Symmetric eigendecompositions, at less cost for a matrix that reads the same backwards.

Any stationary kernel at evenly spaced times gives such a matrix. With J the reversal, its top half is
(A, C J). Its eigenvectors are (v, J v) / sqrt(2) for those of A + C, and (v, -J v) / sqrt(2) for those of
A - C: two problems of half the size.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import cholesky, cholesky_logdet

# Below this side, the extra calls cost more than two half-sized problems save.
_LEAST_SPLIT = 48


class Pencil(NamedTuple):
    """A basis P that makes two matrices diagonal: P'A P = diag(values), and P'C P = diag(base_values).

    Attributes:
        values, base_values: Each of shape (B, n).
        basis: P, shape (B, n, n). It is not orthogonal.
        logdet: -log det P'P, shape (B,).
    """

    values: Tensor
    base_values: Tensor
    basis: Tensor
    logdet: Tensor


def eigh(matrices: Tensor, batch: int) -> tuple[Tensor, Tensor]:
    """Eigenvalues (B, n), in no particular order, and eigenvectors (B, n, n).

    Args:
        matrices: Symmetric, shape (B or 1, n, n).
        batch: B. A single matrix is decomposed once.
    """
    if _is_mirrored(matrices):
        (even_values, even), (odd_values, odd) = map(torch.linalg.eigh, _halves(matrices))
        values = torch.cat([even_values, odd_values], dim=1)
        vectors = _joined(even, odd)
    else:
        values, vectors = torch.linalg.eigh(matrices)
    if len(values) == batch:
        return values, vectors
    return values.expand(batch, -1), vectors.expand(batch, -1, -1)


def pencil(matrices: Tensor, bases: Tensor) -> Pencil:
    """Diagonalise A and C together. Either may be singular, but their sum must be positive definite.

    Args:
        matrices: A, positive semi-definite, shape (B or 1, n, n).
        bases: C, likewise, shape (B, n, n).
    """
    if not (_is_mirrored(matrices) and _is_mirrored(bases)):
        return _whole_pencil(matrices, bases)
    even, odd = map(_whole_pencil, _halves(matrices), _halves(bases))
    return Pencil(
        values=torch.cat([even.values, odd.values], dim=1),
        base_values=torch.cat([even.base_values, odd.base_values], dim=1),
        basis=_joined(even.basis, odd.basis),
        logdet=even.logdet + odd.logdet,
    )


def _whole_pencil(matrices: Tensor, bases: Tensor) -> Pencil:
    """Whitening by A + C leaves two matrices that add up to I, and so have the same eigenvectors."""
    # On a common scale, neither matrix is lost in the sum's rounding.
    size, base_size = _mean_diagonal(matrices), _mean_diagonal(bases)
    scaled = bases / base_size[..., None]
    lower = cholesky(matrices / size[..., None] + scaled)
    half = torch.linalg.solve_triangular(lower, scaled, upper=False)
    white = torch.linalg.solve_triangular(lower, half.mT, upper=False)
    # If the sum is not positive definite, its NaN reaches the results through `lower`.
    share, vectors = torch.linalg.eigh(white.nan_to_num_())
    basis = torch.linalg.solve_triangular(lower.mT, vectors, upper=True)
    return Pencil((1 - share) * size, share * base_size, basis, cholesky_logdet(lower))


def _mean_diagonal(matrices: Tensor) -> Tensor:
    """Shape (B, 1), and 1 for a matrix of zeros."""
    mean = matrices.diagonal(0, 1, 2).mean(1, keepdim=True)
    return mean.masked_fill_(mean == 0, 1)


def _is_mirrored(matrices: Tensor) -> bool:
    return matrices.shape[1] >= _LEAST_SPLIT and torch.equal(matrices, matrices.flip(1, 2))


def _halves(matrices: Tensor) -> tuple[Tensor, Tensor]:
    """A + C and A - C, which act on the even and on the odd vectors."""
    size = matrices.shape[1]
    pairs = size // 2
    top = matrices[:, : size - pairs]
    near, far = top[..., : size - pairs], top[..., pairs:].flip(2)
    even, odd = near + far, near - far
    if size % 2:  # The middle entry is its own mirror image, so it has been counted twice.
        even[:, -1] *= 0.5**0.5
        even[..., -1] *= 0.5**0.5
    return even, odd[:, :pairs, :pairs]


def _joined(even: Tensor, odd: Tensor) -> Tensor:
    """The whole vectors (B, n, n) from those of the two halves."""
    pairs = odd.shape[1]
    if even.shape[1] > pairs:
        even[:, -1] *= 2**0.5
        odd = torch.nn.functional.pad(odd, (0, 0, 0, 1))
    top = torch.cat([even, odd], dim=2).mul_(0.5**0.5)
    bottom = top[:, :pairs].flip(1)
    bottom[..., even.shape[2] :].neg_()
    return torch.cat([top, bottom], dim=1)
