"""The variance that the data of a grid explain at new cells, with no solve for each of them.

A new cell's covariance k with the grid is a short sum of Kronecker products. So k'Q k needs only products of
matrices along each axis. What the missing cells would have explained is then taken back, and the margins'
offsets are added as in `torchst.linalg.margins`.
"""

from collections.abc import Iterator, Sequence
from itertools import combinations_with_replacement
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.linalg.grid import GridFactor

# Entries of a temporary in one pass.
_PASS_SIZE = 2**19


class Cross(NamedTuple):
    """The covariances of n* new rows and T* new columns with a grid's n and T.

    Attributes:
        products: Pairs of (B, n*, n) and (B, T*, T), whose Kronecker products add up.
        by_row: Those of the rows' offsets, (B, n*, n), if they are wanted.
        by_column: Those of the columns' offsets, (B, T*, T), if they are wanted.
    """

    products: Sequence[tuple[Tensor, Tensor]]
    by_row: Tensor | None
    by_column: Tensor | None


def explained_variance(factor: GridFactor, cross: Cross, row: Tensor, column: Tensor) -> Tensor:
    """k' S^-1 k at M new cells, shape (B, M).

    Args:
        factor: S, factorised.
        cross: The parts of k.
        row, column: The place of each new cell, shape (M,).
    """
    products = [(first @ factor.left, second @ factor.right) for first, second in cross.products]
    total = _on_complete_grid(factor.weights, products, row, column)
    margins = factor.margins
    if not (margins or factor.gaps):
        return total
    by_row = None if cross.by_row is None else cross.by_row @ factor.left
    by_column = None if cross.by_column is None else cross.by_column @ factor.right
    for cells, at_gaps in _passes(factor, products, row, column):
        if at_gaps is not None:
            white = torch.linalg.solve_triangular(factor.gap_root, at_gaps, upper=False)
            total[:, cells] -= white.square().sum(1)
        if margins:
            rows, columns = row[cells], column[cells]
            loadings = margins.joined(_at(by_row, rows, factor.left), _at(by_column, columns, factor.right))
            pulls = torch.zeros_like(loadings)
            for first, second in products:
                pulls += margins.pulls(first[:, rows], second[:, columns])
            if at_gaps is not None:
                pulls -= (margins.fill @ at_gaps).mT
            total[:, cells] += margins.offsets.explained(pulls, loadings)
    return total


def _at(matrix: Tensor | None, rows: Tensor, basis: Tensor) -> Tensor:
    """Some rows of a matrix that may be absent, and is then zero."""
    return basis.new_zeros(len(basis), len(rows), basis.shape[2]) if matrix is None else matrix[:, rows]


def _on_complete_grid(
    weights: Tensor, products: Sequence[tuple[Tensor, Tensor]], row: Tensor, column: Tensor
) -> Tensor:
    """k'Q k, for products in the eigenbasis."""
    total = weights.new_zeros(len(weights), len(row))
    for one, other in combinations_with_replacement(products, 2):
        by_row = (one[0] * other[0]) @ weights
        by_column = one[1] * other[1] * (1 if one is other else 2)
        # Unless few of the new grid's cells are wanted, one matrix product is quicker than picking them.
        if by_row.shape[1] * by_column.shape[1] <= 8 * len(row):
            total += (by_row @ by_column.mT)[:, row, column]
            continue
        for cells in _in_passes(row, width=weights.shape[2]):
            total[:, cells] += (by_row[:, row[cells]] * by_column[:, column[cells]]).sum(-1)
    return total


def _in_passes(row: Tensor, width: int) -> tuple[Tensor, ...]:
    return torch.arange(len(row), device=row.device).split(max(1, _PASS_SIZE // width))


def _passes(
    factor: GridFactor, products: Sequence[tuple[Tensor, Tensor]], row: Tensor, column: Tensor
) -> Iterator[tuple[Tensor, Tensor | None]]:
    """A few new cells at a time, and Q k at the missing cells, (B, m, cells), unless that is nothing."""
    if not (factor.gaps and products):
        for cells in _in_passes(row, width=sum(factor.weights.shape[1:])):
            yield cells, None
        return
    firsts, seconds = (torch.stack(parts, 2) for parts in zip(*products, strict=True))
    lines, weights = factor.gaps.rows, factor.weights
    left, right = factor.left, factor.right
    if firsts.shape[1] > seconds.shape[1]:  # The loop is over the shorter axis.
        lines, weights = factor.gaps.columns, weights.mT
        left, right = right, left
        firsts, seconds = seconds, firsts
        row, column = column, row
    left, right = left[:, lines.positions, None], right[:, lines.across, None]
    for line, cells in enumerate(row.argsort().split(row.bincount().tolist())):
        by_line = (left * firsts[:, line, None]).flatten(1, 2) @ weights
        by_cell = by_line.unflatten(1, (left.shape[1], -1))[:, lines.line_of_cell].mul_(right)
        yield cells, by_cell.flatten(2) @ seconds[:, column[cells]].flatten(2).mT
