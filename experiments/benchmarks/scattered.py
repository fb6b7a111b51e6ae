"""MAP on scattered points, beside GPBoost.

Both fit an intercept and a Matérn 3/2 covariance with one range in space and one in time, by Vecchia's
approximation at their defaults: 30 neighbours for torchst, and 20 for GPBoost. The errors are at 2,000 other
points.
"""

from collections.abc import Iterator

import gpboost
import numpy as np
import pandas as pd
import torch
from harness import Row, duration, timed

import torchst as st
from torchst import kernels as K

NEIGHBOURS, HELD_OUT, WAVES = 20, 2000, 2000


def simulated(count: int) -> pd.DataFrame:
    """A sum of random waves, whose frequencies follow the Matérn spectrum."""
    rng = np.random.default_rng(0)
    points = rng.uniform(size=(count, 3)) * [100, 100, 365]
    frequencies = rng.normal(size=(3, WAVES)) / np.sqrt(rng.chisquare(3, WAVES) / 3) / [[8], [8], [20]]
    phases = rng.uniform(0, 2 * np.pi, WAVES)
    field = np.concatenate(
        [np.cos(part @ frequencies + phases).sum(1) for part in np.array_split(points, 100)]
    )
    frame = pd.DataFrame(points, columns=["x", "y", "t"])
    return frame.assign(z=2 + field * np.sqrt(2 / WAVES) + rng.normal(0, 0.3, count))


def with_torchst(training: pd.DataFrame, test: pd.DataFrame, device: str) -> tuple[float, np.ndarray]:
    def fit() -> st.Fit:
        model = st.Model("z ~ 1", {"field": K.Metric(1.5)})
        data = st.Data(training, time="t", coords=["x", "y"])
        return model.fit(data, "map", device=device, progress=False)

    found, seconds = timed(fit)
    print(found.params, found.diagnostics, flush=True)
    return seconds, found.predict(test, draws=2).mean


def with_gpboost(training: pd.DataFrame, test: pd.DataFrame) -> tuple[float, np.ndarray]:
    def fit() -> gpboost.GPModel:
        model = gpboost.GPModel(
            gp_coords=training[["t", "x", "y"]].to_numpy(),
            cov_function="matern_space_time",
            cov_fct_shape=1.5,
            gp_approx="vecchia",
            num_neighbors=NEIGHBOURS,
            num_parallel_threads=torch.get_num_threads(),
        )
        return model.fit(y=training.z.to_numpy(), X=np.ones((len(training), 1)))

    found, seconds = timed(fit)
    found.set_prediction_data(num_neighbors_pred=NEIGHBOURS)
    coords = test[["t", "x", "y"]].to_numpy()
    return seconds, found.predict(gp_coords_pred=coords, X_pred=np.ones((len(test), 1)))["mu"]


def rows(device: str, count: int = 100_000) -> Iterator[Row]:
    frame = simulated(count + HELD_OUT)
    training, test = frame[:count], frame[count:]
    (own, ours), (other, theirs) = with_torchst(training, test, device), with_gpboost(training, test)
    errors = [st.scores.rmse(test.z, mean) for mean in (ours, theirs)]
    assert errors[0] < 1.01 * errors[1], errors
    yield Row(
        f"MAP, {count:,} scattered points",
        f"{duration(own)}, RMSE {errors[0]:.4f}",
        f"GPBoost, {duration(other)}, RMSE {errors[1]:.4f}",
        other / own,
        "1",
    )
