"""Maps of latent fields."""

from typing import Any

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.colors import CenteredNorm
from scipy import sparse

from torchst.data.columns import numbers
from torchst.data.covariates import INTERCEPT
from torchst.data.graph_series import GraphSeries
from torchst.data.times import parse_times, time_labels
from torchst.errors import DataError, ModelError, check_count
from torchst.inference.diagnostics import describe
from torchst.inference.target import Run
from torchst.model import Fit
from torchst.model.predictor import Predictor
from torchst.plot.layout import graph_layout
from torchst.plot.text import plain

_MAP_DRAWS = 200


def effect_map(
    fit: Fit,
    time: Any = None,
    effect: str | None = None,
    resolution: int = 40,
    *,
    covariate: str | None = None,
) -> np.ndarray:
    """The mean and sd of an effect, or of the sum of all, over the sites' region at one time. Axes (2,).

    With `covariate`, or if an effect multiplies covariates, it maps that coefficient (by default the
    intercept) as `Fit.predict_coefficient` gives it. A Gaussian model's parameters are held at `fit.params`.
    The default time is the middle one of those with most observations. With replicates it shows the first,
    and coordinates past two are at their medians. An effect that exists only at the sites is shown there.
    """
    check_count("resolution", resolution, 2)
    if not fit.model._kernels:
        raise ModelError("The model has no effect to map.")
    data, design = fit.data, fit._problem.design
    observed, effects = (
        design.observed.rows,
        [effect] if effect else list(fit.model._kernels) if fit.model._structures else None,
    )
    if time is None:
        counts = observed.times.value_counts().sort_index()
        fullest = counts.index[counts == counts.max()]
        time = fullest[len(fullest) // 2]
    multiplying = [
        design.effect_covariates[t.name].names
        for t in fit._problem.terms(effects)
        if t.name in design.effect_covariates
    ]
    covariate = (
        covariate
        or (multiplying and (INTERCEPT if INTERCEPT in multiplying[0] else multiplying[0][0]))
        or None
    )
    if data.graph is not None:
        return _by_region(fit, time, effects, covariate)
    sites = pd.DataFrame(
        {name: numbers(observed.table[name]) for name in data.position_columns}
    ).drop_duplicates()
    shown = list(sites.columns[:2])
    ticks = [_span(sites[name], resolution) for name in shown]
    if data.lonlat:
        ticks = [ticks[0].clip(-180, 360), ticks[1].clip(-90, 90)]
    grid = pd.DataFrame(dict(zip(shown, (part.ravel() for part in np.meshgrid(*ticks)), strict=True)))
    grid[list(sites.columns[2:])] = sites.iloc[:, 2:].median().to_numpy()
    try:
        rows, field = grid, _mean_and_sd(fit, grid, time, effects, covariate)
    except DataError:
        rows = sites.sort_values(shown)
        field = _mean_and_sd(fit, rows, time, effects, covariate)

    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    nonlinear = fit.model.dynamics is not None and effect is None
    title = (
        f"beta[{covariate}]"
        if covariate
        else "field"
        if nonlinear
        else effect or " + ".join(fit.model.effects)
    )
    unit = fit.model.formula.partition("~")[0].strip() + (
        f" per {covariate}" if covariate not in (None, INTERCEPT) else ""
    )
    signed = field[0].min() < 0 < field[0].max()
    styles: tuple[dict[str, Any], ...] = (
        {"cmap": "RdBu_r", "norm": CenteredNorm()} if signed else {"cmap": "magma"},
        {"cmap": "viridis"},
    )
    for ax, values, statistic, style in zip(axes, field, ("mean", "sd"), styles, strict=True):
        label = plain(f"{statistic}, in units of {unit}" if fit.model._integrates or nonlinear else statistic)
        ax.set(title=plain(f"{title}: {statistic}\n{data.time} {_time_text(time)}"), xlabel=plain(shown[0]))
        if len(shown) == 1:
            ax.plot(rows[shown[0]], values, "-" if rows is grid else "o")
            ax.plot(sites[shown[0]], np.zeros(len(sites)), "k|", transform=ax.get_xaxis_transform())
            ax.set_ylabel(label)
            continue
        if rows is grid:
            image = ax.pcolormesh(*ticks, values.reshape(resolution, -1), **style)
            ax.plot(
                *(sites[name] for name in shown),
                "o",
                markersize=3,
                color="black",
                markeredgecolor="white",
                markeredgewidth=0.4,
            )
        else:
            image = ax.scatter(
                *(rows[name] for name in shown), c=values, edgecolors="0.3", linewidths=0.4, **style
            )
        figure.colorbar(image, label=label, shrink=0.85)
        ax.set(
            ylabel=plain(shown[1]), aspect=1 / np.cos(np.radians(ticks[1].mean())) if data.lonlat else "equal"
        )
    return axes


def _by_region(fit: Fit, time: Any, effects: list[str] | None, covariate: str | None) -> np.ndarray:
    """A graph has no coordinates, so its regions are placed by their links."""
    graph = fit.data.graph
    assert graph is not None
    if isinstance(graph, GraphSeries):
        graph = graph.graphs[
            graph.which(parse_times(pd.Series([time], name=fit.data.time), fit.data.date_format))[0]
        ]
    field, places = (
        _mean_and_sd(fit, pd.DataFrame({fit.data.site: graph.regions}), time, effects, covariate),
        graph_layout(graph),
    )
    figure, axes = plt.subplots(1, 2, figsize=(10, 4.4), layout="constrained")
    title = f"beta[{covariate}]" if covariate else " + ".join(effects or fit.model.effects)
    lines = places[np.column_stack(sparse.triu(graph.weights).nonzero())]
    styles: tuple[dict[str, Any], ...] = ({"cmap": "RdBu_r", "norm": CenteredNorm()}, {"cmap": "viridis"})
    for ax, values, statistic, style in zip(axes, field, ("mean", "sd"), styles, strict=True):
        ax.add_collection(LineCollection(list(lines), colors="0.8", linewidths=0.5, zorder=1))
        dots = ax.scatter(
            *places.T,
            c=values,
            s=min(80, 6000 / len(graph)),
            edgecolors="0.3",
            linewidths=0.3,
            zorder=2,
            **style,
        )
        figure.colorbar(dots, label=f"{statistic}, on the scale of the linear predictor", shrink=0.85)
        ax.set(
            title=plain(f"{title}: {statistic}\n{fit.data.time} {_time_text(time)}"),
            xticks=[],
            yticks=[],
            aspect="equal",
        )
        ax.set_xlabel("regions placed by their links, not by geography")
    return axes


def _time_text(time: Any) -> str:
    return time if isinstance(time, str) else time_labels(pd.Series([time]))[0]


def _mean_and_sd(
    fit: Fit, places: pd.DataFrame, time: Any, effects: list[str] | None, covariate: str | None
) -> np.ndarray:
    problem, data, rows = fit._problem, fit.data, places.copy()
    rows[data.time] = time
    if data.replicate is not None:
        rows[data.replicate] = problem.design.replicates[0]
    predictor = Predictor(
        problem, rows, "coefficient" if covariate else "effect", False, effects, covariate or INTERCEPT
    )
    moments = None if problem.states else predictor.moments(problem.read_one(fit.params))
    if moments is None:
        moments = describe(
            predictor.draws(*fit._values_for(_MAP_DRAWS), Run.seeded(0, problem.device, stream="prediction"))
        )
    return moments[:2]


def _span(values: pd.Series, count: int) -> np.ndarray:
    margin = 0.05 * (values.max() - values.min()) or 0.5
    return np.linspace(values.min() - margin, values.max() + margin, count)
