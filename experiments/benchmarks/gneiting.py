"""Fit a Gneiting covariance to New York ozone beside GPBoost, in one run and on one thread.

scripts/setup bench
OMP_NUM_THREADS=1 python experiments/benchmarks/gneiting.py

GPBoost maximises the likelihood of its `space_time_gneiting` model (seven parameters and a nugget) with
20 Vecchia neighbours and its default optimiser. It takes about two minutes.
"""

import argparse
import sys
from pathlib import Path

import gpboost
import numpy as np
import pandas as pd
import torch

import torchst as st
from torchst import kernels as K

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))
from common import data_file, fit_quietly, show, timed

COVARIATES = ["max_temp", "wind_speed", "humidity"]


def with_gpboost(training: pd.DataFrame, test: pd.DataFrame) -> dict[str, float]:
    def inputs(rows: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        return rows[["day", "x_km", "y_km"]].to_numpy(float), np.column_stack(
            [np.ones(len(rows)), rows[COVARIATES]]
        )

    def fit() -> gpboost.GPModel:
        coords, x = inputs(training)
        model = gpboost.GPModel(
            gp_coords=coords,
            cov_function="space_time_gneiting",
            gp_approx="vecchia",
            num_neighbors=20,
            num_parallel_threads=1,
        )
        model.fit(y=training.ozone.to_numpy(), X=x)
        return model

    model, seconds = timed(fit)
    coords, x = inputs(test)
    found = model.predict(gp_coords_pred=coords, X_pred=x, predict_var=True)
    return {
        "CPU s": seconds,
        "rmse": st.scores.rmse(test.ozone, found["mu"]),
        "coverage95": np.mean(np.abs(test.ozone - found["mu"]) <= 1.96 * np.sqrt(found["var"])),
        "-log likelihood": model.get_current_neg_log_likelihood(),
    }


def with_torchst(
    training: pd.DataFrame, test: pd.DataFrame, solver: str, flexible: bool, device: str
) -> dict[str, float]:
    kernel = K.Gneiting(estimate_nu=flexible, nugget=flexible)
    model = st.Model("ozone ~ " + " + ".join(COVARIATES), {"field": kernel})
    roles = {"time": "day", "site": "site", "coords": ["x_km", "y_km"]}
    fit, seconds = timed(
        lambda: fit_quietly(model, st.Data(training, **roles), "map", solver=solver, device=device)
    )
    scores, exact = fit.score(test), model.log_likelihood(fit.data, fit.summary()["mean"], solver="dense")
    return {
        "CPU s": seconds,
        "rmse": scores["rmse"],
        "coverage95": scores["coverage95"],
        "-log likelihood": -exact.item(),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu", help="For torchst.")
    device = parser.parse_args().device
    torch.set_num_threads(1)
    frame = pd.read_csv(data_file("ny_ozone/observations.csv"), parse_dates=["date"]).dropna(subset="ozone")
    frame["day"] = (frame.date - frame.date.min()).dt.days + 1
    training, test = frame[frame.holdout == 0], frame[frame.holdout == 1]
    results = {"GPBoost": with_gpboost(training, test)}
    for flexible, label in ((False, "nu = 0.5"), (True, "nu and nugget estimated")):
        for solver in ("dense", "lagged"):
            results[f"torchst, {label}, {solver}"] = with_torchst(training, test, solver, flexible, device)
    table = pd.DataFrame(results).T
    show(f"GPBoost {gpboost.__version__}", table.assign(ratio=table["CPU s"]["GPBoost"] / table["CPU s"]))


if __name__ == "__main__":
    main()
