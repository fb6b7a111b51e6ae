"""Banded triangular factors, a different one for each batch member. They work on the CPU only.

A band (n, w) holds L[j + d, j] at [j, d], which is LAPACK's storage for a lower triangle, transposed.
"""

from typing import Any

import numpy as np
import torch
from scipy import sparse
from scipy.linalg import LinAlgError, blas, cholesky_banded
from scipy.sparse.csgraph import reverse_cuthill_mckee
from torch import Tensor
from torch.nn.functional import pad

from torchst.errors import NumericalError
from torchst.linalg.derivatives import first_order_only


class Band:
    """An order of the nodes that keeps a symmetric matrix near its diagonal (Cuthill and McKee 1969).

    Args:
        size: The number n of nodes.
        edges: The pairs of nodes (2, E) at which the matrix may be nonzero, each pair once.

    Attributes:
        place: Each node's place in that order, (n,).
        width: The number of diagonals, the main one included.

    Example:
        A path needs two diagonals, however its nodes are numbered.

        >>> Band(4, torch.tensor([[0, 3, 1], [3, 1, 2]])).width
        2
    """

    def __init__(self, size: int, edges: Tensor) -> None:
        links = sparse.csr_matrix((np.ones(edges.shape[1]), tuple(edges.numpy())), shape=(size, size))
        self.place = torch.from_numpy(np.argsort(reverse_cuthill_mckee(links)))
        ends = self.place[edges]
        self._column = ends.amin(0)
        self._depth = ends.amax(0) - self._column
        self.width = 1 + int(self._depth.max()) if len(self._depth) else 1

    def factor(self, diagonal: Tensor, off: Tensor) -> tuple[Tensor, Tensor]:
        """The band (n, w) of L and the pivots d (n,), for the matrix L diag(d)^2 L' in this order.

        L has a unit diagonal. There are no gradients.

        Args:
            diagonal, off: The matrix's diagonal (n,) in the nodes' own order, and its edges' entries (E,).

        Raises:
            NumericalError: If the matrix is not positive definite.
        """
        band = diagonal.new_zeros(len(diagonal), self.width)
        band[self.place, 0] = diagonal
        band[self._column, self._depth] = off
        try:
            lower = torch.from_numpy(cholesky_banded(band.numpy().T, lower=True).T)
        except (LinAlgError, ValueError) as error:
            raise NumericalError("A precision matrix is not positive definite.") from error
        return lower / lower[:, :1], lower[:, 0].clone()


def solve_transposed(bands: Tensor, vectors: Tensor) -> Tensor:
    """L'^-1 x, for bands (B or 1, n, w) whose diagonal counts as 1, and vectors (B, n)."""
    return _SolveTransposed.apply(bands.expand(len(vectors), -1, -1), vectors)


@first_order_only
class _SolveTransposed(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, bands: Tensor, vectors: Tensor) -> Tensor:
        solved = _solve(bands, vectors, transposed=True)
        ctx.save_for_backward(bands, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, Tensor]:
        bands, solved = ctx.saved_tensors
        d_vectors = _solve(bands, upstream, transposed=False)
        if not ctx.needs_input_grad[0]:
            return None, d_vectors
        d_bands = _windows(solved, bands.shape[2]) * -d_vectors[..., None]
        d_bands[..., 0] = 0
        return d_bands, d_vectors


def _solve(bands: Tensor, vectors: Tensor, transposed: bool) -> Tensor:
    pairs = zip(bands.detach().numpy(), vectors.detach().numpy(), strict=True)
    below = bands.shape[2] - 1
    solved = [blas.dtbsv(below, band.T, vector, lower=1, trans=transposed, diag=1) for band, vector in pairs]
    return torch.from_numpy(np.stack(solved))


def _windows(vectors: Tensor, width: int) -> Tensor:
    """x[j + d] at [j, d]."""
    return pad(vectors, (0, width - 1)).unfold(1, width, 1)
