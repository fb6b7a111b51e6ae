"""Small seeded tables and models that many tests share."""

import json

import numpy as np
import pandas as pd
import torch

import torchst as st
from torchst import kernels as K

ROLES = {"time": "t", "site": "site", "coords": ["x", "y"]}
PARAMS = {"field.variance": 1.7, "field.space.lengthscale": 2.3, "field.time.rho": 0.6, "noise.variance": 0.3}


def tensor(value):
    return torch.tensor(np.asarray(value), dtype=torch.float64, device="cpu")


def table(sites=6, times=7, missing=0, seed=0, replicates=None):
    """A full grid with a covariate `a` and a response `z` of plain noise. Axes are counts or values."""
    rng = np.random.default_rng(seed)
    positions = rng.uniform(0, 5, (sites, 2)) if isinstance(sites, int) else np.asarray(sites, dtype=float)
    frame = pd.DataFrame(
        {"site": [f"s{i:03}" for i in range(len(positions))], "x": positions[:, 0], "y": positions[:, 1]}
    )
    frame = frame.merge(
        pd.DataFrame({"t": np.arange(times) if isinstance(times, int) else times}), how="cross"
    )
    if replicates:
        frame = frame.merge(pd.DataFrame({"copy": range(replicates)}), how="cross")
    frame["a"] = rng.normal(2, 1, len(frame))
    frame["z"] = 1 + 0.5 * frame.a + rng.normal(size=len(frame))
    frame.loc[rng.choice(len(frame), missing, replace=False), "z"] = np.nan
    return frame


def separable():
    return K.Separable(space=K.Matern(nu=1.5), time=K.AR1())


def model(formula="z ~ a", **options):
    return st.Model(formula, {"field": separable()}, **options)


def simulated(sites=8, times=12, missing=5, seed=0):
    """Data that follow `model()` at PARAMS, with intercept 6 and slope 0.5."""
    frame = table(sites, times, missing, seed)
    truth = PARAMS | {"beta[Intercept]": 6.0, "beta[a]": 0.5}
    drawn = model().simulate(st.Data(frame, **ROLES), truth, seed=seed).frame
    return st.Data(drawn.assign(z=drawn.z.where(frame.z.notna())), **ROLES)


def glmmtmb_on_cod(external, family, point):
    """The tows of 2017, and glmmTMB's parameters and results at its "estimates" or a "fixed_point"."""
    reference = json.loads(external("../reference/pcod_glmmtmb.json").read_text())["fits"][family]
    if point == "estimates":
        at = {name: entry["estimate"] for name, entry in reference["estimates"].items()}
    else:
        reference = reference["fixed_point"]
        at = reference["parameters"]
    return pd.read_csv(external("pcod/observations.csv")).query("year == 2017"), at, reference
