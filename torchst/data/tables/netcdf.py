"""netCDF files, and tables as datasets that they can hold without pickling."""

import io
import json
import sys
from contextlib import nullcontext
from datetime import timezone
from pathlib import Path
from typing import Any, Final

import numpy as np
import pandas as pd
import xarray as xr
from pandas.api.types import (
    is_complex_dtype,
    is_datetime64_any_dtype,
    is_numeric_dtype,
    is_timedelta64_dtype,
    pandas_dtype,
)

from torchst.data.tables.columns import label
from torchst.data.tables.writing import whole_file
from torchst.errors import StorageError

ENGINE: Final = "h5netcdf"


def write_netcdf(content: xr.Dataset | xr.DataTree, path: Path, overwrite: bool = False) -> None:
    """Write a netCDF file, which appears only when it is complete.

    It is made in memory, because HDF5 cannot recover from a full disk, and may crash the process.

    Args:
        content: A dataset, or a tree of them.
        path: The file.
        overwrite: Whether it may replace another.
    """
    image = io.BytesIO()
    # Beside a Dask client, xarray would ask the cluster for a lock named after the buffer, which fails.
    dask = sys.modules.get("dask")
    with dask.config.set(scheduler="synchronous") if dask else nullcontext():
        content.to_netcdf(image, engine=ENGINE)
    with whole_file(path.expanduser(), overwrite) as partial:
        partial.write_bytes(image.getbuffer())


def to_dataset(frame: pd.DataFrame) -> xr.Dataset:
    """A table as a dataset with one variable for each column.

    Names and types go in attributes, since netCDF forbids some characters in names.

    Args:
        frame: The table. Its index is not kept.

    Example:
        >>> frame = pd.DataFrame({"cases/day": [3, 5], "site": ["a", "b"]})
        >>> from_dataset(to_dataset(frame)).to_dict("list")
        {'cases/day': [3, 5], 'site': ['a', 'b']}
    """
    variables = {}
    for number, (name, column) in enumerate(frame.items()):
        values, about = _encode(column)
        attributes = {"about": json.dumps({"name": _plain(name)} | about)}
        variables[f"column_{number}"] = ("table_row", values, attributes)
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
    """A column as numbers (N,), with what `_decode` needs to restore it."""
    if isinstance(column.dtype, pd.PeriodDtype):
        return column.array.asi8, {"kind": "period", "dtype": str(column.dtype)}
    if is_datetime64_any_dtype(column) or is_timedelta64_dtype(column):
        zoned = isinstance(column.dtype, pd.DatetimeTZDtype)
        values = (column.dt.tz_convert(None) if zoned else column).to_numpy()
        zone = _zone(column) if zoned else None
        return values.view(np.int64), {"kind": "time", "dtype": str(values.dtype), "zone": zone}
    if is_numeric_dtype(column) and not is_complex_dtype(column):
        values = column.to_numpy(dtype=float, na_value=np.nan) if column.isna().any() else column.to_numpy()
        whole_with_gaps = column.dtype.kind in "iub" and column.hasnans
        dtype = column.convert_dtypes().dtype if whole_with_gaps else values.dtype
        return values, {"kind": "number", "dtype": str(dtype)}
    if isinstance(column.dtype, pd.CategoricalDtype):
        levels = [_plain(level) for level in column.cat.categories]
        codes = column.cat.codes.to_numpy()
        return codes, {"kind": "category", "levels": levels, "ordered": column.cat.ordered}
    codes, distinct = pd.factorize(column.map(_plain, na_action="ignore"))
    return codes, {"kind": "text", "levels": [_plain(level) for level in distinct]}


def _decode(values: np.ndarray, about: dict[str, Any]) -> pd.Series:
    if about["kind"] == "number":
        return pd.Series(values).astype(about["dtype"])
    if about["kind"] == "period":
        return pd.Series(pd.arrays.PeriodArray(values, dtype=pandas_dtype(about["dtype"])))
    if about["kind"] == "time":
        times = pd.Series(values.view(about["dtype"]))
        return times if about["zone"] is None else times.dt.tz_localize("UTC").dt.tz_convert(about["zone"])
    if about["kind"] == "category":
        return pd.Series(pd.Categorical.from_codes(values, about["levels"], ordered=about["ordered"]))
    return pd.Series(np.array([*about["levels"], np.nan], dtype=object)[values]).infer_objects()


def _zone(column: pd.Series) -> str:
    """The zone's IANA name, or else its one offset from UTC."""
    name = getattr(column.dt.tz, "key", None) or getattr(column.dt.tz, "zone", None)
    offsets = (column.dt.tz_localize(None) - column.dt.tz_convert(None)).dropna().unique()
    if name is None and len(offsets) > 1:
        raise StorageError(
            f"The time zone of {column.name!r} has no name to save. Convert it, as in "
            "tz_convert('Europe/Rome')."
        )
    return name or str(timezone((offsets[0] if len(offsets) else pd.Timedelta(0)).to_pytimedelta()))


def _plain(value: Any) -> Any:
    """A value that JSON keeps as it is, or else its label."""
    value = value.item() if isinstance(value, np.number | np.bool_) else value
    return value if isinstance(value, str | int | float) else label(value)
