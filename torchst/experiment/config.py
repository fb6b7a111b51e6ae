"""The config of an experiment. `docs/experiments.md` lists its keys."""

import datetime
import tomllib
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Annotated, Any, Self, get_args, get_origin

from pydantic import (
    BaseModel,
    ConfigDict,
    Field,
    ValidationError,
    ValidationInfo,
    field_validator,
    model_validator,
)

from torchst.data.text import read_text
from torchst.errors import ConfigError, unknown


class _Section(BaseModel):
    model_config = ConfigDict(extra="forbid", strict=True)


class GraphFile(_Section):
    path: str
    id: str | None = None
    contiguity: str | None = None


class BlocksFile(_Section):
    path: str
    id: str | None = None
    weight: str | None = None
    points: int | None = None
    crs: str | int | None = None


class Expected(_Section):
    population: str
    cases: str | None = None
    strata: str | list[str] = []
    rates: float | str | None = None
    name: str = "expected"


class Interpolated(_Section):
    total: str
    area: str
    by: str | list[str]


class DataSection(_Section):
    path: str | None = None
    dataset: str | None = None
    time: str
    site: str | None = None
    coords: list[str] | None = None
    lonlat: list[str] | None = None
    graph: GraphFile | None = None
    graphs: dict[str, GraphFile] | None = None
    blocks: BlocksFile | None = None
    interpolate: Interpolated | None = None
    expected: Expected | None = None
    replicate: str | None = None
    date_format: str | None = None
    encoding: str | None = None
    decimal: str | None = None
    na_values: list[str | float] | None = None
    holdout: str | None = None
    holdout_sites: list[str | int] | None = None

    @field_validator("graph", "graphs", "blocks", mode="before")
    @classmethod
    def _paths_as_tables(cls, value: Any, info: ValidationInfo) -> Any:
        if info.field_name == "graphs" and isinstance(value, dict):
            return {start: _file(one) for start, one in value.items()}
        return _file(value)

    @model_validator(mode="after")
    def _consistent(self) -> Self:
        if self.graph and self.graphs:
            raise ValueError("give at most one of graph and graphs")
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
    exposures: dict[str, "ExposureSection"] = {}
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


class ExposureSection(_Section):
    data: DataSection
    model: ModelSection
    blocks: BlocksFile
    lag: float | list[float] = 0
    uncertainty: str = "joint"
    imputations: int = 10


ModelSection.model_rebuild()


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


# Each kind of output, with the keys that it needs and those that it may have.
_OUTPUT_KEYS = {
    **dict.fromkeys(("observation", "mean", "latent", "risk"), ("", "rows threshold")),
    "effect": ("", "rows threshold effect"),
    "coefficient": ("covariate", "rows threshold effect"),
    "gradient": ("", "rows threshold effect along"),
    "blocks": ("blocks", "rows threshold times of until steps"),
    "atoms": ("", "threshold"),
    "effective_range": ("effect", "level"),
    "tesd": ("", "rows effect of"),
    "errors": ("", "rows by"),
    "regions": ("", "rows by level"),
}


class OutputSection(_Section):
    kind: str
    rows: str | None = None
    threshold: float | None = None
    effect: str | list[str] | None = None
    covariate: str | None = None
    along: str | list[str] | None = None
    level: float | None = None
    by: str | list[str] | None = None
    blocks: BlocksFile | None = None
    times: list[float | str | datetime.datetime | datetime.date] | None = None
    of: str | None = None
    until: str | None = None
    steps: int | None = None

    @model_validator(mode="after")
    def _suited_to_its_kind(self) -> Self:
        if self.kind not in _OUTPUT_KEYS:
            raise ValueError(unknown("kind", self.kind, _OUTPUT_KEYS).rstrip("."))
        needed, optional = (set(keys.split()) for keys in _OUTPUT_KEYS[self.kind])
        for key in needed - self.model_fields_set:
            raise ValueError(f"the kind {self.kind!r} needs the key {key!r}")
        for key in self.model_fields_set - needed - optional - {"kind"}:
            raise ValueError(f"the key {key!r} does not apply to the kind {self.kind!r}")
        if self.times is not None and self.rows is not None:
            raise ValueError("give at most one of times and rows")
        if self.kind == "effective_range" and isinstance(self.effect, list):
            raise ValueError("an effective range is of one effect")
        return self


class Config(_Section):
    seed: Annotated[int, Field(ge=0)] = 0
    python_path: list[str] = ["."]
    data: DataSection
    model: ModelSection
    inference: InferenceSection = InferenceSection()
    prediction: PredictionSection = PredictionSection()
    evaluation: EvaluationSection = EvaluationSection()
    outputs: dict[str, OutputSection] = {}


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
    _resolve(config, absolute)
    return config


def _file(value: Any) -> Any:
    return {"path": value} if isinstance(value, str) else value


def _resolve(part: Any, absolute: Callable[[str], str]) -> None:
    """Make every path absolute. Among a model's options, a table with the key `path` is a graph."""
    if isinstance(part, dict) and isinstance(part.get("path"), str):
        part["path"] = absolute(part["path"])
    for key, value in part if isinstance(part, BaseModel) else part.items() if isinstance(part, dict) else ():
        if isinstance(part, BaseModel) and key in ("path", "rows", "rates") and isinstance(value, str):
            setattr(part, key, absolute(value))
        _resolve(value, absolute)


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
