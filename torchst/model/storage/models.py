"""Models as plain tables, the form that configs and saved fits share."""

import dataclasses
import inspect
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from torch import nn

from torchst import dynamics
from torchst.distributions import spec as priors
from torchst.errors import ModelError, TorchstError, check_choice, check_choices
from torchst.likelihoods import LIKELIHOODS, Likelihood
from torchst.model.effects.effect import Effect
from torchst.model.effects.markov_field import MarkovField
from torchst.model.effects.mean_function import MeanFunction
from torchst.model.effects.spec import EffectSpec
from torchst.model.exposure.exposure import Exposure
from torchst.model.problems.model_spec import ModelSpec
from torchst.model.storage import modules
from torchst.model.storage.data import (
    build_blocks,
    build_data,
    build_frame,
    describe_blocks,
    describe_frame,
    describe_roles,
)
from torchst.model.storage.own_code import import_class

_DYNAMICS: dict[str, type] = {name: getattr(dynamics, name) for name in dynamics.__all__}
_EFFECT_OPTIONS = [field.name for field in dataclasses.fields(Effect) if field.kw_only]

# `Model` itself, which lies above this folder, for building the model inside an exposure.
NewModel = Callable[..., Any]


def model_arguments(spec: Mapping[str, Any], allow_import: bool, new_model: NewModel) -> dict[str, Any]:
    """The arguments of `Model` that a table describes.

    Args:
        spec: The `formula`, and any of `effects`, `likelihood`, `priors`, `dynamics` and `mean`.
        allow_import: Whether a name may be `module:Class`. It may in a config, and never in a saved fit.
        new_model: `Model`.
    """
    return {
        "formula": spec["formula"],
        "effects": {
            name: _effect(table, allow_import, new_model) for name, table in spec.get("effects", {}).items()
        },
        "likelihood": _named("likelihood", spec.get("likelihood", "gaussian"), LIKELIHOODS, allow_import),
        "priors": {name: priors.build(table) for name, table in spec.get("priors", {}).items()},
        "dynamics": spec.get("dynamics") and _named("dynamics", spec["dynamics"], _DYNAMICS, allow_import),
        "mean": spec.get("mean") and _mean(spec["mean"], allow_import),
    }


def build_likelihood(spec: Any) -> Likelihood:
    """A likelihood from itself, its name, or `{"name": name, **arguments}`."""
    return spec if isinstance(spec, Likelihood) else _named("likelihood", spec, LIKELIHOODS, False)


def describe_model(model: ModelSpec) -> tuple[dict[str, Any], list[str]]:
    """A model's table, and the parts that it cannot describe because they are the user's own code."""
    custom: list[str] = []

    def noted(what: str, table: Any) -> Any:
        """A part's table, which is None if the part is custom."""
        if table is None:
            custom.append(what)
        return table

    def options(owner: str, item: Any, names: list[str]) -> dict[str, Any]:
        found = {name: getattr(item, name) for name in names}
        for name, value in found.items():
            if isinstance(value, nn.Module):
                found[name] = noted(f"the {name} of {owner}", modules.describe(value))
        return found

    def named(kind: str, item: Any, classes: dict[str, type]) -> Any:
        name = next((name for name, cls in classes.items() if type(item) is cls), None)
        if noted(f"the {kind}", name) is None:
            return None
        fields = [field.name for field in dataclasses.fields(item)]
        return {"name": name} | options(f"the {kind}", item, fields)

    def effect_table(name: str, effect: Any) -> dict[str, Any]:
        if effect.covariance_kernel is None:
            kind = type(effect).__name__
            table, own = _STRUCTURES[kind].describe(effect) if kind in _STRUCTURES else ({}, ["the effect"])
            custom.extend(f"{part} in {name}" for part in own)
            return {"structure": kind} | table
        kernel = noted(f"the kernel of {name}", modules.describe(effect.kernel)) or {}
        given = options(name, effect, _EFFECT_OPTIONS)
        return kernel | {key: value for key, value in given.items() if value is not None}

    table = {
        "formula": model.formula.text,
        "effects": {name: effect_table(name, effect) for name, effect in model.effects.items()},
        "likelihood": named("likelihood", model.likelihood, LIKELIHOODS),
        "priors": {
            name: noted(f"the prior of {name}", priors.describe(prior))
            for name, prior in model.priors.items()
        },
        "dynamics": model.dynamics and named("dynamics", model.dynamics, _DYNAMICS),
    }
    if model.mean:
        custom.append("the mean function")
    return table, custom


