"""Data sets that ship with torchst. `docs/data.md` credits their sources."""

from importlib.resources import as_file, files

import pandas as pd

from torchst.errors import DataError, unknown

__all__ = ["load", "names"]

_FOLDER = files("torchst.data") / "bundled"
_SUFFIX = ".csv.gz"


def names() -> list[str]:
    """The names that `load` takes."""
    return sorted(
        item.name.removesuffix(_SUFFIX) for item in _FOLDER.iterdir() if item.name.endswith(_SUFFIX)
    )


def load(name: str) -> pd.DataFrame:
    """A bundled data set as a long table.

    `midwest_ozone` has daily ozone (ppb) at 153 stations on 89 days of 1987, in the columns `site`,
    `date`, `x_km`, `y_km` (UTM zone 16N), `lon`, `lat` and `ozone`.
    """
    if name not in names():
        raise DataError(unknown("data set", name, names()))
    with as_file(_FOLDER / f"{name}{_SUFFIX}") as path:
        return pd.read_csv(path, dtype={"site": str}, parse_dates=["date"])
