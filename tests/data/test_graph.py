import numpy as np
import pandas as pd
import pytest
from scipy import sparse

import torchst as st

IDS = ["01", "02", "10", "11"]
MATRIX = np.array([[0, 1, 1, 0], [1, 0, 0, 0], [1, 0, 0, 0], [0, 0, 0, 0]])
GRAPH = st.Graph(MATRIX, IDS)
FILES = {
    "edges.csv": "from,to\n01,02\n10,01\n11,\n",
    "both ways.csv": "To;From;Weight\n01;02;1,0\n02;01;1,0\n10;01;1,0\n;11;\n",
    "from R.csv": '"from","to"\n"01","02"\n"10","01"\n"11",NA\n',
    "tabs.tsv": "from\tto\n01\t02\n10\t01\n11\t\n",
    "matrix.csv": ",11,01,02,10\n01,0,0,1,1\n02,0,1,0,0\n10,0,1,0,0\n11,0,0,0,0\n",
    "short header.gal": "4\n01 2\n02 10\n02 1\n01\n10 1\n01\n11 0\n\n",
    "long header.GAL": "0 4 map id\r\n11 0\r\n\r\n01 2\r\n02 10\r\n02 1\r\n01\r\n10 1\r\n01\r\n",
}
BAD_FILES = {
    "no header.csv": ("01,02\n10,01\n", "needs the header from,to"),
    "total.csv": ("from,to,weight\na,b,1\nTotal,,1\n", "a weight but no neighbour"),
    "two weights.csv": ("from,to,weight\na,b,1\nb,a,2\n", "'a' and 'b' is listed with two weights"),
    "loop.csv": ("from,to\na,a\n", "own neighbours: 'a'"),
    "negative.csv": ("from,to,weight\na,b,-1\n", "must be positive"),
    "extra.csv": ("from,to,length\na,b,3\n", "extra columns 'length'"),
    "one way.gal": ("2\na 1\nb\nb 0\n", "not symmetric: 'a -> b'"),
    "cut short.gal": ("2\na 1\nb\nb 1\n", "not a GAL file"),
    "too few.gal": ("3\na 1\nb\nb 1\na\n", "announces 3 regions"),
    "stranger.gal": ("1\na 1\nb\n", "not among the regions: 'b'"),
}


def test_a_graph_knows_its_parts():
    assert (GRAPH.regions, GRAPH.islands, list(GRAPH.components)) == (tuple(IDS), ["11"], [0, 0, 0, 1])
    assert list(GRAPH.index(["10", "01"])) == [2, 0]
    assert st.Graph.from_edges(**GRAPH.to_table()) == GRAPH
    assert st.Graph(2 * MATRIX, IDS) != GRAPH


def test_regions_are_matched_by_id():
    order = [2, 0, 3, 1]
    ids, matrix = [IDS[i] for i in order], MATRIX[np.ix_(order, order)]
    assert st.Graph(sparse.coo_matrix(matrix), ids) == GRAPH
    assert st.Graph(pd.DataFrame(matrix, ids, ids)[IDS]) == GRAPH
    assert st.Graph.from_edges([("10", "01"), ("02", "01")], ["11"]) == GRAPH
    with pytest.raises(st.DataError, match="names its own regions"):
        st.Graph(pd.DataFrame(matrix, ids, ids), IDS)


@pytest.mark.parametrize("name", FILES)
def test_files(name, tmp_path):
    (tmp_path / name).write_bytes(FILES[name].encode("utf-8-sig"))
    assert st.Graph.read(tmp_path / name) == GRAPH


@pytest.mark.parametrize("name", BAD_FILES)
def test_bad_files(name, tmp_path):
    text, message = BAD_FILES[name]
    (tmp_path / name).write_text(text)
    with pytest.raises(st.DataError, match=message):
        st.Graph.read(tmp_path / name)


@pytest.mark.filterwarnings("ignore:The weights matrix is not fully connected")
def test_other_libraries():
    libpysal, networkx = pytest.importorskip("libpysal"), pytest.importorskip("networkx")
    neighbours = {"10": ["01"], "01": ["02", "10"], "02": ["01"], "11": []}
    weights = libpysal.weights.W(neighbours)
    assert st.Graph.from_libpysal(weights) == GRAPH
    assert st.Graph.from_libpysal(libpysal.graph.Graph.from_W(weights)) == GRAPH
    assert st.Graph.from_networkx(networkx.Graph(neighbours)) == GRAPH
    weights.transform = "r"
    with pytest.raises(st.DataError, match="do not standardise the rows"):
        st.Graph.from_libpysal(weights)


def test_polygons(tmp_path):
    geopandas, shapely = pytest.importorskip("geopandas"), pytest.importorskip("shapely")
    boxes = [shapely.box(x, y, x + 1, y + 1) for x, y in [(0, 0), (-1, 0), (1, 1), (5, 5)]]
    table = geopandas.GeoDataFrame({"code": IDS}, geometry=boxes, crs=4326)[::-1]
    table.to_file(tmp_path / "map.geojson")
    assert st.Graph.from_polygons(tmp_path / "map.geojson", "code") == GRAPH
    assert st.Graph.from_polygons(table.set_index("code"), contiguity="rook").islands == ["10", "11"]


def test_unknown_regions_are_named():
    with pytest.raises(st.DataError, match="no region '1'.*leading zeros"):
        st.Data(pd.DataFrame({"region": [1, 10], "t": 0}), time="t", site="region", graph=GRAPH)
    with pytest.raises(st.DataError, match="not symmetric: '01 -> 02', '01 -> 10'"):
        st.Graph(np.triu(MATRIX), IDS)


def test_glasgow_has_two_components(external):
    graph = st.Graph.read(external("glasgow_respiratory/adjacency.csv"))
    assert (sorted(np.bincount(graph.components)), len(graph.edges)) == ([134, 137], 712)
