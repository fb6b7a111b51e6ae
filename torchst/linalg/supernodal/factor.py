"""The numeric factor of one matrix.

With the nodes in order of elimination, A = R'R for an upper triangular R. The steps run from the leaves of
the tree to its root. Each factorises its own rows and at once subtracts their share from its ancestors' rows:
the right-looking supernodal method. Solving with R' runs the same way, and solving with R runs back.

Source: Davis, Rajamanickam and Sid-Lakhdar (2016), "A survey of direct methods for sparse linear systems".
"""

import math
from collections.abc import Callable
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchst.errors import ModelError, NumericalError
from torchst.linalg.supernodal.blocks import Batch, Single
from torchst.linalg.supernodal.inverse import invert
from torchst.linalg.supernodal.layout import Layout
from torchst.linalg.supernodal.threads import one_thread

# Vectors are solved for this many at a time, which bounds the work space.
_VECTORS_AT_ONCE = 64
# They are transposed in tiles that stay in the cache.
_TILE_NUMBERS = 32_000


class SparseFactor:
    """A = R'R, where R is triangular up to the order of the nodes. `SparsePattern.factor` makes one.

    The work is done in float64 on the CPU, and carries no gradient. Results are float64, on the
    device of the vectors that were given, or else of the matrix's diagonal.

    Attributes:
        logdet: log det A, shape ().
        numbers: R's entries, in the places of its `Layout`.
    """

    def __init__(self, layout: Layout, diagonal: Tensor, off: Tensor) -> None:
        for name, values, places in (("diagonal", diagonal, layout.diagonal), ("off", off, layout.off)):
            if values.shape != places.shape:
                raise ModelError(f"{name} must have shape {places.shape}, not {tuple(values.shape)}.")
        self._layout = layout
        self._device = diagonal.device
        self.numbers = numbers = np.zeros(layout.length)
        numbers[layout.padding] = 1.0
        numbers[layout.diagonal] = diagonal.detach().cpu().numpy()
        numbers[layout.off] = off.detach().cpu().numpy()
        self._blocks = [(Single if len(step.border) == 1 else Batch)(step, numbers) for step in layout.steps]
        with one_thread(), np.errstate(all="ignore"):
            succeeded = all(block.eliminate(numbers) for block in self._blocks)
            logdet = 2 * np.log(numbers.take(layout.diagonal)).sum()
        # Every entry reaches some pivot, so one that is not finite shows here.
        if not (succeeded and math.isfinite(logdet)):
            finite = diagonal.isfinite().all() and off.isfinite().all()
            fault = "is not positive definite" if finite else "has entries that are not finite"
            raise NumericalError(f"The sparse precision matrix {fault} at these parameters.")
        self.logdet = torch.tensor(logdet, dtype=torch.float64, device=self._device)

    @cached_property
    def pivots(self) -> Tensor:
        """R's diagonal, shape (n,)."""
        return torch.from_numpy(self.numbers.take(self._layout.diagonal)).to(self._device)

    @property
    def order(self) -> np.ndarray:
        """The nodes (n,) in order of elimination, in which R is upper triangular."""
        return np.argsort(self._layout.slot)

    def nonzeros(self) -> np.ndarray:
        """R's nonzero entries, as (3, E): the row and column in that `order`, and the place in `numbers`."""
        layout = self._layout
        found = []
        for step in layout.steps:
            own = np.arange(step.slots.start, step.slots.stop).reshape(step.own_shape[:2])
            for columns, span in ((own, step.own), (step.border, step.across)):
                ends = np.broadcast_arrays(own[:, :, None], columns[:, None, :])
                found.append([ends[0].ravel(), ends[1].ravel(), np.arange(span.start, span.stop)])
        rows, columns, places = np.concatenate(found, axis=1)
        rank = np.full(layout.slot_count, -1)  # The padding has none.
        rank[np.sort(layout.slot)] = np.arange(len(layout.slot))
        rows, columns = rank[rows], rank[columns]
        is_kept = (rows >= 0) & (rows <= columns) & (self.numbers[places] != 0)
        return np.stack([rows, columns, places])[:, is_kept]

    def solve(self, vectors: Tensor) -> Tensor:
        """A^-1 x, which is `colour(whiten(x))`.

        Args:
            vectors: x, shape (n,) or (..., n). The result has the same shape.
        """
        return self._apply(vectors, self._forward, self._backward)

    def whiten(self, vectors: Tensor) -> Tensor:
        """R'^-1 x, the transpose of `colour`. Its squared length is x' A^-1 x.

        Args:
            vectors: x, shape (n,) or (..., n). The result has the same shape.
        """
        return self._apply(vectors, self._forward)

    def colour(self, vectors: Tensor) -> Tensor:
        """R^-1 z, whose covariance is A^-1 if z is white noise.

        Args:
            vectors: z, shape (n,) or (..., n). The result has the same shape.
        """
        return self._apply(vectors, self._backward)

    def uncolour(self, vectors: Tensor) -> Tensor:
        """R x, the inverse of `colour`. Its squared length is x' A x.

        Args:
            vectors: x, shape (n,) or (..., n). The result has the same shape.
        """
        return self._apply(vectors, self._multiply)

    def selected_inverse(self) -> tuple[Tensor, Tensor]:
        """The entries of A^-1 on the diagonal, shape (n,), and at the pattern's edges, shape (E,).

        The gradient of `logdet` is the first for `diagonal`, and twice the second for `off`.
        """
        with one_thread():
            inverse = invert(self._blocks, self._layout.length)
        diagonal = torch.from_numpy(inverse.take(self._layout.diagonal))
        off = torch.from_numpy(inverse.take(self._layout.off))
        return diagonal.to(self._device), off.to(self._device)

    def _forward(self, columns: np.ndarray) -> None:
        for block in self._blocks:
            block.forward(columns)

    def _backward(self, columns: np.ndarray) -> None:
        for block in reversed(self._blocks):
            block.backward(columns)

    def _multiply(self, columns: np.ndarray) -> None:
        for block in self._blocks:
            block.multiply(columns)

    def _apply(self, vectors: Tensor, *sweeps: Callable[[np.ndarray], None]) -> Tensor:
        """Move vectors to their slots, run the sweeps over them, and move them back."""
        slot = self._layout.slot
        if vectors.shape[-1:] != slot.shape:
            raise ModelError(f"The vectors must have shape (..., {len(slot)}), not {tuple(vectors.shape)}.")
        rows = vectors.detach().cpu().numpy().reshape(-1, len(slot))
        result = np.empty(rows.shape)
        tile = _TILE_NUMBERS // min(max(len(rows), 1), _VECTORS_AT_ONCE)
        tiles = [slice(start, start + tile) for start in range(0, len(slot), tile)]
        for start in range(0, len(rows), _VECTORS_AT_ONCE):
            some = slice(start, start + _VECTORS_AT_ONCE)
            columns = np.zeros((self._layout.slot_count, len(rows[some])))
            for nodes in tiles:
                columns[slot[nodes]] = rows[some, nodes].T
            with one_thread(), np.errstate(all="ignore"):
                for sweep in sweeps:
                    sweep(columns)
            for nodes in tiles:
                result[some, nodes] = columns.take(slot[nodes], 0).T
        return torch.from_numpy(result.reshape(vectors.shape)).to(vectors.device)
