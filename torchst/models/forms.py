"""The basic ways to combine space with discrete time (BCG 11.1.2). All take cross-sectional data too.

`space` defaults to the exponential, and `options` are `Model`'s `likelihood` and `priors`.
"""

from typing import Any

from gpytorch.kernels import Kernel

from torchst.errors import ModelError, unknown
from torchst.kernels import AR1, IID, Amplitude, Constant, Matern, RandomWalk, Separable
from torchst.model import Effect, Model

_TIME_KERNELS = {"ar1": AR1, "random_walk": RandomWalk, "dummy": IID, "gp": lambda: Matern(0.5)}


def space_kernel(space: Kernel | None) -> Kernel:
    return space or Matern(0.5)


def time_kernel(time: str | Kernel) -> Kernel:
    """A kernel, or "ar1", "random_walk", "dummy" (independent periods) or "gp" (exponential)."""
    if isinstance(time, str) and time not in _TIME_KERNELS:
        raise ModelError(unknown("time effect", time, _TIME_KERNELS))
    return _TIME_KERNELS[time]() if isinstance(time, str) else time


def additive(
    formula: str, *, space: Kernel | None = None, time: str | Kernel = "ar1", **options: Any
) -> Model:
    """alpha(t) + w(s), as the effects `temporal` and `spatial` (BCG 11.6)."""
    effects = {
        "temporal": Separable(Constant(), time_kernel(time)),
        "spatial": Separable(space_kernel(space), Constant()),
    }
    return Model(formula, effects, **options)


def multiplicative(
    formula: str,
    *,
    space: Kernel | None = None,
    time: str | Kernel = "ar1",
    knots: int | None = None,
    **options: Any,
) -> Model:
    """alpha(t) w(s), as the effect `field`. alpha is the parameter `field.time.u`, whose prior has
    the kernel `time`.
    """
    return Model(
        formula,
        {"field": Separable(space_kernel(space), Amplitude(time_kernel(time), knots=knots))},
        **options,
    )


def site_series(formula: str, *, time: str | Kernel = "ar1", **options: Any) -> Model:
    """An independent series at each site, as the effect `series` (BCG 11.7)."""
    return Model(formula, {"series": Separable(IID(), time_kernel(time))}, **options)


def period_fields(formula: str, *, space: Kernel | None = None, **options: Any) -> Model:
    """An independent `field` in each period, with its own variance and spatial parameters (BCG 11.8)."""
    return Model(formula, {"field": Effect(Separable(space_kernel(space), IID()), by_period=True)}, **options)
