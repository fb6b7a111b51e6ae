"""The files that a config names."""

from collections.abc import Sequence
from importlib.util import find_spec
from typing import Any

import pandas as pd

from torchst import datasets
from torchst.data.blocks import Blocks
from torchst.data.data import Data
from torchst.data.graph import Graph
from torchst.data.tables.archives import holds_shapes
from torchst.data.tables.columns import column_names, numbers, require_columns
from torchst.data.tables.polygons import read_polygons, read_shapes
from torchst.data.tables.reading import read_table
from torchst.errors import ConfigError, DataError
from torchst.experiment.schema import FILE_KEYS, BlocksFile, DataSection, GraphFile

_ROLES = {
    "time",
    "site",
    "coords",
    "lonlat",
    "replicate",
    "date_format",
    "timezone",
    "repeated_hour",
    "time_unit",
    "calendar",
    "crs",
    "units",
}
_READING = {"encoding", "decimal", "na_values"}


def read_data(section: DataSection) -> Data:
    """The data that a `[data]` section describes, with their graph or blocks."""
    roles = section.model_dump(include=_ROLES, exclude_none=True)
    if section.graph:
        roles["graph"] = read_graph(section.graph, section)
    elif section.graphs:
        roles["graph"] = {start: read_graph(file, section) for start, file in section.graphs.items()}
    elif section.blocks:
        roles["blocks"] = read_blocks(section.blocks, section, section.site)
        roles["coords"] = roles["lonlat"] = None
    elif section.dataset and not (section.coords or section.lonlat):
        roles["graph"] = datasets.graph(section.dataset)
    if section.path:
        reading = section.model_dump(include=set(FILE_KEYS), exclude_none=True)
        return Data.read(section.path, **roles, **reading)
    return Data(datasets.load(str(section.dataset)), **roles)


def read_graph(file: GraphFile, section: DataSection) -> Graph:
    """A graph, from polygons or from a file of neighbours.

    Args:
        file: Its path and options.
        section: The data's section, which gives the encoding and the default column of ids.
    """
    if holds_shapes(file.path):
        return Graph.from_polygons(file.path, file.id or section.site, file.contiguity or "queen")
    if file.id or file.contiguity:
        raise ConfigError(f"id and contiguity apply to polygons, and not to {file.path!r}.")
    return Graph.read(file.path, encoding=section.encoding)


def read_map(section: DataSection) -> Any:
    """The regions' polygons for figures, with their ids in the site column; or None."""
    has_places = section.coords or section.lonlat or section.graph
    if section.graph and holds_shapes(section.graph.path):
        shapes = read_polygons(section.polygons or section.graph.path, section.graph.id or section.site)
    elif section.polygons:
        shapes = read_polygons(section.polygons, section.site)
    elif section.dataset and not has_places and find_spec("geopandas"):
        shapes = read_polygons(datasets.polygons(section.dataset), "region")
    elif _has_own_shapes(section):
        table = read_shapes(section.path, section.encoding).drop_duplicates(section.site)
        if (table.geom_type == "Point").all():
            return None
        shapes = read_polygons(table, section.site)
    else:
        return None
    return shapes.geometry.rename_axis(section.site).reset_index()


def _has_own_shapes(section: DataSection) -> bool:
    """Whether named sites are placed by the geometry of the data's own file."""
    others = (section.coords, section.lonlat, section.graph, section.graphs, section.blocks, section.sheet)
    return bool(section.path and section.site and not any(others) and holds_shapes(section.path))


def read_blocks(file: BlocksFile, like: Data | DataSection, id: str | None = None) -> Blocks:
    """Blocks in the coordinates of some data.

    Args:
        file: Their path and options.
        like: Those data, or their section.
        id: The column of the blocks' names, unless `file` gives one.
    """
    options: dict[str, Any] = {"id": id, "coords": like.coords, "lonlat": like.lonlat}
    if holds_shapes(file.path):
        options["crs"] = like.crs
    options |= file.model_dump(exclude_none=True)
    if options["id"] is None:
        raise ConfigError(f"The blocks in {file.path!r} need `id`, the column that names them.")
    return Blocks.read(**options)


def read_rows(path: str, section: DataSection, labels: Sequence[str] = ()) -> pd.DataFrame:
    """A table of other rows, read as the data are.

    Args:
        path: The file.
        section: The data's section.
        labels: More columns to keep as text.
    """
    text = text_columns(section)
    return read_table(
        path, [*filter(None, [section.time]), *text], [*text, *labels], **reading_options(section)
    )


def read_rates(path: str, strata: str | Sequence[str], section: DataSection) -> pd.Series:
    """External rates, from a table with the strata's columns and `rate`.

    Args:
        path: The file.
        strata: The columns that index the result.
        section: The data's section, which says how files are read.
    """
    names = list(column_names(strata) or ())
    if not names:
        raise ConfigError("A file of rates needs `strata`. Give one rate for everyone as a number.")
    table = read_table(path, [*names, "rate"], [str(section.site)], **reading_options(section))
    require_columns(table, [*names, "rate"])
    if table.duplicated(names).any():
        raise DataError(f"{path!r} lists a stratum twice.")
    return pd.Series(numbers(table["rate"]), table.set_index(names).index)


def text_columns(data: Data | DataSection) -> list[str]:
    """The columns to read as text: the site, the replicate, and times that have a format."""
    return [name for name in (data.site, data.replicate, data.date_format and data.time) if name]


def reading_options(section: DataSection) -> dict[str, Any]:
    """The keywords of `read_table` with which the data were read."""
    return section.model_dump(include=_READING, exclude_none=True)
