"""The Kalman filter's likelihood and its gradient in four parameters, beside statsmodels and dynamax.

The state is 32 sites, with an exponential kernel in space and in time. dynamax allows no gaps.
"""

from collections.abc import Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from dynamax.linear_gaussian_ssm.inference import lgssm_filter, make_lgssm_params
from harness import Row, beside, median_seconds
from likelihood import PARAMS, Job, grid, with_torchst
from scipy.spatial.distance import cdist
from statsmodels.tsa.statespace.mlemodel import MLEModel

import torchst as st

jax.config.update("jax_enable_x64", True)

STATE, TIMES = 32, 1000
POINT = np.array(list(PARAMS.values()))


def system(p: Any, distance: np.ndarray, xp: Any) -> tuple:
    """The first state's covariance, the transition, and the innovation's and the noise's covariances."""
    stationary, rho = p[0] * xp.exp(-distance / p[1]), xp.exp(-1 / p[2])
    return stationary, rho * xp.eye(STATE), (1 - rho**2) * stationary, p[3] * xp.eye(STATE)


def with_statsmodels(y: np.ndarray, distance: np.ndarray, univariate: bool) -> Job:
    class Field(MLEModel):
        def update(self, params: np.ndarray, **options: Any) -> None:
            first, *rest = system(super().update(params, **options), distance, np)
            self["transition"], self["state_cov"], self["obs_cov"] = rest
            self.ssm.initialize_known(np.zeros(STATE, first.dtype), first)

    model = Field(y, k_states=STATE, filter_univariate=univariate)
    model["design"] = model["selection"] = np.eye(STATE)
    return lambda: np.array([model.loglike(POINT), *model.score(POINT)])


def with_dynamax(y: np.ndarray, distance: np.ndarray) -> Job:
    @jax.jit
    @jax.value_and_grad
    def both(p: jax.Array) -> jax.Array:
        first, transition, innovation, noise = system(p, distance, jnp)
        params = make_lgssm_params(jnp.zeros(STATE), first, transition, innovation, jnp.eye(STATE), noise)
        return lgssm_filter(params, jnp.asarray(y)).marginal_loglik

    return lambda: np.hstack(both(POINT))


def rows(device: str) -> Iterator[Row]:
    data, work = grid(STATE, TIMES), f"Kalman likelihood and gradient, state {STATE}, T = {TIMES:,}"
    y, sites = data.frame.z.to_numpy().reshape(STATE, -1).T.copy(), data.frame[["x", "y"]][::TIMES]
    ours, distance = with_torchst(data, solver="kalman", device=device), cdist(sites, sites)

    def fastest(y: np.ndarray) -> Job:
        filters = [with_statsmodels(y, distance, univariate) for univariate in (False, True)]
        return min(filters, key=lambda job: median_seconds(job, 1))

    peers = {
        "statsmodels": fastest(y),
        "dynamax": with_dynamax(y, distance),
    }
    for name, theirs in peers.items():
        theirs()
        yield beside(work, ours, name, theirs, 7, "1")
    # With gaps the periods differ, so neither side has a short cut.
    gaps = np.random.default_rng(0).random(y.shape) < 0.1
    ours = with_torchst(st.Data(data.frame[~gaps.T.ravel()], **data.roles), solver="kalman", device=device)
    yield beside("The same, with 10% missing", ours, "statsmodels", fastest(np.where(gaps, np.nan, y)), 3, "")
