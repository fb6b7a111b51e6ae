"""A formula applied to data: everything that is fixed once the observed rows are known."""

from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchst.data.data import Data, Rows
from torchst.data.design.covariates import Covariates, without_exposure
from torchst.data.design.formula import Formula, Terms
from torchst.data.design.layout import Layout
from torchst.data.design.random_design import random_designs
from torchst.data.tables.censoring import split_limits
from torchst.data.tables.columns import flags, labels, parse_numbers, require_columns, sorted_labels, where
from torchst.data.tables.sentinels import warn_of_sentinels
from torchst.data.times.parsing import time_labels
from torchst.errors import DataError, DataWarning, warn

# From rows to numbers (N, k) that place them within an effect, such as their process.
Labeller = Callable[[Rows], np.ndarray]
# The offset of a row with no exposure. Its exponential is exactly zero, and unlike -inf it can be multiplied
# by a count of zero.
_NO_EXPOSURE = -1e4


class Located(NamedTuple):
    """Rows in canonical order: row i here is row `order[i]` of `source`, the user's table."""

    source: Rows
    order: np.ndarray
    layout: Layout

    @property
    def rows(self) -> Rows:
        """Made on demand: a second copy of a large table is not worth keeping."""
        return self.source.take(self.order)


class Design:
    """The rows with an observed response, in an order that does not depend on the table's.

    A row whose offset is -inf, as for a population of zero, is left out like one with no response.

    Args:
        formula: The response and the terms of its mean.
        effects: The covariates that each effect multiplies.
        data: The table and its roles.
        device: Where the tensors are made.
        simulating: Whether every row counts, and the response is not read.
        suppressed: A 0/1 column of rows that count as observed, and the value that stands in for theirs.
        labellers: What makes each effect's `Labeller` from the fitted rows.
        is_censored: Whether the response may hold limits such as "<4".

    Attributes:
        observed: The N fitted rows.
        response, matrix, offset: Their transformed response (N,), design matrix (N, p) and offset (N,).
        sides: For a censored response: -1 if a row's lies below `response`, 1 if above, and else 0, (N,).
        random: What each smooth and random effect has learnt from them, by name.
        unexposed: The response of each row that was left out for its offset, by its position in the table.
        allows_no_exposure: Whether other rows may have an offset of -inf. The likelihood decides that.
    """

    def __init__(
        self,
        formula: Formula,
        effects: Mapping[str, Terms],
        data: Data,
        device: torch.device,
        simulating: bool = False,
        suppressed: tuple[str, int] | None = None,
        labellers: Mapping[str, Callable[[Data, Rows], Labeller]] | None = None,
        is_censored: bool = False,
    ) -> None:
        if not isinstance(data, Data):
            raise DataError(
                f"Expected st.Data, not {type(data).__name__}. Wrap a table in st.Data(frame, ...)."
            )
        self.formula = formula
        self.data = data
        self.device = device
        self.simulating = simulating
        self.allows_no_exposure = False
        factors = (data.site, data.replicate)

        response = np.zeros(len(data)) if simulating else self._read_response(suppressed, is_censored)
        seen = np.flatnonzero(~np.isnan(response))
        if not len(seen):
            raise DataError(f"Column {formula.response.column!r} has no observed value.")
        rows = data.rows if len(seen) == len(data) else data.rows.take(seen)
        self.axis = data.time_axis(rows.times)

        empty = np.zeros(len(seen), dtype=bool)
        if formula.offsets and not simulating:
            empty = without_exposure(formula, self.covariate_table(rows), factors)
        self.unexposed = pd.Series(response[seen[empty]], index=seen[empty])
        if empty.all():
            raise self.no_exposure_error(rows, empty, "No row is left to fit.")
        if empty.any():
            seen = seen[~empty]
            rows = data.rows.take(seen)
            self.axis = data.time_axis(rows.times)

        self.replicates = [] if rows.replicates is None else sorted_labels(rows.replicates)
        _, order, self.layout = self.locate(rows, tie_break=response[seen])
        self.observed = Located(data.rows, seen[order], self.layout)
        table = self.covariate_table(self.observed.rows)
        self.random = random_designs(formula, table, factors)
        self.covariates = Covariates(formula, table, factors, is_mean=True)
        self.effect_covariates = {name: Covariates(terms, table, factors) for name, terms in effects.items()}
        for name, covariates in self.effect_covariates.items():
            if not (covariates.names and covariates.matrix.any(0).all()):
                raise DataError(
                    f"The effect {name!r} needs covariates that are not all zero: {effects[name].text!r}."
                )
        self.labellers = {name: make(data, self.observed.rows) for name, make in (labellers or {}).items()}
        multiplied = {name: self.tensor(one.matrix) for name, one in self.effect_covariates.items()}
        multiplied |= {name: self.tensor(one.encode(table)) for name, one in self.random.items()}
        self.layout = replace(self.layout, covariates=multiplied | self.labels(self.observed, self.labellers))
        self.response = self.tensor(response[self.observed.order])
        self.sides: Tensor | None = None
        if is_censored and not simulating:
            self.sides = self.tensor(split_limits(self.observed.rows.table[formula.response.column])[1])
        self.matrix = self.tensor(self.covariates.matrix)
        self.offset = self._finite_offset(self.covariates.offset)
        if not simulating:
            self.covariates.require_full_rank()

    def _read_response(self, suppressed: tuple[str, int] | None, is_censored: bool) -> np.ndarray:
        """The transformed response in every row of the table, with NaN where there is none."""
        table = self.data.rows.table
        name = self.formula.response.column
        require_columns(table, [name])
        hidden = np.zeros(len(table), dtype=bool)
        stand_in = np.nan
        if suppressed:
            marks, stand_in = suppressed
            require_columns(table, [marks])
            hidden = flags(table[marks])
        warn_of_sentinels(table[name], np.where(hidden, np.nan, parse_numbers(table[name])))
        return np.where(hidden, stand_in, self.formula.response.read(table, is_censored))

    def no_exposure_error(self, rows: Rows, empty: np.ndarray, reason: str = "") -> DataError:
        """The error for rows whose offset of -inf is not allowed.

        Args:
            rows: M rows.
            empty: Which of them have that offset, shape (M,).
            reason: Why it is not allowed, if the likelihood is not the reason.
        """
        offset = " + ".join(self.formula.offsets)
        reason = reason or "Only counts with a log link may have an exposure of zero."
        return DataError(f"The term {offset!r} is not finite in {where(rows.times, empty)}. {reason}")

    def tensor(self, values: np.ndarray) -> Tensor:
        """A copy of an array on the design's device."""
        return torch.tensor(np.ascontiguousarray(values), device=self.device)

    def _finite_offset(self, offset: np.ndarray) -> Tensor:
        return self.tensor(np.where(np.isneginf(offset), _NO_EXPOSURE, offset))

    def locate(self, rows: Rows, tie_break: np.ndarray | None = None) -> Located:
        """Sort rows by replicate, position, site and time. New replicates are numbered after the fitted.

        Args:
            rows: M rows, fitted or new.
            tie_break: Numbers (M,) that order the rows which agree in all of those.
        """
        times, time = np.unique(self.axis.steps(rows.times), return_inverse=True)
        site = np.zeros_like(time)
        keys = list(rows.positions.T)
        if rows.sites is not None:
            keys.append(rows.sites)
        for key in keys:
            codes, distinct = pd.factorize(key, sort=True)
            site = pd.factorize(site * len(distinct) + codes, sort=True)[0]
        replicate = np.zeros_like(time)
        if rows.replicates is not None:
            new = sorted(set(rows.replicates) - set(self.replicates))
            replicate = pd.Index([*self.replicates, *new]).get_indexer(rows.replicates)
        ranks = [time, site, replicate]  # The last sorts first.
        order = np.lexsort(ranks if tie_break is None else [tie_break, *ranks])
        positions = rows.positions[np.unique(site, return_index=True)[1]]
        layout = Layout(
            self.tensor(positions),
            self.tensor(times),
            self.tensor(site[order]),
            self.tensor(time[order]),
            self.tensor(replicate[order]),
        )
        return Located(rows, order, layout)

    def encode(self, rows: Rows) -> tuple[Tensor, Tensor]:
        """The design matrix (M, p) and offset (M,) of other rows."""
        matrix, offset = self.covariates.encode(self.covariate_table(rows))
        empty = np.isneginf(offset)
        if empty.any() and not self.allows_no_exposure:
            raise self.no_exposure_error(rows, empty)
        return self.tensor(matrix), self._finite_offset(offset)

    def with_covariates(self, located: Located, effects: Collection[str]) -> Layout:
        """The rows' layout, with the covariates that those effects multiply.

        Args:
            located: The result of `locate`.
            effects: The effects' names.
        """
        names = [name for name in effects if name in self.effect_covariates]
        random = [name for name in effects if name in self.random]
        table = self.covariate_table(located.rows) if names or random else None
        multiplied = {name: self.tensor(self.effect_covariates[name].encode(table)[0]) for name in names}
        multiplied |= {name: self.tensor(self.random[name].encode(table)) for name in random}
        return replace(located.layout, covariates=multiplied | self.labels(located, effects))

    def labels(self, located: Located, effects: Collection[str]) -> dict[str, Tensor]:
        """The numbers (M, k) that place the rows within each of those effects that has a labeller.

        Args:
            located, effects: As for `with_covariates`.
        """
        return {
            name: self.tensor(self.labellers[name](located.rows))
            for name in effects
            if name in self.labellers
        }

    def groups(self, by: str, located: Located) -> tuple[list[str], Tensor]:
        """The fitted sites, times or a column's values, and each row's index in them, or -1 if it is new.

        Args:
            by: "site", "time" or the name of a column.
            located: M rows. The index has shape (M,).
        """
        fitted = self.observed.rows
        rows = located.rows
        if by == "time":
            self.data.require_time("Grouping by time")
            distinct = fitted.times.drop_duplicates().sort_values()
            index = pd.Index(self.axis.steps(distinct)).get_indexer(self.axis.steps(rows.times))
            return time_labels(distinct), self.tensor(index)
        if by != "site":
            require_columns(fitted.table, [by])
            require_columns(rows.table, [by])
            names = sorted_labels(labels(fitted.table[by]))
            return names, self.tensor(pd.Index(names).get_indexer(labels(rows.table[by])))
        if fitted.sites is None:
            raise DataError("Parameters by site need named sites: give Data a `site` column.")
        names = sorted_labels(fitted.sites)
        if rows.sites is not None:
            return names, self.tensor(pd.Index(names).get_indexer(rows.sites))
        at = dict(zip(map(bytes, fitted.positions), pd.Index(names).get_indexer(fitted.sites), strict=True))
        return names, self.tensor(np.array([at.get(bytes(position), -1) for position in rows.positions]))

    def covariate_table(self, rows: Rows) -> pd.DataFrame:
        """The table, with the time column as steps, so that a trend in time is a plain term."""
        if self.data.time is None or pd.api.types.is_numeric_dtype(rows.table[self.data.time]):
            return rows.table
        return self.data.with_times(rows.table, self.axis.steps(rows.times))

    def warn_of_copies(self) -> None:
        """Warn of fitted rows that agree with another in everything that the model reads."""
        layout = self.layout
        keys = (layout.site, layout.time, layout.replicate, self.response)
        copies = torch.stack([key.diff() == 0 for key in keys]).all(0).cpu().numpy()
        for matrix in (self.matrix, *layout.covariates.values()):
            copies &= (matrix.diff(dim=0) == 0).all(1).cpu().numpy()
        if copies.any():
            place = where(self.observed.rows.times, np.append(False, copies))
            shared = "site and response" if self.data.time is None else "site, time and response"
            warn(
                f"The {shared} in {place} repeat those of another row. Each counts as a "
                "separate measurement; drop them if they are copies.",
                DataWarning,
            )
