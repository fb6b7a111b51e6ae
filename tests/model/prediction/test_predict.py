import numpy as np
import pandas as pd
import pytest
from scipy import stats
from torch.testing import assert_close

import torchst as st
from tests import examples
from tests.algebra import cases
from tests.algebra.textbook import conditional
from tests.examples import PARAMS, ROLES, table, tensor
from torchst.model.problems import kriged


@pytest.fixture(scope="module")
def fit():
    return examples.model().condition(examples.simulated(), PARAMS)


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("sqrt(z)", np.square),
        ("log(z)", np.exp),
        ("log1p(z)", np.expm1),
        ("log10(z + 2)", lambda x: 10**x - 2),
    ],
)
def test_back_transformation(response, inverse):
    frame = table().assign(z=lambda f: f.z.abs() / 4)
    small = PARAMS | {"field.variance": 0.05, "noise.variance": 0.04}
    fit, rows = (
        examples.model(f"{response} ~ a").condition(st.Data(frame, **ROLES), small),
        frame.head(3).assign(t=9, a=[-20, 0, 9]),
    )
    latent = fit.predict(rows, kind="latent")
    points = np.linspace(-12, 12, 400_001)[:, None]
    mass = np.broadcast_to(stats.norm.pdf(points), (len(points), 3))
    observations = inverse(latent.mean + points * np.sqrt(latent.sd**2 + 0.04))
    nodes, weights = np.polynomial.hermite_e.hermegauss(15)
    means = sum(
        w * inverse(latent.mean + points * latent.sd + 0.2 * n)
        for n, w in zip(nodes, weights / weights.sum(), strict=True)
    )
    for kind, expected in (("observation", observations), ("mean", means)):
        found = fit.predict(rows, kind=kind, draws=20_000)
        mean = np.average(expected, axis=0, weights=mass)
        quantiles = np.quantile(expected, [0.025, 0.5, 0.975], axis=0, weights=mass, method="inverted_cdf")
        np.testing.assert_allclose(found.mean, mean, rtol=1e-8)
        np.testing.assert_allclose(
            found.sd**2, np.average((expected - mean) ** 2, axis=0, weights=mass), rtol=1e-8
        )
        np.testing.assert_allclose(found.quantiles, quantiles, rtol=1e-3)
        np.testing.assert_allclose(
            (found.draws < found.quantiles[:, None]).mean((1, 2)), [0.025, 0.5, 0.975], atol=0.015
        )


def test_offsets_enter_the_fit_and_the_prediction():
    frame = table()
    with_offset = (
        examples.model("z ~ 1 + offset(a)").condition(st.Data(frame, **ROLES), PARAMS).predict(frame)
    )
    subtracted = (
        examples.model("z ~ 1")
        .condition(st.Data(frame.assign(z=frame.z - frame.a), **ROLES), PARAMS)
        .predict(frame)
    )
    np.testing.assert_allclose(with_offset.draws, subtracted.draws + frame.a.to_numpy())


def test_rows_keep_their_order_index_and_columns(fit):
    rows = fit.data.frame.head(9).assign(sd="mine")
    shuffled = rows.sample(frac=1, random_state=0)
    one, two = fit.predict(rows), fit.predict(shuffled)
    assert list(two.to_frame()) == [*fit.data.frame, "sd_input", "mean", "sd", "q2.5", "q50", "q97.5"]
    pd.testing.assert_frame_equal(two.to_frame(), one.to_frame().loc[shuffled.index])
    np.testing.assert_array_equal(two.draws, one.draws[:, shuffled.index])


def test_a_known_site_needs_its_name_or_its_position(fit):
    rows = fit.data.frame.iloc[[0, 30]]
    for dropped in (["x", "y"], ["site"]):
        np.testing.assert_array_equal(fit.predict(rows.drop(columns=dropped)).mean, fit.predict(rows).mean)


