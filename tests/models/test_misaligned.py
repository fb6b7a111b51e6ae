import numpy as np
import pandas as pd
import pyro
import pytest
import torch
from scipy import stats
from torch.testing import assert_close

import torchst as st
from tests import examples
from tests.algebra import support_cases
from tests.algebra.case import Case, matern_ar1
from tests.algebra.support_cases import GRAPHS, POINTS
from tests.examples import PARAMS, tensor
from torchst import models

pytestmark = pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")

SHORT = {"chains": 2, "warmup": 0, "draws": 4, "max_steps": 2}
CHANGING = {"time": "t", "site": "site", "graph": GRAPHS}


def atoms():
    """Up to three atoms in each region, all holding its count."""
    rng, regions = np.random.default_rng(0), support_cases.changing_frame()[["site", "t"]]
    regions = regions.assign(count=rng.poisson(20, len(regions)), people=rng.uniform(10, 20, len(regions)))
    frame = regions.loc[regions.index.repeat(np.resize([1, 3, 2], len(regions)))].reset_index(drop=True)
    frame["a"], frame["area"] = rng.normal(size=len(frame)), rng.uniform(1, 2, len(frame))
    return frame.assign(people=st.areal.interpolate(frame, "people", "area", ["site", "t"])).sample(
        frac=1, random_state=0
    )


def nested():
    return models.misaligned_car("count ~ offset(log(people))", "t", by_period="a", atoms_of="site")


def somewhere(problem, seed=0):
    space = problem.space()
    point = 0.3 * torch.randn(
        1, len(space.start), dtype=torch.float64, generator=torch.Generator().manual_seed(seed)
    )
    return space, point


def assert_gradient_matches_differences(target, point):
    shifts = 1e-5 * torch.eye(point.shape[1], dtype=torch.float64)
    expected = (target.values(point + shifts) - target.values(point - shifts)) / 2e-5
    assert_close(target.values_and_gradients(point)[1][0], expected, rtol=1e-5, atol=1e-5)


def test_interpolation_shares_a_total_by_area():
    frame = pd.DataFrame(
        {"zip": ["a", "b", "a"], "people": [100, 7, 100], "area": [1, 5, 3]}, index=[5, 5, 2]
    )
    assert list(st.areal.interpolate(frame, "people", "area", "zip")) == [25, 7, 75]
    with pytest.raises(st.DataError, match="Repeat the total"):
        st.areal.interpolate(frame.assign(people=[100, 7, np.nan]), "people", "area", "zip")


def test_the_nested_model_has_the_books_likelihood_and_constraints():
    frame = atoms()
    problem = nested().bind(st.Data(frame, **CHANGING), None, "cpu")
    space, point = somewhere(problem)
    space = space.recentred(space.start)
    values = space.constrain(point)[0]
    v, region = (
        {name: value[0].squeeze().numpy() for name, value in values.items()},
        problem.design.data.graph.index(frame.site),
    )
    level = v["beta[Intercept]"] + np.array([v.get(f"beta[C(t)[T.{t}]]", 0) for t in frame.t])
    slope = np.array([v[f"beta[C(t)[{t}]:a]"] for t in frame.t])
    risk = np.exp(
        level + slope * frame.a + (v["clustering.state"] + v["heterogeneity.state"])[frame.t, region]
    )
    totals = (
        frame.assign(mean=frame.people * risk).groupby(["site", "t"]).agg({"mean": "sum", "count": "first"})
    )
    assert_close(
        problem.log_likelihood(values), tensor([stats.poisson(totals["mean"]).logpmf(totals["count"]).sum()])
    )
    np.testing.assert_allclose(
        [*v["clustering.state"][:2, :3].sum(1), *v["clustering.state"][2:, [0, 3, 4]].sum(1)], 0, atol=1e-12
    )
    assert_gradient_matches_differences(problem.target(space), point)


