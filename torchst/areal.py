"""Preparation of counts by region."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchst.data.columns import numbers, refuse, require_columns, require_complete
from torchst.errors import DataError, listing

__all__ = ["expected_counts", "freeman_tukey", "interpolate"]


def expected_counts(
    frame: pd.DataFrame,
    cases: str | None,
    population: str,
    strata: str | Sequence[str] = (),
    rates: float | Mapping | pd.Series | None = None,
) -> pd.Series:
    """Each row's population times the rate of its stratum, with the frame's index.

    Without `rates`, the standardisation is internal: a stratum's rate is its cases over its population, in
    the rows whose count is known. `rates` gives external ones for each person: a number, or one for each
    stratum, keyed by its value or tuple of values. Sum the result over strata for a region's total.
    """
    strata = [strata] if isinstance(strata, str) else list(strata)
    require_columns(frame, [population, *strata, *([cases] if cases and rates is None else [])])
    for name in (population, *strata):
        require_complete(frame[name])
    people = numbers(frame[population])
    refuse(frame[population], people < 0, "but a population cannot be negative")
    keys = (
        pd.MultiIndex.from_frame(frame[strata])
        if len(strata) > 1
        else pd.Index(frame[strata[0]] if strata else np.zeros(len(frame)))
    )
    if rates is None:
        if cases is None:
            raise DataError("Give the column of cases, or external rates.")
        counts = numbers(frame[cases])
        refuse(frame[cases], counts < 0, "but a count cannot be negative")
        codes = pd.factorize(keys)[0]
        with np.errstate(invalid="ignore", divide="ignore"):
            rate = (
                np.bincount(codes, np.nan_to_num(counts)) / np.bincount(codes, people * ~np.isnan(counts))
            )[codes]
    elif isinstance(rates, Mapping | pd.Series):
        rate = pd.Series(rates, dtype=float).reindex(keys).to_numpy()
    else:
        rate = np.full(len(frame), float(rates))
    lacking = ~(np.isfinite(rate) & (rate >= 0))
    if lacking.any():
        raise DataError(f"There is no valid rate for the strata {listing(keys[lacking].unique())}.")
    return pd.Series(people * rate, index=frame.index, name="expected")


def interpolate(frame: pd.DataFrame, total: str, area: str, by: str | Sequence[str]) -> pd.Series:
    """Areal interpolation: each atom's share of its region's `total`, in proportion to `area`.

    `by` names the columns that identify a total, such as the region and the year. Its atoms all repeat it.
    """
    by = [by] if isinstance(by, str) else list(by)
    require_columns(frame, [total, area, *by])
    for name in (area, *by):
        require_complete(frame[name])
    totals, areas = pd.Series(numbers(frame[total])), pd.Series(numbers(frame[area]))
    group = pd.MultiIndex.from_frame(frame[by]).factorize()[0]
    differs = totals.fillna(-np.inf) != totals.fillna(-np.inf).groupby(group).transform("first")
    refuse(
        frame[total],
        differs.to_numpy(),
        f"unlike another row of the same {listing(by)}",
        "Repeat the total in every atom.",
    )
    sums = areas.groupby(group).transform("sum")
    refuse(
        frame[area],
        ((areas < 0) | (sums <= 0)).to_numpy(),
        "but areas must be at least 0, with a positive sum",
    )
    return (totals * areas / sums).set_axis(frame.index).rename(total)


def freeman_tukey(cases: ArrayLike, population: ArrayLike, per: float = 1000.0) -> np.ndarray:
    """sqrt(per cases / population) + sqrt(per (cases + 1) / population), of variance near per / population.

    It suits `Gaussian(weights=...)` with the population as the weights (Cressie and Chan 1989).
    """
    counts, people = np.asarray(cases, dtype=float), np.asarray(population, dtype=float)
    if (counts < 0).any() or (people <= 0).any():
        raise DataError("The Freeman-Tukey transform needs counts of at least 0 and positive populations.")
    return np.sqrt(per * counts / people) + np.sqrt(per * (counts + 1) / people)
