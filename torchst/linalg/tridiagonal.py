"""Positive definite block-tridiagonal matrices, by cyclic reduction: log n batched steps for n blocks."""

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchst.linalg.dense import cholesky, cholesky_logdet


class BlockTridiagonal:
    """The factorisation of a matrix with the `diagonal` blocks (B, n, k, k) and those `below` (B, n
    - 1, k, k).

    `logdet` (B,) and `solve` are differentiable.
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        self._count, size = diagonal.shape[1:3]
        if self._count % 2 == 0:  # With an odd count, each block that is kept has two neighbours.
            identity = diagonal.new_ones(size).diag().expand(len(diagonal), 1, -1, -1)
            diagonal, below = torch.cat([diagonal, identity], 1), pad(below, (0, 0, 0, 0, 0, 1))
        self._lower = cholesky(diagonal[:, ::2])
        self.logdet: Tensor = cholesky_logdet(self._lower).sum(1)
        if self._count > 1:
            left = self._left = solve_triangular(self._lower[:, :-1], below[:, ::2].mT, upper=False)
            right = self._right = solve_triangular(self._lower[:, 1:], below[:, 1::2], upper=False)
            self._rest = BlockTridiagonal(
                diagonal[:, 1::2] - left.mT @ left - right.mT @ right, -(left[:, 1:].mT @ right[:, :-1])
            )
            self.logdet = self.logdet + self._rest.logdet

    def solve(self, columns: Tensor) -> Tensor:
        """The inverse times columns (B, n, k, c)."""
        columns = pad(columns, (0, 0, 0, 0, 0, 1 - self._count % 2))
        half = solve_triangular(self._lower, columns[:, ::2], upper=False)
        if self._count == 1:
            return solve_triangular(self._lower.mT, half, upper=True)
        kept = self._rest.solve(
            columns[:, 1::2] - self._left.mT @ half[:, :-1] - self._right.mT @ half[:, 1:]
        )
        half = half - pad(self._left @ kept, (0, 0, 0, 0, 0, 1)) - pad(self._right @ kept, (0, 0, 0, 0, 1, 0))
        both = [solve_triangular(self._lower.mT, half, upper=True), pad(kept, (0, 0, 0, 0, 0, 1))]
        return torch.stack(both, 2).flatten(1, 2)[:, : self._count]
