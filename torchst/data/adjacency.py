"""Reading of adjacency files."""

from pathlib import Path

import pandas as pd

from torchst.data.columns import numbers
from torchst.data.files import read_table
from torchst.data.table import MISSING
from torchst.data.text import read_text
from torchst.errors import DataError, listing


def read_adjacency(
    path: str | Path, encoding: str | None, decimal: str | None
) -> pd.DataFrame | dict[str, dict[str, float]]:
    """A GAL file's neighbours, a matrix labelled by id, or an edge list indexed by line number."""
    if Path(path).suffix.lower() == ".gal":
        return _read_gal(read_text(path, encoding), repr(str(path)))
    table = read_table(path, ["from", "to"], None, encoding=encoding, decimal=decimal, unnamed_first=True)
    ids = set(table.iloc[:, 0])
    if len(table) == table.shape[1] - 1 and ids == set(table.columns[1:]):
        matrix = read_table(
            path, [], [table.columns[0]], encoding=encoding, decimal=decimal, unnamed_first=True
        )
        return pd.DataFrame(
            {name: numbers(matrix[name]) for name in matrix.columns[1:]}, index=matrix.iloc[:, 0].to_numpy()
        )
    columns = {name.lower(): name for name in table.columns}
    if not {"from", "to"} <= columns.keys():
        raise DataError(
            f"{str(path)!r} needs the header from,to (and perhaps weight), or a matrix with the same ids "
            f"in its header and first column. Its header is {listing(table.columns)}."
        )
    ends = [columns["from"], columns["to"]]
    rest = [name for name in table.columns if name not in ends and name]
    if "weight" not in columns:
        if rest:
            raise DataError(
                f"{str(path)!r} has the extra columns {listing(rest)}. Name one of them weight, or remove "
                "them."
            )
        return _with_islands(table[ends])
    table = read_table(path, ["from", "to"], ends, encoding=encoding, decimal=decimal)
    return _with_islands(table[[*ends, columns["weight"]]])


def _with_islands(edges: pd.DataFrame) -> pd.DataFrame:
    """NA as the second end marks an island, unless it is a region's id."""
    start, end = edges.iloc[:, 0], edges.iloc[:, 1]
    marked = end.fillna("").str.lower().isin(MISSING) & ~end.isin(start)
    return edges.assign(**{str(end.name): end.mask(marked)})


def _read_gal(text: str, name: str) -> dict[str, dict[str, float]]:
    header, _, body = text.strip().partition("\n")
    words, fields, neighbours = iter(body.split()), header.split(), {}
    try:
        count = int(fields[len(fields) > 1])
        for region in words:
            if region in neighbours:
                raise DataError(f"{name} lists the region {region!r} twice.")
            neighbours[region] = {next(words): 1.0 for _ in range(int(next(words)))}
    except (ValueError, IndexError, StopIteration) as error:
        if isinstance(error, DataError):
            raise
        raise DataError(
            f"{name} is not a GAL file: each region needs its id, its number of neighbours, and their ids."
        ) from error
    if len(neighbours) != count:
        raise DataError(f"{name} announces {count} regions, but holds {len(neighbours)}.")
    return neighbours
