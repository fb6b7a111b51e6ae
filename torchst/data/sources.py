"""`Data` from files, wide tables, grids and arrays."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import numpy as np
import pandas as pd

from torchst.data.tables import reshape
from torchst.data.tables.columns import column_names, label, respelt
from torchst.data.tables.grids import grid_as_table
from torchst.data.tables.reading import read_table
from torchst.errors import DataError, DataWarning, listing, warn


class Sources:
    """The other constructors of `Data`. Their `roles` are its keywords."""

    def __init__(self, frame: pd.DataFrame, **roles: Any) -> None:
        raise NotImplementedError

    @classmethod
    def read(
        cls,
        path: str | Path,
        *,
        encoding: str | None = None,
        decimal: str | None = None,
        na_values: Sequence[str | float] = (),
        sheet: str | None = None,
        wide: str | None = None,
        keep: Sequence[str] = (),
        stations: str | Path | pd.DataFrame | None = None,
        stations_sheet: str | None = None,
        **roles: Any,
    ) -> Self:
        """From delimited text, xlsx, Parquet, netCDF or a file of shapes, which may be compressed or zipped.

        Site and replicate labels stay text. A row of units under the header gives `units`, and a footer is
        left out with a warning.

        Args:
            path: The file.
            encoding: The code page of text that is not UTF-8. By default it is guessed, with a warning.
            decimal: The decimal mark, where 1,234 is ambiguous.
            na_values: Markers of missing values beyond an empty cell, NA, N/A, NaN and NULL.
            sheet: The sheet of a workbook, or the file in a zip archive, where several could hold the table.
            wide, keep: As for `from_table`.
            stations: A table or a file with a row for each site.
            stations_sheet: As `sheet`, for the stations. Alone, it names a part of `path`.
            roles: The keywords of `Data`.
        """
        reading: dict[str, Any] = {"encoding": encoding, "decimal": decimal, "na_values": na_values}
        text = [roles[role] for role in ("site", "replicate") if roles.get(role)]
        if isinstance(stations, str | Path) or stations_sheet is not None:
            source = path if stations is None else stations
            site = roles.get("site") or "site"
            stations = read_table(source, [site, *_places(roles)], [site], sheet=stations_sheet, **reading)
        axes = _axes(roles if stations is None else {**roles, "coords": None, "lonlat": None})
        time = [roles["time"]] if roles.get("time") is not None else []
        if roles.get("date_format"):
            text += time
        # Time counts twice, which tells the readings' sheet from the stations'.
        table = read_table(path, [*axes, *time], text, sheet=sheet, **reading)
        return cls.from_table(table, wide=wide, keep=keep, stations=stations, **roles)

    @classmethod
    def from_table(
        cls,
        table: pd.DataFrame,
        *,
        wide: str | None = None,
        keep: Sequence[str] = (),
        stations: pd.DataFrame | None = None,
        **roles: Any,
    ) -> Self:
        """From a table that is wide, or whose sites are described in another.

        Args:
            table: The observations.
            wide: The name for the values of a table with a column for each site, or for each time.
            keep: Its columns that are neither, such as covariates.
            stations: A row for each site, with its coordinates or geometry and any covariates.
            roles: The arguments of `Data`, such as `time` and `coords`.
        """
        units = dict(table.attrs.get("units", {}))
        if wide is not None or stations is not None:
            roles["site"] = roles.get("site") or "site"
        if wide is not None:
            if roles.get("time") is None:
                raise DataError("A wide table needs `time`, the name of the time column.")
            kept = [*(column_names(keep) or ()), *_axes(roles)]
            sites = _listed_sites(stations, roles["site"])
            kept += [name for name in _remarks(table, kept) if label(name) not in sites]
            melted = [name for name in table.columns if name not in kept]
            units = _wide_units(units, melted, wide)
            table = table.rename(columns=respelt(melted, sites))
            table = reshape.from_wide(table, wide, roles["time"], roles["site"], kept)
        if stations is not None:
            table = reshape.with_stations(table, stations, roles["site"], _places(roles))
            units = stations.attrs.get("units", {}) | units
        units |= roles.get("units") or {}
        return cls(table, **roles | {"units": units or None})

    @classmethod
    def from_xarray(cls, grid: Any, **roles: Any) -> Self:
        """From xarray, with the variables' units.

        Args:
            grid: A Dataset or a DataArray, on a grid or by station.
            roles: The keywords of `Data`.
        """
        return cls.from_table(grid_as_table(grid, _axes(roles)), **roles)

    @classmethod
    def from_arrays(cls, values: Any, positions: Any, times: Any = None, **roles: Any) -> Self:
        """From arrays or tensors. The table gets the columns `site` and `time`.

        Args:
            values: Shape (n, T), for the column `value`. Or a dict of such arrays, by column name.
            positions: The sites' coordinates, shape (n, d).
            times: Shape (T,). By default 0, ..., T - 1.
            roles: Those of `Data`. `coords` or `lonlat` name the coordinates: by default x, y and z.

        Example:
            >>> import torchst as st
            >>> st.Data.from_arrays(np.zeros((2, 3)), positions=[0.0, 1.0])
            Data(6 rows, time='time', site='site', coords=('x',))
        """
        values = values if isinstance(values, Mapping) else {"value": values}
        for role in roles.keys() & {"time", "site"}:
            raise DataError(f"from_arrays names the column {role!r} itself.")
        if not _places(roles):
            n_axes = np.shape(positions)[1] if np.ndim(positions) > 1 else 1
            roles["coords"] = ["x", "y", "z"][:n_axes]
        if times is None:
            times = range(max(np.shape(array)[-1] for array in values.values()))
        table = reshape.from_arrays(values, positions, times, _places(roles))
        return cls(table, time="time", site="site", **roles)


def _listed_sites(stations: Any, site: str) -> set[str]:
    """The ids in a station table. One that is unfit gives none here, and is refused when it is joined."""
    is_fit = isinstance(stations, pd.DataFrame) and list(stations.columns).count(site) == 1
    return set(map(label, stations[site])) if is_fit else set()


def _remarks(table: pd.DataFrame, kept: Sequence[str]) -> list[str]:
    """The columns of words among a wide table's columns of numbers. They are neither sites nor times."""
    rest = table.loc[:, ~table.columns.isin(kept)]
    if rest.select_dtypes("number").empty:
        return []
    texts = ((name, column.dropna()) for name, column in rest.select_dtypes(exclude="number").items())
    return [
        name
        for name, values in texts
        if len(values) and all(isinstance(value, str) and value[:1].isalpha() for value in values)
    ]


def _wide_units(units: Mapping[str, str], melted: Sequence[str], value: str) -> dict[str, str]:
    """The units once the `melted` columns have become the one column `value`."""
    kept = {name: unit for name, unit in units.items() if name not in melted}
    found = sorted({units[name] for name in melted if name in units})
    if len(found) > 1:
        warn(
            f"The columns that make up {value!r} have different units: {listing(found)}. Convert them to "
            "one, or name those that are covariates in `keep`.",
            DataWarning,
        )
    return kept | {value: found[0]} if len(found) == 1 else kept


def _places(roles: Mapping[str, Any]) -> tuple[str, ...]:
    return column_names(roles.get("coords") or roles.get("lonlat")) or ()


def _axes(roles: Mapping[str, Any]) -> list[str]:
    return [
        *([] if roles.get("time") is None else [roles["time"]]),
        *(roles[role] for role in ("site", "replicate") if roles.get(role)),
        *_places(roles),
    ]
