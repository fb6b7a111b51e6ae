"""Predictions at rows."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchst import scores
from torchst.data.data import Data
from torchst.data.tables.censoring import common_range, response_numbers, split_limits
from torchst.data.tables.columns import flags, require_columns
from torchst.errors import DataError
from torchst.inference.diagnostics import QUANTILES, describe


@dataclass(frozen=True, eq=False, repr=False)
class Prediction:
    """The predictive distribution at M rows, in the order in which they were given.

    Attributes:
        rows: The rows.
        kind: "observation", "mean", "latent", "risk", "effect", "coefficient", "partial", "gradient",
            "atoms", "total" or "centre".
        draws: Draws, shape (S, M).
        mean, sd: Shape (M,). Exact for a fit at one set of parameters, else those of the draws.
        quantiles: The 2.5%, 50% and 97.5% points, shape (3, M), exact in the same cases.
        joint: Whether each draw is joint over all rows, and not just within blocks of them.
        response: The column that `score` reads, if these predictions are on its scale.
        suppressed: The column that marks rows which `score` skips, because their count is not known.
        counted: Where atoms share a count, the rows (M,) that `score` uses.
        data, label: The fitted data, and the name and unit of what is predicted, for figures.
        is_censored: Whether the response may hold limits such as "<4".

    Example:
        >>> import pandas as pd
        >>> import torchst as st
        >>> frame = pd.DataFrame({"x": [0.0, 1.0, 2.0], "day": 1, "ozone": [41.0, 47.0, 44.0]})
        >>> data = st.Data(frame, time="day", coords=["x"])
        >>> fit = st.Model("ozone ~ 1").condition(data, {"beta[Intercept]": 44.0, "noise.variance": 4.0})
        >>> prediction = fit.predict(frame, draws=100, seed=0, progress=False)
        >>> prediction.sd.round(2).tolist()
        [2.0, 2.0, 2.0]
        >>> round(prediction.score()["mae"], 2)
        2.0
    """

    rows: pd.DataFrame
    kind: str
    draws: np.ndarray
    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray
    joint: bool = True
    response: str | None = None
    suppressed: str | None = None
    counted: np.ndarray | None = None
    data: Data | None = None
    label: str = ""
    is_censored: bool = False

    @classmethod
    def of(
        cls, rows: pd.DataFrame, kind: str, draws: np.ndarray, exact: np.ndarray | None, **rest: Any
    ) -> Self:
        """With the `exact` mean, sd and quantiles (5, M), or else those of the draws.

        Args:
            rows, kind, draws: The attributes of those names.
            exact: The summaries, or None.
            rest: Any other attributes.
        """
        table = describe(draws) if exact is None else exact
        return cls(rows, kind, draws, table[0], table[1], table[2:], **rest)

    @classmethod
    def joined(cls, parts: Sequence[Self]) -> Self:
        """The `parts`, which are of one kind, end to end."""
        found: dict[str, Any] = {
            name: np.concatenate([getattr(part, name) for part in parts], axis=-1)
            for name in ("draws", "mean", "sd", "quantiles", "counted")
            if getattr(parts[0], name) is not None
        }
        return replace(parts[0], rows=pd.concat(part.rows for part in parts), joint=len(parts) == 1, **found)

    def to_frame(self) -> pd.DataFrame:
        """The rows, plus mean, sd, q2.5, q50 and q97.5. A column already so named gains `_input`."""
        added = {"mean": self.mean, "sd": self.sd} | dict(zip(QUANTILES, self.quantiles, strict=True))
        return self.rows.rename(columns={name: f"{name}_input" for name in added}).assign(**added)

    def score(self, observed: ArrayLike | None = None) -> dict[str, float]:
        """`rmse` and `mae` of the mean, `crps` and `coverage95`, over the rows that have an observed value.

        Args:
            observed: The true values, shape (M,). The default is the response column of the rows. If that
                holds limits, the scores are those of `within_limits`.
        """
        if observed is None and self.is_censored:
            return self.within_limits().score()
        observed = self.observed(observed)
        return {
            "rmse": scores.rmse(observed, self.mean),
            "mae": scores.mae(observed, self.mean),
            "crps": scores.crps(observed, self.draws),
            "coverage95": scores.coverage(observed, self.quantiles[0], self.quantiles[-1]),
        }

    def within_limits(self) -> Self:
        """With the draws and the rows' response clipped to the highest lower limit and the lowest upper one.

        Every response is then known exactly. The CRPS becomes the threshold-weighted one, which is proper.
        """
        if not (self.is_censored and self.response in self.rows):
            return replace(self, is_censored=False)
        values, sides = split_limits(self.rows[self.response])
        if not sides.any():
            return replace(self, is_censored=False)
        limits = common_range(values, sides)
        rows = self.rows.assign(**{str(self.response): values.clip(*limits)})
        about = {"joint": self.joint, "response": self.response, "data": self.data, "label": self.label}
        return self.of(rows, self.kind, self.draws.clip(*limits), None, **about)

    def observed(self, values: ArrayLike | None = None) -> np.ndarray:
        """The true values (M,), by default from the rows, with NaN for those that are not scored.

        A censored row gives its limit.
        """
        if values is None:
            if self.response is None:
                raise DataError(
                    f"Predictions of kind {self.kind!r} are not of the response. Pass the true values."
                )
            require_columns(self.rows, [self.response])
            values = response_numbers(self.rows[self.response], self.is_censored)
            if self.suppressed in self.rows:
                values = np.where(flags(self.rows[self.suppressed]), np.nan, values)
        if self.counted is None:
            return np.asarray(values, dtype=float)
        return np.where(self.counted, values, np.nan)

    def pit(self, observed: ArrayLike | None = None, seed: int = 0) -> np.ndarray:
        """The probability integral transform (K,) of the K rows with an observed value: see `scores.pit`.

        Args:
            observed: As for `score`.
            seed: The seed of the noise that breaks ties.
        """
        values, draws = self.observed(observed), self.draws
        if observed is None and self.is_censored:  # Draws beyond a row's limit tie with it.
            sides = split_limits(self.rows[self.response])[1]
            draws = np.where(sides * (draws - values) > 0, values, draws)
        return scores.pit(values, draws, seed)

    def exceedance(self, threshold: ArrayLike) -> np.ndarray:
        """The share of draws above a threshold, or above one for each row: shape (M,)."""
        return (self.draws > np.asarray(threshold)).mean(0)

    def __len__(self) -> int:
        return len(self.rows)

    def __repr__(self) -> str:
        return f"Prediction({len(self)} rows, {len(self.draws)} draws, kind={self.kind!r})"
