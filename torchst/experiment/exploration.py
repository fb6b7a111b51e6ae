"""`torchst explore`: the data on one page, before any model."""

from typing import Any

import numpy as np

from torchst import explore, plot
from torchst.experiment.page import Picture, picture, render

_MOST_SIDE = 2000
_VARIOGRAM_NOTE = "A jump at distance zero is noise. The distance at which a curve levels off is the range."


def render_exploration(panel: explore.Panel, polygons: Any = None) -> str:
    """The page as HTML. `polygons` are the regions' shapes, for maps."""
    sites, times = panel.values.shape
    seen = panel.values[~np.isnan(panel.values)]
    if panel.data.time is None:
        moran = explore.morans_i(panel).iloc[0]
        facts = {"sites": sites, **_spread(seen), "Moran's I": moran.I, "its p-value": moran.p}
        pictures = _in_space(panel, polygons)
    else:
        facts = {"sites": sites, "times": times, "cells with data": len(seen), **_spread(seen)}
        pictures = _in_space_and_time(panel, polygons)
    return render("exploration.html", label=panel.label, facts=facts, pictures=pictures)


def _spread(seen: np.ndarray) -> dict[str, float]:
    return {
        "mean": seen.mean() if abs(seen.mean()) > 1e-9 * seen.std() else 0,
        "sd": seen.std(),
        "least": seen.min(),
        "greatest": seen.max(),
    }


def _in_space(panel: explore.Panel, polygons: Any) -> list[Picture]:
    return [
        picture("Map", lambda: plot.maps(panel, polygons=polygons)),
        picture("Variogram", lambda: plot.variogram(explore.variogram(panel)), _VARIOGRAM_NOTE),
        picture("Covariance", lambda: plot.variogram(explore.variogram(panel), "covariance")),
    ]


def _in_space_and_time(panel: explore.Panel, polygons: Any) -> list[Picture]:
    sites, times = panel.values.shape
    modes = max(1, min(3, sites, times - 1))

    def variogram() -> Any:
        return explore.variogram(panel)

    pictures = [
        picture(
            "Hovmöller plot",
            lambda: plot.hovmoller(panel),
            "Grey cells have no data. Slanted streaks mean that patterns travel.",
        ),
        picture("Variogram", lambda: plot.variogram(variogram()), _VARIOGRAM_NOTE),
        picture("Covariance", lambda: plot.variogram(variogram(), "covariance")),
        picture(
            "Separability",
            lambda: plot.separability(explore.separability(variogram())),
            "If space and time are separable, the points lie on one line through zero. Otherwise try a "
            "Gneiting kernel, or a sum of effects.",
        ),
        picture(
            "Empirical orthogonal functions",
            lambda: plot.eofs(explore.eofs(panel, modes), polygons=polygons),
            "Each site's mean is removed first.",
        ),
        picture(
            "Moran's I",
            lambda: plot.morans_i(explore.morans_i(panel)),
            "Values above the dashed line mean that neighbours are alike.",
        ),
    ]

    def covariance(between: Any) -> Any:
        return plot.covariance(between(panel), f"covariance of {panel.label}")

    if 1 < sites <= _MOST_SIDE:
        pictures.append(picture("Covariance between sites", lambda: covariance(explore.spatial_covariance)))
    if 1 < times <= _MOST_SIDE:
        pictures.append(picture("Covariance between times", lambda: covariance(explore.temporal_covariance)))
    return pictures
