"""Is the warning about Laplace's method right, for the presence of cod?

TORCHST_DATA=... python experiments/pcod_doubt.py

One year is held against HMC, which is too slow for all nine. For those, the exact posterior is found on a
grid of the two parameters: importance sampling, written apart from the library, corrects Laplace's value for
each year's field, with the coefficients held at their estimates. Parameters are on the log scale.
"""

import numpy as np
import pandas as pd
import torch
from common import data_file, fit_quietly, show, timed
from scipy.spatial.distance import cdist
from scipy.special import expit, log_expit, logsumexp

import torchst as st
from torchst import kernels as K

MODEL = st.Model(
    "present ~ depth_scaled + depth_scaled2", {"field": K.Separable(K.Matern(0.5), K.IID())}, "bernoulli"
)
NAMES = ["field.variance", "field.space.lengthscale"]
PAIRS = 1000


def as_data(frame: pd.DataFrame) -> st.Data:
    return st.Data(frame, time="year", coords=["x_km", "y_km"])


def log_draws(fit: st.Fit) -> pd.DataFrame:
    return pd.DataFrame({name: np.log(fit.posterior["posterior"][name].values.ravel()) for name in NAMES})


def laplace_error(year: pd.DataFrame, params: dict[str, float]) -> float:
    """The exact log likelihood of one year less Laplace's, from antithetic draws of Laplace's law."""
    y = year.present.to_numpy()
    fixed = params["beta[Intercept]"] + sum(
        params[f"beta[{name}]"] * year[name].to_numpy() for name in ("depth_scaled", "depth_scaled2")
    )
    places = year[["x_km", "y_km"]]
    prior = np.linalg.inv(params[NAMES[0]] * np.exp(-cdist(places, places) / params[NAMES[1]]))
    mode, step = np.zeros(len(y)), np.ones(len(y))
    while np.abs(step).max() > 1e-7:
        chance = expit(fixed + mode)
        weights = chance * (1 - chance)
        step = np.linalg.solve(prior + np.diag(weights), y - chance - prior @ mode)
        mode += step / max(1, np.abs(step).max() / 2)
    root = np.linalg.cholesky(np.linalg.inv(prior + np.diag(weights)))
    steps = np.random.default_rng(year.year.iloc[0]).normal(size=(PAIRS, len(y))) @ root.T
    steps = np.concatenate([steps, -steps])
    sign = 2 * y - 1
    change = log_expit(sign * (fixed + mode + steps)) - log_expit(sign * (fixed + mode))
    beyond_quadratic = (change - (y - chance) * steps + weights * steps**2 / 2).sum(1)
    return logsumexp(beyond_quadratic) - np.log(len(steps))


def on_grid(frame: pd.DataFrame, draws: pd.DataFrame, side: int = 7) -> dict[str, pd.DataFrame]:
    """The posterior means and sds by the plain approximation, and with its error taken away."""
    data = as_data(frame)
    loss = MODEL.objective(data)
    centre = torch.stack([loss.params[name].detach().log() for name in NAMES])
    start = loss.point.detach().clone()
    axis = np.linspace(-3.6, 3.6, side)
    offsets = np.stack(np.meshgrid(axis, axis), -1).reshape(-1, 2) @ np.linalg.cholesky(draws.cov()).T
    points, plain, errors = [], [], []
    for offset in offsets:
        with torch.no_grad():
            loss.point.copy_(start - centre + start.new_tensor(draws.mean().to_numpy() + offset))
            plain.append(-float(loss()))
            params = {name: float(value) for name, value in loss.params.items()}
        points.append(np.log([params[name] for name in NAMES]))
        errors.append(sum(laplace_error(year, params) for _, year in frame.groupby("year")))
    found = {}
    for name, density in {"plain": np.array(plain), "exact": np.add(plain, errors)}.items():
        shares = np.exp(density - logsumexp(density))
        mean = shares @ points
        found[name] = pd.DataFrame({"mean": mean, "sd": np.sqrt(shares @ (points - mean) ** 2)}, NAMES)
    return found


def study(frame: pd.DataFrame, with_hmc: bool) -> None:
    data = as_data(frame)
    print(f"\n{len(frame):,} points:", fit_quietly(MODEL, data, "map").diagnostics)
    draws = log_draws(fit_quietly(MODEL, data, "laplace"))
    laws = on_grid(frame, draws) | {'"laplace"': pd.DataFrame({"mean": draws.mean(), "sd": draws.std()})}
    if with_hmc:
        hmc, seconds = timed(lambda: fit_quietly(MODEL, data, "hmc", chains=4, draws=250))
        show(f"HMC, in {seconds:.0f} s", hmc.summary())
        laws["hmc"] = pd.DataFrame({"mean": log_draws(hmc).mean(), "sd": log_draws(hmc).std()})
    show("Posteriors", pd.concat(laws, axis=1))
    exact = laws["hmc" if with_hmc else "exact"]
    gaps = {name: (law["mean"] - exact["mean"]) / exact.sd for name, law in laws.items()}
    show("Gaps, in exact sds", pd.DataFrame(gaps))


def main() -> None:
    frame = pd.read_csv(data_file("pcod/observations.csv"))
    study(frame, with_hmc=False)
    study(frame[frame.year == 2017], with_hmc=True)


if __name__ == "__main__":
    main()
