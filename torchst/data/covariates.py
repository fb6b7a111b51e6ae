"""Design matrices and offsets."""

import re
import warnings
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd
from formulaic import SimpleFormula
from formulaic.errors import DataMismatchWarning, FormulaicError
from formulaic.parser.types import Factor, Term

from torchst.data.columns import (
    label,
    labels,
    numbers,
    parse_numbers,
    refuse,
    require_columns,
    require_complete,
    where,
)
from torchst.data.formula import CONTEXT, Terms
from torchst.data.formula_size import most_columns
from torchst.errors import DataError, listing
from torchst.limits import require_room

INTERCEPT = "Intercept"
_LIKE_A_NUMBER = r"\s*[-+]?(?:\d+(?:[eE][-+]?\d+|\s*[%°]\w?|\s+[^\d\s]{1,4})?|\d*[.,]\d+\s*\S*)\s*"


class Covariates:
    """The right side of a formula, with the factor levels and spline bases of the fitted rows.

    `names` (p), `matrix` (N, p) and `offset` (N,) describe those rows. Columns in `label_columns`
    are factors even if they hold numbers.
    """

    def __init__(self, formula: Terms, frame: pd.DataFrame, label_columns: Collection[str | None]) -> None:
        self._formula, self._label_columns = formula, label_columns
        self._require(frame)
        self._levels = {name: self._find_levels(frame[name]) for name in formula.columns}
        width = most_columns(formula.terms, {name: len(one) for name, one in self._levels.items() if one})
        remedy = "Give a factor with many levels an IID effect instead."
        require_room(
            f"{len(frame):,} rows of {width:,} covariates", 8 * len(frame) * width, remedy, error=DataError
        )
        # formulaic's own stand-ins for names in backticks may clash or be random, and it files what
        # scale() or bs() learnt under them. So other rows would be scaled by themselves.
        self._aliases = {f"`{name}`": f"_torchst_{place}_" for place, name in enumerate(formula.columns)}
        terms = SimpleFormula([Term(map(self._aliased, term.factors)) for term in formula.terms])
        table, self._spec = self._evaluate(terms, frame)
        self.names = [str(name) for name in table.columns if name not in formula.offsets]
        self.matrix, self.offset = self._split(table, frame)

    @property
    def columns(self) -> set[str]:
        return set(self._formula.columns)

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix (M, p) and offset (M,) of other rows."""
        self._require(frame)
        return self._split(self._evaluate(self._spec, frame)[0], frame)

    def require_full_rank(self) -> None:
        """Refuse collinear columns, and name them."""
        rows, count = self.matrix.shape
        if count > rows:
            raise DataError(f"The formula has {count} coefficients, but only {rows} rows have a response.")
        norms = np.linalg.norm(self.matrix, axis=0)
        upper = np.asarray(np.linalg.qr(self.matrix / np.where(norms > 0, norms, 1), mode="r"))
        for last in np.flatnonzero(np.abs(np.diag(upper)) < 1e-9)[:1]:
            weights = np.abs(np.linalg.solve(upper[:last, :last], upper[:last, last]))
            others = [self.names[i] for i in np.flatnonzero(weights > 1e-6)]
            cause = f"is a linear combination of {listing(others)}" if others else "is zero"
            raise DataError(
                f"The covariates are collinear: {self.names[last]!r} {cause} in the rows that have a "
                "response. Drop a term from the formula."
            )

    def _require(self, frame: pd.DataFrame) -> None:
        require_columns(frame, self._formula.columns)
        for name in self._formula.columns:
            require_complete(frame[name], "A covariate is needed in every row that is fitted or predicted.")

    def _find_levels(self, column: pd.Series) -> list[Any] | None:
        """A factor's levels, or None for a numeric column."""
        if isinstance(column.dtype, pd.CategoricalDtype):
            return list(column.cat.remove_unused_categories().cat.categories)
        is_factor = self._formula.columns[column.name] or column.name in self._label_columns
        if pd.api.types.is_bool_dtype(column) and not is_factor:
            return None
        if pd.api.types.is_numeric_dtype(column):
            return sorted(column.unique().tolist()) if is_factor else None
        levels = sorted(set(labels(column)))
        # A numeric column with a typo, a unit or a decimal comma must not turn into a factor.
        if not is_factor and pd.Series(levels).str.fullmatch(_LIKE_A_NUMBER).mean() >= 0.5:
            remedy = f"Correct it, name it in na_values, or write C({column.name}) if these are categories."
            refuse(column, np.isnan(parse_numbers(column)), "which is not a number", remedy)
            return None
        return levels

    def _aliased(self, factor: Factor) -> Factor:
        if factor.eval_method.value != "python":
            return factor
        expression = re.sub(r"`[^`]*`", lambda found: self._aliases.get(found[0], found[0]), factor.expr)
        return Factor(expression, eval_method="python")

    def _restored(self, text: str) -> str:
        for quoted, alias in self._aliases.items():
            text = text.replace(alias, quoted)
        return text

    def _evaluate(self, source: Any, frame: pd.DataFrame) -> tuple[pd.DataFrame, Any]:
        """The columns of a formula or of a fitted specification, and that specification."""
        table = pd.DataFrame(index=pd.RangeIndex(len(frame)))
        for name, levels in self._levels.items():
            if levels is None:
                table[name] = numbers(frame[name])
                continue
            codes = pd.Index(map(label, levels)).get_indexer(labels(frame[name]))
            refuse(
                frame[name],
                codes < 0,
                "a level with no observed response",
                f"Known levels: {listing(levels)}.",
            )
            table[name] = pd.Categorical.from_codes(codes, levels)
        table = pd.concat([table, table.set_axis(list(self._aliases.values()), axis=1)], axis=1)
        try:
            with warnings.catch_warnings(), np.errstate(all="ignore"):
                warnings.simplefilter("error", DataMismatchWarning)
                options = {"na_action": "ignore"} if isinstance(source, SimpleFormula) else {}
                found = source.get_model_matrix(table, context=CONTEXT, **options)
        except (FormulaicError, DataMismatchWarning, ValueError, TypeError, IndexError) as error:
            reason = self._restored(str(error))
            raise DataError(f"Cannot evaluate the formula {self._formula.text!r}: {reason}") from error
        return found.rename(columns=self._restored), found.model_spec

    def _split(self, table: pd.DataFrame, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        if table.shape[1] == 0:
            return np.zeros((len(frame), 0)), np.zeros(len(frame))
        for name in self._formula.offsets:
            if name not in table:
                raise DataError(f"{name} must be numeric.")
        for name in table.columns:
            bad = ~np.isfinite(table[name].to_numpy(dtype=float))
            if bad.any():
                raise DataError(f"The term {name!r} is not finite in {where(frame.iloc[:, 0], bad)}.")
        return table[self.names].to_numpy(dtype=float), table[self._formula.offsets].to_numpy(
            dtype=float
        ).sum(1)
