"""Models as plain tables, the form that configs and saved fits share."""

import dataclasses
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from torchst.distributions import spec as priors
from torchst.errors import ModelError, unknown
from torchst.kernels import spec as kernels
from torchst.likelihoods import Gaussian
from torchst.model.effect import Effect

if TYPE_CHECKING:
    from torchst.model.model import Model

LIKELIHOODS = {"gaussian": Gaussian}
_EFFECT_OPTIONS = [field.name for field in dataclasses.fields(Effect) if field.kw_only]


def model_arguments(spec: Mapping[str, Any], allow_import: bool) -> dict[str, Any]:
    """The arguments of `Model` that a table describes."""
    return {
        "formula": spec["formula"],
        "effects": {name: _effect(table, allow_import) for name, table in spec.get("effects", {}).items()},
        "likelihood": build_likelihood(spec.get("likelihood", "gaussian")),
        "priors": {name: priors.build(table) for name, table in spec.get("priors", {}).items()},
    }


def build_likelihood(spec: Any) -> Gaussian:
    """A likelihood from itself, its name, or `{"name": name, **arguments}`."""
    if isinstance(spec, Gaussian):
        return spec
    arguments = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
    name = arguments.pop("name", None)
    if not isinstance(name, str) or name not in LIKELIHOODS:
        raise ModelError(unknown("likelihood", name, LIKELIHOODS))
    accepted = [field.name for field in dataclasses.fields(LIKELIHOODS[name])]
    for key in arguments.keys() - set(accepted):
        raise ModelError(unknown(f"argument of the {name} likelihood:", key, accepted))
    return LIKELIHOODS[name](**arguments)


def describe(model: "Model") -> tuple[dict[str, Any], list[str]]:
    """A model's table, and the parts that it cannot describe because they are the user's own code."""
    effects, custom = {}, []
    for name, effect in model.effects.items():
        table = kernels.describe(effect.kernel)
        effects[name] = (table or {}) | {option: getattr(effect, option) for option in _EFFECT_OPTIONS}
        custom += [f"the kernel of {name}"] * (table is None)
    tables = {name: priors.describe(prior) for name, prior in model.priors.items()}
    custom += [f"the prior of {name}" for name, table in tables.items() if table is None]
    name = next(name for name, cls in LIKELIHOODS.items() if isinstance(model.likelihood, cls))
    likelihood = {"name": name} | dataclasses.asdict(model.likelihood)
    return {"formula": model.formula, "effects": effects, "likelihood": likelihood, "priors": tables}, custom


def _effect(table: Mapping[str, Any], allow_import: bool) -> Effect:
    kernel = kernels.build(
        {key: value for key, value in table.items() if key not in _EFFECT_OPTIONS}, allow_import
    )
    return Effect(kernel, **{key: table[key] for key in _EFFECT_OPTIONS if key in table})
