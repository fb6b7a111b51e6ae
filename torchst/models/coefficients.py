"""Regressions whose coefficients change in time, space or both (BCG 11.4 and 11.5).

Every term of the formula varies, unless `covariates` names others as `Effect` takes them. `beta` is the
coefficients' value before the first period, or their mean. `space` defaults to the exponential, and
`options` are `Model`'s `likelihood` and `priors`.
"""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel

from torchst.data.formula import Formula
from torchst.errors import ModelError, unknown
from torchst.kernels import IID, Constant, RandomWalk, Separable
from torchst.likelihoods import Gaussian
from torchst.model import Effect, Model
from torchst.models.forms import space_kernel, time_kernel

Covariates = str | Sequence[str] | None


def dynamic_regression(
    formula: str,
    *,
    space: Kernel | None = None,
    knots: Any = None,
    covariates: Covariates = None,
    **options: Any,
) -> Model:
    """spBayes's spDynLM (BCG 11.29): random-walk coefficients `drift`, and a random-walk `field`.

    The field's innovations have their own variance and spatial parameters in each period, and so has the
    noise. `knots` gives the field its low-rank form.
    """
    effects = {
        "drift": Effect(Separable(Constant(), RandomWalk()), covariates=_varying(formula, covariates)),
        "field": Effect(Separable(space_kernel(space), RandomWalk()), by_period=True, knots=knots),
    }
    return Model(formula, effects, options.pop("likelihood", Gaussian(by="time")), **options)


def dynamic_coefficients(
    formula: str, *, space: Kernel | None = None, covariates: Covariates = None, **options: Any
) -> Model:
    """BCG (11.26): coefficients that are a random walk `drift` plus a random-walk `field` over space.

    The field is coregionalised, with spatial parameters for each component.
    """
    covariates = _varying(formula, covariates)
    effects = {
        "drift": Effect(Separable(Constant(), RandomWalk()), covariates=covariates),
        "field": Effect(
            Separable(space_kernel(space), RandomWalk()), covariates=covariates, by_component=True
        ),
    }
    return Model(formula, effects, **options)


def varying_coefficients(
    formula: str,
    variant: str = "4",
    *,
    space: Kernel | None = None,
    time: str | Kernel = "ar1",
    covariates: Covariates = None,
    correlated: bool = True,
    **options: Any,
) -> Model:
    """The models of BCG 11.4.3 for beta(s, t), with the effects `field` and, in some, `temporal`.

    - "1": a field that is constant in time.
    - "2a": that, plus independent dummies for each period and coefficient.
    - "2b": that, plus a multivariate series with the kernel `time`.
    - "3a": an independent field in each period, with its own covariance and spatial parameters.
    - "3b": that, plus dummies, which give each period its own mean.
    - "4": a separable field, space x `time` x covariance.
    """
    covariates, variant = _varying(formula, covariates), str(variant)
    in_time = {
        "1": Constant(),
        "2a": Constant(),
        "2b": Constant(),
        "3a": IID(),
        "3b": IID(),
        "4": time_kernel(time),
    }
    if variant not in in_time:
        raise ModelError(unknown("variant", variant, in_time))
    kernel = Separable(space_kernel(space), in_time[variant])
    effects = {
        "field": Effect(kernel, covariates=covariates, correlated=correlated, by_period=variant[0] == "3")
    }
    if variant in ("2a", "3b"):
        effects["temporal"] = Effect(Separable(Constant(), IID()), covariates=covariates, correlated=False)
    if variant == "2b":
        effects["temporal"] = Effect(
            Separable(Constant(), time_kernel(time)), covariates=covariates, correlated=correlated
        )
    return Model(formula, effects, **options)


def _varying(formula: str, covariates: Covariates) -> str | Sequence[str]:
    return Formula(formula).terms_text if covariates is None else covariates