def test_atoms_get_multinomial_shares_of_their_total(tmp_path):
    frame = atoms()
    nested().fit(st.Data(frame, **CHANGING), "map", steps=20).save(tmp_path / "fit.nc")
    fit, keys = st.load(tmp_path / "fit.nc"), [frame.site, frame.t]
    means = fit.predict(frame, kind="risk", draws=2).mean * frame.people
    share, imputed = means / means.groupby(keys).transform("sum"), fit.impute_counts(draws=20_000)
    sums = pd.DataFrame(imputed.draws[:50].T, index=frame.index).groupby(keys).transform("sum")
    assert sums.eq(frame["count"], axis=0).all(axis=None)
    np.testing.assert_allclose(imputed.mean, frame["count"] * share, atol=0.1)
    np.testing.assert_allclose(imputed.sd**2, frame["count"] * share * (1 - share), rtol=0.06, atol=1e-9)
    totals = fit.predict(frame, kind="mean", draws=2)
    np.testing.assert_allclose(totals.mean, means.groupby(keys).transform("sum"))
    assert totals.score()["mae"] == pytest.approx(
        (totals.mean - frame["count"]).abs().groupby(keys).first().mean()
    )


def test_pooled_counts_are_one_observation_each():
    frame = atoms()
    fit = nested().fit(st.Data(frame, **CHANGING), **SHORT)
    assert st.evaluate.pointwise_log_likelihood(fit, draws=4).shape == (
        4,
        frame.groupby(["site", "t"]).ngroups,
    )
    assert np.isfinite(fit.predict_effect(frame.query("t == 3").assign(t=7), draws=4).draws).all()
    with pytest.raises(st.DataError, match="Repeat the total"):
        nested().fit(
            st.Data(frame.assign(count=frame["count"].mask(frame.duplicated(["site", "t"]))), **CHANGING)
        )


def test_a_changing_graph_refuses_what_it_cannot_mean():
    with pytest.raises(st.DataError, match="'s001' .* not in the graph that starts at 2"):
        st.Data(examples.table(3, 4), **CHANGING)
    with pytest.raises(st.ModelError, match="graph changes between periods"):
        models.car_ar("count ~ 1").fit(st.Data(atoms().drop_duplicates(["site", "t"]), **CHANGING))


def monitors():
    return Case(examples.table(5, 5, 2, seed=3).assign(site=lambda rows: "monitor " + rows.site))


def exposure_model(lag=1, **options):
    case, blocks = monitors(), st.Blocks(POINTS.assign(a=1.5), "site", coords=["x", "y"], weight="w")
    return models.exposure_regression(
        "count ~ 1", {"smog": st.Exposure(case.model, case.data, blocks, lag=lag, **options)}
    )


def visits():
    frame = examples.table(4, [1, 2, 4])
    return st.Data(frame.assign(count=np.random.default_rng(0).poisson(8, len(frame))), **examples.ROLES)


@pytest.mark.parametrize("lag", [1, [0, 2]])
def test_the_exposure_has_its_law_given_the_monitors(lag):
    case, data, lags = monitors(), visits(), np.ravel(lag)
    problem, own = (
        exposure_model(lag).bind(data, None, "cpu"),
        PARAMS | {"beta[Intercept]": 1.2, "beta[a]": 0.4},
    )
    field, rows = problem.fields["smog"], problem.design.observed.rows.table
    white = torch.nn.functional.pad(torch.eye(field.white_shape[3], dtype=torch.float64), (0, 0, 1, 0))
    values = {f"smog.{name}": tensor(value).expand(len(white)) for name, value in own.items()}
    found = field.reader(problem.support)(field.realise(values, white))
    case.covariance = support_cases.averaged(matern_ar1)
    mean, covariance = case.predict(
        pd.concat(rows.assign(t=rows.t - k, a=1.5) for k in lags), {k: tensor(v) for k, v in own.items()}
    )
    weights = torch.eye(len(rows), dtype=torch.float64).repeat(1, len(lags)) / len(lags)
    assert_close(found[0], weights @ mean)
    assert_close((found[1:] - found[0]).T @ (found[1:] - found[0]), weights @ covariance @ weights.T)


