"""Several processes at once (Daniels, Zhou and Zou 2006)."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any

from torchst.errors import ModelError, check_choice, check_choices
from torchst.likelihoods import Gaussian, Likelihood
from torchst.model import MarkovField, Model
from torchst.model.storage.models import build_likelihood

_LINKS = {
    "I": (),
    "II": ("time",),
    "III": ("space",),
    "IV": ("space", "time"),
    "V": ("space", "time", "cross"),
}


def conditional_multivariate(
    formula: str,
    process: str | None = None,
    variant: str = "V",
    *,
    lagged: Sequence[str] = (),
    measurement_error: bool = False,
    likelihood: str | Likelihood = "gaussian",
    priors: Mapping[str, Any] | None = None,
    **options: Any,
) -> Model:
    """Several processes, each value normal given its neighbours (Daniels, Zhou and Zou 2006).

        eta = x'beta + field,    E(field_a | the rest) = sum over neighbours b of c_ab field_b

    `field` is a `MarkovField`, which says how c depends on the kind of neighbour.

    Args:
        formula: The response and the regression, on a long table.
        process: The column that names each row's process.
        variant: "I" has no neighbours, "II" those in time, "III" those in space, "IV" both, and "V" also the
            other processes.
        lagged: Adds "space" or "cross" neighbours one period apart.
        measurement_error: Gives each process its own noise. Without it, a Gaussian response has none.
        likelihood, priors: As for `Model`.
        options: They go to `MarkovField`.

    Example:
        >>> list(conditional_multivariate("log(value) ~ 0 + pollutant", "pollutant", "IV").effects)
        ['field']
    """
    check_choice("variant", variant, _LINKS)
    lagged = [lagged] if isinstance(lagged, str) else lagged
    check_choices("lagged neighbour", lagged, ["space", "cross"])
    accepted = {field.name for field in dataclasses.fields(MarkovField)} - {"process", "links"}
    check_choices("option of conditional_multivariate:", options, sorted(accepted))
    likelihood = build_likelihood(likelihood)
    priors = dict(priors or {})
    if measurement_error and not isinstance(likelihood, Gaussian):
        raise ModelError(
            "measurement_error applies to a Gaussian response. Other likelihoods bring their own."
        )
    if likelihood == Gaussian() and measurement_error:
        likelihood = Gaussian(by=process)
    elif likelihood == Gaussian():
        priors.setdefault("noise.variance", 0.0)
    links = [*_LINKS[variant], *(f"lagged_{kind}" for kind in lagged)]
    field = MarkovField(process, links=links, **options)
    return Model(formula, {"field": field}, likelihood, priors)
