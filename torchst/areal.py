"""Preparation of counts by region."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from torchst.data.tables.columns import numbers, refuse, require_columns, require_complete
from torchst.data.tables.sentinels import warn_of_sentinels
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

    A row with no people expects no cases, even if its stratum has no rate. Sum the result over strata for a
    region's total.

    Args:
        frame: A row for each region, time and stratum.
        cases: The column of counts, which external rates do not need.
        population: The column of people at risk.
        strata: The columns, such as age and sex, whose combinations have their own rates.
        rates: External rates for each person: a number, or one for each stratum, keyed by its value or tuple
            of values. Without them, a stratum's rate is its cases over its population, in the rows whose
            count is known.

    Example:
        >>> frame = pd.DataFrame({"cases": [1, 7, 0], "people": [100, 300, 0]})
        >>> expected_counts(frame, "cases", "people").tolist()
        [2.0, 6.0, 0.0]
    """
    strata = [strata] if isinstance(strata, str) else list(strata)
    require_columns(frame, [population, *strata, *([cases] if cases and rates is None else [])])
    for name in (population, *strata):
        require_complete(frame[name])
    people = numbers(frame[population])
    warn_of_sentinels(frame[population], people)
    refuse(frame[population], people < 0, "but a population cannot be negative")
    keys = (
        pd.MultiIndex.from_frame(frame[strata])
        if len(strata) > 1
        else pd.Index(frame[strata[0]] if strata else np.zeros(len(frame)))
    )
    if rates is None:
        if cases is None:
            raise DataError("Give the column of cases, or external rates.")
        rate = _internal_rates(frame[cases], people, stratum=pd.factorize(keys)[0])
    elif isinstance(rates, Mapping | pd.Series):
        rate = pd.Series(rates, dtype=float).reindex(keys).to_numpy()
    else:
        rate = np.full(len(frame), float(rates))
    rate = np.where(np.isnan(rate) & (people == 0), 0.0, rate)
    lacking = ~(np.isfinite(rate) & (rate >= 0))
    if lacking.any():
        raise DataError(f"There is no valid rate for the strata {listing(keys[lacking].unique())}.")
    return pd.Series(people * rate, index=frame.index, name="expected")


def _internal_rates(cases: pd.Series, people: np.ndarray, stratum: np.ndarray) -> np.ndarray:
    """The rate of each row's stratum, over the rows whose count is known. All shapes are (N,)."""
    counts = numbers(cases)
    warn_of_sentinels(cases, counts)
    refuse(cases, counts < 0, "but a count cannot be negative")
    total_cases = np.bincount(stratum, np.nan_to_num(counts))
    total_people = np.bincount(stratum, people * ~np.isnan(counts))
    refuse(cases, (counts > 0) & (total_people[stratum] == 0), "but its stratum has a population of zero")
    with np.errstate(invalid="ignore"):
        return (total_cases / total_people)[stratum]


def interpolate(frame: pd.DataFrame, total: str, area: str, by: str | Sequence[str]) -> pd.Series:
    """Areal interpolation: each atom's share of its region's `total`, in proportion to `area`.

    Args:
        frame: A row for each atom and time.
        total: The column of totals, which each atom of a region repeats.
        area: The column of the atoms' sizes.
        by: The columns that identify a total, such as the region and the year.

    Example:
        >>> frame = pd.DataFrame({"region": "a", "people": 80, "km2": [1, 3]})
        >>> interpolate(frame, "people", "km2", by="region").tolist()
        [20.0, 60.0]
    """
    by = [by] if isinstance(by, str) else list(by)
    require_columns(frame, [total, area, *by])
    for name in (area, *by):
        require_complete(frame[name])
    totals = pd.Series(numbers(frame[total]))
    areas = pd.Series(numbers(frame[area]))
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
    A row with no people and no cases gives NaN, so that a model leaves it out.

    Args:
        cases, population: Arrays that broadcast together, to the shape of the result.
        per: The number of people that the rate is for.
    """
    counts = np.asarray(cases, dtype=float)
    people = np.asarray(population, dtype=float)
    if (counts < 0).any() or (people < 0).any() or ((people == 0) & (counts > 0)).any():
        raise DataError(
            "The Freeman-Tukey transform needs counts of at least 0, and positive populations wherever there "
            "are cases."
        )
    people = np.where(people == 0, np.nan, people)
    return np.sqrt(per * counts / people) + np.sqrt(per * (counts + 1) / people)
