"""Users' text, and times, in figures."""

import textwrap
from collections.abc import Iterable

import numpy as np
import pandas as pd
from matplotlib import dates, ticker
from matplotlib.axis import Axis

from torchst.data.data import Data
from torchst.data.tables.columns import labels
from torchst.errors import ModelError
from torchst.model import Prediction


def plain(text: object, width: int | None = None) -> str:
    """Text that matplotlib will not read as mathematics.

    Args:
        text: Anything that prints.
        width: The number of characters at which to wrap it, if any.
    """
    wrapped = textwrap.fill(str(text), max(width, 14)) if width else str(text)
    return wrapped.replace("$", r"\$")


def time_axis(axis: Axis, times: pd.Series | pd.Index, label: str) -> None:
    """Label an axis, and tick it at dates or whole numbers if the times are such.

    Args:
        axis: The x or y axis.
        times: The times that are drawn along it.
        label: Its name.
    """
    if pd.api.types.is_datetime64_any_dtype(times):
        zone = pd.DatetimeIndex(times).tz
        locator = dates.AutoDateLocator(zone, minticks=3, maxticks=7)
        axis.set(major_locator=locator, major_formatter=dates.ConciseDateFormatter(locator, zone))
    elif (times % 1 == 0).all():
        axis.set_major_locator(ticker.MaxNLocator("auto", integer=True))
    axis.set_label_text(plain(label))


def fitted_data(prediction: Prediction) -> Data:
    """The data of the fit that made a prediction. Anything but such a prediction is refused."""
    if not isinstance(prediction, Prediction) or prediction.data is None:
        raise ModelError(f"This figure takes a Prediction from a fit, not {type(prediction).__name__}.")
    return prediction.data


def data_of_kind(prediction: Prediction, kind: str, method: str) -> Data:
    """As `fitted_data`, for a figure that takes only the `kind` that one `method` of a fit gives."""
    data = fitted_data(prediction)
    if prediction.kind != kind:
        raise ModelError(
            f"This figure takes the result of fit.{method}, not one of kind {prediction.kind!r}."
        )
    return data


def named_series(rows: pd.DataFrame, columns: Iterable[str]) -> dict[str, np.ndarray]:
    """The row numbers for each combination of the columns' values, by its text; or all, under ""."""
    names = [", ".join(parts) for parts in zip(*(labels(rows[name]) for name in columns), strict=True)]
    return rows.groupby(np.array(names or [""] * len(rows)), sort=False).indices
