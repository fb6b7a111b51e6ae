"""The simplest kernels."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.distributions import Distribution, LogNormal

from torchst.errors import ModelError
from torchst.kernels.base import Correlation, distance
from torchst.parameters.parameter import POSITIVE, length_prior


class IID(Correlation):
    """k(x, x') = 1 if x = x', else 0. Two sites at one position count as the same.

    Inputs (..., N, d) and (..., M, d) give (..., N, M).

    Args:
        options: `batch_shape` and `active_dims`, as in GPyTorch.

    Example:
        >>> import torch
        >>> points = torch.tensor([[0.0], [0.1]])
        >>> round(IID()(points).to_dense()[0, 1].item(), 3)
        0.0
    """

    independent = True

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        same = (distance(x1, x2) == 0).to(x1.dtype)
        return lambda: same


class Constant(Correlation):
    """k(x, x') = 1. As a factor in time, it makes a field that never changes.

    Inputs (..., N, d) and (..., M, d) give (..., N, M).

    Args:
        options: `batch_shape` and `active_dims`, as in GPyTorch.

    Example:
        >>> import torch
        >>> Constant()(torch.tensor([[0.0], [5.0]])).to_dense().tolist()
        [[1.0, 1.0], [1.0, 1.0]]
    """

    constant = True

    def __init__(self, **options: Any) -> None:
        super().__init__(options)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        ones = x1.new_ones(*x1.shape[:-1], 1) * x2.new_ones(*x2.shape[:-2], 1, x2.shape[-2])
        return lambda: ones


class Spherical(Correlation):
    """k = 1 - 1.5 r + 0.5 r^3 with r = min(h / lengthscale, 1), in at most three dimensions.

    h is the distance. Inputs (..., N, d) and (..., M, d) give (..., N, M).

    Args:
        lengthscale: Its starting value, in units of distance. The default is the data's scale.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> import torch
        >>> points = torch.tensor([[0.0], [1.0]])
        >>> round(Spherical(lengthscale=5.0)(points).to_dense()[0, 1].item(), 3)
        0.704
    """

    def __init__(self, *, lengthscale: float | None = None, **options: Any) -> None:
        super().__init__(options, lengthscale=(lengthscale, 1.0, POSITIVE))

    def default_prior(self, name: str, x: Tensor) -> Distribution:
        # The correlation ends at the lengthscale, where an exponential of a third of it is 0.05.
        usual = length_prior(x)
        return LogNormal(usual.loc + math.log(3), usual.scale)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        if x1.shape[-1] > 3:
            raise ModelError(f"Spherical is positive definite in at most 3 dimensions, not {x1.shape[-1]}.")
        h = distance(x1, x2)

        def evaluate(lengthscale: Tensor) -> Tensor:
            r = (h / lengthscale).clamp_max(1)
            return (1 - r).square() * (1 + r / 2)

        return evaluate
