"""Yearly totals: Laplace's method against HMC on simulated counts, and the cost on a real survey's grid.

python experiments/totals.py counts
TORCHST_DATA=... python experiments/totals.py cod
"""

import resource
import sys

import numpy as np
import pandas as pd
from common import RESULTS, data_file, fit_quietly, timed
from pyro.distributions import LogNormal

import torchst as st
from torchst import kernels as K


def counts() -> None:
    """Twelve stations in three years, with every parameter unknown, summed over 36 other cells."""
    stations = pd.DataFrame(np.random.default_rng(0).uniform(0, 6, (12, 2)), columns=["x", "y"])
    design = st.Data(
        pd.DataFrame({"year": range(3)}).merge(stations, how="cross"), time="year", coords=["x", "y"]
    )
    # So few stations barely bound the lengthscale, and under its default prior HMC diverges.
    priors = {"field.space.lengthscale": LogNormal(0.7, 0.4)}
    model = st.Model("fish ~ 1", {"field": K.Separable(K.Matern(1.5), K.IID())}, "poisson", priors=priors)
    truth = {"beta[Intercept]": 1.5, "field.variance": 0.6, "field.space.lengthscale": 2.0}
    data = model.simulate(design, truth, seed=1)
    grid = pd.DataFrame([(x + 0.5, y + 0.5) for x in range(6) for y in range(6)], columns=["x", "y"])
    rows = pd.DataFrame({"year": range(3)}).merge(grid, how="cross")
    for method, options in {"hmc": {"target_accept": 0.95}, "laplace": {}}.items():
        fit = fit_quietly(model, data, method, **options)
        table = fit.predict_total(grid, by="year", draws=4000, progress=False).to_frame()
        # What a sum at the effects' posterior mean would give.
        latent = fit.predict(rows, kind="latent", progress=False).mean
        table["plug_in"] = np.exp(latent).reshape(3, -1).sum(1)
        print(method, table.round(1).to_string(index=False), sep="\n", flush=True)


def cod() -> None:
    """Four years of tows at fixed, rough parameters, summed over every third cell of 4 square km."""
    tows = pd.read_csv(data_file("pcod/observations.csv")).query("year >= 2011")
    grid = pd.read_csv(data_file("pcod/grid.csv")).iloc[::3]
    data = st.Data(tows, time="year", coords=["x_km", "y_km"])
    effects = {"site": K.Separable(K.Matern(1.5), K.Constant()), "field": K.Separable(K.Matern(1.5), K.IID())}
    model = st.Model("density ~ 0 + C(year) + depth_scaled + depth_scaled2", effects, "tweedie")
    params = {"noise.dispersion": 11.0, "noise.power": 1.5}
    for name in effects:
        params |= {f"{name}.variance": 1.0, f"{name}.space.lengthscale": 10.0}
    fit = model.condition(data, params)
    total, seconds = timed(lambda: fit.predict_total(grid, 12.0, "year", progress=False))
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
    print(total.to_frame().round().to_string(index=False))
    print(f"{len(tows)} tows, {len(grid)} cells, {fit.solver} solver, joint={total.joint}")
    print(f"{seconds:.0f} CPU s, {peak:.1f} GB")
    RESULTS.mkdir(exist_ok=True)
    st.plot.totals(total).figure.savefig(RESULTS / "cod_totals.png")


if __name__ == "__main__":
    {"counts": counts, "cod": cod}[sys.argv[1]]()
