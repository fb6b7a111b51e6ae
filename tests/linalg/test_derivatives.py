"""A higher derivative is right, or it raises."""

import weakref

import pytest
import torch
from torch.autograd import grad, gradcheck, gradgradcheck
from torch.autograd.functional import hessian
from torch.testing import assert_close

from torchst.dynamics import LogisticGrowth
from torchst.errors import DerivativeError, TorchstError
from torchst.linalg import kron_logdet, kron_matmul, kron_sample, kron_solve
from torchst.linalg.conditional import last_given_rest
from torchst.linalg.dense import cholesky_gram, symmetric_root
from torchst.linalg.derivatives import exact_to_order
from torchst.linalg.grid import GridCovariance
from torchst.linalg.grid_gram import grid_gram
from torchst.linalg.kalman import kalman_gram
from torchst.linalg.lattice import LatticePrecision
from torchst.linalg.low_rank import conditioning_weights

ONE = torch.ones(1, dtype=torch.float64)
EYE = torch.eye(3, dtype=torch.float64)[None]


def normal(*shape, seed=0):
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def leaf(value):
    return torch.tensor(value, dtype=torch.float64, requires_grad=True)


def correlation(rho, size=3):
    steps = torch.arange(size, dtype=torch.float64)
    return (rho.log() * (steps[:, None] - steps).abs()).exp()


FIRST_ORDER = {
    "cholesky": lambda s: cholesky_gram(s, normal(1, 1, 2, 3)).logdet,
    "root": symmetric_root,
    "conditional": lambda s: last_given_rest(s, normal(1, 2, 3))[1],
    "grid": lambda s: grid_gram(GridCovariance(s, EYE, ONE, ONE), normal(1, 1, 2, 3, 3), None).inner,
    "kalman": lambda s: kalman_gram(None, s[None], EYE[None], normal(1, 1, 3, 2)).logdet,
    "low rank": lambda s: conditioning_weights(s + EYE, normal(1, 3, 1), normal(1, 3, 1, seed=1))[0],
    "lattice solve": lambda s: LatticePrecision(5 * EYE, s, 4).solve(normal(1, 1, 4, 3)),
    "lattice determinant": lambda s: LatticePrecision(5 * EYE, s, 4).logdet,
}


@pytest.mark.parametrize("name", FIRST_ORDER)
def test_a_first_order_gradient_works_and_its_derivative_raises(name):
    def total(rho):
        # The cube gives autograd a way to rho that avoids the function.
        return FIRST_ORDER[name](correlation(rho)[None]).sum() + rho**3

    rho = leaf(0.6)
    assert gradcheck(total, rho)
    between = rho * 1
    (slope,) = grad(total(between), between, create_graph=True)
    assert_close(slope, grad(total(rho), rho)[0])
    attempts = [lambda: grad(slope, between, retain_graph=True), slope.backward, lambda: hessian(total, rho)]
    for again in attempts:
        with pytest.raises(DerivativeError, match="finite differences") as caught:
            again()
        assert isinstance(caught.value, TorchstError)
        assert isinstance(caught.value, RuntimeError)


def test_a_derivative_in_the_incoming_gradient_raises():
    rho, weight = leaf(0.6), leaf(2.0)
    (slope,) = grad(weight * symmetric_root(correlation(rho)).sum() + weight * rho, rho, create_graph=True)
    with pytest.raises(DerivativeError):
        grad(slope, weight)


def test_the_guard_does_not_keep_the_input_alive():
    matrix = correlation(leaf(0.6)) + EYE
    reference = weakref.ref(matrix.untyped_storage())
    gram = cholesky_gram(matrix, normal(1, 1, 2, 3))
    del matrix
    assert gram.logdet.requires_grad
    assert reference() is None


@pytest.mark.parametrize("order", [1, 2, 3])
def test_derivatives_are_exact_up_to_the_stated_order(order):
    x = leaf(0.3)
    found = exact_to_order(order, (2 * x).exp())
    for step in range(1, order + 1):
        (found,) = grad(found, x, create_graph=True)
        assert_close(found, 2**step * (2 * x).exp())
    with pytest.raises(DerivativeError):
        grad(found, x)


KRONECKER = {
    "matmul": lambda factors, x, shift: kron_matmul(factors, x) * shift[:, None],
    "solve": kron_solve,
    "logdet": lambda factors, x, shift: kron_logdet(factors, shift),
    "sample": lambda factors, x, shift: kron_sample(factors, (), shift, torch.Generator().manual_seed(0)),
}


@pytest.mark.parametrize("spread", [0.0, 0.1], ids=["repeated eigenvalues", "distinct eigenvalues"])
@pytest.mark.parametrize("name", KRONECKER)
def test_kronecker_functions_have_second_derivatives(name, spread):
    def function(first, second, x, shift):
        factors = [EYE[0] + 0.5 + first + first.mT, EYE[0, :2, :2] + second + second.mT]
        return KRONECKER[name](factors, x, shift)

    inputs = [spread * normal(3, 3), spread * normal(2, 2, 2), normal(6), leaf([0.3, 0.7])]
    inputs = [x.requires_grad_() for x in inputs]
    assert gradcheck(function, inputs)
    assert gradgradcheck(function, inputs, normal(*function(*inputs).shape).requires_grad_())


def test_the_kronecker_determinant_of_three_factors_stops_at_the_second_derivative():
    def factors(rho):
        return [correlation(rho), correlation(rho**2, 2), correlation(rho / 2, 2)]

    def dense(rho):
        first, second, third = factors(rho)
        return (first.kron(second).kron(third) + 0.2 * torch.eye(12, dtype=rho.dtype)).logdet()

    rho = leaf(0.6)
    curvature = hessian(lambda rho: kron_logdet(factors(rho), 0.2), rho, create_graph=True)
    assert_close(curvature, hessian(dense, rho))
    with pytest.raises(DerivativeError):
        grad(curvature, rho)


def test_logistic_growth_has_second_derivatives():
    run = LogisticGrowth(capacity=None).prepare(None, None, None, None)
    means = {"initial.mean": -ONE, "rate.mean": ONE / 2, "capacity.mean": ONE}

    def path(effects):
        return run(means, dict(zip(["initial", "rate", "capacity"], effects, strict=True)))

    effects = (0.2 * normal(3, 1, 4, 1, 2)).requires_grad_()
    assert gradcheck(path, effects)
    assert gradgradcheck(path, effects, normal(1, 4, 1, 2).requires_grad_())
