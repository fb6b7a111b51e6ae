import pytest
import torch
from torch.testing import assert_close

from tests.linalg.test_sparse import PATTERNS
from torchst.linalg.triangles import BandedTriangles, SparseTriangles


@pytest.mark.parametrize("banded", [True, False])
@pytest.mark.parametrize("name", ["two maps and islands", "star", "no edges"])
def test_against_dense_algebra(name, banded):
    size, edges = PATTERNS[name][0], torch.from_numpy(PATTERNS[name][1])
    generator = torch.Generator().manual_seed(0)
    off = torch.rand(edges.shape[1], dtype=torch.float64, generator=generator)
    diagonal = 0.5 + edges.flatten().bincount(minlength=size).double()
    matrix = diagonal.diag()
    matrix[edges[0], edges[1]] = matrix[edges[1], edges[0]] = off
    triangles = BandedTriangles(size, edges) if banded else SparseTriangles(edges, diagonal, off)
    triangle = triangles.factor(diagonal, off)

    root = triangle.solve(triangle.pivots.reciprocal().diag())
    assert_close(root.mT @ root, matrix.inverse())
    assert_close(triangle.covariance_times(matrix), torch.eye(size, dtype=torch.float64))

    vectors = torch.randn(2, size, dtype=torch.float64, generator=generator)
    entries = torch.stack([triangle.entries(), triangle.entries() / 2])
    assert_close(triangles.solve(entries, vectors)[:1], triangle.solve(vectors[:1]))
    leaves = entries.requires_grad_(), vectors.requires_grad_()
    assert torch.autograd.gradcheck(triangles.solve, leaves, fast_mode=True)
