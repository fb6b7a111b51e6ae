"""Data with no time column."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats
from scipy.spatial.distance import cdist

import torchst as st
from torchst import kernels as K

pytestmark = pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")

COORDS = ["east", "north"]
PARAMS = {"beta[Intercept]": 0.5, "field.variance": 1.3, "field.lengthscale": 0.4, "noise.variance": 0.2}
FIELD = st.Model("y ~ 1", {"field": K.Matern(nu=1.5)})
STATISTICS = ["mean", "sd", "q2.5", "q50", "q97.5"]


def points(count=14, seed=0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame(rng.uniform(200, 201, (count, 2)), columns=COORDS)
    return frame.assign(y=rng.normal(size=count), a=rng.normal(size=count), cases=rng.poisson(4, count))


def regions(side):
    number = np.arange(side**2).reshape(side, side)
    pairs = [(number[:-1], number[1:]), (number[:, :-1], number[:, 1:])]
    edges = pd.DataFrame(np.hstack([[one.ravel(), other.ravel()] for one, other in pairs]).T)
    frame = points(side**2).drop(columns=COORDS).assign(region=number.ravel())
    return frame, {"site": "region", "graph": st.Graph.from_edges(edges)}


def matern(one, other):
    r = 3**0.5 * cdist(one[COORDS], other[COORDS]) / PARAMS["field.lengthscale"]
    return PARAMS["field.variance"] * (1 + r) * np.exp(-r)


@pytest.mark.parametrize("solver", [None, "dense", "blocks", "kronecker", "kalman", "precision"])
def test_the_likelihood_and_kriging_match_dense_algebra(solver):
    frame, new = points(), points(3, seed=1)[COORDS]
    data = st.Data(frame, coords=COORDS)
    covariance = matern(frame, frame) + 0.2 * np.eye(len(frame))
    expected = stats.multivariate_normal(np.full(len(frame), 0.5), covariance).logpdf(frame.y)
    assert float(FIELD.log_likelihood(data, PARAMS, solver=solver)) == pytest.approx(expected, abs=1e-8)
    found = FIELD.condition(data, PARAMS, solver=solver).predict(new, draws=2).to_frame()
    weights = np.linalg.solve(covariance, matern(frame, new))
    assert list(found) == [*COORDS, *STATISTICS]
    np.testing.assert_allclose(found["mean"], 0.5 + (frame.y - 0.5) @ weights)
    np.testing.assert_allclose(found.sd**2, 1.5 - (weights * matern(frame, new)).sum(0))


def assert_like_one_named_period(frame, roles, kernel, formula, likelihood, solver=None, **options):
    """A bare kernel gives the values and gradients of a separable one on a constant column of times."""
    results = []
    for data, whole in (
        (st.Data(frame, **roles), kernel),
        (st.Data(frame.assign(t=7), time="t", **roles), K.Separable(kernel, K.Constant())),
    ):
        model = st.Model(formula, {"field": st.Effect(whole, **options)}, likelihood)
        problem = model.bind(data, solver, "cpu", integrate=True)
        space = problem.space()
        value, gradient = problem.target(space).values_and_gradients(space.start[None] + 0.2)
        results.append((list(problem.parameters), value, gradient))
    (names, *found), (long_names, *expected) = results
    assert names == [name.replace(".space.", ".") for name in long_names]
    torch.testing.assert_close(found, expected, rtol=1e-6, atol=1e-6)


@pytest.mark.parametrize(
    ("kernel", "formula", "likelihood", "solver"),
    [
        (K.CAR, "y ~ a", "gaussian", "sparse"),
        (K.Leroux, "y ~ a", "gaussian", "kronecker"),
        (K.ICAR, "y ~ a", "gaussian", "precision"),
        (K.BYM2, "cases ~ a", "poisson", "precision"),
        (K.Leroux, "cases ~ a", "negative_binomial", "precision"),
        (K.BYM2, "cases ~ a", "poisson", "latent"),
    ],
)
def test_a_bare_kernel_on_a_graph_reaches_the_fast_solvers(kernel, formula, likelihood, solver):
    assert_like_one_named_period(*regions(4), kernel(), formula, likelihood, solver)


def test_a_large_map_gets_a_sparse_solver():
    frame, roles = regions(45)
    data = st.Data(frame, **roles)
    for formula, likelihood in (("y ~ 1", "gaussian"), ("cases ~ 1", "poisson")):
        model = st.Model(formula, {"field": K.Leroux()}, likelihood)
        assert model.bind_for("laplace", data, None, "cpu").solver_name in ("sparse", "precision")


@pytest.mark.parametrize("options", [{"knots": 4}, {"covariates": "1 + a", "by_component": True}])
def test_a_bare_kernel_takes_the_options_of_an_effect(options):
    assert_like_one_named_period(points(), {"coords": COORDS}, K.Matern(), "y ~ a", "gaussian", **options)


def test_averages_over_blocks_are_predicted_and_fitted():
    frame, inside = points(), points(6, seed=2)[COORDS].assign(zone=list("aabbcc"))
    blocks = st.Blocks(inside, "zone", coords=COORDS)
    fit = FIELD.condition(st.Data(frame, coords=COORDS), PARAMS)
    found = fit.predict_blocks(blocks, draws=2).to_frame()
    assert list(found) == ["zone", *STATISTICS]
    np.testing.assert_allclose(found["mean"], fit.predict(inside, draws=2).mean.reshape(3, 2).mean(1))

    zones = pd.DataFrame({"zone": list("abc"), "y": [0.3, 1.1, -0.4]})
    covariance = matern(inside, inside).reshape(3, 2, 3, 2).mean((1, 3)) + 0.2 * np.eye(3)
    expected = stats.multivariate_normal(np.full(3, 0.5), covariance).logpdf(zones.y)
    data = st.Data(zones, site="zone", blocks=blocks)
    assert float(FIELD.log_likelihood(data, PARAMS)) == pytest.approx(expected)


@pytest.mark.parametrize("time", [None, "t"])
def test_monitors_with_no_time_give_a_lasting_exposure(time):
    monitors = st.Data(points(), coords=COORDS)
    blocks = st.Blocks(points(6, seed=2)[COORDS].assign(zone=list("aabbcc")), "zone", coords=COORDS)
    air = st.Model("y ~ 1", {"field": K.Matern(nu=1.5)}, priors=PARAMS)
    counts = pd.DataFrame({"zone": list("abcabc"), "t": [1, 1, 1, 2, 2, 2], "cases": [3, 9, 4, 5, 7, 2]})
    model = st.Model(
        "cases ~ 1", {"air": st.Exposure(air, monitors, blocks, uncertainty="ignore")}, "poisson"
    )
    fit = model.fit(st.Data(counts, time=time, site="zone", blocks=blocks), "map", steps=2)
    expected = FIELD.condition(monitors, PARAMS).predict_blocks(blocks, draws=2).mean
    np.testing.assert_allclose(fit.predict_effect(counts, "air", draws=2).mean, np.tile(expected, 2))


def test_no_table_or_figure_gains_a_time(tmp_path):
    frame = points()
    data = FIELD.simulate(st.Data(frame.drop(columns="y"), coords=COORDS), PARAMS)
    fit = FIELD.condition(data, PARAMS)
    fit.save(tmp_path / "fit.nc")
    again = st.load(tmp_path / "fit.nc")
    assert again.data.time is None
    assert set(again.data.frame) == set(frame)
    assert list(again.grid(resolution=2)) == COORDS
    np.testing.assert_array_equal(*(one.predict(frame, draws=2).draws for one in (fit, again)))
    assert [ax.get_title() for ax in st.plot.effect_map(fit, resolution=4)] == ["field: mean", "field: sd"]
    ((ax,),) = st.plot.maps(st.explore.Panel(data, "y"))
    np.testing.assert_allclose(np.sort(ax.collections[0].get_array()), np.sort(data.frame.y))
    plt.close("all")
    # Leaving out single sites by refitting is leaving out single rows.
    fixed = st.Model("y ~ 1", {"field": K.Matern(nu=1.5)}, priors=PARAMS)
    few = st.Data(frame[:3], coords=COORDS)
    folds = st.cross_validate(fixed, few, "site", 3, method="map", progress=False)
    left_out = st.evaluate.leave_out(FIELD.condition(few, PARAMS))
    np.testing.assert_allclose(np.sort(folds.prediction.mean), np.sort(left_out["mean"]))


@pytest.mark.parametrize("kernel", [K.Separable(K.Matern(), K.AR1()), K.Gneiting(), K.RandomWalk()])
def test_a_kernel_in_time_is_refused(kernel):
    with pytest.raises(st.ModelError, match="acting in time, but these data have no time"):
        st.Model("y ~ 1", {"field": kernel}).fit(st.Data(points(), coords=COORDS))


def fitted(fit, *arguments, **options):
    return st.Model("y ~ 1", *arguments, **options).fit(fit.data)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit: st.Data(points(), coords=COORDS, time_unit="days"),
        lambda fit: fitted(fit, likelihood=st.likelihoods.Gaussian(by="time")),
        lambda fit: fitted(fit, {"field": st.Effect(K.Separable(K.Matern(), K.IID()), by_period=True)}),
        lambda fit: fit.grid(times=2020),
        lambda fit: fit.gradient(points(2)),
        lambda fit: fit.tesd(),
        lambda fit: st.cross_validate(FIELD, fit.data, "rolling", 2),
        lambda fit: st.explore.eofs(st.explore.Panel(fit.data, "y")),
        lambda fit: st.plot.series(fit.predict(points(2), draws=2)),
        lambda fit: st.plot.hovmoller(st.explore.Panel(fit.data, "y")),
    ],
)
def test_what_needs_time_says_so(call):
    with pytest.raises(st.DataError, match="needs time, but these data have none"):
        call(FIELD.condition(st.Data(points(), coords=COORDS), PARAMS))
