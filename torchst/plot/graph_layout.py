"""Places for the regions of a graph."""

import numpy as np
from scipy.sparse.csgraph import shortest_path

from torchst.data.graph import Graph

_PIVOTS = 50


def graph_layout(graph: Graph) -> np.ndarray:
    """Points (n, 2) whose distances are near the numbers of links between regions, components side by side.

    It is classical scaling from a few pivot regions (Brandes and Pich 2006).
    """
    places, left = np.zeros((len(graph), 2)), 0.0
    for number in np.unique(graph.components):
        members = np.flatnonzero(graph.components == number)
        pivots = members[:: 1 + len(members) // _PIVOTS]
        links = shortest_path(graph.weights, unweighted=True, indices=pivots)[:, members].T
        squares = links**2 - (links**2).mean(0)
        vectors, values, _ = np.linalg.svd(squares - squares.mean(1, keepdims=True), full_matrices=False)
        own = np.pad(vectors * np.sqrt(values), ((0, 0), (0, 1)))[:, :2]
        own *= links.max() / (np.ptp(own[:, 0]) or 1)
        places[members] = own - [own[:, 0].min() - left, 0]
        left = places[members, 0].max() + 1
    return places
