import pytest
import torch
from torch.testing import assert_close

from torchst.linalg.tridiagonal import BlockTridiagonal


@pytest.mark.parametrize("count", [1, 2, 3, 4, 6, 7, 13])
def test_cyclic_reduction_matches_dense_algebra(count):
    generator = torch.Generator().manual_seed(count)
    roots, below, columns = (
        torch.randn(2, *shape, dtype=torch.float64, generator=generator).requires_grad_()
        for shape in ((count, 3, 3), (count - 1, 3, 3), (count, 3, 2))
    )
    diagonal, dense = (
        roots @ roots.mT + 8 * torch.eye(3),
        torch.zeros(2, count, 3, count, 3, dtype=torch.float64),
    )
    for i in range(count):
        dense[:, i, :, i] = diagonal[:, i]
        if i:
            dense[:, i, :, i - 1], dense[:, i - 1, :, i] = below[:, i - 1], below[:, i - 1].mT
    dense, factor = dense.view(2, 3 * count, -1), BlockTridiagonal(diagonal, below)
    found = factor.logdet, factor.solve(columns).flatten(1, 2)
    expected = dense.logdet(), torch.linalg.solve(dense, columns.flatten(1, 2))
    assert_close(found, expected)
    totals = (logdet.sum() + solved.square().sum() for logdet, solved in (found, expected))
    assert_close(
        *(
            torch.autograd.grad(x, (roots, below, columns), retain_graph=True, materialize_grads=True)
            for x in totals
        )
    )
