"""A separable GP on New York ozone, beside NUTS in Pyro with GPyTorch and in NumPyro.

The peers get standardised covariates, a full mass matrix and a good start. They sample the 24 missing values,
which lets them use Kronecker algebra: dense algebra would be a hundred times slower.
"""

from collections.abc import Iterator

import ess
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pyro
import torch
from common import data_file
from gpytorch.distributions import MultivariateNormal
from harness import Row, timed
from linear_operator.operators import ConstantDiagLinearOperator, KroneckerProductLinearOperator
from scipy.spatial.distance import cdist

import torchst as st
from torchst import kernels as K

COVARIATES = ["max_temp", "wind_speed", "humidity"]
COEFFICIENTS = [f"beta[{name}]" for name in ("Intercept", *COVARIATES)]
# Each parameter's family of priors, its two arguments, and the peers' start.
PRIORS = {name: ("Normal", 0.0, 10.0, 7.0 * ("Intercept" in name)) for name in COEFFICIENTS} | {
    "field.variance": ("LogNormal", 0.0, 1.5, 0.5),
    "field.space.lengthscale": ("LogNormal", 5.0, 1.5, 300.0),
    "field.time.rho": ("Uniform", 0.0, 1.0, 0.3),
    "noise.variance": ("LogNormal", -2.0, 1.5, 0.05),
}


def table() -> pd.DataFrame:
    frame = pd.read_csv(data_file("ny_ozone/observations.csv"), parse_dates=["date"]).sort_values(
        ["site", "date"]
    )
    return frame.assign(
        **{name: (frame[name] - frame[name].mean()) / frame[name].std() for name in COVARIATES}
    )


def arrays(frame: pd.DataFrame) -> list[np.ndarray]:
    """Distances, lags, the design, the response and the places of its gaps."""
    sites, days = (
        frame.drop_duplicates("site")[["x_km", "y_km"]],
        np.arange(frame.date.nunique(), dtype=float),
    )
    x, y = np.column_stack([np.ones(len(frame)), frame[COVARIATES]]), np.sqrt(frame.ozone.to_numpy())
    return [cdist(sites, sites), abs(days[:, None] - days), x, np.nan_to_num(y), np.flatnonzero(np.isnan(y))]


def with_torchst(frame: pd.DataFrame, device: str) -> ess.Sampled:
    priors = {name: getattr(pyro.distributions, family)(a, b) for name, (family, a, b, _) in PRIORS.items()}
    model = st.Model(
        "sqrt(ozone) ~ " + " + ".join(COVARIATES),
        {"field": K.Separable(K.Matern(0.5), K.AR1())},
        priors=priors,
    )
    data = st.Data(frame, time="date", site="site", coords=["x_km", "y_km"])
    return ess.with_torchst(model, data, device)


def with_pyro(frame: pd.DataFrame) -> ess.Sampled:
    distance, lag, x, y, gaps = map(torch.tensor, arrays(frame))

    def model() -> None:
        p = {
            name: pyro.sample(name, getattr(pyro.distributions, family)(*y.new_tensor([a, b])))
            for name, (family, a, b, _) in PRIORS.items()
        }
        filled = pyro.sample("gaps", pyro.distributions.Normal(y[gaps], 1).to_event(1).mask(False))
        space = p["field.variance"] * (-distance / p["field.space.lengthscale"]).exp()
        signal = KroneckerProductLinearOperator(space, p["field.time.rho"] ** lag)
        covariance = signal + ConstantDiagLinearOperator(p["noise.variance"][None], len(y))
        law = MultivariateNormal(x @ torch.stack([p[name] for name in COEFFICIENTS]), covariance)
        pyro.factor("ozone", law.log_prob(y.index_put((gaps,), filled)))

    start = {name: y.new_tensor(prior[3]) for name, prior in PRIORS.items()} | {"gaps": y[gaps] + 7}
    kernel = pyro.infer.NUTS(
        model, full_mass=[tuple(PRIORS)], init_strategy=pyro.infer.autoguide.init_to_value(values=start)
    )
    mcmc = pyro.infer.MCMC(kernel, 500, 150, disable_progbar=True, disable_validation=True)
    pyro.set_rng_seed(0)
    seconds = timed(mcmc.run)[1]
    return ess.summarise({name: mcmc.get_samples(group_by_chain=True)[name] for name in PRIORS}), seconds


def with_numpyro(frame: pd.DataFrame) -> ess.Sampled:
    distance, lag, x, y, gaps = map(jnp.asarray, arrays(frame))

    def model() -> None:
        p = {
            name: numpyro.sample(name, getattr(numpyro.distributions, family)(a, b))
            for name, (family, a, b, _) in PRIORS.items()
        }
        filled = numpyro.sample("gaps", numpyro.distributions.Normal(y[gaps], 1).to_event(1).mask(False))
        a, u = jnp.linalg.eigh(jnp.exp(-distance / p["field.space.lengthscale"]))
        b, v = jnp.linalg.eigh(jnp.exp(jnp.log(p["field.time.rho"]) * lag))
        residual = y.at[gaps].set(filled) - x @ jnp.stack([p[name] for name in COEFFICIENTS])
        spectrum = p["field.variance"] * jnp.outer(a, b) + p["noise.variance"]
        rotated = u.T @ residual.reshape(spectrum.shape) @ v
        numpyro.factor("ozone", -(jnp.log(spectrum) + rotated**2 / spectrum).sum() / 2)

    start = {name: prior[3] for name, prior in PRIORS.items()} | {"gaps": y[gaps] + 7}
    options = {"dense_mass": [tuple(PRIORS)], "init_strategy": numpyro.infer.init_to_value(values=start)}
    return ess.with_numpyro(model, list(PRIORS), 300, 3000, **options)


def rows(device: str) -> Iterator[Row]:
    frame, work = table(), "separable GP on New York ozone"
    ours = with_torchst(frame, device)
    yield ess.compare(work, ours, "NumPyro", with_numpyro(frame), "5")
    yield ess.compare(work, ours, "Pyro with GPyTorch", with_pyro(frame), "30")
