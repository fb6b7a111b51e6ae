"""Reading a config, with its overrides."""

import copy
import tomllib
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any, get_args, get_origin

from pydantic import (
    BaseModel,
    ValidationError,
)

from torchst.data.text import read_text
from torchst.errors import ConfigError, unknown
from torchst.experiment.schema import Config, flattened
from torchst.limits import MOST_CONFIG_BYTES, require_shallow, too_deep


def read_config(path: Path, overrides: Sequence[str] = (), member: Mapping[str, Any] | None = None) -> Config:
    """The checked config with `key=value` overrides applied, and its paths made absolute.

    `member` has one value for each key of the sweep, and takes its place.
    """
    name = f"The config {str(path)!r}"
    if path.expanduser().is_file() and path.expanduser().stat().st_size > MOST_CONFIG_BYTES:
        raise ConfigError(f"{name} has more than {MOST_CONFIG_BYTES:,} bytes. Is it the data file?")
    try:
        table = with_overrides(tomllib.loads(read_text(path)), overrides)
    except RecursionError:
        raise ConfigError(too_deep(name)) from None
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{str(path)!r} is not valid TOML: {error}.") from error
    require_shallow(table, name, ConfigError)
    if isinstance(table.get("sweep"), dict):  # A key that is set is no longer swept.
        given = {override.partition("=")[0].strip() for override in overrides}
        table["sweep"] = {key: values for key, values in flattened(table["sweep"]) if key not in given}
    for key, value in (member or {}).items():
        table.pop("sweep", None)
        _assign(table, key, copy.deepcopy(value))
    return checked_config(table, path)


def checked_config(table: dict[str, Any], path: Path) -> Config:
    try:
        config = Config.model_validate(table)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, so it goes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise ConfigError(f"In {str(path)!r}: " + " ".join(dict.fromkeys(map(_explain, problems)))) from error

    def absolute(name: str) -> str:
        return str((path.expanduser().parent / Path(name).expanduser()).resolve())

    config.python_path = [absolute(folder) for folder in config.python_path]
    _resolve(config, absolute)
    return config


def _resolve(part: Any, absolute: Callable[[str], str]) -> None:
    """Make every path absolute. Among a model's options, a table with the key `path` is a graph."""
    if isinstance(part, dict) and isinstance(part.get("path"), str):
        part["path"] = absolute(part["path"])
    for key, value in part if isinstance(part, BaseModel) else part.items() if isinstance(part, dict) else ():
        if (
            isinstance(part, BaseModel)
            and key in ("path", "rows", "rates", "stations", "polygons")
            and isinstance(value, str)
        ):
            setattr(part, key, absolute(value))
        _resolve(value, absolute)


def with_overrides(table: dict[str, Any], overrides: Sequence[str]) -> dict[str, Any]:
    for override in overrides:
        key, equals, text = override.partition("=")
        if not equals:
            raise ConfigError(f"--set takes KEY=VALUE, as in inference.method=hmc, not {override!r}.")
        _assign(table, key, read_value(text))
    return table


def read_value(text: str) -> Any:
    """As TOML, or else as text."""
    try:
        return tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        return text.strip()


def _assign(table: dict[str, Any], key: str, value: Any) -> None:
    try:
        nested: Any = tomllib.loads(f"{key} = 0")
    except tomllib.TOMLDecodeError:
        raise ConfigError(
            f"{key!r} is not a key such as inference.method. Quote parts with brackets."
        ) from None
    while True:
        ((name, nested),) = nested.items()
        if not isinstance(nested, dict):
            break
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise ConfigError(f"In {key}, {name!r} is a value, not a table of keys.")
    table[name] = value


def _explain(problem: Any) -> str:
    place, section = _located(problem["loc"])
    key = ".".join(place)
    if problem["type"] == "extra_forbidden":
        within = f"key in [{'.'.join(place[:-1])}]:" if place[:-1] else "key"
        return unknown(within, place[-1], section.model_fields)
    if problem["type"] == "missing":
        return f"The key {key!r} is missing."
    if problem["type"] == "value_error":
        return f"In [{key}], {problem['ctx']['error']}."
    return f"{key} has {problem['input']!r}: {problem['msg'].replace('Input', 'it')}."


def _located(steps: Sequence[Any]) -> tuple[list[str], Any]:
    """The keys among a problem's steps, and the section that holds the last."""
    place: list[str] = []
    section: Any = Config
    kind: Any = Config
    for step in map(str, steps):
        inner = [one for one in _within(kind) if isinstance(one, type) and issubclass(one, BaseModel)]
        if not inner:
            break
        place.append(step)
        if any(get_origin(one) is dict for one in _within(kind)):
            kind = inner[0]
        else:
            section, field = inner[0], inner[0].model_fields.get(step)
            kind = field and field.annotation
    return place, section


def _within(kind: Any) -> list[Any]:
    return [kind, *(part for argument in get_args(kind) for part in _within(argument))]
