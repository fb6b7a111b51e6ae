"""Data and their roles as plain tables, for saved fits."""

from collections.abc import Mapping
from typing import Any

import pandas as pd
import xarray as xr

from torchst.data.blocks import Blocks
from torchst.data.data import Data
from torchst.data.graph import Graph
from torchst.data.netcdf import from_dataset, to_dataset


def describe_roles(data: Data) -> dict[str, Any]:
    graph = {"graph": data.graph.to_table()} if data.graph else {}
    return data.roles | graph | ({"blocks": describe_blocks(data.blocks)} if data.blocks else {})


def build_data(frame: pd.DataFrame, table: Mapping[str, Any]) -> Data:
    roles, graph = dict(table), table.get("graph")
    if graph and "periods" in graph:
        roles["graph"] = {start: Graph.from_edges(**one) for start, one in graph["periods"].items()}
    elif graph:
        roles["graph"] = Graph.from_edges(**graph)
    if roles.get("blocks"):
        roles["blocks"] = build_blocks(roles["blocks"])
    return Data(frame, **roles)


def describe_blocks(blocks: Blocks) -> dict[str, Any]:
    options = {name: getattr(blocks, name) for name in ("id", "coords", "lonlat", "weight")}
    return options | {"points": describe_frame(blocks.points)}


def build_blocks(table: Mapping[str, Any]) -> Blocks:
    return Blocks(**{**table, "points": build_frame(table["points"])})


def describe_frame(frame: pd.DataFrame) -> dict[str, Any]:
    return to_dataset(frame).to_dict()


def build_frame(table: Mapping[str, Any]) -> pd.DataFrame:
    return from_dataset(xr.Dataset.from_dict(table))
