"""Counts and covariates on different supports (BCG 11.7.2 to 11.7.4). `options` are `Model`'s `priors`."""

from collections.abc import Mapping, Sequence
from typing import Any

from torchst.errors import ModelError, unknown
from torchst.kernels import ICAR, IID, Constant, Separable
from torchst.likelihoods import Likelihood, Poisson
from torchst.model import Exposure, Model
from torchst.models.disease import nested_car


def misaligned_car(
    formula: str,
    time: str,
    *,
    by_period: str | Sequence[str] = (),
    atoms_of: str | None = None,
    **options: Any,
) -> Model:
    """BCG (11.48): `nested_car` with a slope in each period for the terms `by_period`, which join
    the formula.

    The data's graph may change between periods. With `atoms_of`, the column of regions, each row is an atom
    with its own covariates and offset, and holds its region's count (11.50).
    """
    terms = [by_period] if isinstance(by_period, str) else by_period
    if atoms_of is not None:
        if "likelihood" in options:
            raise ModelError(
                "Give either `atoms_of` or a likelihood, such as Poisson(pooled_by=...), not both."
            )
        options["likelihood"] = Poisson(pooled_by=atoms_of)
    return nested_car(formula + "".join(f" + C(`{time}`):{term}" for term in terms), time, **options)


def exposure_regression(
    formula: str,
    exposures: Mapping[str, Exposure],
    *,
    regions: str | None = "iid",
    likelihood: str | Likelihood = "poisson",
    **options: Any,
) -> Model:
    """BCG (11.55): counts on named `Exposure`s, and an effect `regions` that is "iid", "car" or "none"."""
    kernels = {"iid": IID, "car": ICAR, "none": None, None: None}
    if regions not in kernels:
        raise ModelError(unknown("effect of the regions:", regions, ["iid", "car", "none"]))
    if not isinstance(exposures, Mapping) or not all(isinstance(one, Exposure) for one in exposures.values()):
        raise ModelError("exposures must be a dict from names to st.Exposure.")
    space = kernels[regions]
    if space and "regions" in exposures:
        raise ModelError("The name 'regions' belongs to the regions' effect. Give the exposure another.")
    return Model(
        formula,
        {**exposures, **({"regions": Separable(space(), Constant())} if space else {})},
        likelihood,
        **options,
    )
