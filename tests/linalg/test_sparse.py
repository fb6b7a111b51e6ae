import numpy as np
import pytest
import torch
from torch.testing import assert_close

from torchst.linalg.dissection import Dissection
from torchst.linalg.sparse import SparseCholesky


def lattice_edges(side):
    nodes = np.arange(side * side).reshape(side, side)
    return np.array([[*nodes[:-1].flat, *nodes[:, :-1].flat], [*nodes[1:].flat, *nodes[:, 1:].flat]])


PATTERNS = {
    "lattice": (196, lattice_edges(14)),
    "two maps and islands": (150, np.hstack([lattice_edges(9), 81 + lattice_edges(7)])),
    "star": (100, np.array([np.full(99, 99), np.arange(99)])),
    "no edges": (70, np.zeros((2, 0), dtype=int)),
    "random": (120, np.array(np.nonzero(np.triu(np.random.default_rng(0).random((120, 120)) < 0.04, 1)))),
}


@pytest.mark.parametrize("name", PATTERNS)
def test_against_dense_algebra(name):
    (size, edges), generator = PATTERNS[name], torch.Generator().manual_seed(0)
    off, x = (
        torch.rand(shape, dtype=torch.float64, generator=generator)
        for shape in [(2, edges.shape[1]), (1, 3, size)]
    )
    diagonal = torch.tensor(np.add.outer([0.1, 2.0], np.bincount(edges.ravel(), minlength=size)))
    leaves = [part.requires_grad_() for part in (diagonal, off, x)]
    upper = torch.zeros(2, size, size, dtype=torch.float64)
    upper[:, edges[0], edges[1]] = off
    matrix = upper + upper.mT + diagonal.diag_embed()
    with torch.device("meta"):
        factor = SparseCholesky(Dissection(size, edges, x.device).levels, diagonal, off)
        found = factor.logdet, factor.solve(x), factor.whiten(x).square().sum(2)
    solved = x @ matrix.inverse()
    expected = matrix.logdet(), solved, (solved * x).sum(2)
    assert_close(found, expected, rtol=1e-9, atol=1e-10)
    assert_close(*(torch.autograd.grad(sum(part.sum() for part in one), leaves) for one in (found, expected)))


def test_a_map_needs_far_less_than_a_dense_matrix():
    plan = Dissection(3600, lattice_edges(60), torch.device("cpu"))
    assert plan.memory < 3600**2 / 10
    assert plan.flops < 3600**3 / 1000
