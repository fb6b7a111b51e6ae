"""Which column is the response."""

from enum import IntEnum, auto
from pathlib import Path

import numpy as np
import pandas as pd

from torchst.data.tables.columns import parse_numbers
from torchst.errors import DataError, DataWarning, listing, warn
from torchst.experiment.guess.family import (
    Response,
    choose_family,
    exposure_columns,
    find_strata,
    is_binary,
    is_count,
    is_total_of,
)
from torchst.experiment.guess.names import is_named, is_only_named, named, words
from torchst.experiment.guess.sketch import (
    Sketch,
    is_constant_within,
    is_grid,
    is_number,
    is_whole,
    other_candidates,
    toml,
)

_YES = {"true", "yes", "y", "present", "presence", "ja", "oui", "si", "sí", "sim"}
_NO = {"false", "no", "n", "absent", "absence", "nein", "non", "não", "nee"}
_SENTINELS = (-99999, -9999.9, -9999, -999.9, -999, -99.99, -99.9, -99)
_AXIS_ROLES = ("time", "hour", "day of year", "lon", "lat", "x", "y", "site")


class _Kind(IntEnum):
    """Kinds of column, from the likeliest response to the least. Ties go by the table's order."""

    WIDE = auto()
    IN_TITLE = auto()
    CASES = auto()
    OUTCOME = auto()
    COUNT = auto()
    MEASUREMENT = auto()
    COVARIATE = auto()
    FLAG = auto()
    DENOMINATOR = auto()
    TRAIT_OF_PLACE = auto()


_REASONS = {
    _Kind.WIDE: "it holds the values of the wide table",
    _Kind.IN_TITLE: "the file or its folder is named for it",
    _Kind.CASES: "it is named like a count, and there is a population or an effort",
    _Kind.OUTCOME: "it is the first column that is named like an outcome",
    _Kind.COUNT: "it is the first column that looks like a count",
    _Kind.MEASUREMENT: "it is the first column of measurements",
}


def guess_response(sketch: Sketch, place: list[str]) -> Response:
    """The likeliest response. `place` are the columns that tell places apart."""
    data = sketch.data
    holdouts = [name for name in named(sketch.table, "holdout") if is_binary(sketch.table[name])]
    if holdouts and sketch.table[holdouts[0]].notna().all() and "holdout_sites" not in data:
        sketch.choose("holdout", holdouts[0], "Rows marked 1 are left out, predicted and scored.")
    taken = {data["time"], data.get("holdout"), data.get("replicate"), *place, *sketch.made}
    taken |= {*data.get("coords", ()), *data.get("lonlat", ())}
    cell = [name for name in (*place, data["time"], data.get("replicate", "")) if name in sketch.table]
    strata = find_strata(sketch.table, cell) if cell else []
    # Strata that index the rows measure nothing.
    if strata and not sketch.table.duplicated([*cell, *strata]).any():
        taken |= set(strata)
    values = _as_numbers(sketch.table[[name for name in sketch.table if name not in taken]])
    kinds = {name: _judge(sketch, values, name, place) for name in values if _could_be_response(values[name])}
    if not kinds:
        raise DataError(
            f"{str(sketch.path)!r} has no column of numbers to model. Its columns are "
            f"{listing(sketch.table.columns)}."
        )
    column, *others = sorted(kinds, key=kinds.__getitem__)
    response = Response(column)
    reason = _REASONS.get(kinds[column], "no other column is likelier")
    response.reasons.append(f"The response is {toml(column)}: {reason}.{other_candidates(others)}")
    _make_numeric(sketch, column, values[column])
    choose_family(response, sketch.table, is_areal="graph" in data)
    response.strata = [name for name in strata if name not in (column, response.exposure)]
    if response.strata:
        response.reasons.append(f"A place and time has a row for each of {toml(response.strata)}.")
    if response.strata and is_grid(sketch.path):  # Only as replicates are levels or members read.
        sketch.choose("replicate", response.strata[0], "The grid also varies along it.")
    if others:
        response.reasons.append("Those that are not responses may be covariates: add them after the ~.")
    return response


