"""What `torchst predict`, `compare` and `explore` do."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd
import xarray as xr
from pandas.api.types import is_numeric_dtype, is_string_dtype

from torchst.areal import expected_counts
from torchst.data.data import user_frame
from torchst.data.tables.columns import column_names
from torchst.data.tables.netcdf import write_netcdf
from torchst.data.tables.reading import read_table
from torchst.data.tables.writing import as_csv, require_new, write_text
from torchst.errors import ConfigError, DataError, DataWarning, listing, warn
from torchst.evaluate import compare
from torchst.experiment import folder
from torchst.experiment.config import read_config, read_data_section, read_value
from torchst.experiment.draft import guess_config
from torchst.experiment.exploration import render_exploration
from torchst.experiment.inputs import build_model, load_split
from torchst.experiment.schema import DataSection, Expected
from torchst.experiment.sources import read_map, reading_options, text_columns
from torchst.explore import Panel
from torchst.likelihoods import Beta
from torchst.model import Fit, Prediction, load


def load_fit(path: Path, config: Path | None = None) -> Fit:
    """A saved fit.

    Args:
        path: A fit's file, or a run's folder.
        config: A config from which to build the model. Only one that the user names may bring in code.
    """
    file = path / folder.FIT if path.is_dir() else path
    return load(file, build_model(read_config(config)) if config else None)


def data_section(fit: Path, config: Path | None) -> DataSection | None:
    """How the run's own data were read, if its config is at hand. Reading that runs no code.

    Args:
        fit: A fit's file, or a run's folder.
        config: A config to read in place of the one beside the fit.
    """
    if config:
        return read_config(config).data
    is_of_a_run = fit.is_dir() or fit.name == folder.FIT
    if not is_of_a_run:
        return None
    beside = _config_beside(fit)
    # A link or a pipe could lead anywhere.
    if not beside.is_symlink() and beside.is_file():
        return read_data_section(beside)
    if beside.is_symlink() or beside.exists():
        warn(f"{str(beside)!r} is not a plain file, so it is not read. Name it with --config.", DataWarning)
    return None


def _config_beside(fit: Path) -> Path:
    return (fit if fit.is_dir() else fit.parent) / folder.CONFIG


def predict(
    fit: Fit,
    section: DataSection | None,
    rows: Path | None,
    out: Path,
    grid: int | None,
    times: Sequence[str],
    columns: Sequence[str],
    threshold: float | None,
    reading: dict[str, Any],
    **options: Any,
) -> str:
    """Write predictions, and return an account for the terminal.

    Args:
        fit: The fit to predict from.
        section: How the run's own data were read, if that is known.
        rows: A table of places and times, unless there is a `grid`.
        out: The .csv or .nc file to write.
        grid: The number of points along each side of a grid, at the `times`.
        times: The times of the grid, as text.
        columns: Texts `name=value`, each of which gives a covariate one value.
        threshold: A level whose chance of being exceeded is added.
        reading: Options for reading the rows, which take the place of the section's.
        options: Those of `Fit.predict`.
    """
    data = fit.data
    if (rows is None) == (grid is None) or (times and rows):
        raise ConfigError("Give either a file of rows, or --grid with any --time.")
    if out.suffix.lower() not in (".csv", ".nc"):
        raise ConfigError(f"--out must end in .csv or .nc, not {out.name!r}.")
    require_new(out)
    table = fit.grid(times or None, grid or 0) if rows is None else _read_rows(rows, fit, section, reading)
    grid_axes = (data.time, data.site, *data.position_columns[:2]) if rows is None else ()
    for setting in columns:
        name, equals, value = setting.partition("=")
        name = name.strip()
        if not equals:
            raise ConfigError(f"--column takes NAME=VALUE, as in max_temp=25, not {setting!r}.")
        if name in grid_axes:
            raise ConfigError(f"--column cannot set {name!r}, which is an axis of the grid.")
        table[name] = read_value(value)
    if section and section.expected:
        table = _with_expected(table, data.rows.table, section.expected)
    _require_covariates(table, fit, options["kind"])
    prediction = fit.predict(table, joint=False, **options)
    found = prediction.to_frame()
    if threshold is not None:
        found["exceedance"] = prediction.exceedance(threshold)
    if out.suffix.lower() == ".csv":
        write_text(out, as_csv(found))
    else:
        write_netcdf(_as_dataset(found, prediction, rows is None), out)
    return f"Wrote {len(found):,} predictions of {prediction.label} to {out}"


def _read_rows(path: Path, fit: Fit, section: DataSection | None, reading: dict[str, Any]) -> pd.DataFrame:
    """Rows to predict, in which every column that was text in the fitted data stays text."""
    data = fit.data
    fitted = data.rows.table
    text = text_columns(data)
    text += [name for name in fit.model.spec.columns if name in fitted and is_string_dtype(fitted[name])]
    options = reading_options(section) if section else {}
    options |= {key: value for key, value in reading.items() if value is not None}
    return read_table(path, [*data.time_columns, *text, *data.position_columns], text, **options)


def _require_covariates(table: pd.DataFrame, fit: Fit, kind: str) -> None:
    """Refuse rows that lack a column of the model. A risk needs no offset, and blocks bring their own."""
    spec = fit.model.spec
    supplied = {*table, *fit.data.position_columns}
    if kind == "risk":
        supplied.update(spec.formula.offset_columns)
    lacking = [name for name in spec.columns if name not in supplied]
    if lacking and not fit.data.blocks:
        raise DataError(
            f"The rows lack {listing(lacking)}. Add them, or give one value for all as --column NAME=VALUE."
        )


def _with_expected(table: pd.DataFrame, fitted: pd.DataFrame, asked: Expected) -> pd.DataFrame:
    """Expected counts at the run's own rates, if the rows have what those need."""
    strata = list(column_names(asked.strata) or ())
    if asked.name in table or not all(name in table for name in (asked.population, *strata)):
        return table
    sums = fitted.groupby(strata or (lambda _: 0))[[asked.name, asked.population]].sum()
    rates = sums[asked.name] / sums[asked.population]
    expected = expected_counts(table, None, asked.population, strata, rates if strata else rates[0])
    return table.assign(**{asked.name: expected})


