"""The config of an experiment. `docs/experiments.md` lists its keys."""

import tomllib
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Self

from pydantic import BaseModel, ConfigDict, Field, ValidationError, field_validator, model_validator

from torchst.data.text import read_text
from torchst.errors import ConfigError, unknown


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class DataSection(_Section):
    path: str | None = None
    dataset: str | None = None
    time: str
    site: str | None = None
    coords: list[str] | None = None
    lonlat: list[str] | None = None
    graph: str | None = None
    replicate: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: list[str | float] | None = None
    holdout: str | None = None
    holdout_sites: list[str | int] | None = None

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if (self.path is None) == (self.dataset is None):
            raise ValueError("give exactly one of path and dataset")
        if self.dataset is not None and (self.encoding or self.decimal or self.na_values):
            raise ValueError("encoding, decimal and na_values apply to a path, not to a dataset")
        if self.holdout is not None and self.holdout_sites is not None:
            raise ValueError("give at most one of holdout and holdout_sites")
        if self.holdout_sites is not None and self.site is None:
            raise ValueError("holdout_sites needs the site column")
        return self


class ModelSection(_Section):
    formula: str
    name: str | None = None
    options: dict[str, Any] = {}
    likelihood: str | dict[str, Any] | None = None
    effects: dict[str, dict[str, Any]] = {}
    dynamics: dict[str, Any] | None = None
    priors: dict[str, Any] = {}

    @model_validator(mode="after")
    def _named_or_composed(self) -> Self:
        if (self.effects or self.dynamics) if self.name else self.options:
            raise ValueError("give either effects, or the name of a model with its options")
        return self

    @field_validator("priors")
    @classmethod
    def _join_dotted_names(cls, priors: dict[str, Any]) -> dict[str, Any]:
        return dict(_flatten(priors))


class InferenceSection(_Section):
    """Other keys are options of the method, which checks them."""

    model_config = ConfigDict(extra="allow")

    method: str = "hmc"
    solver: str | dict[str, Any] = "auto"
    device: str = "cpu"


class PredictionSection(_Section):
    draws: Annotated[int, Field(ge=2)] = 1000


class EvaluationSection(_Section):
    criteria: list[str] = []


class Config(_Section):
    seed: Annotated[int, Field(ge=0)] = 0
    python_path: list[str] = ["."]
    data: DataSection
    model: ModelSection
    inference: InferenceSection = InferenceSection()
    prediction: PredictionSection = PredictionSection()
    evaluation: EvaluationSection = EvaluationSection()


def read_config(path: Path, overrides: Sequence[str] = ()) -> Config:
    """The checked config with `key=value` overrides applied, and its paths made absolute."""
    try:
        table = tomllib.loads(read_text(path))
    except tomllib.TOMLDecodeError as error:
        raise ConfigError(f"{str(path)!r} is not valid TOML: {error}.") from error
    for override in overrides:
        _apply(table, override)
    try:
        config = Config.model_validate(table)
    except ValidationError as error:
        # A misspelt key also shows up as a missing one, so it goes first.
        problems = sorted(error.errors(), key=lambda problem: problem["type"] != "extra_forbidden")
        raise ConfigError(f"In {str(path)!r}: " + " ".join(dict.fromkeys(map(_explain, problems)))) from error

    def absolute(name: str) -> str:
        return str((path.expanduser().parent / Path(name).expanduser()).resolve())

    config.python_path = [absolute(folder) for folder in config.python_path]
    config.data.path, config.data.graph = (
        name and absolute(name) for name in (config.data.path, config.data.graph)
    )
    return config


def _flatten(table: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """TOML reads an unquoted field.time.rho as nested tables."""
    for key, value in table.items():
        if isinstance(value, dict) and value and "distribution" not in value:
            yield from _flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def _apply(table: dict[str, Any], override: str) -> None:
    key, equals, text = override.partition("=")
    try:
        if not equals:
            raise ValueError
        nested: Any = tomllib.loads(f"{key} = 0")
    except ValueError:
        raise ConfigError(f"--set takes KEY=VALUE, as in inference.method=hmc, not {override!r}.") from None
    try:
        value = tomllib.loads(f"value = {text}")["value"]
    except tomllib.TOMLDecodeError:
        value = text.strip()
    while True:
        ((name, nested),) = nested.items()
        if not isinstance(nested, dict):
            break
        table = table.setdefault(name, {})
        if not isinstance(table, dict):
            raise ConfigError(f"--set {key}: {name!r} is a value, not a table of keys.")
    table[name] = value


def _explain(problem: Any) -> str:
    place = problem["loc"]
    key = ".".join(map(str, place[:2]))
    if problem["type"] == "extra_forbidden":
        if len(place) == 1:
            return unknown("key", place[0], Config.model_fields)
        section: Any = Config.model_fields[place[0]].annotation
        return unknown(f"key in [{place[0]}]:", place[1], section.model_fields)
    if problem["type"] == "missing":
        return f"The key {key!r} is missing."
    if problem["type"] == "value_error":
        return f"In [{key}], {problem['ctx']['error']}."
    return f"{key} has {problem['input']!r}: {problem['msg'].replace('Input', 'it')}."
