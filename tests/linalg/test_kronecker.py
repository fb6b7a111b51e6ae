import math
from functools import reduce

import pytest
import torch
from torch.testing import assert_close

import torchst as st
from torchst.linalg import kron_logdet, kron_matmul, kron_sample, kron_solve

SIZES = [(4,), (3, 4), (2, 3, 4), (1, 3, 1, 2)]


def randn(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def full(factors):
    def kron(a, b):
        return (a[..., :, None, :, None] * b[..., None, :, None, :]).flatten(-4, -3).flatten(-2)

    return reduce(kron, factors)


def covariances(sizes, kind):
    """Leaves, and positive definite factors made from them. The first is batched."""
    if kind == "repeated eigenvalues":
        roots = [torch.eye(n, dtype=torch.float64) for n in sizes]
    else:
        roots = [randn(n, n + 3, seed=i) for i, n in enumerate(sizes)]
    roots[0] = torch.stack([roots[0], 2 * roots[0]])
    return roots, [root.requires_grad_() @ root.mT for root in roots]


def assert_same_with_gradients(found, expected, inputs):
    assert_close(found, expected, rtol=1e-9, atol=1e-11)
    weights = randn(*found.shape, seed=9)
    assert_close(
        *(torch.autograd.grad(x, inputs, weights, retain_graph=True) for x in (found, expected)),
        rtol=1e-7,
        atol=1e-9,
    )


def test_order_is_that_of_torch_kron():
    a, b, x = randn(2, 3), randn(4, 5), randn(15)
    assert_close(kron_matmul([a, b], x), torch.kron(a, b) @ x)


@pytest.mark.parametrize("batched", range(3))
def test_matmul_with_rectangular_and_batched_factors(batched):
    shapes = [(5, 2), (2, 3), (3, 4)]
    factors = [
        randn(*[2] * (i == batched), *shape, seed=i).requires_grad_() for i, shape in enumerate(shapes)
    ]
    x = randn(3, 1, 24).requires_grad_()
    assert_same_with_gradients(kron_matmul(factors, x), (full(factors) @ x[..., None])[..., 0], [x, *factors])


@pytest.mark.parametrize("kind", ["random", "repeated eigenvalues"])
@pytest.mark.parametrize("shift", [0.0, [0.3, 0.8]])
@pytest.mark.parametrize("sizes", SIZES)
def test_solve_and_logdet(sizes, shift, kind):
    roots, factors = covariances(sizes, kind)
    shift = torch.tensor(shift, dtype=torch.float64, requires_grad=True)
    x = randn(3, 1, math.prod(sizes)).requires_grad_()
    matrix = full(factors) + shift[..., None, None] * torch.eye(x.shape[-1])
    with torch.device("meta"):
        solution, logdet = kron_solve(factors, x, shift), kron_logdet(factors, shift)
    assert_same_with_gradients(solution, (matrix.inverse() @ x[..., None])[..., 0], [x, shift, *roots])
    assert_same_with_gradients(logdet, matrix.logdet(), [shift, *roots])


@pytest.mark.parametrize("singular", [False, True])
def test_draws_have_the_covariance_and_its_gradient(singular):
    root = randn(3, 2 if singular else 5).requires_grad_()
    factors, count = [root @ root.T, torch.tensor([[1, 0.5], [0.5, 1]], dtype=torch.float64)], 200_000
    with torch.device("meta"):
        draws = kron_sample(factors, (count,), 0.4, torch.Generator().manual_seed(0))
    found, expected = draws.T @ draws / count, full(factors) + 0.4 * torch.eye(6)
    assert_close(found, expected, rtol=0, atol=5 * (2 / count) ** 0.5 * expected.max().item())
    gradients = [
        torch.autograd.grad(matrix.trace(), root, retain_graph=True)[0] for matrix in (found, expected)
    ]
    assert_close(*gradients, rtol=0, atol=0.02 * gradients[1].abs().max().item())


def test_the_full_matrix_is_never_formed():
    factors = [2 * torch.eye(100, dtype=torch.float32)] * 3  # The product would take four terabytes.
    solution = kron_solve(factors, torch.ones(100**3), 2.0)
    assert solution.dtype == torch.float32
    assert_close(solution, torch.full((100**3,), 0.1))
    assert_close(kron_logdet(factors), torch.tensor(100**3 * math.log(8)))


def test_bad_input():
    with pytest.raises(st.ModelError, match=r"vectors of shape \(..., 6\)"):
        kron_matmul([randn(2, 2), randn(3, 3)], randn(5))
    with pytest.raises(st.ModelError, match="square"):
        kron_logdet([randn(2, 3)])
    with pytest.raises(st.ModelError, match="factor 1 is not symmetric"):
        kron_solve([torch.eye(2), randn(3, 3)], randn(6))
    with pytest.raises(st.NumericalError, match="not positive definite"):
        kron_logdet([-torch.eye(2), torch.eye(2)], 0.5)
    with pytest.raises(st.NumericalError, match="not positive semi-definite"):
        kron_sample([torch.tensor([[1.0, 2.0], [2.0, 1.0]])])
