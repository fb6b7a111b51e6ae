"""Neighbourhood graphs of regions."""

from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from torchst.data.tables.adjacency import read_adjacency
from torchst.data.tables.columns import label, labels, numbers, refuse, sorted_labels
from torchst.data.tables.polygons import geo_module, read_polygons
from torchst.errors import DataError, check_choice, listing


class Graph:
    """An undirected graph with positive weights, whose regions are named by text ids.

    Args:
        matrix: The symmetric weights, shape (n, n), dense or sparse.
        regions: The id of each row. A DataFrame brings its own, and otherwise they count from 0.

    Attributes:
        regions: The ids, sorted. `regions[i]` is the one with index i in kernels.
        weights: The sparse matrix (n, n), in that order.

    Example:
        >>> Graph([[0, 1], [1, 0]], ["south", "north"]).regions
        ('north', 'south')
    """

    def __init__(self, matrix: Any, regions: Sequence[Any] | None = None) -> None:
        labelled = isinstance(matrix, pd.DataFrame) and not isinstance(matrix.index, pd.RangeIndex)
        if labelled and regions is not None:
            raise DataError(
                "This DataFrame names its own regions. Leave out `regions`, or pass its values alone."
            )
        if isinstance(matrix, pd.DataFrame) and regions is None:
            matrix = matrix.rename(index=label, columns=label)
            differing = sorted(set(matrix.index) ^ set(matrix.columns))
            if differing:
                raise DataError(
                    f"These regions label only a row or only a column of the matrix: {listing(differing)}."
                )
            regions = list(matrix.index)
            matrix = matrix[list(matrix.index.unique())]
        try:
            weights = sparse.csr_array(
                matrix if sparse.issparse(matrix) else np.asarray(matrix, dtype=float), dtype=float
            )
        except (TypeError, ValueError) as error:
            raise DataError(f"A graph's matrix must hold numbers: {error}") from error
        names = pd.Index(map(label, range(weights.shape[0]) if regions is None else regions))
        if names.has_duplicates:
            raise DataError(f"These regions are listed twice: {listing(names[names.duplicated()].unique())}.")
        if not len(names) or weights.shape != (len(names), len(names)):
            raise DataError(
                f"A graph of {len(names)} regions needs a square matrix of that side, not {weights.shape}."
            )
        self.regions: tuple[str, ...] = tuple(sorted_labels(names.to_numpy()))
        order = names.get_indexer(self.regions)
        self.weights = weights[order][:, order]
        self.weights.eliminate_zeros()
        self._check()

    @classmethod
    def from_edges(cls, edges: Any, regions: Iterable[Any] = ()) -> "Graph":
        """From a table or list of (from, to) or (from, to, weight), each pair once or in both directions.

        Args:
            edges: The rows. One with no `to` is an island.
            regions: More ids, for other islands.

        Example:
            >>> Graph.from_edges([("a", "b"), ("b", "c")], regions=["d"])
            Graph(4 regions, 2 edges, 2 components, 1 islands)
        """
        table = edges if isinstance(edges, pd.DataFrame) else pd.DataFrame(list(edges) or None, dtype=object)
        if table.shape[1] not in (2, 3) and len(table):
            raise DataError(
                f"An edge list has the columns from, to and perhaps weight, not {listing(table.columns)}."
            )
        table = table if len(table) else pd.DataFrame(columns=["from", "to"])
        if table.shape[1] == 3:
            stray = table.iloc[:, 1].isna().to_numpy() & (np.nan_to_num(numbers(table.iloc[:, 2])) != 0)
            refuse(table.iloc[:, 0], stray, "which has a weight but no neighbour")
        linked = table[table.iloc[:, 1].notna()]
        ends = [labels(linked.iloc[:, side]) for side in (0, 1)]
        names = pd.Index(dict.fromkeys([*labels(table.iloc[:, 0]), *ends[1], *map(label, regions)]))
        weight = np.ones(len(linked)) if table.shape[1] == 2 else numbers(linked.iloc[:, 2])
        low, high = np.sort([names.get_indexer(end) for end in ends], axis=0)
        pairs = pd.DataFrame({"low": low, "high": high, "weight": weight}).drop_duplicates()
        for one, other in pairs.loc[pairs.duplicated(["low", "high"]), ["low", "high"]].to_numpy()[:1]:
            raise DataError(
                f"The edge between {names[one]!r} and {names[other]!r} is listed with two weights."
            )
        upper = sparse.coo_array((pairs.weight, (pairs.low, pairs.high)), shape=(len(names),) * 2)
        return cls(upper + upper.T, names)

    @classmethod
    def read(
        cls,
        path: str | Path,
        regions: Iterable[Any] = (),
        *,
        encoding: str | None = None,
        decimal: str | None = None,
    ) -> "Graph":
        """From a GAL, GWT or INLA graph file, or a table: an edge list, or a labelled matrix.

        Args:
            path: The file, which may be compressed. Its ids are kept as they are written.
            regions: More ids, for the islands that an edge list or a GWT file leaves out.
            encoding, decimal: As for `Data.read`.
        """
        ids = [label(region) for region in regions]
        found = read_adjacency(path, encoding, decimal, ids)
        if isinstance(found, dict):
            return cls._from_neighbours(found)
        is_edge_list = found.shape[1] <= 3 and found.index.dtype.kind == "i"
        return cls.from_edges(found, ids) if is_edge_list else cls(found)

    @classmethod
    def from_libpysal(cls, weights: Any) -> "Graph":
        """From libpysal.

        Args:
            weights: A `W` or a `Graph` with symmetric weights, so not row-standardised.
        """
        return cls._from_neighbours(
            {
                one: dict(zip(near, weights.weights[one], strict=True))
                for one, near in weights.neighbors.items()
            }
        )

    @classmethod
    def from_networkx(cls, graph: Any, weight: str = "weight") -> "Graph":
        """From a networkx graph.

        Args:
            graph: Its nodes are the regions.
            weight: The attribute of an edge that holds its weight. An edge without it has weight 1.
        """
        return cls._from_neighbours(
            {
                one: {other: edge.get(weight, 1) for other, edge in near.items()}
                for one, near in graph.adjacency()
            }
        )

    @classmethod
    def from_polygons(cls, polygons: Any, id: str | None = None, contiguity: str = "queen") -> "Graph":
        """The graph that links polygons which touch.

        Args:
            polygons: A GeoDataFrame or a file.
            id: The column of ids. By default the index.
            contiguity: "queen" links regions that share a point of their boundaries, and "rook" those that
                share a line.
        """
        check_choice("contiguity", contiguity, ["queen", "rook"], DataError)
        shapes = read_polygons(polygons, id).geometry
        contiguous = geo_module("libpysal.graph").Graph.build_contiguity
        links = contiguous(shapes.reset_index(drop=True), rook=contiguity == "rook", strict=True)
        return cls(links.sparse, list(shapes.index))

    def __len__(self) -> int:
        return len(self.regions)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Graph)
            and self.regions == other.regions
            and not (self.weights != other.weights).nnz
        )

    def __hash__(self) -> int:
        return hash(self.regions)

    def __repr__(self) -> str:
        parts = len(set(self.components))
        edges = self.weights.nnz // 2
        return f"Graph({len(self)} regions, {edges} edges, {parts} components, {len(self.islands)} islands)"

    @cached_property
    def components(self) -> np.ndarray:
        """The number of each region's connected component, (n,)."""
        return connected_components(self.weights, directed=False)[1]

    @property
    def islands(self) -> list[str]:
        """The regions with no neighbour."""
        return [self.regions[index] for index in np.flatnonzero(np.diff(self.weights.indptr) == 0)]

    @property
    def edges(self) -> pd.DataFrame:
        """Each edge once: from, to and weight."""
        upper = sparse.triu(self.weights).tocoo()
        names = np.array(self.regions, dtype=object)
        return pd.DataFrame({"from": names[upper.row], "to": names[upper.col], "weight": upper.data})

    def index(self, ids: Any) -> np.ndarray:
        """Each id's place in `regions`, shape (N,).

        Args:
            ids: N ids. One that names no region is refused.
        """
        column = ids if isinstance(ids, pd.Series) else pd.Series(list(ids), name="region")
        names = labels(column)
        found = pd.Index(self.regions).get_indexer(names)
        if (found < 0).any():
            absent = dict.fromkeys(names[found < 0])
            bare = {region.lstrip("0") for region in self.regions}
            zeros = any(name.lstrip("0") in bare for name in absent)
            remedy = (
                "Read both sets of ids as text, to keep leading zeros."
                if zeros
                else "List an island with no neighbour."
            )
            refuse(column, found < 0, f"but the graph has no region {listing(absent)}", remedy)
        return found

    def to_table(self) -> dict[str, Any]:
        """Plain lists, from which `Graph.from_edges(**table)` gives the graph again."""
        return {"edges": self.edges.to_numpy().tolist(), "regions": list(self.regions)}

    @classmethod
    def _from_neighbours(cls, neighbours: Mapping[Any, Mapping[Any, float]]) -> "Graph":
        names = pd.Index(map(label, neighbours))
        links = [
            (label(one), label(other), weight)
            for one, near in neighbours.items()
            for other, weight in near.items()
        ]
        strangers = dict.fromkeys(other for _, other, _ in links if other not in names)
        if strangers:
            raise DataError(f"These neighbours are not among the regions: {listing(strangers)}.")
        rows, columns = (names.get_indexer([link[side] for link in links]) for side in (0, 1))
        return cls(
            sparse.coo_array(([float(link[2]) for link in links], (rows, columns)), shape=(len(names),) * 2),
            names,
        )

    def _check(self) -> None:
        entries = self.weights.tocoo()
        invalid = np.flatnonzero(~(np.isfinite(entries.data) & (entries.data > 0)))
        if len(invalid):
            first = invalid[0]
            one = self.regions[entries.row[first]]
            other = self.regions[entries.col[first]]
            raise DataError(
                f"The weight between {one!r} and {other!r} is {entries.data[first]}, but must be positive."
            )
        if self.weights.diagonal().any():
            loops = (self.regions[index] for index in np.flatnonzero(self.weights.diagonal()))
            raise DataError(f"These regions are their own neighbours: {listing(loops)}. Remove those links.")
        difference = (self.weights - self.weights.T).tocoo()
        uneven = np.flatnonzero(difference.data > 1e-9 * entries.data.max(initial=0))
        if len(uneven):
            pairs = (
                f"{self.regions[difference.row[k]]} -> {self.regions[difference.col[k]]}" for k in uneven
            )
            raise DataError(
                f"The graph is not symmetric: {listing(pairs, most=5)} weigh more than their reverse. "
                "Give each pair one weight, and do not standardise the rows."
            )
