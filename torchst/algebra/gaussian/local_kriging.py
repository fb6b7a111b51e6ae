"""Prediction from neighbours alone, for the approximate solvers.

The new rows are split into blocks, and each block sees only some observed rows o. With S[o, o] = L L' and
H = L^-1 Cov(o, block), its mean is H' L^-1 x[o] and its covariance is Cov(block) - H' H. For joint draws, a
block is also conditioned on some new rows that were drawn before it.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.system import System, summed
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.kernels.evaluate import Evaluator
from torchst.limits import BUDGET
from torchst.linalg.conditional import pad_with_identity, regress
from torchst.linalg.dense import cholesky, matrix_root, standard_normal

# With more chunks than this, or with very wide blocks, their distances are computed anew in each call.
_MOST_KEPT = 8


class Blocks(NamedTuple):
    """G blocks of new `rows` (G, r), with the `observed` rows (G, o) and `earlier` new rows (G, p) they see.

    Short lists are padded with -1. No block may depend on itself through others.
    """

    rows: np.ndarray
    observed: np.ndarray
    earlier: np.ndarray

    @classmethod
    def stack(cls, blocks: Sequence[tuple[np.ndarray, np.ndarray, np.ndarray]]) -> "Blocks":
        """Pad and stack blocks that are each given as (rows, observed, earlier)."""

        def padded(lists: Sequence[np.ndarray]) -> np.ndarray:
            table = np.full((len(lists), max(1, *map(len, lists))), -1)
            for line, members in zip(table, lists, strict=True):
                line[: len(members)] = members
            return table

        return cls(*map(padded, zip(*blocks, strict=True)))

    @property
    def width(self) -> int:
        """How many rows a block has and sees, r + o + p."""
        return sum(part.shape[1] for part in self)


class _Chunk(NamedTuple):
    """Some blocks: their indices, how many lie at each level, and their covariances."""

    rows: Tensor
    observed: Tensor
    earlier: Tensor
    levels: list[int]
    among_observed: Evaluator
    cross: Evaluator
    among_new: Evaluator


def groups(system: System, rows: Layout) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The indices of the observed and the new rows of each replicate that has new rows.

    Replicates that share an effect make one group.

    Args:
        system: That of the observed rows, which are sorted by replicate.
        rows: The new rows.
    """
    observed, new = (layout.replicate.cpu().numpy() for layout in (system.layout, rows))
    if any(term.shared for term in system.terms):
        observed, new = np.zeros_like(observed), np.zeros_like(new)
    order = np.argsort(new, kind="stable")
    labels, starts = np.unique(new[order], return_index=True)
    for label, members in zip(labels, np.split(order, starts[1:]), strict=True):
        yield np.arange(*np.searchsorted(observed, [label, label + 1])), members


