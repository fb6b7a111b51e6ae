"""Hurdle models, which fisheries science calls delta models."""

from collections.abc import Mapping
from typing import Any

from gpytorch.kernels import Kernel

from torchst.data.design.formula import Formula
from torchst.errors import ModelError
from torchst.likelihoods import Likelihood
from torchst.model import Model
from torchst.model.effects.spec import EffectSpec
from torchst.model.hurdle.model import HurdleModel, formula_of
from torchst.model.hurdle.parts import PARTS, by_part, in_part, part_column
from torchst.model.storage.models import build_likelihood


def hurdle(
    formula: str,
    effects: Mapping[str, Kernel | EffectSpec] | None = None,
    positive: str | Likelihood = "gamma",
    *,
    presence_formula: str | None = None,
    priors: Mapping[str, Any] | None = None,
) -> HurdleModel:
    """One model for whether the response is zero, and another for its size where it is not.

        P(y > 0) = 1 / (1 + exp(-eta_presence)),    y | y > 0 ~ positive(eta_positive)

    The parts share no parameter. Theirs are named `presence.<name>` and `positive.<name>`.

    Args:
        formula: The response and the terms of both parts, with any offset.
        effects: Each part gets its own copy of these. One named "presence.<name>" or "positive.<name>" goes
            to that part alone.
        positive: "gamma", "lognormal", "truncated_poisson" or "truncated_negative_binomial"; or a likelihood
            of your own that `is_positive`.
        presence_formula: Other terms for the presence, such as "~ depth".
        priors: As for `Model`, under names that start with their part.

    Example:
        >>> import pandas as pd
        >>> import torchst as st
        >>> frame = pd.DataFrame({"x": range(6), "catch": [0, 0, 0, 3.0, 4.0, 5.0]})
        >>> fit = hurdle("catch ~ 1").fit(st.Data(frame, coords=["x"]), "map", progress=False)
        >>> list(fit.params)
        ['presence.beta[Intercept]', 'positive.beta[Intercept]', 'positive.noise.shape']
        >>> round(fit.predict(frame, kind="mean", progress=False).mean[0])  # Half of 4.
        2
    """
    response = Formula(formula).response
    if response.transform:
        raise ModelError(
            "A hurdle model takes an untransformed response. For logs, use positive='lognormal'."
        )
    if positive in ("poisson", "negative_binomial"):
        positive = f"truncated_{positive}"
    likelihood = build_likelihood(positive)
    if not likelihood.is_positive:
        raise ModelError(
            "The positive part needs a likelihood that gives no zeros: 'gamma', 'lognormal', "
            f"'truncated_poisson' or 'truncated_negative_binomial', not {positive!r}."
        )
    formulas = {"presence": _presence_formula(presence_formula, formula), "positive": formula}
    likelihoods = {"presence": build_likelihood("bernoulli"), "positive": likelihood}
    own_effects = by_part(effects or {}, "effects", may_share=True)
    own_priors = by_part(priors or {}, "priors")
    parts = {}
    for name in PARTS:
        own_formula = formula_of(part_column(response.column, name), formulas[name])
        with in_part(name):
            parts[name] = Model(own_formula, own_effects[name], likelihoods[name], own_priors[name])
        if not parts[name].spec.is_linear:
            raise ModelError(
                "A hurdle model takes no exposure or measured covariate: its parts share nothing."
            )
    return HurdleModel(**parts)


def _presence_formula(given: str | None, formula: str) -> str:
    """The presence's terms, after a tilde. They may be given alone, or with the model's own response."""
    if given is None:
        return formula
    if not isinstance(given, str):
        raise ModelError(f"presence_formula must be text, such as '~ depth', not {given!r}.")
    if "~" not in given or given.strip().startswith("~"):
        return f"~ {given.strip().removeprefix('~')}"
    if Formula(given).response != Formula(formula).response:
        raise ModelError(
            f"presence_formula has another response than {formula!r}. Leave its left side empty."
        )
    return given
