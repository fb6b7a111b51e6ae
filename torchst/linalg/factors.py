"""Kronecker factors whose products cost less than a dense matrix's."""

import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from math import log2

import torch
from scipy.fft import next_fast_len
from torch import Tensor

from torchst.errors import ModelError

# Up to this side, BLAS multiplies by the whole matrix faster than an FFT does.
_LEAST_FFT = 200
# Numbers that are transformed together, so that they stay in the cache.
_FFT_PASS = 2**17


class Factor(ABC):
    """A batch of matrices that `kron_matmul` can multiply by without forming them."""

    @property
    @abstractmethod
    def shape(self) -> tuple[int, ...]:
        """(..., m, n)."""

    @property
    @abstractmethod
    def cost(self) -> float:
        """The work of one product, in a dense matrix's entries. It decides the order of the factors."""

    @abstractmethod
    def multiply(self, folded: Tensor) -> Tensor:
        """The product along the middle axis: (..., a, n, b) gives (..., a, m, b)."""

    @abstractmethod
    def to_dense(self) -> Tensor:
        """The matrices themselves, shape (..., m, n)."""


@dataclass(frozen=True)
class Diagonal(Factor):
    """The diagonal matrix with A[i, i] = values[..., i]. A product costs O(n).

    Args:
        values: Shape (..., n).

    Example:
        >>> Diagonal(torch.tensor([1.0, 2.0])).to_dense()
        tensor([[1., 0.],
                [0., 2.]])
    """

    values: Tensor

    def __post_init__(self) -> None:
        _require_axes(self.values, 1, "Diagonal takes values (..., n)")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.values.shape, self.values.shape[-1])

    @property
    def cost(self) -> float:
        return self.shape[-1]

    def multiply(self, folded: Tensor) -> Tensor:
        return self.values[..., None, :, None] * folded

    def to_dense(self) -> Tensor:
        return torch.diag_embed(self.values)


@dataclass(frozen=True)
class Banded(Factor):
    """The symmetric matrix with A[j + k, j] = bands[..., k, j]. A product costs O(width n).

    Args:
        bands: LAPACK's lower form, shape (..., width, n). The last k entries of band k are not used.

    Example:
        >>> Banded(torch.tensor([[4.0, 5.0, 6.0], [1.0, 2.0, 0.0]])).to_dense()
        tensor([[4., 1., 0.],
                [1., 5., 2.],
                [0., 2., 6.]])
    """

    bands: Tensor

    def __post_init__(self) -> None:
        _require_axes(self.bands, 2, "Banded takes bands (..., width, n)")
        if self.bands.shape[-2] > self.bands.shape[-1]:
            raise ModelError(f"A matrix of side {self.shape[-1]} cannot have {self.bands.shape[-2]} bands.")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.bands.shape[:-2], self.bands.shape[-1], self.bands.shape[-1])

    @property
    def cost(self) -> float:
        return (2 * self.bands.shape[-2] - 1) * self.shape[-1]

    def multiply(self, folded: Tensor) -> Tensor:
        bands = self.bands[..., None, :, :, None]
        product = bands[..., 0, :, :] * folded
        for k in range(1, self.bands.shape[-2]):
            product[..., k:, :].addcmul_(bands[..., k, :-k, :], folded[..., :-k, :])
            product[..., :-k, :].addcmul_(bands[..., k, :-k, :], folded[..., k:, :])
        return product

    def to_dense(self) -> Tensor:
        identity = torch.eye(self.shape[-1], dtype=self.bands.dtype, device=self.bands.device)
        return self.multiply(identity[None]).squeeze(-3)


