"""Regressions whose coefficients change in time, space or both.

They are from sections 11.4 and 11.5 of Banerjee, Carlin and Gelfand (BCG). The parameter `beta` is the
coefficients' value before the first period, or their mean.
"""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel

from torchst.data.design.formula import Formula
from torchst.errors import check_choice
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
    """Coefficients that follow a random walk, and a random walk of fields: spBayes's spDynLM (BCG 11.29).

        y_t(s) = x'beta_t + u_t(s) + noise,    beta_t = beta_(t-1) + step,    u_t = u_(t-1) + w_t

    The effect `drift` is beta_t - beta, and `field` is u. Each w_t has its own variance and spatial
    parameters, and the noise has a variance for each period.

    Args:
        formula: The response and the regression.
        space: The kernel of w_t, by default exponential.
        knots: Gives the field its low-rank form, as in `Effect`.
        covariates: The terms whose coefficients vary, as in `Effect`. By default, all of the formula's.
        options: `Model`'s `likelihood` and `priors`.

    Example:
        >>> list(dynamic_regression("ozone ~ temperature", knots=25).effects)
        ['drift', 'field']
    """
    effects = {
        "drift": Effect(Separable(Constant(), RandomWalk()), covariates=_varying(formula, covariates)),
        "field": Effect(Separable(space_kernel(space), RandomWalk()), by_period=True, knots=knots),
    }
    return Model(formula, effects, options.pop("likelihood", Gaussian(by="time")), **options)


def dynamic_coefficients(
    formula: str, *, space: Kernel | None = None, covariates: Covariates = None, **options: Any
) -> Model:
    """Coefficients that follow a random walk at every site (BCG 11.26).

        eta_t(s) = x'(beta + drift_t + field_t(s))

    Both effects are random walks. The steps of `field` are coregionalised, with spatial parameters for each
    component.

    Args:
        formula: The response and the regression.
        space: The kernel of the field's steps, by default exponential.
        covariates: The terms whose coefficients vary, as in `Effect`. By default, all of the formula's.
        options: `Model`'s `likelihood` and `priors`.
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
    """Coefficients that vary in space and time (BCG 11.4.3).

        eta(s, t) = x'(beta + field(s, t) + temporal(t))

    Args:
        formula: The response and the regression.
        variant: The form of the effects. Only "2a", "2b" and "3b" have `temporal`.

            - "1": a field that is constant in time.
            - "2a": that, plus independent dummies for each period and coefficient.
            - "2b": that, plus a multivariate series with the kernel `time`.
            - "3a": an independent field in each period, with its own covariance and spatial parameters.
            - "3b": that, plus dummies, which give each period its own mean.
            - "4": a separable field, space x `time` x covariance.
        space: The field's kernel in space, by default exponential.
        time: A kernel, or "ar1", "random_walk", "dummy" (independent periods) or "gp" (exponential).
        covariates: The terms whose coefficients vary, as in `Effect`. By default, all of the formula's.
        correlated: Whether the coefficients have a full covariance, or only variances.
        options: `Model`'s `likelihood` and `priors`.

    Example:
        >>> list(varying_coefficients("temperature ~ rain", "2b").effects)
        ['field', 'temporal']
    """
    covariates = _varying(formula, covariates)
    variant = str(variant)
    in_time = {
        "1": Constant(),
        "2a": Constant(),
        "2b": Constant(),
        "3a": IID(),
        "3b": IID(),
        "4": time_kernel(time),
    }
    check_choice("variant", variant, in_time)
    kernel = Separable(space_kernel(space), in_time[variant])
    by_period = variant in ("3a", "3b")
    effects = {"field": Effect(kernel, covariates=covariates, correlated=correlated, by_period=by_period)}
    if variant in ("2a", "3b"):
        effects["temporal"] = Effect(Separable(Constant(), IID()), covariates=covariates, correlated=False)
    if variant == "2b":
        effects["temporal"] = Effect(
            Separable(Constant(), time_kernel(time)), covariates=covariates, correlated=correlated
        )
    return Model(formula, effects, **options)


def _varying(formula: str, covariates: Covariates) -> str | Sequence[str]:
    return Formula(formula).terms_text if covariates is None else covariates
