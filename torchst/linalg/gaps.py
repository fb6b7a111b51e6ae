"""The missing cells of a grid, and the sums over them that a Schur complement needs.

With A = U diag(a) U', B = V diag(b) V' and W = 1 / (a b' + noise), the inverse of A ⊗ B + noise I is
Q = (U ⊗ V) diag(W) (U ⊗ V)'. Its block at the m missing cells (i_p, j_p) is

    S_pq = sum_kl U[i_p, k] U[i_q, k] W[k, l] V[j_p, l] V[j_q, l].

Cells in one row of the grid share their U terms, so the sums run over rows and not over cells.
"""

from collections.abc import Iterator
from typing import NamedTuple

import torch
from torch import Tensor

# Entries of a temporary in one pass: few enough to stay in cache, enough to hide Python's overhead.
_PASS_SIZE = 2**18


class _Pass(NamedTuple):
    """Some g lines, each with its cells padded to one length c."""

    lines: Tensor  # (g,)
    cells: Tensor  # (g, c)
    real: Tensor  # (g, c): false at the padding.
    kept: Tensor  # The flat places of the real cells.


class Lines:
    """The missing cells grouped into lines along one axis, which has the basis U; the other axis has V.

    Args:
        along: Each cell's index on the axis of U, shape (m,). Cells with the same index form a line.
        across: Each cell's index on the axis of V, shape (m,).
    """

    def __init__(self, along: Tensor, across: Tensor) -> None:
        self.positions, self.line_of_cell, counts = along.unique(return_inverse=True, return_counts=True)
        self.across = across
        self._counts = counts
        self._plans: dict[int, list[_Pass]] = {}

    def block(self, basis: Tensor, other: Tensor, weights: Tensor) -> Tensor:
        """S (B, m, m), from the `basis` U (B, n, n), the `other` V (B, T, T) and `weights` W (B, n, T)."""
        u, v = basis[:, self.positions], other[:, self.across]
        block = u.new_empty(len(u), v.shape[1], v.shape[1])
        for lines, cells, _, kept in self._passes(weights):
            # First the sum over k, once for each pair of lines. Then that over l, for each pair of cells.
            line_pairs = (u[:, lines, None] * u[:, None]).flatten(1, 2)
            by_line = (line_pairs @ weights).unflatten(1, (len(lines), -1))
            by_cell = by_line.index_select(2, self.line_of_cell).mul_(v[:, None])
            rows = (v[:, cells] @ by_cell.mT).flatten(1, 2)
            block.index_copy_(1, cells.take(kept), rows.index_select(1, kept))
        return block

    def logdet_slope(
        self,
        inverse: Tensor,
        basis: Tensor,
        other: Tensor,
        weights: Tensor,
        other_values: Tensor,
        tied: tuple[Tensor, Tensor] | None = None,
    ) -> Tensor:
        """-U' (d log det S / dA) U, shape (B, ..., n, n).

        It divides by no difference of eigenvalues, so it holds where they repeat.

        Args:
            inverse: S^-1, shape (B, m, m).
            basis, other, weights: As for `block`.
            other_values: The other factor's eigenvalues b, shape (B, ..., T): a set for each term A ⊗ B.
            tied: If S also has the directions e_k ⊗ β of the eigenbasis: the inverse's entries between the
                cells and those, doubled, (B, m, n), and β (B, T). Only the result's symmetric part holds.
        """
        u, v = basis[:, self.positions], other[:, self.across]
        batch, size, other_size = weights.shape
        by_column = weights.mT.contiguous()[:, None]
        sets = other_values.reshape(batch, -1, other_size).mT
        scaled = by_column[..., None, :] * sets[:, None, :, :, None]
        slope = basis.new_zeros(batch, sets.shape[2] * size, size)
        for lines, cells, real, _ in self._passes(weights):
            own = v[:, cells] * real[..., None]
            by_cell = (inverse[:, cells].mT @ own).mul_(v[:, None])
            by_line = by_cell.new_zeros(batch, len(lines), u.shape[1], other_size)
            by_line.index_add_(2, self.line_of_cell, by_cell)
            right = by_line.mT.flatten(1, 2) @ u
            if tied is not None:
                entries, profile = tied
                right += ((own * profile[:, None, None]).mT @ entries[:, cells]).flatten(1, 2)
            right = right.unflatten(1, (len(lines), -1)).mul_(by_column)
            left = u[:, lines, None, None] * scaled
            slope.baddbmm_(left.flatten(3).flatten(1, 2).mT, right.flatten(1, 2))
        return slope.view(*other_values.shape[:-1], size, size)

    def _passes(self, weights: Tensor) -> list[_Pass]:
        batch, size, other_size = weights.shape
        per_line = batch * max(len(self.across), size) * max(other_size, len(self.positions))
        step = max(1, _PASS_SIZE // per_line)
        if step not in self._plans:
            self._plans[step] = list(self._plan(step))
        return self._plans[step]

    def _plan(self, step: int) -> Iterator[_Pass]:
        order = self.line_of_cell.argsort(stable=True)
        starts = self._counts.cumsum(0) - self._counts
        # Lines of like length go together, so that little is padding.
        for lines in self._counts.argsort(stable=True).split(step):
            slots = torch.arange(int(self._counts[lines].max()), device=order.device)
            real = slots < self._counts[lines, None]
            cells = order[starts[lines, None] + slots * real]
            yield _Pass(lines, cells, real, kept=real.flatten().nonzero()[:, 0])


class Gaps:
    """The missing cells of an n x T grid, given as their rows and columns, each (m,)."""

    def __init__(self, rows: Tensor, columns: Tensor) -> None:
        self.rows = Lines(rows, columns)
        self.columns = Lines(columns, rows)

    def __len__(self) -> int:
        return len(self.rows.across)

    def gather(self, left: Tensor, rotated: Tensor, right: Tensor) -> Tensor:
        """(U X V') at the missing cells: X (B, c, n, T) gives (B, c, m)."""
        box = sandwich(left[:, self.rows.positions], rotated, right[:, self.columns.positions])
        return box[..., self.rows.line_of_cell, self.columns.line_of_cell]

    def scatter(self, left: Tensor, values: Tensor, right: Tensor) -> Tensor:
        """The adjoint of `gather`: (B, c, m) gives (B, c, n, T)."""
        box = values.new_zeros(*values.shape[:2], len(self.rows.positions), len(self.columns.positions))
        box[..., self.rows.line_of_cell, self.columns.line_of_cell] = values
        return sandwich(left[:, self.rows.positions].mT, box, right[:, self.columns.positions].mT)

    def block(self, left: Tensor, right: Tensor, weights: Tensor) -> Tensor:
        """S (B, m, m), summed along the cheaper axis."""
        height, width = weights.shape[1:]
        cost_by_rows = width * (len(self.rows.positions) ** 2 * height + len(self) ** 2)
        cost_by_columns = height * (len(self.columns.positions) ** 2 * width + len(self) ** 2)
        if cost_by_rows <= cost_by_columns:
            return self.rows.block(left, right, weights)
        return self.columns.block(right, left, weights.mT)


def sandwich(left: Tensor, grids: Tensor, right: Tensor) -> Tensor:
    """L X R', for L (B, n', n), grids X (B or 1, c, n, T) and R (B, T', T). Returns (B, c, n', T')."""
    batch = len(left)
    count, n = grids.shape[1:3]
    half = torch.bmm(grids.flatten(1, 2).expand(batch, -1, -1), right.mT)
    if count == 1:
        return torch.bmm(left, half).unsqueeze(1)
    # matmul copies L once for each grid, and einsum copies the grids twice.
    if left.shape[1] <= 2 * half.shape[2]:
        return left[:, None] @ half.view(batch, count, n, -1)
    return torch.einsum("bij,bcjt->bcit", left, half.view(batch, count, n, -1)).contiguous()
