"""A sparse basis for the vectors in which some groups of entries sum to zero. It works on the CPU only.

Each group is spanned by a tree. A flow along an edge adds to one end what it takes from the other, so flows v
give x = D v with zero sums, and each such x comes from one v. A sparse precision H of x, which may be
singular along the sums, becomes the sparse and proper precision D' H D of v.
"""

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import minimum_spanning_tree
from torch import Tensor


class Flows:
    """The basis D (n, k). Its first columns are the entries in no group, and the rest are the trees' edges.

    Args:
        group: Each entry's group (n,) from 0, or -1 for none. The edges must connect each group.
        edges: The pairs of entries (2, E) at which H may be nonzero, each pair once.

    Attributes:
        size: The number k of coordinates.
        heads: The entry that each of them adds to, (k,).
        edges: The pairs (2, F) at which D' H D may be nonzero.

    Example:
        >>> flows = Flows(torch.tensor([0, 0, 0, -1]), torch.tensor([[0, 1, 2], [1, 2, 3]]))
        >>> flows.times(torch.tensor([[5.0, 1.0, 3.0]]))
        tensor([[ 1.,  2., -3.,  5.]])
    """

    def __init__(self, group: Tensor, edges: Tensor) -> None:
        self._count = len(group)
        self._given_edges = first, second = edges.numpy()
        labels = group.numpy()
        is_inside = (labels[first] == labels[second]) & (labels[first] >= 0)
        heads, tails = minimum_spanning_tree(self._upper(is_inside.astype(float))).nonzero()
        free = np.flatnonzero(labels < 0)
        self.heads = torch.from_numpy(np.concatenate([free, heads]))
        self.size = len(self.heads)
        self._tails = torch.from_numpy(tails.astype(np.int64))
        self._is_identity = len(free) == self._count
        identity = sparse.eye_array(self._count, format="csc")
        self._basis = sparse.hstack([identity[:, free], identity[:, heads] - identity[:, tails]]).tocsr()
        pattern = abs(self._basis).T @ self._matrix(np.ones(self._count), np.ones(len(first)))
        pairs = sparse.triu(pattern @ abs(self._basis), 1).nonzero()
        self.edges = edges if self._is_identity else torch.from_numpy(np.stack(pairs).astype(np.int64))

    def times(self, flows: Tensor) -> Tensor:
        """D v: (B, k) gives (B, n)."""
        if self._is_identity:
            return flows
        added = flows.new_zeros(len(flows), self._count).index_add(1, self.heads, flows)
        return added.index_add(1, self._tails, flows[:, self.size - len(self._tails) :], alpha=-1)

    def transposed_times(self, vectors: Tensor) -> Tensor:
        """D' x, with no gradient: (B, n) gives (B, k)."""
        return torch.from_numpy(vectors.numpy() @ self._basis)

    def precision(self, diagonal: Tensor, off: Tensor) -> tuple[Tensor, Tensor]:
        """D' H D on its diagonal (k,) and at its `edges` (F,), from H on its own (n,) and (E,)."""
        if self._is_identity:
            return diagonal, off
        matrix = (self._basis.T @ self._matrix(diagonal.numpy(), off.numpy()) @ self._basis).tocsr()
        return torch.from_numpy(matrix.diagonal()), torch.from_numpy(matrix[tuple(self.edges.numpy())])

    def _upper(self, off: np.ndarray) -> sparse.csr_array:
        matrix = sparse.csr_array((off, self._given_edges.astype(np.int32)), shape=(self._count,) * 2)
        matrix.eliminate_zeros()
        return matrix

    def _matrix(self, diagonal: np.ndarray, off: np.ndarray) -> sparse.csr_array:
        upper = self._upper(off)
        return upper + upper.T + sparse.diags_array(diagonal)
