import numpy as np
import pytest
from scipy import stats
from scipy.spatial.distance import cdist

import torchst as st
from tests.examples import ROLES, table

PARAMS = {
    "field.variance": 1.5,
    "field.space.lengthscale": 2.0,
    "field.time.rho": 0.4,
    "smooth_level.variance": 0.7,
    "smooth_level.space.lengthscale": 3.0,
    "level.variance": 0.2,
}
LOCAL = {"local.variance": 0.5, "local.time.rho": 0.8}
DAILY = {"daily.variance": 0.5, "daily.space.lengthscale": 0.6}
OWN = {
    None: LOCAL | {"noise.variance": 0.3},
    "time": LOCAL | {"noise.variance": np.linspace(0.1, 0.6, 6)},
    "site": DAILY | {"noise.variance": np.linspace(0.1, 0.6, 5)},
}


def covariance(rows, noise_by):
    distance = cdist(rows[["x", "y"]], rows[["x", "y"]])
    lag = cdist(rows[["t"]], rows[["t"]])
    same_site = distance == 0
    shared = 1.5 * np.exp(-distance / 2) * 0.4**lag + 0.7 * np.exp(-distance / 3) + 0.2 * same_site
    variances = OWN[noise_by]["noise.variance"]
    if noise_by == "site":
        noise = variances[rows.site.str[1:].astype(int)]
        return shared + 0.5 * np.exp(-distance / 0.6) * (lag == 0) + np.diag(noise)
    noise = variances[rows.t] if noise_by else np.full(len(rows), variances)
    return shared + 0.5 * same_site * 0.8**lag + np.diag(noise)


@pytest.mark.parametrize("noise_by", OWN)
def test_the_kronecker_solver_gives_the_stated_sum(noise_by):
    rows = table(5, 6, missing=3).dropna()
    model = st.models.stations("z ~ 0", noise_by=noise_by)
    found = model.log_likelihood(st.Data(rows, **ROLES), PARAMS | OWN[noise_by], solver="kronecker")
    expected = stats.multivariate_normal(cov=covariance(rows, noise_by)).logpdf(rows.z)
    assert found.item() == pytest.approx(expected, rel=1e-9)


@pytest.mark.parametrize("noise_by", OWN)
def test_a_simulated_network_is_fitted_on_the_fast_path_and_saved(noise_by, tmp_path):
    truth = PARAMS | OWN[None] | {"beta[Intercept]": 3.0}
    data = st.models.stations("z ~ 1").simulate(st.Data(table(20, 25), **ROLES), truth, seed=0)
    fit = st.models.stations("z ~ 1", noise_by=noise_by).fit(data, "map")
    assert (fit.solver, fit.exact) == ("kronecker", True)
    fit.save(tmp_path / "fit.nc")
    rows = table(2, [3, 26], seed=3).drop(columns="site")
    fitted, loaded = (one.predict(rows, draws=2) for one in (fit, st.load(tmp_path / "fit.nc")))
    assert np.isfinite(fitted.sd).all()
    np.testing.assert_array_equal(fitted.mean, loaded.mean)


def test_bad_noise_is_refused():
    with pytest.raises(st.ModelError, match="noise_by"):
        st.models.stations("z ~ 1", noise_by="day")
    with pytest.raises(st.ModelError, match="Gaussian noise"):
        st.models.stations("z ~ 1", noise_by="site", likelihood="poisson")
