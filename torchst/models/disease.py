"""Space-time disease mapping, for regions i and periods t. The graph is the data's.

Some models are those of the R package CARBayesST, and some are from section 11.7.1 of Banerjee, Carlin and
Gelfand (BCG). `torchst.kernels` defines the conditional autoregressions `Leroux` and `ICAR`.
"""

from typing import Any

from torchst.errors import ModelError, check_choice
from torchst.kernels import AR1, AR2, ICAR, IID, Constant, Leroux, RandomWalk, Separable
from torchst.likelihoods import Likelihood
from torchst.model import Effect, Model

Family = str | Likelihood


def car_ar(formula: str, *, order: int = 1, likelihood: Family = "poisson", **options: Any) -> Model:
    """An autoregression of Leroux fields, from the first period: CARBayesST's ST.CARar.

        eta_t = x'beta + field_t,    field_t = rho field_(t-1) + a Leroux innovation

    Its tau2, rho.S and rho.T are `field.variance`, `field.space.rho` and `field.time.rho`.

    Args:
        formula: The response and the regression, with any offset.
        order: 1, or 2 for the time factor `AR2`.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.

    Example:
        >>> list(car_ar("deaths ~ offset(log(births))").effects)
        ['field']
    """
    if order not in (1, 2):
        raise ModelError(f"order must be 1 or 2, not {order!r}.")
    time = (AR1 if order == 1 else AR2)(start="innovation")
    return Model(formula, {"field": Separable(Leroux(), time)}, likelihood, **options)


def car_anova(
    formula: str, *, interaction: bool = True, likelihood: Family = "poisson", **options: Any
) -> Model:
    """Leroux effects of regions and of periods, and independent noise: CARBayesST's ST.CARanova.

        eta_it = x'beta + spatial_i + temporal_t + interaction_it

    The graph in time spans the fitted periods, so this model cannot forecast.

    Args:
        formula: The response and the regression, with any offset.
        interaction: Whether to include that effect.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.
    """
    effects = {"spatial": Separable(Leroux(), Constant()), "temporal": Separable(Constant(), Leroux("path"))}
    if interaction:
        effects["interaction"] = Separable(IID(), IID())
    return Model(formula, effects, likelihood, **options)


def car_linear(formula: str, trend: str, *, likelihood: Family = "poisson", **options: Any) -> Model:
    """A straight line in time for each region, with Leroux coefficients: CARBayesST's ST.CARlinear.

        eta_it = x'beta + level_i + (overall slope + slope_i) trend_t

    Args:
        formula: The response and the regression, with any offset.
        trend: A term such as "center(year)". It joins the formula for the overall slope.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.
    """
    field = Separable(Leroux(), Constant())
    effects = {"level": field, "slope": Effect(field, covariates=f"0 + {trend}")}
    return Model(f"{formula} + {trend}", effects, likelihood, **options)


def knorr_held(
    formula: str, interaction: str = "I", *, likelihood: Family = "poisson", **options: Any
) -> Model:
    """Smooth and independent effects of both regions and periods, and an interaction (Knorr-Held 2000).

        eta_it = x'beta + spatial_i + regions_i + temporal_t + periods_t + interaction_it

    `spatial` is an ICAR and `temporal` a random walk; `regions` and `periods` are independent. The walks
    start from zero before the first period, and have no sum constraint.

    Args:
        formula: The response and the regression, with any offset.
        interaction: "I" is independent, "II" a random walk in each region, "III" an ICAR in each period, and
            "IV" a random walk of ICAR fields.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.

    Example:
        >>> list(knorr_held("deaths ~ offset(log(births))", "IV").effects)
        ['spatial', 'regions', 'temporal', 'periods', 'interaction']
    """
    kinds = {"I": (IID, IID), "II": (IID, RandomWalk), "III": (ICAR, IID), "IV": (ICAR, RandomWalk)}
    check_choice("interaction", interaction, kinds)
    factors = {
        "spatial": (ICAR, Constant),
        "regions": (IID, Constant),
        "temporal": (Constant, RandomWalk),
        "periods": (Constant, IID),
        "interaction": kinds[interaction],
    }
    effects = {name: Separable(space(), time()) for name, (space, time) in factors.items()}
    return Model(formula, effects, likelihood, **options)


def nested_car(
    formula: str,
    time: str | None = None,
    *,
    time_effect: str = "fixed",
    heterogeneity: bool = True,
    likelihood: Family = "poisson",
    **options: Any,
) -> Model:
    """A fresh ICAR and fresh independent effects in each period, with variances by period (BCG 11.42).

        eta_it = x'beta + level_t + clustering_it + heterogeneity_it

    Subgroups are terms of the formula, and their rows share the effects. The ICAR `clustering` sums to zero
    in each period, so the periods need a level.

    Args:
        formula: The response and the regression, with any offset.
        time: The name of the time column. "ar1" does not need it.
        time_effect: The level: "fixed" dummies, a "linear" trend, or an "ar1" effect named `temporal`.
        heterogeneity: Whether to include that effect.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.

    Example:
        >>> list(nested_car("deaths ~ sex * race + offset(log(population))", "year").effects)
        ['clustering', 'heterogeneity']
    """
    terms = {"fixed": f" + C(`{time}`)", "linear": f" + center(`{time}`)", "ar1": ""}
    check_choice("time effect", time_effect, terms)
    if time is None and time_effect != "ar1":
        raise ModelError(f"A {time_effect} time effect needs `time`, the name of the time column.")
    effects: dict[str, Any] = {"temporal": Separable(Constant(), AR1())} if time_effect == "ar1" else {}
    effects["clustering"] = Effect(Separable(ICAR(), IID()), by_period=True)
    if heterogeneity:
        effects["heterogeneity"] = Effect(Separable(IID(), IID()), by_period=True)
    return Model(formula + terms[time_effect], effects, likelihood, **options)


def measurement_error(
    formula: str, measured: str, *, likelihood: Family = "poisson", **options: Any
) -> Model:
    """Counts on a covariate that is constant in time and read with noise (BCG 11.45 to 11.47).

        eta_it = x'beta + coefficient covariate_i + clustering_it,    measured_i = covariate_i + noise

    The effect `covariate` is the true value, under an ICAR prior, and its slope is `covariate.coefficient`.
    `clustering` is an ICAR in each period.

    Args:
        formula: The response and the regression. Put the trend in it, and leave `measured` out.
        measured: The column of noisy readings.
        likelihood: A name or a `Likelihood`.
        options: `Model`'s `priors`.
    """
    effects = {
        "covariate": Effect(Separable(ICAR(), Constant()), measured_by=measured),
        "clustering": Effect(Separable(ICAR(), IID()), by_period=True),
    }
    return Model(formula, effects, likelihood, **options)
