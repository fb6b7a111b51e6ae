"""`torchst init`: a config guessed from a file's columns."""

import json
import keyword
import os
import re
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchst.data.files import read_table
from torchst.data.reshape import has_geometry
from torchst.data.times import parse_times
from torchst.errors import DataError, listing
from torchst.experiment.config import checked_config, with_overrides
from torchst.experiment.schema import Config

_NAMES = {
    "time": "date|datetime|time|timestamp|t|period|day|week|month|year|datum|fecha|data|jahr",
    "site": "site|station|region|county|area|zone|district|fips|location|monitor|sensor|id|code",
    "lon": "lon|long|lng|longitude",
    "lat": "lat|latitude",
    "x": "x|easting|east",
    "y": "y|northing|north",
    "exposure": "expected|population|pop|births|people",
}
_HEADER_NAMES = [name for names in _NAMES.values() for name in names.split("|")]
_CALENDAR = ("year", "month", "week", "day", "hour")
_TABLES = (".csv", ".tsv", ".xlsx", ".parquet", ".shp", ".geojson", ".gpkg")
_MAPS = ("adjacency.csv", "*.gal", "*.geojson", "*.shp", "*.gpkg")


def draft_config(path: Path, folder: Path, overrides: Sequence[str] = ()) -> str:
    """Commented TOML, with paths relative to `folder`.

    `overrides` of `data.*` settle what cannot be guessed.
    """
    given = _given(overrides, path)
    reading: dict[str, Any] = {
        key: given[key] for key in ("encoding", "decimal", "na_values", "sheet") if key in given
    }
    table = read_table(path, _HEADER_NAMES if path.suffix.lower() != ".nc" else (), **reading)
    data: dict[str, Any] = {"path": _relative(path, folder), "time": given.get("time") or _time(table)}
    site = given.get("site") or _find(table, "site")
    placed = given.keys() & {"coords", "lonlat", "graph", "graphs", "blocks"}
    guessed = _places(table, site, path, folder, reading)
    guessed = {
        key: value for key, value in guessed.items() if not (placed and key in ("coords", "lonlat", "graph"))
    }
    data |= ({"site": site} if site else {}) | guessed | given
    used = {
        data["time"],
        site,
        *data.get("coords", ()),
        *data.get("lonlat", ()),
        *(_find(table, k) for k in ("lon", "lat", "x", "y")),
    }
    values = [
        name for name in table.select_dtypes("number") if name not in used and table[name].nunique() > 2
    ]
    values = [name for name in values if _find(table[[name]], "time") is None]
    if site in table:  # What is constant at each site is a covariate, and comes last.
        values.sort(key=lambda name: table.groupby(site)[name].nunique().max() <= 1)
    if "wide" in data:
        model = _model(pd.DataFrame({data["wide"]: [0.5]}), [data["wide"]], "graph" in data)
    elif values:
        model = _model(table, values, "graph" in data)
    else:
        raise DataError(
            f"{str(path)!r} has no column of numbers to model. Its columns are {listing(table.columns)}."
        )
    lines = [
        f"# Drafted from {_toml(path.name)}. Check each guess, and then: torchst run THIS_FILE --out "
        "runs/first",
        "seed = 0\n\n[data]",
        *(f"{key} = {_toml(value)}" for key, value in data.items()),
        *_hints(table, data),
        "# na_values = [-9999]  # Markers of missing values, beside an empty cell and NA.",
        '# units = { column = "ppb" }  # For figures.',
        '# holdout_sites = ["a", "b"]  # Sites to leave out, predict and score.',
        *model,
        '\n[inference]\nmethod = "hmc"  # "map" gives a quick first look.',
        '\n[evaluation]\n# criteria = ["dic", "waic"]',
        '# cross_validation = { by = "site", folds = 5, method = "map" }\n',
    ]
    return "\n".join(lines)


def guess_config(path: Path, overrides: Sequence[str]) -> Config:
    table = with_overrides(tomllib.loads(draft_config(path, Path(), overrides)), overrides)
    return checked_config(table, Path("the guessed config"))


def _given(overrides: Sequence[str], path: Path) -> dict[str, Any]:
    data = with_overrides({}, overrides).get("data", {})
    whole = {"path": str(path), "time": "", "site": ""} | data if isinstance(data, dict) else data
    checked = checked_config({"data": whole, "model": {"formula": ""}}, Path("--set")).data
    return {key: checked.sheet if key == "sheet" else value for key, value in data.items()}


