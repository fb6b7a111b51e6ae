"""Sparse counts: weekly influenza in southern Germany under the autoregressive CAR model.

"all" fits the eight years by SVI. "year" fits one year by both HMC and SVI, and compares them.
"""

import argparse
import resource

import numpy as np
import pandas as pd
from common import areal_data, data_file, fit_quietly, show, timed

import torchst as st

FORMULA = "cases ~ sin(2 * pi * week / 52) + cos(2 * pi * week / 52) + offset(log(population_2001))"
SVI = {"steps": 1000, "particles": 2}


def compare(fits: dict[str, st.Fit], frame: pd.DataFrame) -> None:
    hmc, svi = (fits[method].summary() for method in ("hmc", "svi"))
    table = hmc[["mean", "sd", "ess_bulk", "r_hat"]].assign(
        svi_mean=svi["mean"], gap_in_sds=(svi["mean"] - hmc["mean"]) / hmc.sd, sd_ratio=svi.sd / hmc.sd
    )
    show("HMC, and SVI against it", table)
    hmc, svi = (fits[method].predict(frame, kind="latent", progress=False) for method in ("hmc", "svi"))
    results = {
        "root mean square gap, in sds": np.sqrt(np.mean(((svi.mean - hmc.mean) / hmc.sd) ** 2)),
        "median ratio of sds": np.median(svi.sd / hmc.sd),
    }
    show("The log rates", pd.Series(results))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["all", "year"])
    parser.add_argument("--year", type=int, default=2007)
    parser.add_argument("--draws", type=int, default=500, help="for each HMC chain")
    arguments = parser.parse_args()
    frame, graph = areal_data("flu_germany")
    regions = pd.read_csv(data_file("flu_germany/regions.csv"), dtype={"region": str})
    frame = frame.merge(regions[["region", "population_2001"]])
    methods: dict[str, dict] = {"svi": SVI | {"draws": 200}}
    if arguments.part == "year":
        frame = frame[frame.year == arguments.year]
        methods = {"svi": SVI, "hmc": {"chains": 4, "draws": arguments.draws}}
    data, fits = st.Data(frame, time="t", site="region", graph=graph), {}
    for method, options in methods.items():
        model = st.models.car_ar(FORMULA)
        fits[method], seconds = timed(lambda m=model, k=method, o=options: fit_quietly(m, data, k, **o))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024
        show(f"{method}, {len(frame)} rows: {seconds:.0f} CPU s, peak {peak:.0f} MB", fits[method].summary())
    if "hmc" in fits:
        compare(fits, frame)


if __name__ == "__main__":
    main()
