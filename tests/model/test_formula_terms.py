"""Smooths and random effects in fits: beside R's results, under each method, saved and simulated."""

import json
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import torchst as st
from tests import examples

pytestmark = pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")

# From experiments/formulas.py.
REFERENCE = json.loads((Path(__file__).parents[1] / "fixtures/r-formulas.json").read_text())
TABLE = pd.DataFrame(REFERENCE["table"]).assign(place=range(120))
DATA = st.Data(TABLE, coords=["place"])
QUIET = {"progress": False}


def cases(*peers):
    chosen = [case for case in REFERENCE["cases"] if case["peer"] in peers]
    return pytest.mark.parametrize("case", chosen, ids=lambda case: case["formula"])


@cases("lme4", "glmmTMB")
def test_mixed_models_equal_rs(case):
    model = st.Model(case["formula"], likelihood=case["likelihood"])
    assert float(model.log_likelihood(DATA, case["params"])) == pytest.approx(
        case["log_likelihood"], abs=1e-5
    )
    if case["peer"] == "lme4":  # glmmTMB predicts at the mode, and not at the mean.
        found = model.condition(DATA, case["params"]).predict(TABLE.head(8), kind="latent", draws=2)
        assert_allclose(found.mean, case["latent"], atol=1e-6)


@cases("mgcv")
def test_smooths_are_near_mgcvs(case):
    """The priors move the smoothness a little from where REML puts it."""
    fit = st.Model(case["formula"], likelihood=case["likelihood"]).fit(DATA, "map", **QUIET)
    curve = fit.partial_effect(case["covariate"], case["values"], draws=2)
    assert np.abs((curve.mean - case["mean"]) / case["sd"]).max() < 0.2
    assert_allclose(curve.sd, case["sd"], rtol=0.05)


def test_sampled_weights_have_the_integrated_law(tmp_path):
    """The parameters are held, and the likelihood is all but normal. So Laplace's method is all but exact."""
    held = {
        "s(x).variance": 0.5,
        "g.covariance": [[0.3, 0.1], [0.1, 0.2]],
        "noise.scale": 0.7,
        "noise.df": 1e5,
    }
    model = st.Model("y ~ s(x, k=5) + (w | g)", likelihood="student_t", priors=held)
    sampled = model.fit(DATA, "hmc", chains=16, warmup=40, draws=40, max_steps=8, **QUIET)
    sampled.save(tmp_path / "fit.nc")
    fits = st.load(tmp_path / "fit.nc"), model.condition(DATA, {})
    rows = TABLE.head(4).assign(g=["g1", "g2", "new", "new"])
    for ask in (
        lambda fit: fit.predict(rows, kind="latent", draws=640, **QUIET),
        lambda fit: fit.partial_effect("x", [0.5, 2.5], draws=640),
    ):
        found, expected = map(ask, fits)
        assert np.abs((found.mean - expected.mean) / expected.sd).max() < 0.25
        assert_allclose(found.sd, expected.sd, rtol=0.2)


@pytest.mark.parametrize(
    ("formula", "likelihood", "method", "options"),
    [
        ("y", "gaussian", "hmc", {"chains": 2, "warmup": 5, "draws": 5, "max_steps": 2}),
        ("count", "poisson", "map", {}),
        ("present", "bernoulli", "svi", {"solver": "latent", "steps": 3, "draws": 100}),
    ],
)
def test_saved_fits_predict_the_same(formula, likelihood, method, options, tmp_path):
    model = st.Model(f"{formula} ~ s(x / 2, k=4) + (1 | g:h)", likelihood=likelihood)
    fit = model.fit(DATA, method, **options, **QUIET)
    fit.save(tmp_path / "fit.nc")
    rows = TABLE.head(3).assign(g=["g1", "new", "other"])
    before, after = (one.predict(rows, draws=4, **QUIET) for one in (fit, st.load(tmp_path / "fit.nc")))
    assert_allclose(after.draws, before.draws)


