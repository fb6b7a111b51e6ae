"""Parameter values as users write them."""

from collections.abc import Collection, Iterator, Mapping
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchst.data.tables.columns import label
from torchst.errors import ModelError, listing, unknown
from torchst.parameters.parameter import Parameter, Values, double


def entry_names(name: str, axes: Mapping[str, list[str]]) -> list[str]:
    """A name for each number in a parameter, given the labels along each of its axes.

    Example:
        >>> entry_names("noise.variance", {"site": ["a", "b"]})
        ['noise.variance[a]', 'noise.variance[b]']
    """
    return [f"{name}[{', '.join(entry)}]" for entry in product(*axes.values())] if axes else [name]


def read_values(
    given: Mapping[str, Any], parameters: Mapping[str, Parameter], device: torch.device
) -> tuple[dict[str, Tensor], tuple[int, ...]]:
    """Checked values (B, *shape), and the batch shape that was flattened to B.

    Args:
        given: Numbers, tensors or labelled entries by name, or single entries under their `entry_names`.
        parameters: Those that may be given, by name.
        device: Where the values go.
    """
    if not isinstance(given, Mapping | pd.Series):
        raise ModelError(f"params must be a dict from names to values, not {type(given).__name__}.")
    rest = dict(given.items())
    values = {}
    for name, parameter in parameters.items():
        if name in rest:
            values[name] = _read(rest.pop(name), parameter, device)
        elif parameter.axes and any(key.startswith(f"{name}[") for key in map(str, rest)):
            keys = entry_names(name, parameter.axes)
            entries = _stack(rest, keys, name, device)
            values[name] = _read(entries.unflatten(-1, parameter.shape), parameter, device)
            rest = {key: value for key, value in rest.items() if key not in set(keys)}
    for name in rest:
        raise ModelError(unknown("parameter", name, parameters))
    return flatten_batch(values, parameters)


def flatten_batch(
    values: Values, parameters: Mapping[str, Parameter]
) -> tuple[dict[str, Tensor], tuple[int, ...]]:
    """The values as (B, *shape), and the broadcast batch shape that was flattened to B.

    Args:
        values: Each (*batch, *shape), with batches that broadcast together.
        parameters: What gives each one's shape, by name.
    """
    batches = {
        name: tuple(value.shape[: value.dim() - len(parameters[name].axes)]) for name, value in values.items()
    }
    try:
        batch = np.broadcast_shapes(*batches.values()) if any(batches.values()) else ()
    except ValueError as error:
        raise ModelError(f"The parameters' batch shapes do not broadcast: {batches}.") from error
    flat = {}
    for name, value in values.items():
        shape = parameters[name].shape
        flat[name] = value.expand((*batch, *shape)).reshape(-1, *shape) if batch else value[None]
    return flat, batch


def require_values(values: Collection[str], needed: Collection[str]) -> None:
    """Raise `ModelError` unless the names in `values` include all that are `needed`."""
    missing = [name for name in needed if name not in values]
    if missing:
        raise ModelError(f"params has no value for {listing(missing)}.")


def batch_count(values: Values) -> int:
    """B, the length of the values' first axis, or 1 if there are none."""
    return max(map(len, values.values()), default=1)


def select(values: Values, index: Tensor | slice | int) -> dict[str, Tensor]:
    """The members of the batch at `index`."""
    return {name: value[index] for name, value in values.items()}


def members(values: Values) -> Iterator[dict[str, Tensor]]:
    """Each member of the batch in order, without the batch axis."""
    return (select(values, member) for member in range(batch_count(values)))


def batches(values: Values, size: int) -> Iterator[dict[str, Tensor]]:
    """The batch in order, `size` members at a time."""
    return (select(values, slice(start, start + size)) for start in range(0, batch_count(values), size))


def _read(value: Any, parameter: Parameter, device: torch.device) -> Tensor:
    name, shape = parameter.name, parameter.shape
    if isinstance(value, Mapping | pd.Series) and len(shape) == 1:
        (keys,) = parameter.axes.values()
        value = _stack({label(key): entry for key, entry in value.items()}, keys, name, device)
    number = _number(value, name, device)
    if number.dim() == 0:
        number = number.expand(shape) if shape else number
    elif number.dim() < len(shape) and number.shape == shape[-number.dim() :]:
        number = number.expand(shape)
    elif number.shape[number.dim() - len(shape) :] != shape:
        raise ModelError(f"{name!r} must be a number or end in the shape {shape}, not {tuple(number.shape)}.")
    if not parameter.domain.holds(number):
        raise ModelError(parameter.domain.refusal(repr(name), number))
    return number


def _stack(entries: Mapping[str, Any], keys: list[str], name: str, device: torch.device) -> Tensor:
    missing = [key for key in keys if key not in entries]
    if missing:
        raise ModelError(f"{name!r} has no value for {listing(missing)}.")
    numbers = [_number(entries[key], name, device) for key in keys]
    return torch.stack(torch.broadcast_tensors(*numbers), dim=-1)


def _number(value: Any, name: str, device: torch.device) -> Tensor:
    try:
        return double(value if isinstance(value, Tensor | float) else np.array(value, dtype=float), device)
    except (TypeError, ValueError, RuntimeError) as error:
        raise ModelError(f"{name!r} must be a number or a tensor, not {value!r}.") from error
