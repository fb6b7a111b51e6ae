"""Areal data in continuous time (Quick, Banerjee and Carlin 2013)."""

from typing import Any

from gpytorch.kernels import Kernel

from torchst.errors import ModelError, check_choice
from torchst.kernels import CAR, ICAR, IID, AdaptiveCAR, Constant, EvolvingCAR, Matern, Separable
from torchst.likelihoods import Gaussian
from torchst.model import Effect, Model

_VARIANTS = ("process", "adaptive", "evolving", "regression", "random_slopes", "car_slopes")


def areal_process(
    formula: str,
    variant: str = "process",
    *,
    time: Kernel | None = None,
    trend: str | None = None,
    population: str | None = None,
    **options: Any,
) -> Model:
    """A smooth curve in time for each region, like those of its neighbours (Quick, Banerjee and Carlin 2013).

        y_i(t) = x'beta + w_i(t) + noise,    Cov(w) = time ⊗ variance (D - alpha W)^-1

    W holds the weights of the data's graph, and D their row sums. Each region has its own noise variance.

    Args:
        formula: The response and the regression.
        variant: One of these.

            - "process": the model above, with w as the effect `field`.
            - "adaptive": each region also has its own scale. See `AdaptiveCAR`.
            - "evolving": the variance and alpha change with time. See `EvolvingCAR`.
            - "regression", "random_slopes" and "car_slopes": the simpler models of their Table 1. They have
              no effect, or `lines` in `trend` that are independent or ICAR across regions.
        time: The kernel in time. It defaults to Matérn 3/2, whose lengthscale is sqrt(3) over their phi.
        trend: The term that the lines follow, such as "center(month)".
        population: A column. The noise then has one variance, divided by it.
        options: `Model`'s `likelihood` and `priors`.

    Example:
        >>> list(areal_process("rate ~ ozone", "car_slopes", trend="center(month)").effects)
        ['lines']
    """
    check_choice("variant", variant, _VARIANTS)
    if population is not None and "likelihood" in options:
        raise ModelError("Give either `population` or a likelihood, such as Gaussian(weights=...), not both.")
    time = time or Matern(1.5)
    effects: dict[str, Any] = {}
    if variant in ("process", "adaptive"):
        effects["field"] = Separable(CAR() if variant == "process" else AdaptiveCAR(), time)
    elif variant == "evolving":
        effects["field"] = EvolvingCAR(time=time)
    elif variant != "regression":
        if trend is None:
            raise ModelError(f"The variant {variant!r} needs `trend`, such as 'center(month)'.")
        space = IID() if variant == "random_slopes" else ICAR()
        effects["lines"] = Effect(Separable(space, Constant()), covariates=f"1 + {trend}", correlated=False)
    likelihood = (
        Gaussian(by="site", shared_prior=True) if population is None else Gaussian(weights=population)
    )
    return Model(formula, effects, options.pop("likelihood", likelihood), **options)