@pytest.mark.parametrize("likelihood", ["gaussian", "student_t"])
def test_simulated_groups_have_their_covariance(likelihood):
    frame = pd.DataFrame({"g": np.arange(4000) // 2, "w": np.arange(4000) % 2, "place": 0.0})
    noise = {"noise.variance": 1e-8} if likelihood == "gaussian" else {"noise.scale": 1e-4, "noise.df": 9.0}
    truth = {"g.covariance": [[1.0, -0.5], [-0.5, 2.0]]} | noise
    drawn = st.Model("y ~ 0 + (w | g)", likelihood=likelihood).simulate(
        st.Data(frame, coords=["place"]), truth
    )
    at_zero, at_one = drawn.frame.y.to_numpy().reshape(-1, 2).T
    assert_allclose(np.cov(at_zero, at_one - at_zero), truth["g.covariance"], atol=0.25)


def test_a_simulated_smooth_is_recovered():
    model = st.Model("y ~ s(x)")
    truth = {"beta[Intercept]": 1.0, "s(x).variance": 1.0}
    curve, noisy = (model.simulate(DATA, truth | {"noise.variance": one}, seed=1) for one in (1e-12, 0.01))
    found = model.fit(noisy, "map", **QUIET).predict(TABLE, kind="latent", draws=2)
    assert curve.frame.y.std() > 0.2
    assert np.abs((found.mean - curve.frame.y) / found.sd).max() < 4


@pytest.fixture(scope="module")
def fit():
    frame = examples.table(6, 10, missing=4)
    frame = frame.assign(t=pd.Timestamp("2020-01-01") + pd.to_timedelta(frame.t, "D"))
    frame = frame.assign(f=np.resize(list("pqq"), 60), w=np.sin(range(60)), area=2.0)
    model = examples.model("z ~ s(a, by=f) + s(t) + (w | site) + offset(area)")
    params = {"s(a):f.variance": 0.5, "s(t).variance": 0.3, "site.covariance": [[0.4, 0.1], [0.1, 0.2]]}
    return model.condition(st.Data(frame, **examples.ROLES), examples.PARAMS | params)


def test_a_partial_effect_is_a_centred_change_in_the_predictor(fit):
    fitted = fit.data.frame.dropna(subset="z")
    found = fit.partial_effect("a", fitted.a, draws=2).to_frame()
    for level in "pq":
        rows = fitted.iloc[[0] * len(fitted)].assign(a=fitted.a.to_numpy(), f=level)
        latent = fit.predict(rows, kind="latent", draws=2).mean
        assert_allclose(found["mean"][found.f == level], latent - latent.mean(), atol=1e-9)


def test_groups_and_their_slopes(fit):
    rows = fit.data.frame.drop_duplicates("site")
    slopes = fit.predict_coefficient(rows, "w", draws=2).mean
    at_zero, at_one = fit.partial_effect("site", at={"w": [0, 1]}, draws=2).mean.reshape(2, 6)
    assert_allclose(at_zero, fit.predict_effect(rows.assign(w=0), "site", draws=2).mean, atol=1e-9)
    assert_allclose(at_one - at_zero, slopes, atol=1e-9)
    new = fit.partial_effect("site", "new", at={"w": 1}, draws=2)
    assert_allclose([*new.mean, *new.sd**2], [0, 0.4 + 2 * 0.1 + 0.2], atol=1e-9)


@pytest.mark.parametrize(
    ("covariate", "options", "message"),
    [
        ("area", {}, "Unknown column of the formula's terms"),
        ("w", {}, "only within the groups"),
        ("a", {"values": []}, "needs values"),
        ("a", {"values": [[1, 2]]}, "a flat list"),
        ("a", {"at": {"a": 1}}, "Unknown column in `at`"),
        ("a", {"at": {"f": "r"}}, "Known levels"),
    ],
)
def test_partial_effects_that_are_refused(fit, covariate, options, message):
    with pytest.raises(st.TorchstError, match=message):
        fit.partial_effect(covariate, **options)


def test_figures(fit):
    curves = fit.partial_effect("a", draws=2)
    ax = st.plot.partial_effect(curves)
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["p", "q"]
    assert_allclose(ax.lines[2].get_ydata(), curves.mean[100:])
    ax = st.plot.partial_effect(fit.partial_effect("site", draws=2))
    assert [text.get_text() for text in ax.get_xticklabels()][:2] == ["s000", "s001"]
    dates = st.plot.partial_effect(fit.partial_effect("t", draws=2)).lines[1].get_xdata()
    assert dates[0] == pd.Timestamp("2020-01-01")
    plt.close("all")


def test_what_concerns_space_and_time_leaves_the_terms_out(fit):
    grid = fit.grid(resolution=2)
    assert_allclose(*(fit.gradient(grid, "x", one, draws=2).mean for one in (None, "field")))
    assert fit.tesd()["mean"].max() == pytest.approx(examples.PARAMS["field.variance"])


def test_a_panels_residuals_have_no_smooth_left():
    frame = examples.table().assign(z=lambda rows: (rows.a - 2) ** 2)
    data = st.Data(frame, **examples.ROLES)
    curved, straight = (st.explore.Panel(data, f"z ~ {term}").values.std() for term in ("s(a)", "a"))
    assert curved < straight / 50
