"""Kronecker products K = K_1 ⊗ ... ⊗ K_k that are never formed.

The order is that of `torch.kron`: the last factor's index runs fastest. Vectors lie along the last
axis, and all leading axes broadcast, those of the factors included. A factor is a tensor, dense or sparse,
or a `Factor`. Only `kron_matmul` gains from structure: the others decompose each factor as a dense matrix.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchst.errors import ModelError, NumericalError
from torchst.linalg.dense import matrix_root, standard_normal
from torchst.linalg.factors import Factor, as_factor


def kron_matmul(factors: Sequence[Tensor | Factor], vectors: Tensor) -> Tensor:
    """K x. Factors (..., m_i, n_i) and vectors (..., prod n_i) give (..., prod m_i)."""
    parts = list(map(as_factor, factors))
    _check_shapes(parts, vectors, square=False)
    sizes = [part.shape[-1] for part in parts]
    # Factors that shrink the vector most for their cost go first.
    growth = [(part.shape[-2] - part.shape[-1]) / max(1, part.cost) for part in parts]
    for axis in sorted(range(len(parts)), key=growth.__getitem__):
        vectors = parts[axis].multiply(_fold(vectors, sizes, axis)).flatten(-3)
        sizes[axis] = parts[axis].shape[-2]
    return vectors


def kron_solve(factors: Sequence[Tensor | Factor], vectors: Tensor, shift: Tensor | float = 0.0) -> Tensor:
    """(K + shift I)^-1 x, for symmetric factors and a positive definite sum.

    Factors (..., n_i, n_i), vectors (..., N) and shift (...) give (..., N), with N = prod n_i.
    The gradient is analytic, so it holds at repeated eigenvalues.
    """
    return _Solve.apply(vectors, _like(shift, vectors), *_symmetric(factors, vectors))


def kron_logdet(factors: Sequence[Tensor | Factor], shift: Tensor | float = 0.0) -> Tensor:
    """log det(K + shift I), for symmetric factors (..., n_i, n_i) and shift (...). Returns (...)."""
    eigenvalues = [torch.linalg.eigvalsh(matrix) for matrix in _symmetric(factors)]
    return _spectrum(eigenvalues, _like(shift, eigenvalues[0])).log().sum(-1)


def kron_sample(
    factors: Sequence[Tensor | Factor],
    sample_shape: Sequence[int] = (),
    shift: Tensor | float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Reparametrised draws from N(0, K + shift I), for positive semi-definite factors.

    Factors (..., n_i, n_i) and shift (...) give (*sample_shape, ..., prod n_i).
    """
    matrices = _symmetric(factors)
    variance = _like(shift, matrices[0])
    if (variance < 0).any():
        raise ModelError("The shift of a draw is a variance and cannot be negative.")
    batch = torch.broadcast_shapes(variance.shape, *(factor.shape[:-2] for factor in factors))
    shape = (*sample_shape, *batch, math.prod(factor.shape[-1] for factor in factors))
    draws = kron_matmul([matrix_root(m) for m in matrices], standard_normal(shape, variance, generator))
    if variance.any():
        draws = draws + variance.sqrt()[..., None] * standard_normal(shape, variance, generator)
    return draws


class _Solve(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, vectors: Tensor, shift: Tensor, *factors: Tensor) -> Tensor:
        eigenvalues, bases = zip(*map(torch.linalg.eigh, factors), strict=True)
        spectrum = _spectrum(eigenvalues, shift)
        solution = _divide(bases, spectrum, vectors)
        ctx.save_for_backward(solution, spectrum, *factors, *bases)
        return solution

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor | None, ...]:
        solution, spectrum, *matrices = ctx.saved_tensors
        factors, bases = matrices[: len(matrices) // 2], matrices[len(matrices) // 2 :]
        adjoint = _divide(bases, spectrum, upstream)
        sizes = [factor.shape[-1] for factor in factors]

        def factor_gradient(axis: int) -> Tensor:
            rest = solution
            for other, factor in enumerate(factors):
                if other != axis:
                    rest = as_factor(factor).multiply(_fold(rest, sizes, other)).flatten(-3)
            outer = torch.einsum(
                "...aib,...ajb->...ij", _fold(adjoint, sizes, axis), _fold(rest, sizes, axis)
            )
            return -(outer + outer.mT) / 2

        wanted = ctx.needs_input_grad[2:]
        gradients = [factor_gradient(axis) if needed else None for axis, needed in enumerate(wanted)]
        return adjoint, -(adjoint * solution).sum(-1), *gradients


def _divide(bases: Sequence[Tensor], spectrum: Tensor, vectors: Tensor) -> Tensor:
    return kron_matmul(bases, kron_matmul([basis.mT for basis in bases], vectors) / spectrum)


def _spectrum(eigenvalues: Sequence[Tensor], shift: Tensor) -> Tensor:
    product = eigenvalues[0]
    for values in eigenvalues[1:]:
        product = (product[..., :, None] * values[..., None, :]).flatten(-2)
    spectrum = product + shift[..., None]
    if not (spectrum > 0).all():
        raise NumericalError("The Kronecker product plus its shift is not positive definite.")
    return spectrum


def _fold(vectors: Tensor, sizes: Sequence[int], axis: int) -> Tensor:
    return vectors.unflatten(-1, (math.prod(sizes[:axis]), sizes[axis], math.prod(sizes[axis + 1 :])))


def _like(value: Tensor | float, other: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=other.dtype, device=other.device)


def _check_shapes(factors: Sequence[Factor], vectors: Tensor | None = None, square: bool = True) -> None:
    shapes = [tuple(factor.shape) for factor in factors]
    if not shapes or any(len(shape) < 2 or (square and shape[-1] != shape[-2]) for shape in shapes):
        kind = "square matrices" if square else "matrices"
        raise ModelError(f"Kronecker factors must be one or more {kind}, not shapes {shapes}.")
    size = math.prod(shape[-1] for shape in shapes)
    if vectors is not None and vectors.shape[-1:] != (size,):
        raise ModelError(
            f"Factors of shapes {shapes} need vectors of shape (..., {size}), not {tuple(vectors.shape)}."
        )


def _symmetric(factors: Sequence[Tensor | Factor], vectors: Tensor | None = None) -> list[Tensor]:
    """The factors as dense matrices, which must be symmetric."""
    parts = list(map(as_factor, factors))
    _check_shapes(parts, vectors)
    matrices = [part.to_dense() for part in parts]
    for index, factor in enumerate(matrix.detach() for matrix in matrices):
        if not factor.isfinite().all():
            raise NumericalError(f"Kronecker factor {index} has entries that are not finite.")
        if (factor - factor.mT).abs().max() > 1e-4 * factor.abs().max():
            raise ModelError(f"Kronecker factor {index} is not symmetric.")
    return matrices
