"""Normal coefficients added to a covariance: S = S_0 + F K F'.

With the information G = F' S_0^-1 F and the pull h = F' S_0^-1 z, Woodbury's identity gives

    log det S = log det S_0 + log det(I + G K),    z' S^-1 z = z' S_0^-1 z - h' K (I + G K)^-1 h.

Neither K nor G is inverted or factorised, so both may be singular.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchst.linalg.dense import Gram
from torchst.linalg.derivatives import first_order_only
from torchst.linalg.pivoted import lu_factor

# From rows x (..., j, s) to x K. It lets a caller use K's structure.
TimesPrior = Callable[[Tensor], Tensor]


def coefficient_gram(information: Tensor, pulls: Tensor, times_prior: TimesPrior) -> Gram:
    """log det(I + G K), shape (...), and the sum over R of h' K (I + G K)^-1 h, shape (..., c, c).

    Args:
        information: G, shape (..., s, s).
        pulls: h for R copies of c vectors, shape (..., R, c, s).
        times_prior: The product with K.
    """
    flat = pulls.flatten(-3, -2)
    logdet, solved = _LogdetAndSolve.apply(_shrinkage(information, times_prior), flat.mT)
    inner = (times_prior(flat).view(pulls.shape) @ solved.mT.reshape(pulls.shape).mT).sum(-3)
    return Gram(logdet, (inner + inner.mT) / 2)


def coefficient_means(information: Tensor, times_prior: TimesPrior) -> Callable[[Tensor], Tensor]:
    """From pulls h (..., c, s) to the coefficients' posterior means K (I + G K)^-1 h, of the same shape.

    Args:
        information, times_prior: As for `coefficient_gram`.
    """
    factors, pivots = lu_factor(_shrinkage(information, times_prior))
    return lambda pulls: times_prior(torch.linalg.lu_solve(factors, pivots, pulls.mT).mT)


def _shrinkage(information: Tensor, times_prior: TimesPrior) -> Tensor:
    """I + G K."""
    identity = torch.eye(information.shape[-1], dtype=information.dtype, device=information.device)
    return times_prior(information) + identity


@first_order_only
class _LogdetAndSolve(torch.autograd.Function):
    """log |det M| and M^-1 X from one factorisation. Autograd's own rule for that is far slower."""

    @staticmethod
    def forward(ctx: Any, matrix: Tensor, columns: Tensor) -> tuple[Tensor, Tensor]:
        factors, pivots = lu_factor(matrix)
        solved = torch.linalg.lu_solve(factors, pivots, columns)
        ctx.save_for_backward(factors, pivots, solved)
        return factors.diagonal(dim1=-2, dim2=-1).abs().log().sum(-1), solved

    @staticmethod
    def backward(ctx: Any, d_logdet: Tensor, d_solved: Tensor) -> tuple[Tensor, Tensor]:
        factors, pivots, solved = ctx.saved_tensors
        scaled_identity = torch.diag_embed(d_logdet[..., None].expand(factors.shape[:-1]))
        d_columns = torch.linalg.lu_solve(factors, pivots, d_solved, adjoint=True)
        d_matrix = torch.linalg.lu_solve(factors, pivots, scaled_identity, adjoint=True)
        return d_matrix.sub_(d_columns @ solved.mT), d_columns
