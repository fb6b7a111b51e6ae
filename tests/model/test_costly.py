"""What a Gaussian model does once its solver counts as costly, beside the same model when it does not."""

import itertools
from types import SimpleNamespace

import numpy as np
import pytest

import torchst as st
from torchst import kernels as K
from torchst.inference import target
from torchst.model.problems import gaussian

MODEL = st.Model("sqrt(ozone) ~ 1", {"field": K.Separable(K.Matern(0.5), K.AR1())})
FRAME = st.datasets.load("midwest_ozone").query("date < '1987-06-13' and x_km < 200")
IS_NEW = FRAME.site == FRAME.site.iloc[0]
DATA = st.Data(FRAME[~IS_NEW], time="date", site="site", coords=["x_km", "y_km"])


@pytest.fixture
def costly(monkeypatch):
    def switch_on():
        monkeypatch.setattr(target, "COSTLY_FLOPS", 0)
        monkeypatch.setattr(gaussian, "COSTLY_FLOPS", 0)

    return switch_on


def test_a_few_draws_of_the_parameters_predict_as_all_do(costly, tmp_path):
    fit = MODEL.fit(DATA, "laplace", progress=False)
    expected = fit.predict(FRAME[IS_NEW], kind="latent", draws=2000, progress=False)
    fit.save(tmp_path / "fit.nc")
    costly()
    loaded = st.load(tmp_path / "fit.nc")
    values, each = loaded.result.values_for_prediction(1999)
    assert (len(values["field.variance"]), each) == (33, 62)
    found = loaded.predict(FRAME[IS_NEW], kind="latent", draws=1999, progress=False)
    assert found.draws.shape == (1999, IS_NEW.sum())
    # Four standard errors of the difference between two such samples.
    assert np.abs((found.mean - expected.mean) / expected.sd).max() < 0.13
    assert found.sd == pytest.approx(expected.sd, rel=0.09)


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
def test_laplace_from_few_values_agrees_with_the_sampler(costly):
    exact = MODEL.fit(DATA, chains=32, warmup=20, draws=49, progress=False)
    assert exact.diagnostics["surrogate"]
    costly()
    found, expected = MODEL.fit(DATA, "laplace", progress=False).summary(), exact.summary()
    assert ((found["mean"] - expected["mean"]) / expected.sd).abs().max() < 0.25
    assert found.sd.to_numpy() == pytest.approx(expected.sd.to_numpy(), rel=0.25)


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
def test_a_costly_model_has_fewer_chains_unless_they_are_given_or_grouped(costly, monkeypatch):
    costly()
    monkeypatch.setattr(gaussian, "_FEW_CHAINS_FLOPS", 0)
    for options, chains in [({}, 4), ({"chains": 3}, 3), ({"groups": 2}, 8)]:
        fit = MODEL.fit(DATA, warmup=0, draws=4, max_steps=1, progress=False, **options)
        assert fit.posterior["posterior"].sizes["chain"] == chains


def test_a_slow_fit_says_so_and_draws_what_a_quiet_one_does(monkeypatch, capsys):
    monkeypatch.setattr(target, "time", SimpleNamespace(perf_counter=itertools.count().__next__))
    quiet = MODEL.fit(DATA, "laplace", draws=400, progress=False)
    assert not capsys.readouterr().err
    shown = MODEL.fit(DATA, "laplace", draws=400)
    assert capsys.readouterr().err.count("method='map' gives the mode alone in") == 1
    assert shown.summary().equals(quiet.summary())
