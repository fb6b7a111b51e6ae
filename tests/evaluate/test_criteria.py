import numpy as np
import pyro.distributions as dist
import pytest
from scipy import stats

import torchst as st
from tests.examples import ROLES, table

DRAWS = 20_000


@pytest.fixture(scope="module")
def normal_mean():
    """Unit noise around a mean with the prior N(0, 1): the fit, the data, and the posterior's moments."""
    frame = table(4, 5)
    model = st.Model("z ~ 1", priors={"beta[Intercept]": dist.Normal(0.0, 1.0)})
    fit = model.condition(st.Data(frame, **ROLES), {"noise.variance": 1.0})
    return fit, frame.z.to_numpy(), frame.z.sum() / 21, 1 / 21


def test_waic(normal_mean):
    fit, y, mean, variance = normal_mean
    penalty = (variance * (y - mean) ** 2 + variance**2 / 2).sum()
    expected = -2 * (stats.norm(mean, (1 + variance) ** 0.5).logpdf(y).sum() - penalty)
    assert list(st.evaluate.waic(fit, draws=DRAWS)[:2]) == pytest.approx([expected, penalty], abs=0.1)


def test_loo_matches_refitting(normal_mean):
    fit, y, _, _ = normal_mean
    expected = -2 * stats.norm((y.sum() - y) / 20, (1 + 1 / 20) ** 0.5).logpdf(y).sum()
    assert st.evaluate.loo(fit, draws=DRAWS).looic == pytest.approx(expected, abs=0.1)


@pytest.mark.filterwarnings("ignore:.*(R-hat|ESS|diverged)")
def test_loo_warns_when_repeated_draws_leave_no_tail():
    model = st.Model("z ~ a", likelihood="student_t")
    fit = model.fit(st.Data(table(), **ROLES), "hmc", chains=2, draws=4, warmup=10, progress=False)
    with pytest.warns(st.ConvergenceWarning, match="PSIS-LOO is unreliable"):
        assert np.isfinite(st.evaluate.loo(fit).looic)


def test_dawid_sebastiani(normal_mean):
    fit, y, mean, variance = normal_mean
    expected = ((y - mean) ** 2 / (1 + variance) + np.log(1 + variance)).sum()
    assert st.evaluate.dawid_sebastiani(fit, draws=DRAWS).score == pytest.approx(expected, abs=0.05)


def test_loo_warns_when_each_row_has_its_own_effect():
    model = st.Model("z ~ 0", {"own": st.kernels.Separable(st.kernels.IID(), st.kernels.IID())})
    fit = model.condition(st.Data(table(), **ROLES), {"own.variance": 10.0, "noise.variance": 0.01})
    with pytest.warns(st.ConvergenceWarning, match="PSIS-LOO is unreliable"):
        st.evaluate.loo(fit)


def test_criteria_without_noise_do_not_depend_on_the_cheapest_solver():
    frame = table(200, 2)
    data = st.Data(frame.drop(frame.index[::7]), **ROLES)
    model = st.models.conditional_multivariate("z ~ 0", variant="II")
    params = {"field.variance": 1.0, "field.time.eta": 0.2}
    found, expected = (
        st.evaluate.waic(model.condition(data, params, solver=name), draws=2)
        for name in (None, "conditional")
    )
    assert list(found) == pytest.approx(list(expected))
