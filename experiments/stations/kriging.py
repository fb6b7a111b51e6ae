"""The peer: ordinary kriging of each day from that day's readings, by PyKrige.

It runs in four ways. The readings are raw or transformed. The variogram, an exponential with a nugget, is
either fitted to each day by PyKrige or pooled over the days, which is much steadier for a small network.
"""

from itertools import product

import numpy as np
import pandas as pd
from pykrige.ok import OrdinaryKriging
from scipy.optimize import curve_fit
from scipy.spatial.distance import pdist

from experiments.stations.networks import TRANSFORMS

BINS = 15
FEWEST_READINGS = 3


def pooled_variogram(rows: pd.DataFrame) -> dict[str, float]:
    """PyKrige's parameters, by least squares on the same-day differences of the column `value`.

    The bins hold equally many pairs of stations, up to half of the greatest distance. Their weights are
    gstat's default: the number of differences over the squared distance.
    """
    readings = rows.pivot(index="site", columns="date", values="value")
    distances = pdist(rows.groupby("site")[["x_km", "y_km"]].first().loc[readings.index])
    first, second = np.triu_indices(len(readings), 1)
    halves = (readings.to_numpy()[first] - readings.to_numpy()[second]) ** 2 / 2
    pairs = pd.DataFrame({"h": distances, "total": np.nansum(halves, 1), "count": np.isfinite(halves).sum(1)})
    pairs = pairs[(pairs.h <= distances.max() / 2) & (pairs["count"] > 0)]
    bins = pairs.groupby(pd.qcut(pairs.h, min(BINS, len(pairs)), labels=False, duplicates="drop"))
    h = bins.h.mean()
    count = bins["count"].sum()
    semivariance = bins.total.sum() / count

    def exponential(h: np.ndarray, psill: float, reach: float, nugget: float) -> np.ndarray:
        return nugget + psill * (1 - np.exp(-3 * h / reach))

    start = [semivariance.max(), h.max(), semivariance.min() / 2]
    bounds = ([1e-6 * start[0], h.min(), 0], [np.inf, 30 * distances.max(), np.inf])
    found, _ = curve_fit(exponential, h, semivariance, start, h / np.sqrt(count), bounds=bounds, maxfev=10**4)
    return dict(zip(("psill", "range", "nugget"), found, strict=True))


def krige(training: pd.DataFrame, new: pd.DataFrame, transform: str | None, pooled: bool) -> pd.Series:
    """The predictive mean at the rows `new`, on the readings' own scale."""
    training = training.assign(value=TRANSFORMS[transform](training.y) if transform else training.y)
    parameters = pooled_variogram(training) if pooled else None
    days = dict(list(training.groupby("date")))
    means = pd.Series(training.y.mean(), new.index)
    for date, wanted in new.groupby("date"):
        day = days.get(date)
        if day is None:
            continue
        if len(day) < FEWEST_READINGS or day.value.nunique() == 1:
            means[wanted.index] = day.y.mean()
            continue
        kriging = OrdinaryKriging(day.x_km, day.y_km, day.value, "exponential", parameters, weight=True)
        mean, variance = map(np.asarray, kriging.execute("points", wanted.x_km, wanted.y_km))
        means[wanted.index] = original_mean(mean, variance, transform)
    return means


def original_mean(mean: np.ndarray, variance: np.ndarray, transform: str | None) -> np.ndarray:
    """The mean of a reading whose transform is normal."""
    if transform == "sqrt":
        return mean**2 + variance
    return np.exp(mean + variance / 2) if transform == "log" else mean


def kriging_errors(training: pd.DataFrame, new: pd.DataFrame, transform: str) -> pd.DataFrame:
    """The error at each of the rows `new`, with a column for each of the four ways."""
    ways = product((None, transform), (True, False))
    return pd.DataFrame(
        {
            f"{scale or 'raw'}, {'pooled' if pooled else 'daily'}": krige(training, new, scale, pooled)
            - new.y
            for scale, pooled in ways
        }
    )
