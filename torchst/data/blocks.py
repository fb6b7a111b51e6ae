"""Areas over which a field is averaged.

A block with points s_j and weights w_j has the value sum_j w_j f(s_j) / sum_j w_j.
"""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from torchst.data.coordinates import read_positions, warn_of_swapped
from torchst.data.tables.archives import holds_shapes
from torchst.data.tables.columns import column_names, labels, numbers, refuse, require_columns, sorted_labels
from torchst.data.tables.polygons import in_coordinates, quadrature, read_polygons
from torchst.data.tables.projections import converted, crs_name, crs_of_columns
from torchst.data.tables.reading import read_table
from torchst.data.tables.reshape import has_geometry
from torchst.errors import DataError, check_choices, check_count, listing

_AREA = "quadrature_area"


class Blocks:
    """Named sets of weighted points. A block's value is the weighted mean of a field at its points.

    Args:
        points: A row for each point. Other columns are covariates there.
        id: The column that names each point's block.
        coords, lonlat: The coordinates, as for `Data`. Without either, a column must name fitted sites.
        weight: A column such as area or population. By default the points of a block count equally.
        crs: The coordinate system of `coords`, from which they are converted to that of any data.

    Attributes:
        names: The n blocks' ids, sorted.
        members: The place in `names` of the block of each of the P points, shape (P,).
        weights: Shape (P,). They sum to 1 in each block.
        positions: The points as kernels see them, shape (P, d).

    Example:
        >>> points = pd.DataFrame({"area": ["a", "a", "b"], "x": [0.0, 1.0, 5.0]})
        >>> Blocks(points, "area", coords=["x"]).summary().x.tolist()
        [0.5, 5.0]
    """

    def __init__(
        self,
        points: pd.DataFrame,
        id: str,
        *,
        coords: Sequence[str] | None = None,
        lonlat: Sequence[str] | None = None,
        weight: str | None = None,
        crs: Any = None,
    ) -> None:
        if not isinstance(points, pd.DataFrame) or points.empty:
            raise DataError("Blocks takes a DataFrame of points. For polygons, use Blocks.from_polygons.")
        self.id = id
        self.weight = weight
        self.coords = column_names(coords)
        self.lonlat = column_names(lonlat)
        if self.lonlat and (self.coords or len(self.lonlat) != 2):
            raise DataError("Give either coords, or lonlat as two columns.")
        self.position_columns = self.coords or self.lonlat or ()
        require_columns(points, [id, *self.position_columns, *([weight] if weight else [])])
        if self.coords and crs is None and has_geometry(points):
            crs = crs_of_columns(points, self.coords)
        self.crs = crs_name(crs) if self.coords else None
        if self.lonlat:
            warn_of_swapped(self.lonlat)
        self.points = points.copy()
        names = labels(points[id])
        self.names: tuple[str, ...] = tuple(sorted_labels(names))
        self.members = pd.Index(self.names).get_indexer(names)
        weights = numbers(points[weight]) if weight else np.ones(len(points))
        refuse(points[weight or id], ~(weights >= 0), "but a weight must be at least 0")
        totals = np.bincount(self.members, weights)
        if not totals.all():
            raise DataError(f"These blocks have no weight: {listing(np.array(self.names)[totals == 0])}.")
        self.weights = weights / totals[self.members]
        self.positions = (
            read_positions(points, self.position_columns, bool(self.lonlat))
            if self.position_columns
            else np.zeros((len(points), 0))
        )

    @classmethod
    def from_polygons(
        cls,
        polygons: Any,
        id: str | None = None,
        *,
        coords: Sequence[str] | None = None,
        lonlat: Sequence[str] | None = None,
        points: int = 25,
        crs: Any = None,
    ) -> "Blocks":
        """Blocks in which a grid of points, weighted by area, stands for each polygon.

        Args:
            polygons: A GeoDataFrame or a file. Its other columns become covariates.
            id: The column that names the blocks. By default the index, which becomes the column "block".
            coords, lonlat: The names to give the points' two coordinates. The default is lon and lat.
            points: About how many points each polygon gets.
            crs: The coordinate system of `coords`. By default the polygons' own.
        """
        check_count("points", points)
        lonlat = lonlat or (None if coords else ("lon", "lat"))
        columns = column_names(coords or lonlat) or ()
        if len(columns) != 2:
            raise DataError(f"Polygons have two coordinates, not {listing(columns)}.")
        table = in_coordinates(read_polygons(polygons, id), not coords, crs)
        id = id or "block"
        cells = [quadrature(shape, points, not coords) for shape in table.geometry]
        polygon_of_point = np.repeat(np.arange(len(cells)), list(map(len, cells)))
        frame = pd.DataFrame(table.drop(columns=table.geometry.name)).assign(**{id: table.index})
        frame = frame.iloc[polygon_of_point].reset_index(drop=True)
        frame[[*columns, _AREA]] = np.concatenate(cells)
        return cls(frame, id, coords=coords, lonlat=lonlat, weight=_AREA, crs=table.crs)

    @classmethod
    def read(cls, path: str | Path, id: str, **options: Any) -> "Blocks":
        """Blocks from a file.

        Args:
            path: A file of polygons, or a table of points.
            id: The column that names the blocks.
            options: Those of `from_polygons` for polygons, and those of `Blocks` for points.
        """
        known = ("coords", "lonlat", "weight", "points", "crs")
        check_choices("option of blocks:", options, known, DataError)
        if holds_shapes(path):
            if "weight" in options:
                raise DataError("`weight` does not apply to polygons.")
            return cls.from_polygons(path, id, **options)
        if "points" in options:
            raise DataError("`points` does not apply to a table of points.")
        return cls(read_table(path, [id], [id]), id, **options)

    def __len__(self) -> int:
        return len(self.names)

    def __repr__(self) -> str:
        return f"Blocks({len(self)} blocks, {len(self.points)} points)"

    def index(self, ids: pd.Series, required: bool = True) -> np.ndarray:
        """Each id's place in `names`, shape (N,).

        Args:
            ids: A column of N ids.
            required: Whether to refuse an id that names no block. Otherwise its place is -1.
        """
        found = pd.Index(self.names).get_indexer(labels(ids))
        refuse(ids, (found < 0) & required, "which is not a block", f"The blocks are {listing(self.names)}.")
        return found

    def require_like(self, columns: Sequence[str], lonlat: bool) -> None:
        """Refuse coordinates of another kind than some data's.

        Args:
            columns: The names of those data's coordinates.
            lonlat: Whether they are degrees.
        """
        if (len(self.position_columns), bool(self.lonlat)) != (len(columns), lonlat):
            kind = f"{'lonlat' if lonlat else 'coords'}={list(columns)}" if columns else "no coordinates"
            raise DataError(f"The data have {kind}, so the blocks need the same.")

    def in_crs(self, crs: Any) -> "Blocks":
        """These blocks in another planar system. If either system is unknown, nothing changes.

        Args:
            crs: The other system, or None.
        """
        points = converted(self.points, self.position_columns, self.crs, crs)
        if points is self.points:
            return self
        return Blocks(points, self.id, coords=self.coords, weight=self.weight, crs=crs)

    def points_as(self, columns: Sequence[str]) -> pd.DataFrame:
        """A copy of the points, with their coordinates under other names too.

        Args:
            columns: Those names, in the order of the coordinates.
        """
        if set(columns) == set(self.position_columns):
            return self.points.copy()
        return self.points.assign(
            **{new: self.points[old] for new, old in zip(columns, self.position_columns, strict=False)}
        )

    def average(self, values: np.ndarray) -> np.ndarray:
        """Each block's weighted mean, shape (n, k).

        Args:
            values: k values at each point, shape (P, k).
        """
        found = np.zeros((len(self), values.shape[1]))
        np.add.at(found, self.members, values * self.weights[:, None])
        return found

    def summary(self) -> pd.DataFrame:
        """A row for each block: the means of numeric columns, and other columns that are constant in it."""
        rest = self.points.drop(columns=[self.id, *([self.weight] if self.weight else [])])
        groups = rest.groupby(self.members)
        found = groups.first().where(groups.nunique() == 1)
        varying = [name for name in rest.select_dtypes("number") if found[name].isna().any()]
        found[varying] = self.average(rest[varying].to_numpy(dtype=float))
        for name in self.position_columns:
            found[name] = self.average(numbers(rest[name])[:, None])[:, 0]
        return found
