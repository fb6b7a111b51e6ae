"""LU factorisations and inverses of batches of square matrices (..., n, n).

After `torch.set_num_threads`, torch 2.13's CPU routine hangs or gives invalid pivots on a batch of matrices
with a side of 150 or more. One matrix at a time is safe.
"""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

_LARGEST_BATCHED = 128


def lu_factor(matrices: Tensor) -> Sequence[Tensor]:
    """The factors (..., n, n) and pivots (..., n), for `lu_solve`. A singular matrix is no error."""
    return _safely(lambda some: torch.linalg.lu_factor_ex(some)[:2], matrices)


def inverse_and_logdet(matrices: Tensor) -> Sequence[Tensor]:
    """The inverses (..., n, n), and log |det|, shape (...)."""
    return _safely(lambda some: (torch.linalg.inv_ex(some)[0], torch.linalg.slogdet(some)[1]), matrices)


def _safely(function: Callable[[Tensor], Sequence[Tensor]], matrices: Tensor) -> Sequence[Tensor]:
    batch = matrices.shape[:-2]
    if matrices.shape[-1] <= _LARGEST_BATCHED or batch.numel() <= 1 or not matrices.is_cpu:
        return function(matrices)
    results = map(function, matrices.flatten(0, -3))
    return [torch.stack(parts).unflatten(0, batch) for parts in zip(*results, strict=True)]