def _find(table: pd.DataFrame, role: str) -> Any:
    """The column with the likeliest name; a whole name counts before a word in one."""
    for whole in (True, False):
        for word in _NAMES[role].split("|"):
            for name in table.columns:
                words = re.findall(r"[^\W_]+", str(name).lower())
                if words == [word] if whole else word in words:
                    return name
    return None


def _time(table: pd.DataFrame) -> str:
    found, parts = _find(table, "time"), [name for name in table if str(name).lower() in _CALENDAR]
    if found in parts and len(parts) > 1:
        raise DataError(
            f"The time seems to be split over {listing(parts)}. Join them in one column of dates, or name "
            "the one to use: --set data.time=COLUMN."
        )
    for name in table.select_dtypes(exclude="number") if found is None else ():
        try:
            parse_times(table[name])
        except DataError:
            continue
        return name
    if found is None:
        raise DataError(
            f"No column looks like a time among {listing(table.columns)}. Name it: --set data.time=COLUMN."
        )
    return found


def _places(
    table: pd.DataFrame, site: str | None, path: Path, folder: Path, reading: dict[str, Any]
) -> dict[str, Any]:
    for key, roles in (("coords", ("x", "y")), ("lonlat", ("lon", "lat"))):
        columns = [_find(table, role) for role in roles]
        if all(name is not None and pd.api.types.is_numeric_dtype(table[name]) for name in columns):
            return {key: columns}
    if has_geometry(table):
        return {}
    beside = () if path.name.lower().startswith("station") else sorted(path.parent.glob("[sS]tation*.*"))
    for file in (file for file in beside if file.suffix.lower() in _TABLES):
        options = {key: value for key, value in reading.items() if key != "sheet"}
        stations = read_table(file, _HEADER_NAMES, **options)
        wide = {} if site else {"wide": "value", "site": _find(stations, "site") or stations.columns[0]}
        return wide | {"stations": _relative(file, folder)} | _places(stations, None, file, folder, reading)
    maps = [file for pattern in _MAPS for file in sorted(path.parent.glob(pattern))] if site else []
    shapes = [file for file in maps if file.suffix not in (".csv", ".gal")]
    return {
        key: _relative(files[0], folder) for key, files in (("graph", maps), ("polygons", shapes)) if files
    }


def _model(table: pd.DataFrame, values: list[str], areal: bool) -> list[str]:
    exposure = _find(table[values], "exposure") if areal and len(values) > 1 else None
    response, *others = [name for name in values if name != exposure]
    y, name = table[response].dropna(), _quoted(response)
    lines = ["\n[model]", f"# Other columns of numbers, as responses or covariates: {_toml(others)}"][
        : 1 + bool(others)
    ]
    if areal and np.all((y >= 0) & (y % 1 == 0)):
        offset = f" + offset(log({_quoted(exposure)}))" if exposure else ""
        return [
            *lines,
            f"formula = {_toml(f'{name} ~ 1{offset}')}",
            'name = "car_ar"  # Poisson counts over a CAR field that is autoregressive in time.',
        ]
    return [
        *lines,
        f"formula = {_toml(f'{name} ~ 1')}  # For skewed values, try sqrt(...) or log(...) on the left.",
        '\n[model.effects.field]\nkernel = "Separable"',
        'space = { kernel = "Leroux" }'
        if areal
        else 'space = { kernel = "Matern", nu = 0.5 }  # 1.5 is smoother.',
        'time = { kernel = "AR1" }',
    ]


def _hints(table: pd.DataFrame, data: dict[str, Any]) -> list[str]:
    hints = []
    if not ({"coords", "lonlat", "graph", "stations"} & data.keys() or has_geometry(table)):
        hints.append(
            '# Add the places: coords = ["x", "y"], lonlat = ["lon", "lat"] or graph = "regions.shp".'
        )
    try:
        parse_times(table[data["time"]], data.get("date_format")) if data["time"] in table else None
    except DataError as error:
        hints.append(f'# date_format = "%d/%m/%Y"  # Needed: {_toml(str(error))}')
    return hints


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"


def _relative(path: Path, folder: Path) -> str:
    return Path(os.path.relpath(path.expanduser(), folder.expanduser())).as_posix()


def _toml(value: Any) -> str:
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{_toml(key)} = {_toml(entry)}" for key, entry in value.items()) + " }"
    return json.dumps(value, ensure_ascii=False)