def _named(kind: str, spec: Any, classes: dict[str, type], allow_import: bool) -> Any:
    """A likelihood or dynamics, from its name or from `{"name": name, **arguments}`."""
    arguments = dict(spec) if isinstance(spec, Mapping) else {"name": spec}
    name = arguments.pop("name", None)
    if isinstance(name, str) and ":" in name and allow_import:
        base = Likelihood if kind == "likelihood" else dynamics.Dynamics
        classes = {name: import_class(name, kind, base)}
    check_choice(kind, name, classes)
    check_choices(f"argument of the {name} {kind}:", arguments, inspect.signature(classes[name]).parameters)
    try:
        return classes[name](**modules.build_arguments(classes[name], arguments, allow_import))
    except TypeError as error:
        raise ModelError(f"Cannot build the {name} {kind}: {error}") from error


def _mean(table: Mapping[str, Any], allow_import: bool) -> MeanFunction:
    module = {key: value for key, value in table.items() if key != "columns"}
    if not {"module", "columns"} <= table.keys():
        raise ModelError("A mean function needs the keys 'module' and 'columns'.")
    return MeanFunction(modules.build_argument(module, allow_import), table["columns"])


def _effect(table: Mapping[str, Any], allow_import: bool, new_model: NewModel) -> EffectSpec:
    if "structure" in table:
        return _structure(table, new_model)
    own = [key for key in _EFFECT_OPTIONS if key in table]
    if "knots" in own and table.get("kernel") == "Mercer":
        own.remove("knots")  # Mercer has knots of its own, and cannot take the effect's.
    kernel = modules.build({key: value for key, value in table.items() if key not in own}, allow_import)
    return Effect(kernel, **modules.build_arguments(Effect, {key: table[key] for key in own}, allow_import))


def _structure(table: Mapping[str, Any], new_model: NewModel) -> EffectSpec:
    """An effect that is not a kernel, from `{"structure": name, **arguments}`."""
    options = dict(table)
    name = options.pop("structure")
    check_choice("structure", name, _STRUCTURES)
    check_choices(f"argument of {name}:", options, inspect.signature(_STRUCTURES[name].kind).parameters)
    try:
        return _STRUCTURES[name].build(options, new_model)
    except TorchstError:
        raise
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise ModelError(f"Cannot build the {name}: {type(error).__name__}: {error}.") from error


class _Structure(NamedTuple):
    """How a kind of effect that is not a kernel is stored. `describe` is like `describe_model`."""

    kind: type[EffectSpec]
    describe: Callable[[Any], tuple[dict[str, Any], list[str]]]
    build: Callable[[Mapping[str, Any], NewModel], EffectSpec]


def _describe_exposure(exposure: Exposure) -> tuple[dict[str, Any], list[str]]:
    model, custom = describe_model(exposure.model.spec)
    table = {option.name: getattr(exposure, option.name) for option in dataclasses.fields(exposure)}
    data = {"frame": describe_frame(exposure.data.frame), "roles": describe_roles(exposure.data)}
    return table | {"model": model, "data": data, "blocks": describe_blocks(exposure.blocks)}, custom


def _build_exposure(table: Mapping[str, Any], new_model: NewModel) -> Exposure:
    data = build_data(build_frame(table["data"]["frame"]), table["data"]["roles"])
    model = new_model(**model_arguments(table["model"], allow_import=False, new_model=new_model))
    return Exposure(**{**table, "model": model, "data": data, "blocks": build_blocks(table["blocks"])})


_STRUCTURES = {
    "MarkovField": _Structure(
        MarkovField, lambda field: (field.to_table(), []), lambda table, _: MarkovField(**table)
    ),
    "Exposure": _Structure(Exposure, _describe_exposure, _build_exposure),
}
