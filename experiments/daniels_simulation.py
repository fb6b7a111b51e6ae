"""Daniels, Zhou and Zou's model V at their size, with the posterior means of their Table 4 as the truth.

Ozone is at 35 sites and particulates at 5 of them, on 54 days. The sites are uniform on a square; the first
layout on which those values are valid is used. The mean has their nine terms. Each subsite is then left out
in turn.
"""

import argparse
import itertools
import warnings

import numpy as np
import pandas as pd
from common import fit_quietly, show, timed

import torchst as st

ROLES = {"time": "day", "site": "site", "coords": ["x", "y"]}
FORMULA = "log(value) ~ 0 + gas + gas:u + gas:I(u**2) + ozone:x + ozone:y + ozone:x:y"
BETA = {
    "gas[ozone]": 3.6,
    "gas[pm]": 4.0,
    "gas[ozone]:u": -0.1,
    "gas[pm]:u": 0.1,
    "gas[ozone]:I(u ** 2)": -0.1,
    "gas[pm]:I(u ** 2)": 0.1,
    "ozone:x": 0.3,
    "ozone:y": 0.2,
    "ozone:x:y": -0.1,
}
TRUTH = {f"beta[{name}]": value for name, value in BETA.items()} | {
    "field.variance[ozone]": 0.049,
    "field.variance[pm]": 0.055,
    "field.space.eta[ozone]": 0.043,
    "field.space.eta[pm]": 0.046,
    "field.time.eta[ozone]": 0.39,
    "field.time.eta[pm]": 0.42,
    "field.cross.eta[ozone:pm]": 0.065,
}


def simulate(model: st.Model, seed: int) -> pd.DataFrame:
    for layout in itertools.count():
        x, y = np.random.default_rng([seed, layout]).uniform(-1, 1, (2, 35))
        sites = pd.DataFrame({"site": range(35), "x": x, "y": y})
        frame = pd.concat([sites.assign(gas="ozone", ozone=1), sites.head(5).assign(gas="pm", ozone=0)])
        frame = frame.merge(pd.DataFrame({"day": range(54), "u": np.linspace(-1, 1, 54)}), how="cross")
        try:
            return model.simulate(st.Data(frame, **ROLES), TRUTH, seed=seed).frame
        except st.ModelError as error:
            if "not positive definite" not in str(error):
                raise


def leave_out(model: st.Model, frame: pd.DataFrame, index: np.ndarray) -> pd.DataFrame:
    fit = model.fit(st.Data(frame.drop(index), **ROLES), chains=4, warmup=60, draws=150, progress=False)
    held_out = frame.loc[index]
    errors = st.evaluate.prediction_errors(fit, held_out, "gas", draws=200, progress=False)
    return errors.assign(largest_r_hat=fit.summary().r_hat.max()).join(
        st.evaluate.credible_regions(fit, held_out, "gas", draws=100)[["conditional", "marginal"]]
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    seed, model = parser.parse_args().seed, st.models.conditional_multivariate(FORMULA, "gas")
    frame = simulate(model, seed)
    fit, seconds = timed(
        lambda: fit_quietly(model, st.Data(frame, **ROLES), "hmc", chains=4, warmup=200, seed=seed)
    )
    show(f"HMC: {seconds:.0f} CPU s", fit.summary().assign(truth=pd.Series(TRUTH)).drop("noise.variance"))
    warnings.simplefilter("ignore", st.ConvergenceWarning)
    subsites = frame.groupby(["gas", "site"]).indices.values()
    table, seconds = timed(lambda: pd.concat(leave_out(model, frame, index) for index in subsites))
    show(
        f"Each of 40 subsites left out, by short chains: {seconds:.0f} CPU s",
        table.astype(float).groupby("gas").mean(),
    )


if __name__ == "__main__":
    main()
