"""The autoregressive CAR model of Glasgow's admissions, beside NUTS in NumPyro.

The peer samples the log risks themselves, which suits these counts best. It gets a sparse quadratic form, a
log determinant from fixed eigenvalues, standardised covariates and a good start.
"""

from collections.abc import Iterator

import ess
import glasgow
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pandas as pd
from common import areal_data
from harness import Row
from scipy import sparse

import torchst as st

COVARIATES = ["jsa", "price", "pm10"]
COEFFICIENTS = [f"beta[{name}]" for name in ("Intercept", *COVARIATES)]
START = dict.fromkeys(COEFFICIENTS, 0.0) | {
    "field.variance": 0.05,
    "field.space.rho": 0.5,
    "field.time.rho": 0.5,
}


def with_numpyro(frame: pd.DataFrame, graph: st.Graph) -> ess.Sampled:
    frame = frame.assign(place=graph.index(frame.region)).sort_values(["place", "year"])
    x, y, expected = (
        np.column_stack([np.ones(len(frame)), frame[COVARIATES]]),
        frame.observed.to_numpy(),
        frame.expected.to_numpy(),
    )
    left, right = sparse.triu(graph.weights).nonzero()
    eigenvalues = np.linalg.eigvalsh(sparse.csgraph.laplacian(graph.weights).toarray())

    def model() -> None:
        beta = jnp.stack([numpyro.sample(name, dist.Normal(0, 1e5**0.5)) for name in COEFFICIENTS])
        variance = numpyro.sample("field.variance", dist.InverseGamma(1.0, 0.01))
        space, time = (numpyro.sample(f"field.{axis}.rho", dist.Uniform()) for axis in ("space", "time"))
        log_risk = numpyro.sample("log_risk", dist.Normal(0 * expected).to_event(1).mask(False))
        field = (log_risk - x @ beta).reshape(len(graph), -1)
        shocks = field.at[:, 1:].add(-time * field[:, :-1])
        energy = space * ((shocks[left] - shocks[right]) ** 2).sum() + (1 - space) * (shocks**2).sum()
        logdet = field.shape[1] * jnp.log((1 - space + space * eigenvalues) / variance).sum()
        numpyro.factor("field", (logdet - energy / variance) / 2)
        numpyro.factor("admissions", (y * log_risk - expected * jnp.exp(log_risk)).sum())

    start = numpyro.infer.init_to_value(values=START | {"log_risk": np.log(y / expected)})
    return ess.with_numpyro(model, list(START), 500, 10_000, dense_mass=[tuple(START)], init_strategy=start)


def rows(device: str) -> Iterator[Row]:
    frame, graph = areal_data("glasgow_respiratory")
    frame[COVARIATES] = (frame[COVARIATES] - frame[COVARIATES].mean()) / frame[COVARIATES].std()
    model = st.models.car_ar(glasgow.FORMULA, priors={name: glasgow.prior(name, frame) for name in START})
    data = st.Data(frame, time="year", site="region", graph=graph)
    ours = ess.with_torchst(model, data, device)
    yield ess.compare("Glasgow CAR", ours, "NumPyro", with_numpyro(frame, graph), "3")