def _as_numbers(table: pd.DataFrame) -> pd.DataFrame:
    """The columns that hold numbers, mostly numbers, or yes and no."""
    found = {}
    for name, column in table.items():
        if is_number(column):
            found[name] = column
        elif column.dtype.kind in "ObU" and column.dtype.name != "geometry":
            text = column.astype(str).str.lower().where(column.notna())
            parsed = pd.Series(parse_numbers(text), column.index)
            if set(text.dropna()) <= _YES | _NO:
                found[name] = text.isin(_YES).astype(float).where(column.notna())
            elif parsed.count() >= column.count() / 2:
                found[name] = parsed
    return pd.DataFrame(found)


def _could_be_response(column: pd.Series) -> bool:
    name = str(column.name)
    if column.nunique() < 2 or is_named(name, "lon", "lat"):
        return False
    if words(name) in (["x"], ["y"], ["area"]):  # The coordinates and the site are taken already.
        return True
    numbers_things = len(words(name)) > 1 and words(name)[-1] in ("number", "num", "no", "nr", "nummer")
    is_code = is_named(name, "label") or numbers_things
    row_number = is_whole(column) and len(column) > 9 and (column.diff().iloc[1:] == 1).all()
    return not (is_code or row_number or is_only_named(name, *_AXIS_ROLES))


def _judge(sketch: Sketch, values: pd.DataFrame, name: str, place: list[str]) -> _Kind:
    """What a column most likely is, by its name and its values."""
    table = sketch.table
    column = values[name]
    if name == sketch.data.get("wide"):
        return _Kind.WIDE
    revisited = bool(place) and table.duplicated(place).mean() > 0.25
    if revisited and is_constant_within(table, name, place):
        return _Kind.TRAIT_OF_PLACE
    exposures = exposure_columns(values)
    is_total = is_named(name, "trials") and any(is_total_of(column, values[other]) for other in values)
    if name in exposures or is_total:
        return _Kind.DENOMINATOR
    if is_binary(column) and not is_named(name, "presence", "count", "outcome"):
        return _Kind.FLAG
    if is_named(name, "exposure") or (is_named(name, "covariate") and not is_named(name, "outcome")):
        return _Kind.COVARIATE
    if len(name) > 1 and words(name) and set(words(name)) <= set(_title(sketch.path)):
        return _Kind.IN_TITLE
    named_count = is_named(name, "count") and is_count(column)
    if named_count and exposures:
        return _Kind.CASES
    if named_count and words(name) == ["n"]:  # It may be the size of a sample.
        return _Kind.COUNT
    if named_count or is_named(name, "outcome", "presence") or words(name) == ["y"]:
        return _Kind.OUTCOME
    if exposures and is_count(column) and not is_named(name, "measure"):
        return _Kind.COUNT
    return _Kind.MEASUREMENT


def _title(path: Path) -> list[str]:
    """The words of a file's name. In piemonte_pm10/observations.csv it is the folder's that tell."""
    own = words(path.stem)
    says_nothing = set(own) <= {"observations", "data", "table", "readings", "measurements", "csv"}
    return words(path.resolve().parent.name) if says_nothing else own


def _make_numeric(sketch: Sketch, name: str, values: pd.Series) -> None:
    """See to it that the run reads the response as these numbers, with no sentinel among them."""
    column = sketch.table[name]
    markers: list[str | float] = sorted(set(map(str, column[values.isna()].dropna())))
    lowest = values.min()
    if np.isclose(lowest, _SENTINELS).any() and values[values > lowest].min() > lowest / 2:
        markers.append(round(float(lowest), 2))
        values = values.mask(values == lowest)
    if markers:
        lost = int(column.count() - values.count())
        bias = (
            " If some mean 'below a limit', leaving them out biases the fit upwards: take them out of "
            'na_values, and set likelihood = "censored_gaussian".'
        )
        reason = f"{lost} values of {toml(name)} are not measurements, and count as missing."
        reason += bias if any(str(marker).startswith("<") for marker in markers) else ""
        sketch.data["na_values"] = [*sketch.data.get("na_values", ()), *markers]
        sketch.reasons["na_values"] = reason
        warn(f"The draft has na_values = {toml(markers[:12])}. {reason}", DataWarning)
    elif not is_number(column) and np.isnan(parse_numbers(column.astype(str))).all():
        sketch.made[name] = "has 1 for yes and 0 for no"
    sketch.table[name] = values
