"""An order of elimination for a sparse symmetric pattern, by nested dissection.

The nodes are halved again and again by small separators. The parts at one depth are independent given the
separators above them, so each depth is one batch of dense matrices, its fronts.
"""

import math
from functools import cached_property
from itertools import combinations
from typing import NamedTuple

import numpy as np
import torch
from scipy import sparse
from scipy.sparse.csgraph import connected_components, dijkstra
from torch import Tensor

_LEAF_SIZE = 32
_PIVOTS = 4
_SMOOTHINGS = 30


class Level(NamedTuple):
    """The nodes (G, k) that G parts eliminate and the later ones (G, b) that they touch, padded with n.

    The matrix's `entries` go to `slots` of the flattened fronts (G, k + b, k + b), and what the level before
    leaves goes to `inherited`. Entries count the diagonal, then the edges, then a 1 for the padding.
    """

    own: Tensor
    border: Tensor
    entries: Tensor
    slots: Tensor
    inherited: Tensor


class Dissection:
    """For n nodes and `edges` (2, E), each once. A factor costs `flops` and holds `memory` numbers."""

    def __init__(self, size: int, edges: np.ndarray, device: torch.device) -> None:
        self.size, self._edges, self._device = size, edges, device
        self._ends = start, end = np.concatenate([edges, edges[::-1]], 1).astype(np.int64)
        deepest = max(0, math.ceil(math.log2(size / _LEAF_SIZE)))
        self._depth, self._parts = np.full(size, deepest), [np.zeros(size, dtype=np.int64)]
        for depth in range(deepest):
            second, separator = _halve(self._parts[-1], self._depth == deepest, start, end)
            self._depth[separator] = depth
            self._parts.append(2 * self._parts[-1] + second)
        self._fronts = []
        for depth, part in enumerate(self._parts):
            own = np.flatnonzero(self._depth == depth)
            leaving = (self._depth[start] >= depth) & (self._depth[end] < depth)
            keys = part[own] * size + own, part[start[leaving]] * size + end[leaving]
            self._fronts.append([_table(np.unique(key), 2**depth, size) for key in keys])
        shapes = [(*own.shape, border.shape[1]) for own, border in self._fronts]
        self.flops = sum(g * k * (k * k / 3 + k * b + 2 * b * b) for g, k, b in shapes)
        self.memory = sum(g * (k + b) ** 2 for g, k, b in shapes)

    @cached_property
    @torch.inference_mode(False)
    def levels(self) -> list[Level]:
        """From the leaves to the root."""
        nodes, count = np.arange(self.size), self._edges.shape[1]
        rows, columns = (np.concatenate([nodes, end]) for end in self._ends)
        entries = np.concatenate([nodes, np.tile(self.size + np.arange(count), 2)])
        first = np.where(self._depth[rows] >= self._depth[columns], rows, columns)
        found, below = [], np.zeros((0, 1), dtype=np.int64)
        for depth, (own, border) in reversed(list(enumerate(self._fronts))):
            front, here = np.concatenate([own, border], 1), self._depth[first] == depth
            side, part, parent = front.shape[1], self._parts[depth][first[here]], np.arange(len(below)) // 2
            row, column = (self._place(front, part, end[here]) for end in (rows, columns))
            padded, at = np.nonzero(own == self.size)
            carried = self._place(front, parent[:, None], below)
            arrays = (
                own,
                border,
                np.concatenate([entries[here], np.full(len(at), self.size + count)]),
                np.concatenate([(part * side + row) * side + column, (padded * side + at) * side + at]),
                ((parent[:, None] * side + carried)[:, :, None] * side + carried[:, None]).ravel(),
            )
            found.append(Level(*(torch.tensor(array, device=self._device) for array in arrays)))
            below = border
        return found

    def _place(self, front: np.ndarray, part: np.ndarray, node: np.ndarray) -> np.ndarray:
        """Each node's place in its part's front. Padding adds zeros, so it may land anywhere."""
        keys = (np.arange(len(front))[:, None] * (self.size + 1) + front).ravel()
        order = keys.argsort()
        index = np.searchsorted(keys, part * (self.size + 1) + node, sorter=order)
        return order[index.clip(max=len(keys) - 1)] % front.shape[1]


def _halve(
    part: np.ndarray, active: np.ndarray, start: np.ndarray, end: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which nodes are in the second half of their part, and the nodes that separate the halves."""
    inside = active[start] & active[end]
    start, end, size = start[inside], end[inside], len(part)
    links = sparse.csr_matrix((np.ones(len(start)), (start, end)), shape=(size, size))
    piece, count = connected_components(links, directed=False)[1], part.max() + 1
    best, second, separator = np.full(count, np.inf), np.zeros(size, dtype=bool), np.zeros(size, dtype=bool)
    for direction in _directions(links, piece).T:
        order = np.lexsort([direction, piece, part])
        order, half = order[active[order]], np.zeros(size, dtype=bool)
        half[order] = 2 * _ranks(part[order]) >= np.bincount(part[order])[part[order]]
        facing = np.bincount(start[half[start] != half[end]], minlength=size) > 0
        sides = np.bincount((2 * part + half)[facing], minlength=2 * count).reshape(-1, 2)
        better, best = (sides.min(1) < best)[part], np.minimum(best, sides.min(1))
        second[better], separator[better] = half[better], (facing & (half == sides.argmin(1)[part]))[better]
    return second, separator


def _directions(links: sparse.csr_matrix, piece: np.ndarray) -> np.ndarray:
    """Coordinates (n, k) that cross each connected piece: differences of the distances to far-flung nodes."""
    distances, nearest = [], np.zeros(len(piece))
    for _ in range(_PIVOTS + 1):
        order = np.lexsort([-nearest, piece])
        sources = order[np.unique(piece[order], return_index=True)[1]]
        distances.append(dijkstra(links, indices=sources, unweighted=True, min_only=True))
        nearest = np.min(distances[1:] or distances, axis=0)
    directions = np.column_stack([a - b for a, b in combinations(distances[1:], 2)])
    # Averaging over neighbours straightens the cuts.
    for _ in range(_SMOOTHINGS):
        directions = (directions + links @ directions) / (1 + np.diff(links.indptr))[:, None]
    return directions


def _table(keys: np.ndarray, count: int, size: int) -> np.ndarray:
    """Sorted keys part * size + node as a row of nodes for each part, padded with `size`."""
    ranks = _ranks(keys // size)
    table = np.full((count, ranks.max(initial=0) + 1), size)
    table[keys // size, ranks] = keys % size
    return table


def _ranks(ordered: np.ndarray) -> np.ndarray:
    return np.arange(len(ordered)) - np.searchsorted(ordered, ordered)
