"""One axis of the grid: each effect's factor on it, and an orthogonal basis that nearly diagonalises all.

Factors have the batch shape (B or 1, 1), so that they broadcast against grids (B, c, n, T).
"""

from collections.abc import Callable
from functools import cached_property
from typing import Literal, Protocol

import torch
from torch import Tensor

from torchst.algebra.gaussian.solver import Unsupported
from torchst.algebra.solvers.grid import Gridded
from torchst.algebra.terms.term import Term
from torchst.kernels.forms import is_independent, is_stationary_in_time
from torchst.linalg.cosine import CosineBasis
from torchst.linalg.eigen import eigh
from torchst.linalg.factors import Diagonal, Factor, Toeplitz, as_factor
from torchst.parameters.parameter import Values

# A cosine transform takes as long as a product with a dense matrix of about this side.
_COSINE_WIDTH = 250


class Basis(Protocol):
    """An orthogonal matrix U for each batch member, which acts on one axis of grids X (B, c, n, T)."""

    @property
    def dense(self) -> Tensor:
        """U, shape (B, size, size)."""

    def rotate(self, grids: Tensor) -> Tensor:
        """U' X."""

    def unrotate(self, grids: Tensor) -> Tensor:
        """U X."""

    def diagonal(self, factor: Factor) -> Tensor:
        """That of U' A U, (B or 1, 1, size), differentiable in the factor A."""

    def mix(self, grids: Tensor) -> Tensor:
        """The diagonal of U diag(x) U' for each x along the axis."""


class Axis:
    """Dense factors, and the eigenvectors of their weighted sum.

    Args:
        solver: It holds the effects and the grid.
        name: Which axis.

    Attributes:
        is_exact: Whether the basis diagonalises a single factor exactly.
        width: The multiplications for each entry of a grid that the basis rotates.
        cost, memory: As for `Solver`: those of the factors and the basis themselves.
    """

    is_exact = True

    def __init__(self, solver: Gridded, name: Literal["space", "time"]) -> None:
        self._terms = solver.system.terms
        self._name = name
        self._inputs = solver.grid.positions if name == "space" else solver.grid.times[:, None]
        size = self.width = len(self._inputs)
        self.cost = 10 * size**3 + 400 * size**2 * len(self._terms)
        self.memory = (4 + 4 * len(self._terms)) * size**2

    def factors(self, values: Values) -> list[Factor]:
        """Each effect's factor."""
        return [evaluate(values) for evaluate in self._evaluators]

    def basis(self, factors: list[Factor], sizes: list[Tensor]) -> Basis:
        """The basis for some factors, of which each counts with its size (B,)."""
        weighted = (
            size[:, None, None] * one.to_dense()[:, 0] for one, size in zip(factors, sizes, strict=True)
        )
        return _Eigenvectors(eigh(sum(weighted), len(sizes[0]))[1], self._name)  # type: ignore[arg-type]

    @cached_property
    def _evaluators(self) -> list[Callable[[Values], Factor]]:
        return list(map(self._evaluator, self._terms))

    def _evaluator(self, term: Term) -> Callable[[Values], Factor]:
        matrix = term.factor(self._name, self._inputs, self._inputs)
        return lambda values: as_factor(matrix(values)[:, None])


class CosineAxis(Axis):
    """Regular times under stationary kernels: `Toeplitz` factors, and the cosine basis."""

    is_exact = False

    def __init__(self, solver: Gridded, name: Literal["space", "time"]) -> None:
        super().__init__(solver, name)
        steps = solver.grid.times.diff()
        is_stationary = all(is_stationary_in_time(term.kernel.time) for term in self._terms)
        # Times such as months in years are regular only up to their rounding.
        if not (is_stationary and len(steps) and torch.allclose(steps, steps[0], rtol=1e-10, atol=0)):
            raise Unsupported("kernels that are stationary in time, at regular times")
        self.width = _COSINE_WIDTH
        self.cost = self.memory = 0

    def basis(self, factors: list[Factor], sizes: list[Tensor]) -> Basis:
        return _Cosines(len(self._inputs), sizes[0])

    def _evaluator(self, term: Term) -> Callable[[Values], Factor]:
        if is_independent(term.kernel.time):
            return lambda values: Diagonal(torch.ones_like(self._inputs).view(1, 1, -1))
        column = term.factor("time", self._inputs[:1], self._inputs)
        return lambda values: Toeplitz(column(values))


def mean_diagonal(factor: Factor) -> Tensor:
    """The mean (B or 1,) of the diagonal of one of an `Axis`'s factors."""
    if isinstance(factor, Toeplitz):
        return factor.column[:, 0, 0]
    diagonal = factor.values if isinstance(factor, Diagonal) else factor.to_dense().diagonal(0, 2, 3)
    return diagonal.mean((1, 2))


class _Eigenvectors:
    def __init__(self, vectors: Tensor, axis: str) -> None:
        self.dense = vectors
        self._axis = axis
        self._by_dtype = {vectors.dtype: vectors}

    def rotate(self, grids: Tensor) -> Tensor:
        return self._times(self._like(grids).mT, grids)

    def unrotate(self, grids: Tensor) -> Tensor:
        return self._times(self._like(grids), grids)

    def diagonal(self, factor: Factor) -> Tensor:
        return (factor.to_dense()[:, 0] @ self.dense * self.dense).sum(1)[:, None]

    def mix(self, grids: Tensor) -> Tensor:
        return self._times(self.dense.square(), grids)

    def _like(self, grids: Tensor) -> Tensor:
        if grids.dtype not in self._by_dtype:
            self._by_dtype[grids.dtype] = self.dense.to(grids)
        return self._by_dtype[grids.dtype]

    def _times(self, matrix: Tensor, grids: Tensor) -> Tensor:
        if self._axis == "time":
            return torch.bmm(grids.flatten(1, 2), matrix.mT).view(grids.shape)
        # matmul copies the matrix once for each grid, and einsum copies the grids twice.
        if grids.shape[2] <= 2 * grids.shape[3]:
            return matrix[:, None] @ grids
        return torch.einsum("bij,bcjt->bcit", matrix, grids).contiguous()


class _Cosines:
    def __init__(self, size: int, like: Tensor) -> None:
        self._batch = len(like)
        self._by_dtype = {
            dtype: CosineBasis(size, like.to(dtype)) for dtype in (torch.float32, torch.float64)
        }
        self._exact = self._by_dtype[torch.float64]

    @property
    def dense(self) -> Tensor:
        return self._exact.to_dense().expand(self._batch, -1, -1)

    def rotate(self, grids: Tensor) -> Tensor:
        return self._by_dtype[grids.dtype].rotate(grids)

    def unrotate(self, grids: Tensor) -> Tensor:
        return self._by_dtype[grids.dtype].unrotate(grids)

    def diagonal(self, factor: Factor) -> Tensor:
        if isinstance(factor, Toeplitz):
            return self._exact.toeplitz_diagonal(factor.column)
        assert isinstance(factor, Diagonal)  # It is the identity.
        return factor.values

    def mix(self, grids: Tensor) -> Tensor:
        return self._exact.mix(grids)
