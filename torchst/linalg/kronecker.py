"""Kronecker products K = K_1 ⊗ ... ⊗ K_k that are never formed.

The order is that of `torch.kron`: the last factor's index runs fastest. Vectors lie along the last
axis, and all leading axes broadcast, those of the factors included.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable

from torchst.errors import ModelError, NumericalError
from torchst.linalg.dense import matrix_root, standard_normal


def kron_matmul(factors: Sequence[Tensor], vectors: Tensor) -> Tensor:
    """K x. Factors (..., m_i, n_i) and vectors (..., prod n_i) give (..., prod m_i)."""
    _check_shapes(factors, vectors, square=False)
    sizes = [factor.shape[-1] for factor in factors]
    # Factors that shrink the vector most for their cost go first.
    for axis in sorted(range(len(factors)), key=lambda i: 1 / sizes[i] - 1 / factors[i].shape[-2]):
        vectors = _multiply_axis(factors[axis], vectors, sizes, axis)
        sizes[axis] = factors[axis].shape[-2]
    return vectors


def kron_solve(factors: Sequence[Tensor], vectors: Tensor, shift: Tensor | float = 0.0) -> Tensor:
    """(K + shift I)^-1 x, for symmetric factors and a positive definite sum.

    Factors (..., n_i, n_i), vectors (..., N) and shift (...) give (..., N), with N = prod n_i.
    The gradient is analytic, so it holds at repeated eigenvalues.
    """
    _check_shapes(factors, vectors)
    _check_symmetric(factors)
    return _Solve.apply(vectors, _like(shift, vectors), *factors)


def kron_logdet(factors: Sequence[Tensor], shift: Tensor | float = 0.0) -> Tensor:
    """log det(K + shift I), for symmetric factors (..., n_i, n_i) and shift (...). Returns (...)."""
    _check_shapes(factors)
    _check_symmetric(factors)
    eigenvalues = [torch.linalg.eigvalsh(factor) for factor in factors]
    return _spectrum(eigenvalues, _like(shift, factors[0])).log().sum(-1)


def kron_sample(
    factors: Sequence[Tensor],
    sample_shape: Sequence[int] = (),
    shift: Tensor | float = 0.0,
    generator: torch.Generator | None = None,
) -> Tensor:
    """Reparametrised draws from N(0, K + shift I), for positive semi-definite factors.

    Factors (..., n_i, n_i) and shift (...) give (*sample_shape, ..., prod n_i).
    """
    _check_shapes(factors)
    _check_symmetric(factors)
    variance = _like(shift, factors[0])
    if (variance < 0).any():
        raise ModelError("The shift of a draw is a variance and cannot be negative.")
    batch = torch.broadcast_shapes(variance.shape, *(factor.shape[:-2] for factor in factors))
    shape = (*sample_shape, *batch, math.prod(factor.shape[-1] for factor in factors))
    draws = kron_matmul([matrix_root(f) for f in factors], standard_normal(shape, variance, generator))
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
                    rest = _multiply_axis(factor, rest, sizes, other)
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


def _multiply_axis(factor: Tensor, vectors: Tensor, sizes: Sequence[int], axis: int) -> Tensor:
    folded = _fold(vectors, sizes, axis)
    if folded.shape[-1] == 1:
        return (folded[..., 0] @ factor.mT).flatten(-2)
    if factor.dim() == 2:
        return (factor @ folded).flatten(-3)
    # matmul would copy a batched factor once for each slice of the vector.
    return torch.einsum("...ij,...ajb->...aib", factor, folded).flatten(-3)


def _like(value: Tensor | float, other: Tensor) -> Tensor:
    return torch.as_tensor(value, dtype=other.dtype, device=other.device)


def _check_shapes(factors: Sequence[Tensor], vectors: Tensor | None = None, square: bool = True) -> None:
    shapes = [tuple(factor.shape) for factor in factors]
    if not shapes or any(len(shape) < 2 or (square and shape[-1] != shape[-2]) for shape in shapes):
        kind = "square matrices" if square else "matrices"
        raise ModelError(f"Kronecker factors must be one or more {kind}, not shapes {shapes}.")
    size = math.prod(shape[-1] for shape in shapes)
    if vectors is not None and vectors.shape[-1:] != (size,):
        raise ModelError(
            f"Factors of shapes {shapes} need vectors of shape (..., {size}), not {tuple(vectors.shape)}."
        )


def _check_symmetric(factors: Sequence[Tensor]) -> None:
    for index, factor in enumerate(factor.detach() for factor in factors):
        if not factor.isfinite().all():
            raise NumericalError(f"Kronecker factor {index} has entries that are not finite.")
        if (factor - factor.mT).abs().max() > 1e-4 * factor.abs().max():
            raise ModelError(f"Kronecker factor {index} is not symmetric.")
