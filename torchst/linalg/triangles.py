"""Differentiable solves with the triangular factors of sparse matrices. They work on the CPU only.

A matrix is U' diag(d)^2 U, with the pivots d and a triangle U whose diagonal is 1. U is triangular in some
order of the nodes, but all vectors are in the nodes' own order. It is held as a band, or by its nonzeros.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.linalg import spsolve_triangular
from torch import Tensor

from torchst.linalg.banded import Band, solve_transposed
from torchst.linalg.derivatives import first_order_only
from torchst.linalg.supernodal import SparseFactor, SparsePattern

# A solve by nonzeros and its gradient take as long as with a band of so many numbers: for each nonzero, and
# for each call.
_NONZERO_COST = 3
_CALL_COST = 40_000
# A wider band is slower than the supernodal factor, even where all vectors share it.
_MOST_BAND = 400_000
# The nonzeros of a larger factor are not listed.
_MOST_LISTED = 2_000_000


class Triangle(NamedTuple):
    """One matrix's factor.

    Attributes:
        pivots: d, (n,).
        solve: Gives U^-1 x for vectors (B, n), with its gradient in those.
        entries: Gives U's entries (E,), in the order that its `Triangles` take.
    """

    pivots: Tensor
    solve: Callable[[Tensor], Tensor]
    entries: Callable[[], Tensor]

    @torch.inference_mode(False)
    def covariance_times(self, vectors: Tensor) -> Tensor:
        """The matrix's inverse times vectors (B, n). The gradient of `solve` gives its transpose."""
        _, half = torch.autograd.functional.vjp(self.solve, vectors.clone(), vectors.clone())
        return self.solve(half / self.pivots.square())


def triangles_like(edges: Tensor, diagonal: Tensor, off: Tensor) -> "BandedTriangles | SparseTriangles":
    """The quicker form for matrices with the pattern of this one.

    Args:
        edges: The pairs of nodes (2, F) at which they may be nonzero, each pair once.
        diagonal, off: A positive definite matrix's diagonal (n,), and its entries at the edges (F,).

    Example:
        >>> ones = torch.ones(2, dtype=torch.float64)
        >>> matrix = 4 * ones, -2 * ones[:1]
        >>> triangles = triangles_like(torch.tensor([[0], [1]]), *matrix)
        >>> triangles.solve(triangles.factor(*matrix).entries()[None], ones[None]).sum().item()
        2.5
    """
    banded = BandedTriangles(len(diagonal), edges)
    if banded.cost <= _CALL_COST:
        return banded
    by_nonzeros = SparseTriangles(edges, diagonal, off)
    return banded if banded.cost <= min(1.5 * by_nonzeros.cost, _MOST_BAND) else by_nonzeros


class BandedTriangles:
    """Triangles as bands.

    Args:
        size, edges: As for `Band`.

    Attributes:
        cost: The numbers in one band.
    """

    def __init__(self, size: int, edges: Tensor) -> None:
        self._band = Band(size, edges)
        self._order = self._band.place.argsort()
        self.cost = size * self._band.width

    def factor(self, diagonal: Tensor, off: Tensor) -> Triangle:
        """The factor of the matrix with this diagonal (n,), and these entries at the edges (F,)."""
        band, pivots = self._band.factor(diagonal, off)
        entries = band.flatten()
        return Triangle(pivots[self._band.place], lambda x: self.solve(entries[None], x), lambda: entries)

    def solve(self, entries: Tensor, vectors: Tensor) -> Tensor:
        """U^-1 x, for entries (B or 1, E) and vectors (B, n), with gradients in both."""
        bands = entries.view(len(entries), -1, self._band.width)
        return solve_transposed(bands, vectors.index_select(1, self._order)).index_select(1, self._band.place)


class SparseTriangles:
    """Triangles by their nonzeros, in the order of the supernodal factorisation.

    The arguments are those of `triangles_like`, and the methods those of `BandedTriangles`. Beyond two
    million numbers in a factor, neither `solve` nor a triangle's `entries` is offered.

    Attributes:
        cost: The numbers in a band that is as slow.
    """

    def __init__(self, edges: Tensor, diagonal: Tensor, off: Tensor) -> None:
        self._pattern = SparsePattern(len(diagonal), edges)
        self.cost = _NONZERO_COST * self._pattern.factor_memory
        if self._pattern.factor_memory > _MOST_LISTED:
            return
        factor = self._pattern.factor(diagonal, off)
        self._order = torch.from_numpy(factor.order)
        self._place = self._order.argsort()
        rows, columns, places = factor.nonzeros()
        by_rows = np.argsort(rows, kind="stable")
        self._places = places[by_rows]
        self._ends = torch.from_numpy(np.stack([rows, columns])[:, by_rows])
        self.cost = _NONZERO_COST * len(places) + _CALL_COST

    def factor(self, diagonal: Tensor, off: Tensor) -> Triangle:
        factor = self._pattern.factor(diagonal, off)
        pivots = factor.pivots

        def entries() -> Tensor:
            return torch.from_numpy(factor.numbers[self._places]) / pivots[self._order][self._ends[0]]

        return Triangle(pivots, lambda vectors: _Colour.apply(factor, vectors * pivots), entries)

    def solve(self, entries: Tensor, vectors: Tensor) -> Tensor:
        solved = _Solve.apply(self._ends, entries, vectors.index_select(1, self._order))
        return solved.index_select(1, self._place)


@first_order_only
class _Colour(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, factor: SparseFactor, vectors: Tensor) -> Tensor:
        ctx.factor = factor
        return factor.colour(vectors)

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor]:
        return None, ctx.factor.whiten(upstream)


@first_order_only
class _Solve(torch.autograd.Function):
    """The batch is one block-diagonal matrix, since each call of SciPy's solve is slow to start."""

    @staticmethod
    def forward(ctx: Any, ends: Tensor, entries: Tensor, vectors: Tensor) -> Tensor:
        count, size = vectors.shape
        rows, columns = ends.numpy()
        indices = columns.astype(np.int32) + size * np.arange(count, dtype=np.int32)[:, None]
        lengths = np.tile(np.diff(np.searchsorted(rows, np.arange(size + 1))), count)
        starts = np.concatenate([[0], lengths.cumsum()]).astype(np.int32)
        ctx.upper = sparse.csr_array((entries.detach().numpy().flatten(), indices.ravel(), starts))
        solved = _substituted(ctx.upper, vectors, lower=False)
        ctx.save_for_backward(ends, solved)
        return solved

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[None, Tensor, Tensor]:
        (rows, columns), solved = ctx.saved_tensors
        d_vectors = _substituted(ctx.upper.T, upstream, lower=True)
        d_entries = (-d_vectors).index_select(1, rows).mul_(solved.index_select(1, columns))
        return None, d_entries.masked_fill_(rows == columns, 0), d_vectors


def _substituted(matrix: sparse.sparray, vectors: Tensor, lower: bool) -> Tensor:
    flat = vectors.detach().numpy().ravel()
    solved = spsolve_triangular(matrix, flat, lower=lower, overwrite_A=True, unit_diagonal=True)
    return torch.from_numpy(solved).view(vectors.shape)
