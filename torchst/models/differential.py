"""Fields driven by differential equations (BCG 11.6). `options` are `Model`'s `likelihood` and `priors`."""

from typing import Any

from gpytorch.kernels import Kernel
from torch import nn

from torchst.dynamics import LogisticGrowth, LogPropagation
from torchst.kernels import IID, Constant, Matern, Separable
from torchst.model import Effect, Model
from torchst.models.forms import space_kernel, time_kernel
from torchst.propagators import IntegroDifference, Propagator


def propagated_field(
    formula: str,
    propagator: nn.Module | None = None,
    *,
    space: Kernel | None = None,
    log: bool = False,
    **options: Any,
) -> Model:
    """w_t = H w_(t-1) + innovation (BCG 11.30), as the effect `field`. H defaults to `IntegroDifference()`.

    `space` is the innovations' kernel, by default exponential. With `log`, H moves a positive field whose
    logarithm is the linear predictor: see `torchst.dynamics.LogPropagation`.
    """
    propagator = propagator or IntegroDifference()
    innovations = Separable(space_kernel(space), IID())
    if not log:
        return Model(formula, {"field": Effect(innovations, propagator=propagator)}, **options)
    if isinstance(propagator, Propagator):
        options["priors"] = {"propagator.persistence": 1.0} | dict(options.get("priors") or {})
    effects = {"initial": Separable(space_kernel(space), Constant()), "field": innovations}
    return Model(formula, effects, dynamics=LogPropagation(propagator), **options)


def logistic_growth(
    formula: str,
    *,
    capacity: float | str = 1.0,
    space: Kernel | None = None,
    time: str | Kernel = "gp",
    **options: Any,
) -> Model:
    """Logistic growth at each site, with a growth rate that varies in space and time (BCG 11.37 to 11.39).

    `capacity` is a number, or "field". The formula is usually "y ~ 0". `space` defaults to Matérn 3/2, and
    the default `time` makes the rate revert to its mean. See `torchst.dynamics.LogisticGrowth`.
    """
    space, dynamics = space or Matern(1.5), LogisticGrowth(None if capacity == "field" else capacity)  # type: ignore[arg-type]
    effects = {
        name: Separable(space, time_kernel(time) if name == "rate" else Constant())
        for name in dynamics.effect_names()
    }
    return Model(formula, effects, dynamics=dynamics, **options)
