"""Seven daily monitoring networks, and their splits into training and test rows."""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.stats import norm

import torchst as st
from experiments.common import data_file

ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}
TRANSFORMS = {"sqrt": np.sqrt, "log": np.log}
# The folder, the column and its transform.
NETWORKS = {
    "Midwest ozone": ("midwest_ozone", "ozone", "sqrt"),
    "New York ozone": ("ny_ozone", "ozone", "sqrt"),
    "Piemonte PM10": ("piemonte_pm10", "pm10", "log"),
    "Irish wind": ("irish_wind", "wind", "sqrt"),
    "Lombardy PM10": ("lombardy_pollutants", "pm10", "sqrt"),
    "Lombardy NO2": ("lombardy_pollutants", "no2", "sqrt"),
    "Lombardy ozone": ("lombardy_pollutants", "ozone", "sqrt"),
}
GAP_SHARE = 0.1
MOST_GAP_ROWS = 800
LONGEST_GAP = 7


class Network(NamedTuple):
    """Observed rows, with the reading in `y`, and the transform under which it is modelled."""

    rows: pd.DataFrame
    transform: str

    @property
    def formula(self) -> str:
        return f"{self.transform}(y) ~ 1"


class Split(NamedTuple):
    """The rows to fit, those of stations that the fit never sees, and gaps at stations that it does."""

    training: pd.DataFrame
    stations: pd.DataFrame
    gaps: pd.DataFrame


def read_network(name: str) -> Network:
    folder, column, transform = NETWORKS[name]
    if folder == "midwest_ozone":
        table = st.datasets.load(folder).astype({"date": "datetime64[ns]"})
    else:
        path = data_file(f"{folder}/observations.csv")
        table = pd.read_csv(path, dtype={"site": str}, parse_dates=["date"])
    if folder == "irish_wind":
        first_year = table[table.date.dt.year == 1961].melt("date", var_name="site", value_name=column)
        table = first_year.merge(pd.read_csv(data_file(f"{folder}/stations.csv")))
    rows = table.rename(columns={column: "y"}).dropna(subset="y")
    return Network(rows.sort_values(["site", "date"], ignore_index=True), transform)


def final_split(rows: pd.DataFrame) -> Split:
    """Hold out every fifth station in the order of their ids, and outages at the others."""
    is_new = station_folds(rows, 5) == 4
    known = rows[~is_new]
    in_gap = outages(known, seed=0)
    return Split(known[~in_gap], rows[is_new], known[in_gap])


def station_folds(rows: pd.DataFrame, count: int) -> np.ndarray:
    """Each row's fold, with the stations dealt out in the order of their ids."""
    return pd.factorize(rows.site, sort=True)[0] % count


def outages(rows: pd.DataFrame, seed: int) -> np.ndarray:
    """Mark runs of one to seven days at random stations, until they hold a tenth of the rows or 800."""
    rng = np.random.default_rng(seed)
    sites = pd.factorize(rows.site)[0]
    days = (rows.date - rows.date.min()).dt.days.to_numpy()
    marked = np.zeros(len(rows), dtype=bool)
    while marked.sum() < min(GAP_SHARE * len(rows), MOST_GAP_ROWS):
        first = rng.integers(len(rows))
        length = rng.integers(1, LONGEST_GAP + 1)
        marked |= (sites == sites[first]) & (days >= days[first]) & (days < days[first] + length)
    return marked


def predicted(fit: st.Fit, rows: pd.DataFrame, transform: str) -> pd.DataFrame:
    """For each row, the `error` of the predictive mean, and the reading's `z` score on the model's scale.

    The fit is at one set of parameters, so its quantiles are exact, and normal on that scale.
    """
    prediction = fit.predict(rows, draws=2, joint=False, progress=False)
    scaled = TRANSFORMS[transform]
    _, centre, upper = prediction.quantiles
    sd = (scaled(upper) - scaled(centre)) / norm.ppf(0.975)
    z = (scaled(rows.y) - scaled(centre)) / sd
    return pd.DataFrame({"error": prediction.mean - rows.y, "z": z, "sd": sd})


def scored(errors: pd.DataFrame) -> dict[str, float]:
    """The RMSE, the intervals' coverage in percent, and the mean log density on the model's scale."""
    return {
        "rmse": float(np.sqrt(errors.error.pow(2).mean())),
        "cover50": 100 * (errors.z.abs() < norm.ppf(0.75)).mean(),
        "cover95": 100 * (errors.z.abs() < norm.ppf(0.975)).mean(),
        "log_density": (norm.logpdf(errors.z) - np.log(errors.sd)).mean(),
    }
