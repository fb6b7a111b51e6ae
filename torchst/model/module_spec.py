"""Kernels and propagators as plain tables, the form that configs and saved fits share."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from gpytorch.kernels import Kernel
from torch import nn

from torchst import kernels, propagators
from torchst.data.graph import Graph
from torchst.errors import ModelError, TorchstError, unknown
from torchst.kernels.declared import Declared


def build(spec: Mapping[str, Any], allow_import: bool, key: str = "kernel") -> Any:
    """The module that `{key: name, **arguments}` describes. `module:Class` needs `allow_import`."""
    arguments = dict(spec)
    name, home = arguments.pop(key, None), _home(key)
    if not isinstance(name, str):
        raise ModelError(
            f"This table needs a name under {key!r}, as in {key} = {home.__all__[0]!r}: {dict(spec)}."
        )
    cls = _find(name, key, allow_import)
    accepted = [argument for argument in inspect.signature(cls).parameters if argument != "options"]
    for argument in arguments if name in home.__all__ else ():
        if (
            argument not in (*accepted, "active_dims")
            and not argument.startswith("weight_")
            and not argument.endswith("_shifts")
        ):
            raise ModelError(unknown(f"argument of {name}:", argument, accepted))
    try:
        return cls(**{argument: build_argument(value, allow_import) for argument, value in arguments.items()})
    except TorchstError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(f"Cannot build the {key} {name!r}: {error}") from error


def build_argument(value: Any, allow_import: bool) -> Any:
    """A value with every table in it built."""
    if isinstance(value, list):
        return [build_argument(entry, allow_import) for entry in value]
    if not isinstance(value, Mapping):
        return value
    if "module" in value:
        return _own_module(value, allow_import)
    if "edges" in value:
        return Graph.from_edges(value["edges"], value.get("regions", ()))
    if value and all(isinstance(entry, Graph) or entry == "distance" for entry in value.values()):
        return value  # Neighbours by process.
    return build(value, allow_import, "propagator" if "propagator" in value else "kernel")


def describe(module: nn.Module) -> dict[str, Any] | None:
    """The table that rebuilds a kernel or a propagator, or None if a table cannot express a part of it."""
    name, key = type(module).__name__, "kernel" if isinstance(module, Kernel) else "propagator"
    tied = len(list(module.parameters())) < len(list(module.named_parameters(remove_duplicate=False)))
    if (
        not isinstance(module, Declared)
        or type(module) is not getattr(_home(key), name, None)
        or module.constrained_by_user
        or tied
    ):
        return None
    spec: dict[str, Any] = {key: name}
    spec |= {
        argument: _describe_argument(value)
        for argument, value in module.settings().items()
        if value is not None
    }
    if getattr(module, "active_dims", None) is not None:
        spec["active_dims"] = module.active_dims.tolist()
    spec |= {own: getattr(module, own).squeeze().tolist() for own in module.domains if module.has_start(own)}
    return None if any(value is None for value in spec.values()) else spec


def _own_module(spec: Mapping[str, Any], allow_import: bool) -> nn.Module:
    """Any torch module, as `{module: "package:Class", **arguments}`."""
    arguments = {key: build_argument(value, allow_import) for key, value in spec.items() if key != "module"}
    if not allow_import or ":" not in str(spec["module"]):
        raise ModelError(f"Only a config can name a module, and as 'package:Class', not {spec['module']!r}.")
    try:
        return import_class(spec["module"], "module", nn.Module)(**arguments)
    except TypeError as error:
        raise ModelError(f"Cannot build the module {spec['module']!r}: {error}") from error


def _describe_argument(value: Any) -> Any:
    if isinstance(value, list):
        entries = [_describe_argument(entry) for entry in value]
        return None if any(entry is None for entry in entries) else entries
    return describe(value) if isinstance(value, nn.Module) else value


def _home(key: str) -> Any:
    return kernels if key == "kernel" else propagators


def _find(name: str, key: str, allow_import: bool) -> type:
    home, base = _home(key), Kernel if key == "kernel" else nn.Module
    if name in home.__all__:
        return getattr(home, name)
    if ":" not in name or not allow_import:
        raise ModelError(
            unknown(key, name, home.__all__) + " Name your own as 'module:Class'." * allow_import
        )
    return import_class(name, key, base)


def import_class(name: str, key: str, base: type) -> type:
    """The subclass of `base` that `module:Class` names."""
    module, _, attribute = name.partition(":")
    try:
        cls = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ModelError(f"Cannot import the {key} {name!r}: {error}") from error
    if not (isinstance(cls, type) and issubclass(cls, base)):
        raise ModelError(f"{name!r} is not a subclass of {base.__name__}.")
    return cls
