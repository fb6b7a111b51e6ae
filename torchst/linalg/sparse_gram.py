"""Log determinants and quadratic forms of sparse matrices, with gradients, from the supernodal factor.

The factor has no gradient, and needs none. With x = A^-1 z held fixed, z' A^-1 z has the slope of
x' (2 z - A x); and with the selected inverse held fixed, log det A has that of tr(A^-1 A).
"""

import math
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchst.errors import NumericalError
from torchst.linalg.supernodal import SparsePattern


def sparse_gram(
    pattern: SparsePattern, edges: Tensor, diagonal: Tensor, off: Tensor, vectors: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """log det A (B, k), and two sets of vectors x and y, such that z_i' A^-1 z_j = (x_i' y_j + x_j' y_i) / 2.

    Only first derivatives are right, and only of those products. A matrix that is not positive definite
    gives NaN.

    Args:
        pattern, edges: The matrices' edges (2, E), analysed and as they are.
        diagonal: The diagonals (B, k, n) of k matrices for each batch member.
        off: Their common entries at the edges, (B, E).
        vectors: z, shape (B or 1, c, k, n).

    Example:
        >>> edges, ones = torch.tensor([[0], [1]]), torch.ones(1, 1, 2, dtype=torch.float64)
        >>> logdet, x, y = sparse_gram(SparsePattern(2, edges), edges, 2 * ones, -ones[0, :, :1], ones[None])
        >>> round(logdet.exp().item(), 6), round((x * y).sum().item(), 6)
        (3.0, 2.0)
    """
    vectors = vectors.expand(len(diagonal), -1, -1, -1)
    follows_matrix = torch.is_grad_enabled() and (diagonal.requires_grad or off.requires_grad)
    held = (part.detach() for part in (diagonal, off, vectors))
    logdet, solved, inverse_diagonal, inverse_off = _Factorised.apply(pattern, follows_matrix, *held)
    # These terms are all zero, and are there for their slopes.
    pulls = 2 * vectors - vectors.detach()
    if follows_matrix:
        d_diagonal, d_off = diagonal - diagonal.detach(), off - off.detach()
        logdet = logdet + (inverse_diagonal * d_diagonal).sum(2) + 2 * (inverse_off * d_off[:, None]).sum(2)
        # The products are made symmetric, so one triangle counts for both.
        linked = 2 * d_off[:, None, None] * solved.index_select(3, edges[1])
        pulls = (pulls - d_diagonal[:, None] * solved).index_add(3, edges[0], linked, alpha=-1)
    return logdet, solved, pulls


class _Factorised(torch.autograd.Function):
    """It has no gradient, but as a `Function` it gets tensors that NumPy can read, under `torch.func`."""

    @staticmethod
    def forward(
        pattern: SparsePattern, inverts: bool, diagonal: Tensor, off: Tensor, vectors: Tensor
    ) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        batch, count, _ = diagonal.shape
        logdet = diagonal.new_full((batch, count), math.nan)
        solved = vectors.new_full(vectors.shape, math.nan)
        inverse_diagonal = diagonal.new_zeros(diagonal.shape)
        inverse_off = off.new_zeros(batch, count, off.shape[1] if inverts else 0)
        for member, line in product(range(batch), range(count)):
            try:
                factor = pattern.factor(diagonal[member, line], off[member])
            except NumericalError:
                continue
            logdet[member, line] = factor.logdet
            solved[member, :, line] = factor.solve(vectors[member, :, line])
            if inverts:
                inverse_diagonal[member, line], inverse_off[member, line] = factor.selected_inverse()
        return logdet, solved, inverse_diagonal, inverse_off

    @staticmethod
    def setup_context(ctx: Any, inputs: Any, output: Any) -> None:
        ctx.mark_non_differentiable(*output)
