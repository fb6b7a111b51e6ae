"""Batched, differentiable Cholesky factors of sparse matrices that share one pattern.

The nodes are eliminated in the order of a `Dissection`, a level at a time. Each part has a dense front
[[P, C], [C', D]] over its own nodes and the later ones that they touch. With P = L L' and H = L^-1 C, it
keeps L and H, and hands the Schur complement D - H' H on to its parent's front.

On a planar map of n regions, a factor takes about n^1.5 flops and n log n numbers. The supernodal factor is
quicker, and the solvers use that. This one is for kernels and distributions, whose draws and variances need
derivatives of the factor itself.
"""

import torch
from torch import Tensor
from torch.linalg import solve_triangular
from torch.nn.functional import pad

from torchst.linalg.dense import cholesky, cholesky_logdet
from torchst.linalg.dissection import Level


class SparseCholesky:
    """A = L L', where L is triangular in the order of elimination. Vectors are (B or 1, c, n).

    Args:
        levels: Those of a `Dissection` of the pattern, which has n nodes and E edges.
        diagonal: A's diagonal, (B, n).
        off: Its entries at the edges, (B or 1, E).

    Attributes:
        logdet: log det A, (B,).

    Example:
        >>> import numpy as np
        >>> from torchst.linalg.dissection import Dissection
        >>> path = Dissection(3, np.array([[0, 1], [1, 2]]), torch.device("cpu"))
        >>> factor = SparseCholesky(path.levels, torch.full((1, 3), 2.0), torch.full((1, 2), -1.0))
        >>> round(float(factor.logdet.exp()), 3)
        4.0
    """

    def __init__(self, levels: list[Level], diagonal: Tensor, off: Tensor) -> None:
        self._levels = levels
        self._batch = batch = len(diagonal)
        entries = pad(torch.cat([diagonal, off.expand(batch, -1)], 1), (0, 1), value=1.0)
        self._blocks = []
        handed_on = diagonal[:, :0]
        for level in levels:
            parts, n_own = level.own.shape
            sizes = [n_own, level.border.shape[1]]
            side = sum(sizes)
            front = entries.new_zeros(batch, parts * side**2)
            front = front.scatter_add_(1, level.inherited.expand_as(handed_on), handed_on)
            front = front.index_add_(1, level.slots, entries.index_select(1, level.entries))
            top, bottom = front.view(-1, side, side).split(sizes, 1)
            own, across = top.split(sizes, 2)
            _, later = bottom.split(sizes, 2)
            lower = cholesky(own)
            across = solve_triangular(lower, across, upper=False)
            handed_on = torch.baddbmm(later, across.mT, across, alpha=-1).view(batch, -1)
            self._blocks.append((lower.unflatten(0, (-1, parts)), across.unflatten(0, (-1, parts))))
        self.logdet = torch.stack([cholesky_logdet(lower).sum(1) for lower, _ in self._blocks]).sum(0)

    def whiten(self, vectors: Tensor) -> Tensor:
        """L^-1 x."""
        columns = self._columns(vectors)
        for level, (lower, across) in zip(self._levels, self._blocks, strict=True):
            own = solve_triangular(lower, columns[:, level.own], upper=False)
            columns = columns.index_copy(1, level.own.flatten(), own.flatten(1, 2))
            columns = columns.index_add(1, level.border.flatten(), (across.mT @ own).flatten(1, 2), alpha=-1)
        return columns[:, :-1].mT

    def colour(self, vectors: Tensor) -> Tensor:
        """L'^-1 x, whose covariance is A^-1 if x is white noise."""
        columns = self._columns(vectors)
        for level, (lower, across) in zip(self._levels[::-1], self._blocks[::-1], strict=True):
            own = columns[:, level.own] - across @ columns[:, level.border]
            own = solve_triangular(lower.mT, own, upper=True)
            columns = columns.index_copy(1, level.own.flatten(), own.flatten(1, 2))
        return columns[:, :-1].mT

    def solve(self, vectors: Tensor) -> Tensor:
        """A^-1 x."""
        return self.colour(self.whiten(vectors))

    def _columns(self, vectors: Tensor) -> Tensor:
        """(B, n + 1, c). The last row is the padding's, and stays zero."""
        # Not `pad`, which torch 2.6 refuses when there are no vectors.
        spare = vectors.new_zeros(*vectors.shape[:-1], 1)
        return torch.cat([vectors.mT, spare.mT], dim=-2).expand(self._batch, -1, -1)
