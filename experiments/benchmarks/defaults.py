"""The demo's data at default options: the time of each method, and of predictions at the held-out sites."""

import argparse
import tomllib
from functools import partial
from pathlib import Path

import pandas as pd
from additions import effects
from harness import timed

import torchst as st

CONFIG = Path(__file__).parents[1] / "midwest_ozone.toml"
MODELS = {"field": lambda formula: st.Model(formula, effects(1)), "stations": st.models.stations}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--methods", nargs="+", default=["laplace", "hmc"])
    arguments = parser.parse_args()
    frame = st.datasets.load("midwest_ozone")
    is_held_out = frame.site.isin(tomllib.loads(CONFIG.read_text())["data"]["holdout_sites"])
    data = st.Data(frame[~is_held_out], time="date", site="site", coords=["x_km", "y_km"])
    for name in arguments.models:
        model = MODELS[name]("sqrt(ozone) ~ 1")
        for method in arguments.methods:
            fit, fitting = timed(partial(model.fit, data, method, progress=False))
            prediction, predicting = timed(partial(fit.predict, frame[is_held_out], progress=False))
            summary = fit.summary()
            figures = {
                "CPU s, fit": fitting,
                "CPU s, prediction": predicting,
                "largest R-hat": summary.r_hat.max(),
                "least ESS": summary[["ess_bulk", "ess_tail"]].min(axis=None),
            }
            print(f"\n{name} by {method}", fit.diagnostics, summary[["mean", "sd"]], sep="\n")
            print(pd.Series(figures | prediction.score()).to_string(), flush=True)


if __name__ == "__main__":
    main()