def _as_dataset(table: pd.DataFrame, prediction: Prediction, on_grid: bool) -> xr.Dataset:
    """Predictions for netCDF: over time and the axes of a grid, or else as a list of rows."""
    data = prediction.data
    assert data is not None
    times = data.times_of(table).reset_index(drop=True)
    if isinstance(times.dtype, pd.DatetimeTZDtype):
        times = times.dt.tz_convert(None)
    table = data.with_times(user_frame(table).reset_index(drop=True), times)
    for name in table.columns:
        if not (is_numeric_dtype(table[name]) or name == data.time):
            table[name] = table[name].astype(object).fillna("").map(str).astype(object)
    space = [data.site] if data.graph else reversed(data.position_columns[:2])
    indexed = table.set_index([*data.time_columns, *space]) if on_grid else table.rename_axis("row")
    dataset = xr.Dataset.from_dataframe(indexed)
    units = dict(data.units or {})
    if data.lonlat:
        units.update(zip(data.lonlat, ("degrees_east", "degrees_north"), strict=True))
    for name, unit in units.items():
        if name in dataset.variables and name != data.time:
            dataset[name].attrs["units"] = unit
    for name in ("mean", "sd", "q2.5", "q50", "q97.5"):
        dataset[name].attrs["long_name"] = f"{name} of {prediction.label}"
    # netCDF forbids a slash in a name.
    return dataset.rename(
        {name: str(name).replace("/", "_") for name in dataset.variables if "/" in str(name)}
    )


def compare_fits(
    paths: Sequence[Path], criteria: Sequence[str], out: Path | None, trusted: bool, **options: Any
) -> str:
    """The table of criteria, as text for the terminal.

    Args:
        paths: Fits' files, or runs' folders.
        criteria: Their names. If there are none, all are given.
        out: A CSV file to write as well.
        trusted: Whether to build each model from its run's config and code.
        options: Those of `compare`.
    """
    if out is not None:
        require_new(out)
    fits = {str(path): load_fit(path, _config_beside(path) if trusted else None) for path in paths}
    table = compare(fits, criteria, **options) if criteria else compare(fits, **options)
    if out is not None:
        write_text(out, as_csv(table, index=True))
    return table.to_string(float_format="{:.1f}".format)


def explore(source: Path, out: Path, overrides: Sequence[str], raw: bool) -> str:
    """Write an exploratory page, and return an account for the terminal.

    Args:
        source: A config, or a data file for which one is guessed.
        out: The HTML file to write.
        overrides: Texts `key=value` that change the config.
        raw: Whether to explore the response itself, and not the residuals of the formula.
    """
    require_new(out)
    read = read_config if source.suffix.lower() == ".toml" else guess_config
    config = read(source, overrides)
    model = build_model(config)
    data = load_split(config.data, model).training
    likelihood = model.likelihood
    families: dict[str, Any] = {"identity": "gaussian", "logit": likelihood, "log": "poisson"}
    is_amount = likelihood.is_positive or likelihood.has_exact_zeros or isinstance(likelihood, Beta)
    if raw or is_amount or likelihood.is_censored or likelihood.link not in families:
        response = model.formula.partition("~")[0].strip()
        panel = Panel(data, response, likelihood if likelihood.is_censored else "gaussian")
    else:
        panel = Panel(data, model.formula, families[likelihood.link])
    write_text(out, render_exploration(panel, read_map(config.data)))
    times = "" if data.time is None else f" and {len(panel.times):,} times"
    return f"Explored the {panel.label} at {len(panel.sites):,} sites{times}: {out}"
