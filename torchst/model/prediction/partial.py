"""What one column adds to the linear predictor, through the terms of the formula.

With f(x) the formula's right side as a function of that column, and the other columns held, the partial
effect is f(x) less the mean of f over the fitted rows' own x. Terms without the column cancel, so for `s(x)`
this is mgcv's centred smooth. The effect of a group is not centred, because its prior mean is zero.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchst.data.design.design import Design
from torchst.data.design.expression import Column, walk
from torchst.data.design.response import Response
from torchst.data.tables.columns import labels
from torchst.errors import DataError, ModelError, check_choice, check_choices
from torchst.inference.diagnostics import LEVELS
from torchst.inference.target import Run
from torchst.limits import require_room
from torchst.model.problems.problem import Problem
from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count

_GRID_SIZE = 100


class PartialEffect:
    """The partial effect of a column at M rows: each of its values, for each combination of those in `at`.

    Args:
        problem: The fitted model and its data.
        covariate, values, at: As for `Fit.partial_effect`.

    Attributes:
        rows: The covariate, and then the columns of `at`. Factors and groups are categorical.
    """

    def __init__(self, problem: Problem, covariate: str, values: Any, at: Mapping[str, Any] | None) -> None:
        design = problem.design
        self._problem = problem
        self._covariate = covariate
        self._fitted = design.observed.rows.table
        self._factors = _factor_levels(design)
        known = term_columns(design)
        check_choice("column of the formula's terms:", covariate, known)
        if not isinstance(at, Mapping | None):
            raise ModelError(f"`at` must be a dict from columns to their values, not {type(at).__name__}.")
        held = self._held_by_smooths() | dict(at or {})
        check_choices("column in `at`:", held, [name for name in known if name != covariate])

        along = self._grid() if values is None else self._column(covariate, values)
        columns = [along, *(self._column(name, given) for name, given in held.items())]
        self.rows = _crossed(columns)
        self._names = self._random_terms({covariate, *held})
        self._x, covariates = self._centred(len(along))
        # The terms depend on neither place nor time, so any fitted row's will do.
        layout = design.layout.take(design.layout.site.new_zeros(len(self.rows))).compact()
        terms = problem.terms(self._names)
        self._law = problem.conditional(terms, replace(layout, covariates=covariates), joint=True)

    @torch.no_grad()
    def draws(self, values: Values, count: int, run: Run) -> np.ndarray:
        """`count` joint draws for each of B sets of values, shape (B * count, M)."""
        total = batch_count(values) * count
        work = f"{total:,} draws at {len(self.rows):,} rows"
        require_room(work, 16 * total * len(self.rows), "Ask for fewer draws, or fewer values.")
        chunks = self._law.chunks(values, count, run.generator)
        parts = [(beta @ self._x.mT + effects).flatten(0, 1) for _, beta, effects in chunks]
        return self._problem.require_finite(torch.cat(parts)).cpu().numpy()

    @torch.no_grad()
    def moments(self, values: Values) -> np.ndarray | None:
        """The exact mean, sd and quantiles (5, M) at one set of values, if the effect is normal."""
        found = self._law.moments(values, self._x)
        if found is None:
            return None
        mean, variance = (part[0].cpu().numpy() for part in found)
        return np.vstack(Response("").back_normal(mean, variance, 0.0, LEVELS))

    def _held_by_smooths(self) -> dict[str, Any]:
        """For each `s(x, by=column)` of the covariate: every level of a factor, or else 1."""
        smooths = self._problem.design.formula.smooths.values()
        by = [
            one.by
            for one in smooths
            if one.by and one.by != self._covariate and self._covariate in one.columns
        ]
        return {name: self._factors.get(name, 1.0) for name in by}

    def _grid(self) -> pd.Series:
        """A factor's levels, some of the fitted dates, or even steps over the fitted range."""
        name = self._covariate
        if name in self._factors:
            return self._column(name, self._factors[name])
        fitted = fitted_values(self._problem.design, name)
        if self._is_date(name):
            dates = fitted.drop_duplicates().sort_values()
            return self._column(name, dates.iloc[:: 1 + len(dates) // (4 * _GRID_SIZE)])
        return self._column(name, np.linspace(fitted.min(), fitted.max(), _GRID_SIZE))

    def _column(self, name: str, given: Any) -> pd.Series:
        """One value or several, as a column."""
        is_flat = isinstance(given, list | tuple | range) and all(map(pd.api.types.is_scalar, given))
        if not (is_flat or pd.api.types.is_scalar(given) or getattr(given, "ndim", None) == 1):
            raise DataError(f"The values of {name!r} must be one value or a flat list of them.")
        column = pd.Series(given).reset_index(drop=True).rename(name)
        if column.empty or column.isna().any():
            raise DataError(f"The partial effect needs values of {name!r}, none of them missing.")
        if self._is_date(name):
            return self._problem.design.data.read_times(column).rename(name)
        return column.astype(pd.CategoricalDtype(column.unique())) if name in self._factors else column

    def _is_date(self, name: str) -> bool:
        return name == self._problem.design.data.time and not pd.api.types.is_numeric_dtype(
            self._fitted[name]
        )

    def _random_terms(self, given: set[str]) -> list[str]:
        """The smooths that read the covariate, and such random effects if their groups are given."""
        formula = self._problem.design.formula
        grouped = {name: one for name, one in formula.random_effects.items() if given.issuperset(one.groups)}
        names = [name for name, one in (formula.smooths | grouped).items() if self._covariate in one.columns]
        if not names and self._covariate not in formula.columns:
            needed = next(one for one in formula.random_effects.values() if self._covariate in one.columns)
            lacking = next(name for name in needed.groups if name not in given)
            raise ModelError(
                f"{self._covariate!r} acts only within the groups of ({needed.text}). Name some, as in "
                f"at={{{lacking!r}: [...]}}."
            )
        return names

    def _centred(self, length: int) -> tuple[Tensor, dict[str, Tensor]]:
        """The design matrix (M, p) and the random terms' covariates, centred in each curve of this length."""
        design = self._problem.design
        fitted = design.covariate_table(design.observed.rows)
        table = self._as_read(fitted)
        # Each distinct fitted value, and its share of the rows.
        counts = fitted[self._covariate].value_counts()
        counts = counts[counts > 0]
        shares = counts.to_numpy() / len(fitted)

        x = design.covariates.encode(table)[0].copy()
        random = {name: design.random[name].encode(table) for name in self._names}
        centred = [name for name in random if self._covariate not in design.random[name].group_columns]
        for start in range(0, len(table), length):
            curve = slice(start, start + length)
            spread = table.iloc[[start] * len(counts)].assign(**{self._covariate: counts.index})
            x[curve] -= shares @ design.covariates.encode(spread)[0]
            for name in centred:
                random[name][curve, 1:] -= shares @ design.random[name].encode(spread)[:, 1:]
        return design.tensor(x), {name: design.tensor(matrix) for name, matrix in random.items()}

    def _as_read(self, fitted: pd.DataFrame) -> pd.DataFrame:
        """The rows as the formula reads them: dates as steps, and the other columns at typical values."""
        design = self._problem.design
        table = self.rows.copy()
        for name in filter(self._is_date, self.rows):
            table[name] = design.axis.steps(self.rows[name])
        for name in set(design.formula.all_columns) - set(self.rows):
            column = fitted[name]
            is_factor = name in self._factors or not pd.api.types.is_numeric_dtype(column)
            table[name] = column.mode().iloc[0] if is_factor else column.sort_values().iloc[len(column) // 2]
        return table


def term_columns(design: Design) -> list[str]:
    """The columns that have a partial effect: all that the formula reads, outside its offsets."""
    formula = design.formula
    only_in_offsets = formula.offset_columns - set(formula.random_columns)
    return [name for name in formula.all_columns if name not in only_in_offsets]


def fitted_values(design: Design, name: str) -> pd.Series:
    """A numeric column, or the times, at the fitted rows."""
    rows = design.observed.rows
    return rows.times if name == design.data.time else pd.to_numeric(rows.table[name]).astype(float)


def _factor_levels(design: Design) -> dict[str, pd.Series]:
    """The fitted levels of each column that some term takes as a factor or as its groups."""
    formula = design.formula
    rows = design.observed.rows
    nodes = [node for tree in formula.factors.values() for node in walk(tree)]
    names = {node.name for node in nodes if isinstance(node, Column) and node.categorical}
    names |= {name for own in design.random.values() for name in own.group_columns}
    names |= set(design.covariates.factor_columns)
    found = {}
    for name in names:
        column = rows.times if name == design.data.time else rows.table[name]
        distinct = column[~pd.Index(labels(column)).duplicated()]
        is_mixed = distinct.dtype == object
        found[name] = distinct.sort_values(key=(lambda one: one.astype(str)) if is_mixed else None)
    return found


def _crossed(columns: list[pd.Series]) -> pd.DataFrame:
    """Every combination of the columns' values, with the first column running fastest."""
    sizes = [len(column) for column in reversed(columns)]
    places = np.indices(sizes).reshape(len(sizes), -1)[::-1]
    parts = [column.iloc[own].reset_index(drop=True) for column, own in zip(columns, places, strict=True)]
    return pd.concat(parts, axis=1)
