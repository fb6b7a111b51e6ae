"""A run as one self-contained HTML page."""

import base64
import io
from typing import Any

import jinja2
import matplotlib.pyplot as plt
import numpy as np

from torchst import plot
from torchst.model import Fit, Prediction
from torchst.model.posterior import flat_draws

_MOST_ROWS = 200


def render_report(fit: Fit, prediction: Prediction | None, metrics: dict[str, Any]) -> str:
    """The page. `prediction` is of the held-out rows, if there are any."""
    figures = {}
    if prediction is not None:
        figures["holdout"] = _embedded(plot.predicted_vs_observed(prediction))
    if fit.model._kernels:
        figures["map"] = _embedded(plot.effect_map(fit))
    if np.ptp(flat_draws(fit.posterior)[1], axis=(0, 1)).any():
        figures["trace"] = _embedded(plot.trace(fit))
    summary = fit.summary().dropna(axis=1, how="all")
    loader = jinja2.PackageLoader("torchst.experiment", ".")
    environment = jinja2.Environment(loader=loader, autoescape=True, undefined=jinja2.StrictUndefined)
    environment.filters["number"] = _number
    template = environment.get_template("report.html")
    return template.render(fit=fit, metrics=metrics, figures=figures, summary=summary, most_rows=_MOST_ROWS)


def _number(value: float) -> str:
    return (
        "\N{EN DASH}" if np.isnan(value) else f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value:.4g}"
    )


def _embedded(axes: Any) -> str:
    figure = np.ravel(axes)[0].figure
    image = io.BytesIO()
    figure.savefig(image, format="png", dpi=110, metadata={"Software": None})
    plt.close(figure)
    return "data:image/png;base64," + base64.b64encode(image.getvalue()).decode()