def test_the_joint_density_has_its_gradient_and_the_monitors_likelihood():
    case, problem = monitors(), exposure_model().bind(visits(), None, "cpu")
    space, point = somewhere(problem)
    assert_gradient_matches_differences(problem.target(space.recentred(space.start)), point)
    block, inner = problem.blocks()[0], case.model.bind(case.data, None, "cpu")
    values, log_density = block.constrain(point[:, : block.size], {})
    own = {name.removeprefix("smog."): value[0] for name, value in values.items()}
    assert own.keys() == inner.parameters.keys()
    assert_close(
        log_density - block._space.constrain(point[:, : block.size])[1], case.log_likelihood(own)[None]
    )


@pytest.mark.parametrize("uncertainty", ["joint", "imputation", "ignore"])
def test_every_way_fits_predicts_and_saves(uncertainty, tmp_path):
    model = exposure_model(uncertainty=uncertainty, imputations=2)
    fit = model.fit(visits(), **SHORT)
    fit.save(tmp_path / "fit.nc")
    rows = visits().frame.assign(t=lambda rows: rows.t + 2)
    draws = [one.predict(rows, draws=4).draws for one in (fit, st.load(tmp_path / "fit.nc"))]
    np.testing.assert_array_equal(*draws)
    for one in (fit, st.load(tmp_path / "fit.nc")):
        assert any("shrinks smog.coefficient" in text for text in one.warnings) == (
            uncertainty == "imputation"
        )
    exposures = fit.predict_effect(visits(), "smog", draws=8).draws[:, 0]
    assert len(set(exposures)) in {"joint": range(3, 9), "imputation": [2], "ignore": [1]}[uncertainty]
    assert np.isfinite(st.evaluate.dic(fit, draws=4)).all()
    with pyro.get_param_store().scope(), torch.random.fork_rng():
        trace = pyro.poutine.trace(model.pyro_model(visits())).get_trace()
    assert {"smog.field.variance", "smog.log_likelihood", "smog.white"} <= trace.nodes.keys()


def test_an_unknown_block_is_named():
    data = st.Data(visits().frame.replace({"s003": "s009"}), **examples.ROLES)
    with pytest.raises(st.DataError, match="'s009' .* not a block"):
        exposure_model().fit(data)


def test_an_exposure_averages_terms_that_are_not_linear():
    blocks = st.Blocks(POINTS.assign(a=np.arange(1.0, 11)), "site", coords=["x", "y"], weight="w")
    model = st.Model("z ~ I(a**2)", priors={"beta[Intercept]": 0.0, "beta[I(a ** 2)]": 0.01})
    health = models.exposure_regression(
        "count ~ 1", {"smog": st.Exposure(model, monitors().data, blocks)}, regions="none"
    )
    found = health.fit(visits(), "map").predict_effect(visits().frame.query("t == 1"), "smog", draws=2)
    np.testing.assert_allclose(found.mean, blocks.average(0.01 * np.arange(1.0, 11)[:, None] ** 2)[:, 0])


def test_folds_and_errors_keep_a_pool_together():
    frame = examples.table(6, 3).assign(region=lambda rows: rows.index // 6, count=lambda rows: 3 + rows.t)
    model, data = (
        st.Model("count ~ 1", likelihood=st.likelihoods.Poisson(pooled_by="region")),
        st.Data(frame, **examples.ROLES),
    )
    assert list(st.cross_validate(model, data, "site", 3, method="map", progress=False).scores.rows) == [
        3,
        3,
        3,
        9,
    ]
    assert st.evaluate.prediction_errors(model.fit(data, "map"), frame).rows["all"] == 9
