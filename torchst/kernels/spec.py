"""Kernels as plain tables, the form that configs and saved fits share."""

import importlib
import inspect
from collections.abc import Mapping
from typing import Any

from gpytorch.kernels import Kernel

from torchst import kernels
from torchst.errors import ModelError, TorchstError, unknown


def build(spec: Mapping[str, Any], allow_import: bool) -> Kernel:
    """The kernel that `{"kernel": name, **arguments}` describes. `module:Class` needs `allow_import`."""
    arguments = dict(spec)
    name = arguments.pop("kernel", None)
    if not isinstance(name, str):
        raise ModelError(
            f"A kernel's table needs its name under 'kernel', as in kernel = \"Matern\": {dict(spec)}."
        )
    cls = _find(name, allow_import)
    accepted = [key for key in inspect.signature(cls).parameters if key != "options"]
    for key in arguments if name in kernels.__all__ else ():
        if key not in (*accepted, "active_dims") and not key.startswith("weight_"):
            raise ModelError(unknown(f"argument of {name}:", key, accepted))
    try:
        return cls(**{key: build_argument(value, allow_import) for key, value in arguments.items()})
    except TorchstError:
        raise
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(f"Cannot build the kernel {name!r}: {error}") from error


def describe(kernel: Kernel) -> dict[str, Any] | None:
    """The table that rebuilds a kernel, or None if a part of it is not built in."""
    name = type(kernel).__name__
    if (
        name not in kernels.__all__
        or type(kernel) is not getattr(kernels, name)
        or kernel.constrained_by_user
    ):
        return None
    spec: dict[str, Any] = {"kernel": name}
    for key, value in kernel.settings().items():
        if value is not None:
            spec[key] = _describe_argument(value)
    if kernel.active_dims is not None:
        spec["active_dims"] = kernel.active_dims.tolist()
    spec |= {key: getattr(kernel, key).squeeze().tolist() for key in kernel.domains if kernel.has_start(key)}
    return None if any(value is None for value in spec.values()) else spec


def build_argument(value: Any, allow_import: bool) -> Any:
    """A value with every table in it built into a kernel."""
    if isinstance(value, list):
        return [build_argument(entry, allow_import) for entry in value]
    return build(value, allow_import) if isinstance(value, Mapping) else value


def _describe_argument(value: Any) -> Any:
    if isinstance(value, list):
        entries = [_describe_argument(entry) for entry in value]
        return None if any(entry is None for entry in entries) else entries
    return describe(value) if isinstance(value, Kernel) else value


def _find(name: str, allow_import: bool) -> type[Kernel]:
    if name in kernels.__all__:
        return getattr(kernels, name)
    if ":" not in name or not allow_import:
        raise ModelError(
            unknown("kernel", name, kernels.__all__) + " Name your own as 'module:Class'." * allow_import
        )
    module, _, attribute = name.partition(":")
    try:
        cls = getattr(importlib.import_module(module), attribute)
    except (ImportError, AttributeError, SyntaxError, ValueError) as error:
        raise ModelError(f"Cannot import the kernel {name!r}: {error}") from error
    if not (isinstance(cls, type) and issubclass(cls, Kernel)):
        raise ModelError(f"{name!r} is not a subclass of gpytorch.kernels.Kernel.")
    return cls
