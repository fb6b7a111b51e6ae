"""The syntax of smooths and random effects, and the smooths' bases."""

import numpy as np
import pytest

import torchst as st
from tests import examples
from torchst.data.design.smooth_basis import SmoothBasis

FRAME = examples.table().assign(
    g=np.resize(list("uvw"), 42), h=np.resize([1, 2], 42), s=np.sin(range(42)), zero=0.0, noise="n"
)


def parameters(terms, frame=FRAME):
    problem = st.Model(f"z ~ {terms}").bind(st.Data(frame, **examples.ROLES), None, "cpu")
    return " ".join(name for name in problem.parameters if name not in ("beta[Intercept]", "noise.variance"))


@pytest.mark.parametrize(
    ("terms", "expected"),
    [
        ("s(a)", "beta[s(a)] s(a).variance"),
        ("a + s( `a` )", "beta[a] s(a).variance"),
        ("s(t, cyclic=2 * pi)", "s(t).variance"),
        ("s(a / 2)", "beta[s(a / 2)] s(a ÷ 2).variance"),
        ("s(a, by=s)", "beta[s] beta[s(a):s] s(a):s.variance"),
        ("s + s(a)", "beta[s] beta[s(a)] s(a).variance"),
        ("s(s)", "beta[s(s)] s(s).variance"),
        ("(1|g) + (0 + a | g)", "g.variance g.a.variance"),
        ("(a || g)", "g.variance g.a.variance"),
        ("(1 + a | g) - 1", "g.covariance"),
        ("(1 | g/h)", "g.variance g:h.variance"),
    ],
)
def test_names(terms, expected):
    assert parameters(terms) == expected


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("s(a, t)", "one covariate"),
        ("s(a, k=2)", "k must be a whole number"),
        ("s(a, k=10**9)", "k must be a whole number"),
        ("s(a, df=4)", "Unknown option"),
        ("s(a, bs='cc')", "length of its cycle"),
        ("s(a, cyclic=True)", "length of its cycle"),
        ("s(g, bs='re')", r"write a term such as \(1 \| g\)"),
        ("s(a):t", "a term of its own"),
        ("s(open(a))", "Unknown function"),
        ("s(a) + s(a, k=5)", "are both the effect"),
        ("s(g)", "one number in each row"),
        ("s(h)", "needs 3 distinct values"),
        ("s(t, k=9)", "Lower k"),
        ("s(t, cyclic=1)", "same point of their cycle"),
        ("s(z)", "also on the right"),
        ("(1 | z)", "also on the right"),
        ("(1 | g) + (a | g)", r"\(0 \+ x \| g\)"),
        ("(0 | g)", "needs 1 or covariates"),
        ("(0 + zero | g)", "not all zero"),
        ("(1 | g + h)", "Cannot parse the random effect"),
        ("a * (1 | g)", "a term of its own"),
        ("(1 | noise)", "Rename the column"),
        ("(1 | absent)", "Unknown column"),
    ],
)
def test_refusals(terms, message):
    with pytest.raises(st.TorchstError, match=message):
        parameters(terms)


def test_a_missing_group_is_refused():
    with pytest.raises(st.DataError, match="Each row needs a group"):
        parameters("(1 | g)", FRAME.assign(g=FRAME.g.mask(FRAME.index == 3)))


@pytest.mark.parametrize("options", [{}, {"on_knots": True}, {"period": 3.0}])
def test_the_roughness_is_the_sum_of_squared_weights(options):
    x = np.random.default_rng(0).uniform(0, 3, 500)
    grid = np.linspace(0, 3, 3001)
    curvature = np.diff(SmoothBasis(x, 8, **options)(grid), 2, axis=0)
    roughness = curvature.T @ curvature
    np.testing.assert_allclose(roughness / roughness[0, 0], np.eye(6), atol=5e-3)
