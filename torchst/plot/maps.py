"""Maps of latent fields."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.colors import CenteredNorm

from torchst.data.columns import numbers
from torchst.data.times import time_labels
from torchst.errors import ModelError, check_count
from torchst.model import Fit
from torchst.plot.text import plain


def effect_map(fit: Fit, time: Any = None, effect: str | None = None, resolution: int = 40) -> np.ndarray:
    """The mean and sd of an effect, or of the sum of all, over the sites' region at one time. Axes (2,).

    The parameters are held at `fit.params`. The default time is the middle one of those with most
    observations. With replicates it shows the first, and coordinates past two are at their medians.
    """
    check_count("resolution", resolution, 2)
    if not fit.model.effects:
        raise ModelError("The model has no effect to map.")
    data, observed = fit.data, fit._problem.design.observed.rows
    if time is None:
        counts = observed.times.value_counts().sort_index()
        fullest = counts.index[counts == counts.max()]
        time = fullest[len(fullest) // 2]
    sites = pd.DataFrame(
        {name: numbers(observed.table[name]) for name in data.position_columns}
    ).drop_duplicates()
    shown = list(sites.columns[:2])
    ticks = [_span(sites[name], resolution) for name in shown]
    if data.lonlat:
        ticks = [ticks[0].clip(-180, 360), ticks[1].clip(-90, 90)]
    rows = pd.DataFrame(dict(zip(shown, (grid.ravel() for grid in np.meshgrid(*ticks)), strict=True)))
    rows = rows.assign(**sites.iloc[:, 2:].median(), **{data.time: time})
    if data.replicate is not None and observed.replicates is not None:
        rows[data.replicate] = observed.replicates[0]
    point = fit.model.condition(data, fit.params, solver=fit._problem.solver_choice)
    field = point.predict_effect(rows, effect, draws=2, joint=False, progress=False)

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    when = time if isinstance(time, str) else time_labels(pd.Series([time]))[0]
    title = effect or " + ".join(fit.model.effects)
    styles: tuple[dict[str, Any], ...] = ({"cmap": "RdBu_r", "norm": CenteredNorm()}, {"cmap": "viridis"})
    for ax, values, statistic, style in zip(
        axes, (field.mean, field.sd), ("mean", "sd"), styles, strict=True
    ):
        unit = plain(f"{statistic}, in units of {fit.model.formula.partition('~')[0].strip()}")
        ax.set(title=plain(f"{title}: {statistic} at {data.time} {when}"), xlabel=plain(shown[0]))
        if len(shown) == 1:
            ax.plot(ticks[0], values)
            ax.plot(sites[shown[0]], np.zeros(len(sites)), "k|", transform=ax.get_xaxis_transform())
            ax.set_ylabel(unit)
            continue
        figure.colorbar(
            ax.pcolormesh(*ticks, values.reshape(resolution, -1), **style), label=unit, shrink=0.85
        )
        ax.plot(
            *(sites[name] for name in shown),
            "o",
            markersize=3,
            color="black",
            markeredgecolor="white",
            markeredgewidth=0.4,
        )
        ax.set(
            ylabel=plain(shown[1]), aspect=1 / np.cos(np.radians(ticks[1].mean())) if data.lonlat else "equal"
        )
    return axes


def _span(values: pd.Series, count: int) -> np.ndarray:
    margin = 0.05 * (values.max() - values.min()) or 0.5
    return np.linspace(values.min() - margin, values.max() + margin, count)
