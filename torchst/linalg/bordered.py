"""Blocks of a matrix that is a series for each of L orthonormal functions, and one for all that they leave:

    Q = sum_l phi_l phi_l' ⊗ P_l + (I - sum_l phi_l phi_l') ⊗ P_0.

Its grid of n sites and T times has a *border*: site n stands for the sum over the sites, and time T for that
over the times.
"""

from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchst.linalg.dense import cholesky, cholesky_logdet
from torchst.linalg.derivatives import first_order_only

# Entries of a temporary in one pass: few enough to stay in cache, enough to hide Python's overhead.
_PASS_SIZE = 2**16


class _Pass(NamedTuple):
    """Some g groups of c cells each. The cells of a group have one time, and so one row of each P_l."""

    cells: Tensor  # (g c,)
    time: Tensor  # (g,)
    loadings: Tensor  # (g, c, L)
    left_over: Tensor  # (g, c, k): their rows of I - sum_l phi_l phi_l'.


class Cells:
    """Some k cells of the bordered grid.

    Args:
        functions: The phi_l, shape (n, L).
        site, time: Each cell's place, shape (k,).
        n_times: T.
    """

    def __init__(self, functions: Tensor, site: Tensor, time: Tensor, n_times: int) -> None:
        n_sites, rank = functions.shape
        loadings = torch.cat([functions, functions.sum(0, keepdim=True)])[site]
        on_border = site == n_sites
        overlap = ((site[:, None] == site) | on_border[:, None] | on_border).to(functions)
        overlap.masked_fill_(on_border[:, None] & on_border, n_sites)
        left_over = overlap - loadings @ loadings.mT
        self.time = time
        # P_0 has no function, so its row is ones.
        self.scales = pad(loadings, (1, 0), value=1).mT.contiguous()
        self._uses_border = bool((time == n_times).any())

        # Times with equally many cells go together, so that nothing is padding.
        self.passes = []
        order = time.argsort(stable=True)
        sizes = time.bincount()[time[order]]
        for size in sizes.unique().tolist():
            step = max(1, _PASS_SIZE // (len(time) * max(size, rank)))
            for cells in order[sizes == size].view(-1, size).split(step):
                self.passes.append(
                    _Pass(cells.flatten(), time[cells[:, 0]], loadings[cells], left_over[cells])
                )

    def block(self, series: Tensor) -> Tensor:
        """Q between the cells, (B, k, k), from P_0 and the P_l in `series` (B, 1 + L, T, T)."""
        return _Block.apply(with_border(series) if self._uses_border else series, self)


@first_order_only
class _Block(torch.autograd.Function):
    """Autograd would keep, and fill with zeros, several arrays of L T k entries."""

    @staticmethod
    def forward(ctx: Any, series: Tensor, cells: Cells) -> Tensor:
        ctx.cells = cells
        ctx.shape = series.shape
        by_time = series.transpose(1, 2).contiguous()
        block = series.new_empty(len(series), len(cells.time), len(cells.time))
        for members, time, loadings, left_over in cells.passes:
            rows = by_time.index_select(1, time)
            between = rows.gather(3, cells.time.expand(*rows.shape[:3], -1)).mul_(cells.scales)
            found = (loadings @ between[:, :, 1:]).addcmul_(left_over, between[:, :, :1])
            block.index_copy_(1, members, found.flatten(1, 2))
        return block

    @staticmethod
    def backward(ctx: Any, d_block: Tensor) -> tuple[Tensor, None]:
        cells = ctx.cells
        batch, count, n_times, _ = ctx.shape
        d_by_time = d_block.new_zeros(batch, n_times, count, n_times)
        for members, time, loadings, left_over in cells.passes:
            d_found = d_block.index_select(1, members).unflatten(1, loadings.shape[:2])
            d_common = (d_found * left_over).sum(2, keepdim=True)
            d_between = torch.cat([d_common, loadings.mT @ d_found], 2).mul_(cells.scales)
            d_rows = d_block.new_zeros(batch, len(time), count, n_times)
            d_rows.scatter_add_(3, cells.time.expand(d_between.shape), d_between)
            d_by_time.index_copy_(1, time, d_rows)
        return d_by_time.transpose(1, 2), None


def with_border(grids: Tensor) -> Tensor:
    """Grids (..., n, T) with their sums along each axis appended: (..., n + 1, T + 1)."""
    for axis in (-2, -1):
        grids = torch.cat([grids, grids.sum(axis, keepdim=True)], axis)
    return grids


def without_border(bordered: Tensor) -> Tensor:
    """The adjoint of `with_border`, which adds each border cell to those that it stands for."""
    rows = bordered[..., :-1, :] + bordered[..., -1:, :]
    return rows[..., :-1] + rows[..., -1:]


def inverse_and_logdet(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """S^-1 and log det S, for positive definite S (..., T, T). They have first derivatives only."""
    return _Inverse.apply(matrix)


@first_order_only
class _Inverse(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, matrix: Tensor) -> tuple[Tensor, Tensor]:
        lower = cholesky(matrix)
        inverse = torch.cholesky_inverse(lower).mT
        ctx.save_for_backward(inverse)
        return inverse, cholesky_logdet(lower)

    @staticmethod
    def backward(ctx: Any, d_inverse: Tensor, d_logdet: Tensor) -> Tensor:
        (inverse,) = ctx.saved_tensors
        inner = (inverse @ d_inverse).neg_()
        inner.diagonal(dim1=-2, dim2=-1).add_(d_logdet[..., None])
        return inner @ inverse
