"""Laplace's method with Newton's steps by conjugate gradients, against dense algebra."""

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchst as st
from tests import examples
from tests.algebra import areal_cases, cases
from tests.algebra.laplace.test_marginal import dense_prediction, prior_of
from tests.algebra.laplace.textbook import laplace, poisson
from tests.algebra.solvers.probes import use_complete_probes, use_only
from tests.algebra.suite import gradients_by_name, leaves
from tests.algebra.sum_cases import sum_of
from tests.examples import table, tensor
from torchst.algebra.solvers import choose
from torchst.algebra.solvers.iterative.markov import MarkovForm
from torchst.algebra.solvers.iterative.reweighted import ReweightedForm

pytestmark = pytest.mark.filterwarnings("ignore:The site, time and response")

CASES = {
    "repeated measurements": (ReweightedForm, cases.SEPARABLE["repeated measurements"]),
    "a singular covariance": (ReweightedForm, lambda: sum_of("places trend", table(missing=5))),
    "offsets on both axes": (ReweightedForm, lambda: sum_of("field places trend", table(missing=5))),
    "a local series": (ReweightedForm, lambda: sum_of("field local", table(missing=5))),
    "a field in each period": (ReweightedForm, lambda: sum_of("field weather", table(missing=5))),
    "a map": (MarkovForm, areal_cases.SPARSE["a region measured twice"]),
}
PARAMS = {name: value for name, value in examples.PARAMS.items() if name != "noise.variance"}


def as_counts(case):
    frame = case.frame.assign(z=np.floor(np.exp(case.frame.z - 1)))
    model = st.Model("z ~ a", case.effects, "poisson", case.model.priors)
    params = {name: value for name, value in case.params.items() if name != "noise.variance"}
    return model, st.Data(frame, **case.roles()), params, poisson(tensor(frame.z.dropna()))


@pytest.mark.parametrize("name", CASES)
def test_value_gradients_and_predictions(name, monkeypatch):
    form, build = CASES[name]
    use_complete_probes(monkeypatch)
    use_only(form, monkeypatch)
    case = build()
    model, data, given, density = as_counts(case)
    params, rows = leaves(given), case.new_rows()
    with torch.device("meta"):
        found = model.log_likelihood(data, params, solver="iterative")
        prediction = model.condition(data, given, solver="iterative").predict(rows, kind="latent", draws=2)
    expected = laplace(density, *prior_of(case, params)).log_likelihood
    assert_close(found, expected, rtol=0, atol=1e-5)
    assert_close(*(gradients_by_name(value, params) for value in (found, expected)), rtol=1e-4, atol=1e-5)
    mean, variance = dense_prediction(
        case, density, rows, {key: tensor(value) for key, value in given.items()}
    )
    assert_close(tensor(prediction.mean), mean, rtol=0, atol=1e-3)
    assert_close(tensor(prediction.sd) ** 2, variance, rtol=1e-4, atol=1e-6)


def test_a_smooth_joins_it(monkeypatch):
    use_complete_probes(monkeypatch)
    _, data, _, _ = as_counts(cases.SEPARABLE["gaps"]())
    model = examples.model("z ~ s(a, k=5)", likelihood="poisson")
    found = []
    for solver in ("iterative", "dense"):
        params = leaves(PARAMS | {"s(a).variance": 0.5})
        value = model.log_likelihood(data, params, solver=solver)
        prediction = model.condition(data, params, solver=solver).predict(data.frame, kind="latent", draws=2)
        found.append((value, gradients_by_name(value, params), prediction.mean, prediction.sd))
    assert_close(*found, rtol=1e-4, atol=1e-5)


def test_the_automatic_choice_finds_the_mode_well_within_the_posterior(monkeypatch, tmp_path):
    model = examples.model("z ~ 1", likelihood="poisson")
    rows = st.Data(table(10, 12).sample(frac=0.8, random_state=0), **examples.ROLES)
    data = model.simulate(rows, PARAMS | {"beta[Intercept]": 1.0})
    posterior = model.fit(data, "laplace", solver="dense", draws=200, progress=False).summary()
    mode = model.fit(data, "map", solver="dense", progress=False).summary()
    monkeypatch.setattr(choose, "_EXACT_COST_LIMIT", 0)
    monkeypatch.setattr(choose, "_LEAST_SAVING", 0)
    with pytest.warns(st.ApproximationWarning, match="iterative solver runs here"):
        fit = model.fit(data, "map", progress=False)
    assert ((fit.summary()["mean"] - mode["mean"]).abs() < 8**-0.5 * posterior.sd).all()
    assert (fit.solver, fit.diagnostics["failed_solves"]) == ("iterative", 0)
    fit.save(tmp_path / "fit.nc")
    loaded, some = st.load(tmp_path / "fit.nc"), data.frame.head(3)
    assert loaded.solver == "iterative"
    assert loaded.predict(some, draws=2).mean == pytest.approx(fit.predict(some, draws=2).mean)


@pytest.mark.parametrize(
    ("names", "likelihood", "needs"),
    [("field wide", "poisson", "one field"), ("field", "student_t", "log-concave")],
)
def test_what_it_cannot_take_is_refused(names, likelihood, needs):
    case = sum_of(names, table())
    _, data, _, _ = as_counts(case)
    with pytest.raises(st.SolverError, match=f"iterative solver needs .*{needs}"):
        st.Model("z ~ a", case.effects, likelihood).fit(data, "map", solver="iterative")