@dataclass(frozen=True)
class Toeplitz(Factor):
    """The symmetric matrix with A[i, j] = column[..., |i - j|]: a stationary kernel at regular times.

    A product with a large one costs O(n log n), by the fast Fourier transform.

    Args:
        column: The first column, shape (..., n).

    Example:
        >>> Toeplitz(torch.tensor([3.0, 2.0, 1.0])).to_dense()
        tensor([[3., 2., 1.],
                [2., 3., 2.],
                [1., 2., 3.]])
    """

    column: Tensor

    def __post_init__(self) -> None:
        _require_axes(self.column, 1, "Toeplitz takes a column (..., n)")

    @property
    def shape(self) -> tuple[int, ...]:
        return (*self.column.shape, self.column.shape[-1])

    @property
    def cost(self) -> float:
        n = self.shape[-1]
        return n * min(n, _LEAST_FFT * log2(n) / log2(_LEAST_FFT))

    def multiply(self, folded: Tensor) -> Tensor:
        n = self.shape[-1]
        if n <= _LEAST_FFT or not folded.numel():
            return _Dense(self.to_dense()).multiply(folded)
        # The matrix is a corner of a symmetric circulant, whose spectrum is real.
        size = 2 * next_fast_len(n, real=True)
        spectrum = 2 * torch.fft.rfft(self.column, size).real - self.column[..., :1]
        spectrum = spectrum[..., None, None, :]
        series = folded.mT
        axis = -3 if series.shape[-3] >= series.shape[-2] else -2
        step = max(1, _FFT_PASS * series.shape[axis] // series.numel())
        parts = [
            torch.fft.irfft(torch.fft.rfft(part, size) * spectrum, size)[..., :n]
            for part in series.split(step, axis)
        ]
        return torch.cat(parts, axis).mT

    def to_dense(self) -> Tensor:
        steps = torch.arange(self.shape[-1], device=self.column.device)
        return self.column[..., (steps[:, None] - steps).abs()]


@dataclass(frozen=True)
class _Dense(Factor):
    matrix: Tensor

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.matrix.shape)

    @property
    def cost(self) -> float:
        return self.shape[-2] * self.shape[-1]

    def multiply(self, folded: Tensor) -> Tensor:
        if folded.shape[-1] == 1:
            return (folded[..., 0] @ self.matrix.mT)[..., None]
        if self.matrix.dim() == 2:
            return self.matrix @ folded
        # matmul would copy a batched factor once for each slice of the vector.
        return torch.einsum("...ij,...ajb->...aib", self.matrix, folded)

    def to_dense(self) -> Tensor:
        return self.matrix.to_dense()


class _Sparse(_Dense):
    @property
    def cost(self) -> float:
        return self.matrix.values().numel()

    def multiply(self, folded: Tensor) -> Tensor:
        columns = folded.movedim(-2, 0)
        product = torch.sparse.mm(self.matrix, columns.flatten(1))
        return product.view(len(product), *columns.shape[1:]).movedim(0, -2)


def as_factor(factor: Tensor | Factor) -> Factor:
    """A dense or sparse tensor as a `Factor`. A `Factor` stays as it is."""
    if isinstance(factor, Factor):
        return factor
    if not isinstance(factor, Tensor):
        raise ModelError(
            f"A Kronecker factor is a tensor, Toeplitz, Banded or Diagonal, not a {type(factor).__name__}."
        )
    if factor.layout == torch.strided:
        return _Dense(factor)
    if factor.dim() != 2:
        raise ModelError(f"A sparse factor is one matrix, not a batch of shape {tuple(factor.shape)}.")
    return _Sparse(factor if factor.layout == torch.sparse_csr else factor.to_sparse_coo().coalesce())


def sparse_rows(starts: Tensor, columns: Tensor, entries: Tensor) -> Tensor:
    """A square sparse tensor, from where each row starts (n + 1,) among the `columns` and `entries`."""
    size = len(starts) - 1
    # torch calls this layout experimental, but only its product with a dense matrix is used.
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return torch.sparse_csr_tensor(
            starts, columns, entries, (size, size), device=entries.device, check_invariants=False
        )


def _require_axes(tensor: Tensor, count: int, wanted: str) -> None:
    if not isinstance(tensor, Tensor):
        raise ModelError(f"{wanted} as a tensor, not a {type(tensor).__name__}.")
    if tensor.dim() < count or 0 in tensor.shape[-count:]:
        raise ModelError(f"{wanted}, not the shape {tuple(tensor.shape)}.")