class LocalKriging(Kriging):
    """Means and variances condition each block on its observed rows. Draws also use its earlier new rows.

    So the draws' own moments differ a little from the stated ones; both become exact as blocks see more.

    Args:
        system: That of the N observed rows.
        terms: The terms whose sum is predicted.
        rows: The M new rows.
        plan: Makes the blocks. It is called when they are first needed.
        side: How much the new rows add to the side of a matrix that joint draws factorise.
    """

    def __init__(
        self, system: System, terms: Sequence[Term], rows: Layout, plan: Callable[[], Blocks], side: int
    ) -> None:
        super().__init__(system, terms, rows)
        self._plan = plan
        self.side = side
        self._kept: dict[bool, list[_Chunk]] = {}

    @cached_property
    def memory(self) -> tuple[int, int]:
        """About how many numbers are held for each batch member, and for each draw of it."""
        width = self._blocks.width
        count = min(len(self._blocks.rows), self._chunk_size)
        return 8 * count * width**2, 3 * (len(self.system.layout) + len(self.rows) + count * width)

    def mean(self, factor: Factor, vectors: Tensor) -> Tensor:
        """The mean given each vector: (B or 1, c, N) gives (B, c, M)."""
        batch = len(self.system.noise.variance(factor.values))
        found = vectors.new_empty(batch, vectors.shape[1], len(self.rows) + 1)
        for chunk in self._chunks(with_earlier=False):
            lower, half = self._whiten(chunk, factor)
            found[..., chunk.rows] = _local_mean(lower, half, vectors, chunk.observed).movedim(-1, 1)
        return found[..., :-1]

    def variance(self, factor: Factor) -> Tensor:
        """The variance of each row, (B, M)."""
        found = torch.nn.functional.pad(self.prior_variance(factor.values), (0, 1))
        for chunk in self._chunks(with_earlier=False):
            found[:, chunk.rows] -= self._whiten(chunk, factor)[1].square().sum(-2)
        return found[:, :-1]

    def draw(self, factor: Factor, vectors: Tensor, generator: torch.Generator) -> Tensor:
        """One joint draw for each vector: (B, S, N) gives (B, S, M)."""
        # Padding reads and writes the spare last row.
        found = vectors.new_zeros(len(vectors), len(self.rows) + 1, vectors.shape[1])
        for chunk in self._chunks(with_earlier=True):
            own, gain = self._innovations(chunk, factor, vectors, generator)
            by_level = zip(
                chunk.rows.split(chunk.levels),
                chunk.earlier.split(chunk.levels),
                own.split(chunk.levels, 1),
                gain.split(chunk.levels, 1),
                strict=True,
            )
            for rows, earlier, base, weights in by_level:
                found[:, rows] = base + weights @ found[:, earlier]
        return found[:, :-1].mT

    def _innovations(
        self, chunk: _Chunk, factor: Factor, vectors: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor]:
        """A block's draw is own + gain @ (its earlier rows). Gives own (B, G, r, S) and gain (B, G, r, p)."""
        lower, half = self._whiten(chunk, factor)
        p = chunk.earlier.shape[1]
        prior = chunk.among_new(factor.values)
        real = torch.cat([chunk.earlier, chunk.rows], dim=1) >= 0
        # Padding gets the block's own scale, so that it neither hides nor fakes a singular matrix.
        scale = prior.amax((-1, -2))
        unit = scale.clamp_min(torch.finfo(scale.dtype).tiny)[..., None, None]
        joint = pad_with_identity((prior - half.mT @ half) / unit, real) * unit
        gain = regress(joint[..., p:, :p], joint[..., :p, :p], scale)
        root = matrix_root(joint[..., p:, p:] - gain @ joint[..., :p, p:], scale)
        mean = _local_mean(lower, half, vectors, chunk.observed)
        own = mean[:, :, p:] - gain @ mean[:, :, :p]
        return own + root @ standard_normal(own.shape, own, generator), gain

    def _whiten(self, chunk: _Chunk, factor: Factor) -> tuple[Tensor, Tensor]:
        """The observed rows' Cholesky factor L (B, G, o, o), and L^-1 times their covariance with the new."""
        real = chunk.observed >= 0
        lower = cholesky(pad_with_identity(chunk.among_observed(factor.values), real))
        cross = chunk.cross(factor.values) * real[..., None]
        return lower, torch.linalg.solve_triangular(lower, cross, upper=False)

    @cached_property
    def _blocks(self) -> Blocks:
        return self._plan()

    @cached_property
    def _chunk_size(self) -> int:
        return max(1, BUDGET // (16 * self._blocks.width**2))

    @cached_property
    def _levels(self) -> np.ndarray:
        """Each block's depth in the chain of dependence. Blocks at one depth are drawn together."""
        rows, _, earlier = self._blocks
        level_of_row = np.full(len(self.rows) + 1, -1)
        levels = np.zeros(len(rows), dtype=int)
        pending = np.arange(len(rows))
        level = 0
        while len(pending):
            ready = ((level_of_row[earlier[pending]] >= 0) | (earlier[pending] < 0)).all(1)
            levels[pending[ready]] = level_of_row[rows[pending[ready]]] = level
            pending = pending[~ready]
            level += 1
        return levels

    def _chunks(self, with_earlier: bool) -> Iterator[_Chunk]:
        """The chunks in order of level. Their distances are kept between calls if they fit in memory."""
        count = len(self._blocks.rows)
        levels = self._levels if with_earlier else np.zeros(count, dtype=int)
        pieces = np.array_split(np.argsort(levels, kind="stable"), -(-count // self._chunk_size))
        chunks = (self._chunk(piece, levels[piece], with_earlier) for piece in pieces)
        if len(pieces) > _MOST_KEPT or len(pieces) * self._blocks.width**2 > BUDGET:
            return chunks
        if with_earlier not in self._kept:
            self._kept[with_earlier] = list(chunks)
        return iter(self._kept[with_earlier])

    def _chunk(self, piece: np.ndarray, levels: np.ndarray, with_earlier: bool) -> _Chunk:
        rows, observed, earlier = (
            torch.tensor(part[piece], device=self.rows.device) for part in self._blocks
        )
        near = self.system.take(observed)
        new = self.rows.take(torch.cat([earlier, rows], dim=1) if with_earlier else rows)
        cross = summed([term.matrix(near.layout, new) for term in self.terms])
        among_new = summed([term.matrix(new, new) for term in self.terms])
        per_level = np.unique(levels, return_counts=True)[1].tolist()
        return _Chunk(rows, observed, earlier, per_level, near.matrix(), cross, among_new)


def _local_mean(lower: Tensor, half: Tensor, vectors: Tensor, observed: Tensor) -> Tensor:
    """The new rows' means (B, G, new, c), from vectors (B or 1, c, N)."""
    return half.mT @ torch.linalg.solve_triangular(lower, vectors[..., observed].movedim(1, -1), upper=False)
