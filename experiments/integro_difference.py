"""Recover the advection and diffusion of an integro-difference field, from 40 scattered sites and
60 periods.
"""

import numpy as np
import pandas as pd
from common import fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

TRUTH = {
    "field.propagator.velocity[0]": 1.2,
    "field.propagator.velocity[1]": -0.6,
    "field.propagator.diffusion": 0.7,
    "field.propagator.persistence": 0.9,
    "field.variance": 1.0,
    "field.initial_scale": 3.0,
    "field.space.lengthscale": 2.5,
    "noise.variance": 0.1,
    "beta[Intercept]": 10.0,
}


def main() -> None:
    rng = np.random.default_rng(0)
    grid = pd.DataFrame(rng.uniform(0, 10, (40, 2)), columns=["x", "y"]).merge(
        pd.DataFrame({"t": range(60)}), how="cross"
    )
    model = st.models.propagated_field(
        "z ~ 1", st.propagators.IntegroDifference(resolution=7), space=K.Matern(1.5)
    )
    data = model.simulate(st.Data(grid, time="t", coords=["x", "y"]), TRUTH)
    fit, seconds = timed(lambda: fit_quietly(model, data, "laplace"))
    show(
        f"{seconds:.0f} CPU s, {fit.diagnostics}", fit.summary().dropna(axis=1).assign(truth=pd.Series(TRUTH))
    )


if __name__ == "__main__":
    main()
