import pytest
import torch
from scipy.linalg import toeplitz
from torch.testing import assert_close

import torchst as st
from tests.linalg.test_kronecker import assert_same_with_gradients, full, randn
from torchst.linalg import Banded, Diagonal, Toeplitz, factors, kron_logdet, kron_matmul, kron_solve

pytestmark = pytest.mark.filterwarnings("ignore:Sparse CSR tensor support")


def from_bands(bands):
    n = bands.shape[-1]
    lower = sum(torch.diag_embed(bands[..., k, : n - k], -k) for k in range(bands.shape[-2]))
    return lower + lower.tril(-1).mT


def structured(kind, batch):
    """A leaf, a factor of it with 7 columns, and the same as a dense matrix."""
    leaf = randn(*batch, 3, 7).requires_grad_()
    if kind == "toeplitz":
        return leaf, Toeplitz(leaf[..., 0, :]), leaf[..., 0, torch.tensor(toeplitz(range(7)), device="cpu")]
    if kind == "banded":
        return leaf, Banded(leaf), from_bands(leaf)
    if kind == "diagonal":
        return leaf, Diagonal(leaf[..., 0, :]), torch.diag_embed(leaf[..., 0, :])
    matrix = leaf.relu()
    return leaf, matrix.to_sparse_csr() if kind == "csr" else matrix.to_sparse_coo(), matrix


@pytest.fixture(autouse=True)
def _small_transforms(monkeypatch):
    monkeypatch.setattr(factors, "_LEAST_FFT", 2)
    monkeypatch.setattr(factors, "_FFT_PASS", 100)


@pytest.mark.parametrize("place", range(3))
@pytest.mark.parametrize(
    ("kind", "batch"),
    [
        *((kind, batch) for kind in ("toeplitz", "banded", "diagonal") for batch in ((), (2,))),
        ("coo", ()),
        ("csr", ()),
    ],
)
def test_products_and_gradients(kind, batch, place):
    leaf, factor, matrix = structured(kind, batch)
    others, x = [randn(2, 4, seed=1), randn(5, 3, seed=2)], randn(3, 1, 84).requires_grad_()
    with torch.device("meta"):
        found = kron_matmul([*others[:place], factor, *others[place:]], x)
    expected = (full([*others[:place], matrix, *others[place:]]) @ x[..., None])[..., 0]
    assert_same_with_gradients(found, expected, [x, leaf])


@pytest.mark.parametrize("kind", ["toeplitz", "banded", "diagonal"])
def test_solves_and_determinants(kind):
    leaf, factor, matrix = structured(kind, (2,))
    identity, x = torch.eye(2, dtype=torch.float64), randn(14)
    whole = full([identity, matrix]) + 20 * torch.eye(14)
    found = kron_solve([identity.to_sparse(), factor], x, 20.0)
    assert_same_with_gradients(found, torch.linalg.solve(whole, x), [leaf])
    assert_close(kron_logdet([identity, factor], 20.0), whole.logdet())


def test_the_cheapest_order(monkeypatch):
    """Both factors halve the vector, so the cheap one should meet it at its longest."""
    met, multiply = [], factors._Sparse.multiply
    monkeypatch.setattr(
        factors._Sparse, "multiply", lambda self, x: met.append(x.numel()) or multiply(self, x)
    )
    kron_matmul([randn(2, 4), torch.eye(10, 20, dtype=torch.float64).to_sparse()], randn(80))
    assert met == [80]


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: Toeplitz([1.0, 0.5]), "as a tensor, not a list"),
        (lambda: Banded(randn(4)), "not the shape"),
        (lambda: Banded(randn(5, 4)), "cannot have 5 bands"),
        (lambda: kron_matmul([randn(2, 2).numpy()], randn(2)), "not a ndarray"),
        (lambda: kron_matmul([randn(2, 2, 2).to_sparse()], randn(2)), "one matrix"),
    ],
)
def test_bad_factors(build, message):
    with pytest.raises(st.ModelError, match=message):
        build()
