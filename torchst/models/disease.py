"""Space-time disease mapping. The graph is the data's, and `options` are `Model`'s `priors`."""

from typing import Any

from torchst.errors import ModelError, unknown
from torchst.kernels import AR1, AR2, ICAR, IID, Constant, Leroux, RandomWalk, Separable
from torchst.likelihoods import Likelihood
from torchst.model import Effect, Model

Family = str | Likelihood


def car_ar(formula: str, *, order: int = 1, likelihood: Family = "poisson", **options: Any) -> Model:
    """CARBayesST's ST.CARar: one `field` of Leroux innovations, autoregressive from the first period.

    Its tau2, rho.S and rho.T are `field.variance`, `field.space.rho` and `field.time.rho`. With `order=2`,
    the time factor is `AR2`.
    """
    if order not in (1, 2):
        raise ModelError(f"order must be 1 or 2, not {order!r}.")
    time = (AR1 if order == 1 else AR2)(start="innovation")
    return Model(formula, {"field": Separable(Leroux(), time)}, likelihood, **options)


def car_anova(
    formula: str, *, interaction: bool = True, likelihood: Family = "poisson", **options: Any
) -> Model:
    """CARBayesST's ST.CARanova: Leroux effects `spatial` and `temporal`, and an independent `interaction`.

    The graph in time spans the fitted periods, so this model cannot forecast.
    """
    effects = {"spatial": Separable(Leroux(), Constant()), "temporal": Separable(Constant(), Leroux("path"))}
    return Model(
        formula,
        effects | ({"interaction": Separable(IID(), IID())} if interaction else {}),
        likelihood,
        **options,
    )


def car_linear(formula: str, trend: str, *, likelihood: Family = "poisson", **options: Any) -> Model:
    """CARBayesST's ST.CARlinear: each region has a Leroux `level`, and a Leroux `slope` on the term `trend`.

    `trend`, such as "center(year)", joins the formula for the overall slope.
    """
    field = Separable(Leroux(), Constant())
    return Model(
        f"{formula} + {trend}",
        {"level": field, "slope": Effect(field, covariates=f"0 + {trend}")},
        likelihood,
        **options,
    )


def knorr_held(
    formula: str, interaction: str = "I", *, likelihood: Family = "poisson", **options: Any
) -> Model:
    """Knorr-Held's (2000) model: ICAR and independent effects of regions, a random walk and
    independent effects of periods, and an `interaction`.

    "I" is independent, "II" a random walk in each region, "III" an ICAR in each period, and "IV" a random
    walk of ICAR fields. The walks start from zero before the first period, and have no sum constraint.
    """
    kinds = {"I": (IID, IID), "II": (IID, RandomWalk), "III": (ICAR, IID), "IV": (ICAR, RandomWalk)}
    if interaction not in kinds:
        raise ModelError(unknown("interaction", interaction, kinds))
    factors = {
        "spatial": (ICAR, Constant),
        "regions": (IID, Constant),
        "temporal": (Constant, RandomWalk),
        "periods": (Constant, IID),
    }
    effects = {
        name: Separable(space(), time())
        for name, (space, time) in (factors | {"interaction": kinds[interaction]}).items()
    }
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
    """BCG (11.42): ICAR `clustering` and independent `heterogeneity` in each period, with variances
    by period.

    Subgroups are terms of the formula, and their rows share the effects. The ICAR sums to zero in each
    period, so the periods need a level: "fixed" dummies or a "linear" trend in the column `time`, or an
    "ar1" effect `temporal`.
    """
    terms = {"fixed": f" + C(`{time}`)", "linear": f" + center(`{time}`)", "ar1": ""}
    if time_effect not in terms:
        raise ModelError(unknown("time effect", time_effect, terms))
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
    """BCG (11.45) to (11.47): the column `measured` is a noisy reading of a covariate that is
    constant in time.

    The effect `covariate` is its true value under an ICAR prior, with the slope `covariate.coefficient`.
    `clustering` is an ICAR in each period. Put the trend in the formula, and leave `measured` out of it.
    """
    effects = {
        "covariate": Effect(Separable(ICAR(), Constant()), measured_by=measured),
        "clustering": Effect(Separable(ICAR(), IID()), by_period=True),
    }
    return Model(formula, effects, likelihood, **options)
