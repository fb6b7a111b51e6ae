"""One-day-ahead forecasts of Irish wind, in the design of Gneiting (2002).

Rosslare and leap days are dropped, speeds become sqrt(m/s), and the training years' calendar-day mean
and then each station's mean are subtracted. Models see each station divided by its training sd.
They are fitted to 1961-70 and ranked by BIC there; the forecasts are of 1971-78, from three lags.

The calendar-day mean of ten years contains each training value, but no test value. So training anomalies
are smaller than test anomalies will be, and intervals learned from them are too narrow. The last row
refits the best model to training anomalies whose calendar-day mean leaves their own year out.
"""

import numpy as np
import pandas as pd
from common import data_file, fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

METRES_PER_SECOND = 0.514444
LAGS = 3
TRAINING_YEARS = 10
ROLES = {"time": "day", "site": "site", "coords": ["x_km", "y_km"]}
# Least-squares estimates from the vignette of the R package mcgf, in torchst's parametrisation.
PUBLISHED = {
    "field.variance": 1.0,
    "field.nugget": 0.0491,
    "field.lengthscale": 1 / 0.001326,
    "field.timescale": 0.977 ** (-1 / (2 * 0.805)),
    "field.alpha": 0.805,
    "field.interaction": 0.623,
    "noise.variance": 1e-10,
}
MODELS = {
    "Gneiting": lambda: {"field": K.Gneiting(nugget=True)},
    "Gneiting + advected field": lambda: {
        "field": K.Gneiting(nugget=True),
        "flow": K.Lagrangian(K.Separable(K.Matern(1.5), K.Matern(0.5))),
    },
    "advected Gneiting + station series": lambda: {
        "flow": K.Lagrangian(K.Gneiting()),
        "local": K.Separable(K.IID(), K.AR1()),
    },
    "Gneiting + advected field + station series": lambda: {
        "field": K.Gneiting(nugget=True),
        "flow": K.Lagrangian(K.Separable(K.Matern(1.5), K.Matern(0.5))),
        "local": K.Separable(K.IID(), K.AR1()),
    },
}


def anomalies() -> tuple[pd.DataFrame, int]:
    """A long table with `z` and `z_own_year_out`, and the number of training days."""
    wide = pd.read_csv(data_file("irish_wind/observations.csv"), index_col="date", parse_dates=True).drop(
        columns="ros"
    )
    wide = np.sqrt(wide[wide.index.strftime("%m-%d") != "02-29"] * METRES_PER_SECOND)
    training, calendar_day, daily = (
        wide.index.year <= 1970,
        wide.index.strftime("%m-%d"),
        wide.mean(axis=1).to_numpy(),
    )
    seasonal = pd.Series(daily[training]).groupby(calendar_day[training]).mean()[calendar_day].to_numpy()
    wide = wide.sub(seasonal, axis=0).reset_index(drop=True)
    wide -= wide[training].mean()
    table = wide.rename_axis("day").reset_index().melt("day", var_name="site")
    table["scale"] = table.site.map(wide[training].std())
    table["z"] = table.value / table.scale
    table["z_own_year_out"] = table.z + ((daily - seasonal) / (TRAINING_YEARS - 1))[table.day] / table.scale
    return table.merge(pd.read_csv(data_file("irish_wind/stations.csv"))), int(training.sum())


def forecast_scores(model: st.Model, params: dict, table: pd.DataFrame, first_day: int) -> dict[str, float]:
    """Each test day is a replicate that holds only the days before it, so one call forecasts them all."""
    windows = pd.concat([table.assign(target=table.day + LAGS - step, day=step) for step in range(LAGS + 1)])
    windows = windows[windows.target.between(first_day + LAGS, table.day.max())]
    history, targets = (
        st.Data(windows[windows.day < LAGS], **ROLES, replicate="target"),
        windows[windows.day == LAGS],
    )
    found = model.condition(history, params).predict(targets, draws=2, progress=False).to_frame()
    squared_error = ((found["mean"] - found.z) * found.scale) ** 2
    return {
        "rmse": np.sqrt(squared_error.groupby(found.site).mean()).mean(),
        "coverage95": st.scores.coverage(found.z, found["q2.5"], found["q97.5"]),
    }


def main() -> None:
    table, training_days = anomalies()
    training = st.Data(table[table.day < training_days], **ROLES)

    gneiting = st.Model("z ~ 0", MODELS["Gneiting"]())
    results = {"published parameters": forecast_scores(gneiting, PUBLISHED, table, training_days)}
    for name, effects in MODELS.items():
        model = st.Model("z ~ 0", effects())
        fit, seconds = timed(lambda model=model: fit_quietly(model, training, "map", solver="lagged"))
        show(name, fit.summary()["mean"])
        deviance = -2 * model.log_likelihood(training, fit.params, solver="lagged").item()
        results[name] = forecast_scores(model, fit.params, table, training_days)
        results[name] |= {
            "training BIC": round(deviance + len(fit.summary()) * np.log(len(training))),
            "CPU s": seconds,
        }
    best = min(MODELS, key=lambda name: results[name]["training BIC"])
    refit = fit_quietly(st.Model("z_own_year_out ~ 0", MODELS[best]()), training, "map", solver="lagged")
    results["best, own year out"] = forecast_scores(
        st.Model("z ~ 0", MODELS[best]()), refit.params, table, training_days
    )
    show("One-day-ahead RMSE in sqrt(m/s), averaged over stations", pd.DataFrame(results).T)


if __name__ == "__main__":
    main()
