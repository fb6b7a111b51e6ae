"""Some low-rank terms together, as U' u for r standard normal weights u.

U = A' Z, where the basis Z (r, N) depends on the rows alone, and the block-diagonal A on the values alone.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.terms.low_rank import LowRankTerm
from torchst.data.design.layout import Layout
from torchst.linalg.dense import cholesky
from torchst.parameters.parameter import Values


class LowRankBasis:
    """Making it allocates nothing of the size of Z.

    Args:
        terms: The low-rank terms.
        rows: The N fitted rows, which decide the groups that have weights.

    Attributes:
        rank: r.
    """

    def __init__(self, terms: Sequence[LowRankTerm], rows: Layout) -> None:
        self.terms = terms
        self._rows = rows
        self._ranks = [term.rank(rows) for term in terms]
        self.rank = sum(self._ranks)
        self.group_counts = [term.group_count(rows) for term in terms]

    @cached_property
    @torch.inference_mode(False)
    def fitted(self) -> Tensor:
        """Z at the fitted rows, (r, N)."""
        return self.at(self._rows, {term.name for term in self.terms})

    def at(self, rows: Layout, wanted: set[str]) -> Tensor:
        """Z (r, M) at other rows, with zeros for the terms that are not `wanted`."""
        parts = [
            term.basis(rows, count) if term.name in wanted else rows.times.new_zeros(rank, len(rows))
            for term, count, rank in zip(self.terms, self.group_counts, self._ranks, strict=True)
        ]
        return torch.cat(parts)

    def scale(self, values: Values, vectors: Tensor, transposed: bool = True) -> Tensor:
        """A' X, which takes Z to U; or else A X. Vectors (B or 1, r, c) give (B, r, c)."""
        parts = []
        for term, part in zip(self.terms, vectors.split(self._ranks, dim=1), strict=True):
            root = term.root(values).mT if transposed else term.root(values)
            if term.mixing.scale_name == "variance":
                parts.append(root[:, :1, :1] * part)
            else:
                parts.append((root[:, None] @ part.unflatten(1, (-1, term.mixing.size))).flatten(1, 2))
        return torch.cat(parts, dim=1)

    def posterior_root(self, values: Values, gram: Tensor) -> Tensor:
        """The Cholesky factor (B, r, r) of the weights' precision I + A' G A, for G = Z S^-1 Z'."""
        identity = torch.eye(self.rank, dtype=gram.dtype, device=gram.device)
        return cholesky(identity + self.scale(values, self.scale(values, gram).mT))

    def whitened(self, values: Values, lower: Tensor, vectors: Tensor) -> Tensor:
        """L^-1 A' X, for the `posterior_root` L and vectors X (B or 1, r, c)."""
        return torch.linalg.solve_triangular(lower, self.scale(values, vectors), upper=False)
