"""Many positive definite tridiagonal matrices of one size, factorised side by side as L diag(d) L'.

Each recursion takes T steps, and each step is one operation on all n matrices. That suits many short chains;
`torchst.linalg.tridiagonal` suits one long one.
"""

import torch
from torch import Tensor


class Chains:
    """The factorisation. `logdet`, that of all the matrices together, is differentiable.

    Args:
        diagonal: Shape (n, T).
        below: The entries just below it, (n, T - 1).
    """

    def __init__(self, diagonal: Tensor, below: Tensor) -> None:
        first, *later = diagonal.mT.contiguous()
        pivots = [first]
        for own, link in zip(later, below.mT.square().contiguous(), strict=True):
            pivots.append(torch.addcdiv(own, link, pivots[-1], value=-1))
        # Time comes first, so that each step reads one stretch of memory.
        self._pivots = torch.stack(pivots)
        self._lower = (below.mT / self._pivots[:-1]).contiguous()
        self.logdet = self._pivots.log().sum()

    def solve(self, grids: Tensor) -> Tensor:
        """Each inverse times its own line of grids (c, n, T), with no gradient."""
        x = grids.permute(2, 0, 1).clone(memory_format=torch.contiguous_format)
        links = list(zip(x[:-1], x[1:], self._lower, strict=True))
        for earlier, later, lower in links:
            later.addcmul_(lower, earlier, value=-1)
        x /= self._pivots[:, None]
        for earlier, later, lower in reversed(links):
            earlier.addcmul_(lower, later, value=-1)
        return x.permute(1, 2, 0).contiguous()

    def colour(self, white: Tensor) -> Tensor:
        """L diag(d)^1/2 z, for grids z (c, n, T). From white noise, it has the matrices as its covariance."""
        scaled = white * self._pivots.mT.sqrt()
        return scaled + torch.nn.functional.pad(self._lower.mT * scaled[..., :-1], (1, 0))

    def inverse_diagonal(self) -> Tensor:
        """The diagonals (n, T) of the inverses, with no gradient."""
        diagonal = self._pivots.reciprocal()
        for time in reversed(range(len(self._lower))):
            diagonal[time].addcmul_(self._lower[time].square(), diagonal[time + 1])
        return diagonal.mT