@pytest.mark.parametrize(("solver", "budget"), [("kronecker", 20_000), ("dense", kriged.BUDGET)])
def test_posterior_predictions_mix_over_the_draws(solver, budget, monkeypatch):
    monkeypatch.setattr(kriged, "BUDGET", budget)
    case = cases.Case(examples.simulated(4, 6, 2).frame)
    fit, rows = case.model.fit(case.data, "laplace", solver=solver, draws=400), case.new_rows().head(5)
    moments = [
        case.predict(rows, {name: value[i] for name, value in fit.result.draws.items()}) for i in range(400)
    ]
    draws = tensor(fit.predict(rows, kind="latent", draws=400).draws)
    scores = np.array(
        [
            (draw - mean) / covariance.diag().sqrt()
            for draw, (mean, covariance) in zip(draws, moments, strict=True)
        ]
    )
    np.testing.assert_allclose(scores.mean(0), 0, atol=4 / 400**0.5)
    np.testing.assert_allclose(scores.std(0), 1, atol=4 / 800**0.5)


def test_many_rows_are_drawn_in_blocks_and_say_so(fit, monkeypatch):
    rows = table(12, [3, 20], seed=5).drop(columns="site")
    whole = fit.predict(rows)
    for name, value in {"JOINT_LIMIT": 8, "_BLOCK_LIMIT": 4, "BUDGET": 500_000}.items():
        monkeypatch.setattr(kriged, name, value)
    with pytest.warns(st.ApproximationWarning, match="joint only within blocks"):
        blocks = fit.predict(rows, draws=10_000)
    assert (whole.joint, blocks.joint, fit.predict(rows, joint=True).joint) == (True, False, True)
    np.testing.assert_allclose([blocks.mean, blocks.sd], [whole.mean, whole.sd])
    np.testing.assert_allclose((blocks.draws.mean(0) - whole.mean) / whole.sd, 0, atol=0.05)
    np.testing.assert_allclose(blocks.draws.std(0), whole.sd, rtol=0.04)


@pytest.mark.parametrize("build", [cases.additive, lambda: cases.shared_and_independent(0)])
def test_one_effect_alone(build):
    case = build()
    params, rows = {name: tensor(value) for name, value in case.params.items()}, case.new_rows()
    effect, other = case.effects
    alone = params | {f"{other}.variance": 0}
    mean, covariance = conditional(
        *case.residual_and_covariance(params),
        case.covariance(rows, case.observed, alone),
        case.covariance(rows, rows, alone),
    )
    found = case.model.condition(case.data, params).predict_effect(
        rows.drop(columns="a"), effect, draws=10_000
    )
    assert_close((tensor(found.mean), tensor(found.sd) ** 2), (mean, covariance.diag()))
    np.testing.assert_allclose(
        np.cov(found.draws.T), covariance, atol=5 * covariance.max().item() * (2 / 10_000) ** 0.5
    )


def test_held_out_intervals_are_calibrated():
    frame = examples.simulated(40, 30, 0).frame
    held_out = frame.sample(400, random_state=0)
    scores = examples.model().fit(st.Data(frame.drop(held_out.index), **ROLES), "map").score(held_out)
    assert scores["coverage95"] == pytest.approx(0.95, abs=0.035)
    assert scores["crps"] == pytest.approx(scores["rmse"] / np.pi**0.5, rel=0.1)
    assert scores["mae"] == pytest.approx(scores["rmse"] * (2 / np.pi) ** 0.5, rel=0.1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rows: rows.drop(columns="a"), "Unknown column 'a'"),
        (lambda rows: rows.assign(a=np.nan), "'a' is missing"),
        (lambda rows: rows.assign(x=77.0), "Site 's000' has two positions"),
        (
            lambda rows: rows.assign(site="elsewhere").drop(columns=["x", "y"]),
            "New sites need the columns 'x', 'y'",
        ),
        (lambda rows: rows.assign(t="2020-01-01"), "holds dates"),
        (lambda rows: rows.to_numpy(), "must be a pandas DataFrame"),
    ],
)
def test_bad_rows(fit, change, message):
    with pytest.raises(st.DataError, match=message):
        fit.predict(change(fit.data.frame.head(2)))


def test_an_unseen_level_and_a_time_before_a_random_walk_are_refused():
    fit = examples.model("z ~ C(t)").condition(st.Data(table(), **ROLES), PARAMS)
    with pytest.raises(st.DataError, match="'t' has 99 .* level with no observed response"):
        fit.predict(table().assign(t=99))
    case = cases.random_walk()
    with pytest.raises(st.DataError, match="before that start"):
        case.model.condition(case.data, case.params).predict(case.frame.assign(t=1998))
