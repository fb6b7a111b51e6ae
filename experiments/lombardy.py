"""PM10 at 61 sites and PM2.5 at 27 in Lombardy, 2019, under models I to V of Daniels, Zhou and Zou (2006).

PM2.5 is left out at each of its sites in turn, while PM10 there stays. Only model V, and the "flexible"
MCAR of their 4.3, can use that PM10. The refits are MAP estimates.
"""

import argparse

import numpy as np
import pandas as pd
from common import data_file, fit_quietly, show, timed

import torchst as st

ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}
FORMULA = "log(value + 1) ~ 0 + gas + gas:sin(2 * pi * date / 365) + gas:cos(2 * pi * date / 365)"


def leave_out(model: st.Model, frame: pd.DataFrame, site: str) -> pd.DataFrame:
    left = (frame.site == site) & (frame.gas == "pm25")
    fit = fit_quietly(model, st.Data(frame[~left], **ROLES), "map")
    return st.evaluate.prediction_errors(fit, frame[left], draws=2, progress=False)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--variants", nargs="+", default=["I", "II", "III", "IV", "V", "flexible"])
    arguments = parser.parse_args()
    wide = pd.read_csv(data_file("lombardy_pollutants/observations.csv"))
    frame = wide.melt(["site", "date", "x_km", "y_km"], ["pm10", "pm25"], "gas").dropna()
    results = {}
    for variant in arguments.variants:
        options = {"variance": "matrix"} if variant == "flexible" else {"variant": variant}
        model = st.models.conditional_multivariate(FORMULA, "gas", quality=True, **options)
        fit, seconds = timed(lambda m=model: fit_quietly(m, st.Data(frame, **ROLES), "laplace"))
        show(f"Model {variant}", fit.summary().filter(like="field", axis=0)[["mean", "sd"]])
        sites = frame.site[frame.gas == "pm25"].unique()
        errors, refits = timed(lambda m=model, s=sites: pd.concat(leave_out(m, frame, site) for site in s))
        results[variant] = {
            **st.evaluate.dic(fit, draws=400)[["dic", "p_d"]],
            **{name: np.average(errors[name], weights=errors.rows) for name in errors.columns[1:]},
            "fit, CPU s": seconds,
            "refits, CPU s": refits,
        }
        show(
            f"{len(frame):,} values; errors of PM2.5 at {len(sites)} left-out sites", pd.DataFrame(results).T
        )


if __name__ == "__main__":
    main()
