"""Tables as datasets that netCDF can hold without pickling."""

import json
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from torchst.data.columns import label


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """One variable for each column. Names go in attributes, since netCDF forbids some characters."""
    variables = {}
    for number, (name, column) in enumerate(frame.items()):
        values, about = _encode(column)
        variables[f"column_{number}"] = (
            "table_row",
            values,
            {"about": json.dumps({"name": _plain(name)} | about)},
        )
    return xr.Dataset(variables)


def from_dataset(dataset: xr.Dataset) -> pd.DataFrame:
    """The inverse of `to_dataset`, with a fresh index."""
    columns = []
    for number in range(len(dataset.data_vars)):
        variable = dataset[f"column_{number}"]
        about = json.loads(variable.attrs["about"])
        columns.append(_decode(variable.to_numpy(), about).rename(about["name"]))
    return pd.concat(columns, axis=1)


def _encode(column: pd.Series) -> tuple[np.ndarray, dict[str, Any]]:
    if isinstance(column.dtype, pd.PeriodDtype):
        column = column.dt.to_timestamp()
    if pd.api.types.is_datetime64_any_dtype(column) or pd.api.types.is_timedelta64_dtype(column):
        zone = getattr(column.dtype, "tz", None)
        values = (column if zone is None else column.dt.tz_convert(None)).to_numpy()
        name = None if zone is None else str(getattr(zone, "key", zone))
        return values.view(np.int64), {"kind": "time", "dtype": str(values.dtype), "zone": name}
    if pd.api.types.is_numeric_dtype(column) and not pd.api.types.is_complex_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan) if column.isna().any() else column.to_numpy()
        return values, {"kind": "number"}
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [_plain(level) for level in column.cat.categories]
        return column.cat.codes.to_numpy(), {
            "kind": "category",
            "levels": levels,
            "ordered": column.cat.ordered,
        }
    codes, distinct = pd.factorize(column.map(_plain, na_action="ignore"))
    return codes, {"kind": "text", "levels": [_plain(level) for level in distinct]}


def _decode(values: np.ndarray, about: dict[str, Any]) -> pd.Series:
    if about["kind"] == "number":
        return pd.Series(values)
    if about["kind"] == "time":
        times = pd.Series(values.view(about["dtype"]))
        return times if about["zone"] is None else times.dt.tz_localize("UTC").dt.tz_convert(about["zone"])
    if about["kind"] == "category":
        return pd.Series(pd.Categorical.from_codes(values, about["levels"], ordered=about["ordered"]))
    return pd.Series(np.array([*about["levels"], np.nan], dtype=object)[values]).infer_objects()


def _plain(value: Any) -> Any:
    """A value that JSON keeps as it is, or else its label."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else label(value)
