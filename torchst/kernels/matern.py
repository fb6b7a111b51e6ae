"""The Matérn family."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchst.errors import ModelError
from torchst.kernels.base import Correlation, distance
from torchst.kernels.parameter import POSITIVE


def matern(h: Tensor, lengthscale: Tensor, nu: float) -> Tensor:
    """The Matérn correlation at distances h."""
    if nu == math.inf:
        return (h.square() * (-0.5 / lengthscale.square())).exp()
    if nu == 0.5:
        return (h * lengthscale.reciprocal().neg()).exp()
    r = h * (math.sqrt(2 * nu) / lengthscale)
    return (1 + r if nu == 1.5 else 1 + r + r.square() / 3) * r.neg().exp()


class Matern(Correlation):
    """k = 2^(1 - nu) / Gamma(nu) r^nu K_nu(r), with r = sqrt(2 nu) h / lengthscale at distance h.

    nu is 0.5 (exponential), 1.5, 2.5 or `math.inf`, which gives exp(-h^2 / (2 lengthscale^2)).
    Inputs (..., N, d) and (..., M, d) give (..., N, M).
    """

    def __init__(self, nu: float = 2.5, *, lengthscale: float | None = None, **options: Any) -> None:
        if nu not in (0.5, 1.5, 2.5, math.inf):
            raise ModelError(f"Matern's nu must be 0.5, 1.5, 2.5 or inf, not {nu!r}.")
        super().__init__(options, lengthscale=(lengthscale, 1.0, POSITIVE))
        self.nu = float(nu)

    def settings(self) -> dict[str, Any]:
        return {"nu": self.nu}

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        h = distance(x1, x2)
        return lambda lengthscale: matern(h, lengthscale, self.nu)
