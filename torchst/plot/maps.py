"""Maps by period."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

from torchst.data.data import Data
from torchst.data.design.covariates import INTERCEPT
from torchst.data.times.parsing import time_labels
from torchst.errors import DataError, ModelError
from torchst.explore import Panel
from torchst.model import Fit, Prediction
from torchst.model.prediction.map_rows import busiest_time, site_rows
from torchst.plot.places import Places, colours, neutral_value, panel_sites
from torchst.plot.text import fitted_data, plain

_MOST_PERIODS = 4
_MAP_DRAWS = 200


class _Layer(NamedTuple):
    """Values (N,) that are mapped on one scale. `quantity` and `centre` are those of `colours`.

    The titles start with `statistic`.
    """

    values: np.ndarray
    label: str
    quantity: str
    centre: float | None = None
    statistic: str = ""


def maps(
    prediction: Prediction | Panel, times: Any = None, *, polygons: Any = None, id: str | None = None
) -> np.ndarray:
    """Maps of the mean above maps of the sd, with a column for each of k times. Axes (2, k).

    For data with no time, k is 1.

    Args:
        prediction: A prediction with one row for each place and time. Or a `Panel`, whose values are
            mapped in axes (1, k).
        times: One time or several. By default up to four, evenly spread.
        polygons: The regions' shapes, as a GeoDataFrame or a file.
        id: The column that matches rows to polygons. By default the site, or else one that both have.

    Example:
        >>> import torchst as st
        >>> table = pd.DataFrame({"x": [0, 1] * 2, "t": [1, 1, 2, 2], "y": [1.0, 2.0, 4.0, 3.0]})
        >>> data = st.Data(table, time="t", coords=["x"])
        >>> fit = st.Model("y ~ 1").condition(data, {"noise.variance": 1.0})
        >>> maps(fit.predict(table, draws=10), times=[1, 2]).shape
        (2, 2)
        >>> plt.close()
    """
    if isinstance(prediction, Panel):
        return _map_panel(prediction, times, polygons, id)
    data = fitted_data(prediction)
    mean = _Layer(prediction.mean, prediction.label, "level", neutral_value(prediction.label), "mean")
    sd = _Layer(prediction.sd, f"sd of {prediction.label}", "spread", statistic="sd")
    return _panels(data, prediction.rows, [mean, sd], times, polygons, id)


def exceedance_map(
    prediction: Prediction,
    threshold: float,
    times: Any = None,
    *,
    polygons: Any = None,
    id: str | None = None,
) -> np.ndarray:
    """Maps of the chance of exceeding a threshold, at each of k times. Axes (k,).

    Args:
        prediction, times, polygons, id: As for `maps`.
        threshold: A level of the predicted quantity.
    """
    data = fitted_data(prediction)
    label = f"chance that {prediction.label} exceeds {threshold:g}"
    layer = _Layer(prediction.exceedance(threshold), label, "chance")
    return _panels(data, prediction.rows, [layer], times, polygons, id)[0]


def effect_map(
    fit: Fit,
    time: Any = None,
    effect: str | None = None,
    resolution: int = 40,
    *,
    covariate: str | None = None,
    polygons: Any = None,
) -> np.ndarray:
    """The mean and sd of an effect over the sites' region at one time. Axes (2,).

    A Gaussian model's parameters are held at `fit.params`. With replicates it shows the first, and
    coordinates past two are at their medians. An effect that exists only at the sites is shown there.

    Args:
        fit: A fit whose model has an effect with a kernel.
        time: By default the middle one of the times with most observations.
        effect: Its name. By default the sum of all.
        resolution: The number of points along each side of the grid.
        covariate: Map this coefficient instead, as `Fit.predict_coefficient` gives it. If an effect
            multiplies covariates, the default is the intercept, or else the first of them.
        polygons: As for `maps`.
    """
    spec = fit.model.spec
    if not spec.kernels:
        raise ModelError("The model has no effect with a kernel to map. Draw a prediction with `maps`.")
    shown = busiest_time(fit.result.design) if time is None else time
    effects = None
    if effect:
        effects = [effect]
    elif spec.labelled_effects or spec.formula.random_names:
        effects = list(spec.kernels)
    covariate = covariate or _varying_coefficient(fit, effects)
    held = at_medians(fit)
    draws = 2 if held.result.problem.has_exact_law else _MAP_DRAWS
    options: dict[str, Any] = {"draws": draws, "joint": False, "progress": False}

    def predict(rows: pd.DataFrame) -> Prediction:
        if covariate:
            return held.predict_coefficient(rows, covariate, effects, **options)
        return held.predict_effect(rows, effects, **options)

    grid = fit.grid(time, resolution)
    try:
        prediction = predict(grid)
    except DataError:
        prediction = predict(site_rows(fit.result.design, [shown]))
    axes = maps(prediction, polygons=polygons)[:, 0]
    if covariate:
        title = f"beta[{covariate}]"
    elif fit.model.dynamics and not effect:
        title = "field"
    else:
        title = " + ".join(effects or fit.model.effects)
    for ax, statistic in zip(axes, ("mean", "sd"), strict=True):
        period = ax.get_title().partition(": ")[2]
        ax.set_title(f"{plain(title)}: {statistic}\n{period}".rstrip())
    return axes


def at_medians(fit: Fit) -> Fit:
    """A Gaussian fit at `fit.params`, whose means and sds need no draws. Other fits stay as they are."""
    if not fit.model.spec.is_gaussian or fit.result.record.single_point:
        return fit
    return fit.model.condition(fit.data, fit.params, solver=fit.result.problem.solver_choice)


def _varying_coefficient(fit: Fit, effects: list[str] | None) -> str | None:
    """The covariate to map by default, if one of these effects multiplies some."""
    multiplied = fit.result.design.effect_covariates
    for term in fit.result.problem.terms(effects):
        if term.name in multiplied:
            names = multiplied[term.name].names
            return INTERCEPT if INTERCEPT in names else names[0]
    return None


def _map_panel(panel: Panel, times: Any, polygons: Any, id: str | None) -> np.ndarray:
    site, time = np.nonzero(~np.isnan(panel.values))
    rows = panel.data.with_times(panel_sites(panel).iloc[site], panel.times[time]).reset_index(drop=True)
    layer = _Layer(panel.values[site, time], panel.label, "level", 0.0)
    return _panels(panel.data, rows, [layer], times, polygons, id)


def _panels(
    data: Data, rows: pd.DataFrame, layers: Sequence[_Layer], times: Any, polygons: Any, id: str | None
) -> np.ndarray:
    """A map of each layer at each time. Axes (layers, times)."""
    when = data.times_of(rows)
    places = Places(data, rows, polygons, id)
    chosen = _spread_out(when) if times is None else data.some_times(times)
    periods = time_labels(chosen)
    masks = [(when == time).to_numpy() for time in chosen]
    for mask, period in zip(masks, periods, strict=True):
        if not mask.any():
            raise DataError(f"The prediction has no row at {period}.")
        if rows[mask].duplicated(places.keys).any():
            at = "" if data.time is None else f" at {period}"
            raise DataError(
                f"Several rows share a place{at}. Predict one process, subgroup or replicate for a map."
            )
    axes, height = _grid_of_maps(len(layers), len(masks), places.shape)
    for line, layer in zip(axes, layers, strict=True):
        scale = colours(layer.values[np.any(masks, axis=0)], layer.quantity, layer.centre)
        for ax, mask, period in zip(line, masks, periods, strict=True):
            places.draw(ax, rows[mask], layer.values[mask], scale, sites=True)
            parts = (layer.statistic, data.time and f"{data.time} {period}")
            ax.set_title(plain(": ".join(filter(None, parts))), fontsize=10)
            ax.label_outer()
        label = plain(layer.label, width=int(14 * (height + 0.4)))
        line[0].figure.colorbar(scale, ax=list(line), label=label)
    return axes


def _spread_out(times: pd.Series) -> pd.Series:
    """A few of the times, evenly spaced in rank from the first to the last."""
    distinct = times.drop_duplicates().sort_values()
    ranks = np.linspace(0, len(distinct) - 1, min(len(distinct), _MOST_PERIODS))
    return distinct.iloc[ranks.round().astype(int)]


def _grid_of_maps(n_layers: int, n_periods: int, shape: float) -> tuple[np.ndarray, float]:
    """Axes (layers, periods), and a map's height in inches. One period's layers go side by side."""
    beside = n_periods == 1
    lines, columns = (1, n_layers) if beside else (n_layers, n_periods)
    colour_bars = columns if beside else 1
    width = min(4.2, 11 / columns)
    height = width * shape
    size = (columns * width + 1.2 * colour_bars, lines * (height + 0.45) + 0.55)
    _, axes = plt.subplots(
        lines, columns, figsize=size, squeeze=False, sharex=True, sharey=True, layout="compressed"
    )
    return axes.T if beside else axes, height
