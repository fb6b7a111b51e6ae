"""Positions of sites."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from torchst.data.columns import numbers, refuse, require_complete, where
from torchst.errors import DataError

EARTH_RADIUS_KM = 6371.0
# In block data, positions end in the block's number times this: too small to disturb a search for neighbours.
BLOCK_UNIT = 2.0**-80


def read_positions(frame: pd.DataFrame, columns: Sequence[str], lonlat: bool) -> np.ndarray:
    """The coordinates that kernels see: (N, d) as given, or (N, 3) kilometres for degrees."""
    for name in columns:
        require_complete(frame[name])
    values = np.column_stack([numbers(frame[name]) for name in columns])
    if not lonlat:
        return values + 0.0  # Turns -0.0 into 0.0, so that equal positions are equal bytes.
    lon, lat = values.T
    remedy = "lonlat takes [longitude, latitude] in degrees; use coords for projected coordinates."
    refuse(frame[columns[0]], (lon < -180) | (lon > 360), "which is not a longitude", remedy)
    refuse(frame[columns[1]], np.abs(lat) > 90, "which is not a latitude", remedy)
    # One place gets one position: 180 east is 180 west, and a pole has no longitude.
    lon = np.radians(np.where(np.abs(lat) == 90, 0, np.where(lon >= 180, lon - 360, lon)))
    lat = np.radians(lat)
    return EARTH_RADIUS_KM * np.column_stack(
        [np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)]
    )


def require_one_position(
    frame: pd.DataFrame, columns: Sequence[str], sites: np.ndarray, positions: np.ndarray
) -> None:
    """Refuse a site that has two positions."""
    codes, _ = pd.factorize(sites)
    first = np.unique(codes, return_index=True)[1][codes]
    moved = (positions != positions[first]).any(1)
    if moved.any():
        row = int(moved.argmax())
        one, two = (
            f"({', '.join(map(str, frame[list(columns)].iloc[i]))}) in "
            + where(frame[columns[0]], np.arange(len(frame)) == i)
            for i in (first[row], row)
        )
        raise DataError(
            f"Site {sites[row]!r} has two positions: {one} and {two}. "
            "Correct one, or give a station that moved a new name."
        )
