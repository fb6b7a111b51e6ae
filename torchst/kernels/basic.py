"""Kernels with no parameters."""

from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchst.kernels.base import Correlation, distance


class IID(Correlation):
    """k(x, x') = 1 if x = x', else 0. Two sites at one position count as the same."""

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        same = (distance(x1, x2) == 0).to(x1.dtype)
        return lambda: same


class Constant(Correlation):
    """k(x, x') = 1."""

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        ones = x1.new_ones(*x1.shape[:-1], 1) * x2.new_ones(*x2.shape[:-2], 1, x2.shape[-2])
        return lambda: ones
