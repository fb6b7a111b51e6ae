"""Design matrices and offsets."""

import math
import warnings
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import pandas as pd
from formulaic import ModelSpec
from formulaic.errors import DataMismatchWarning

from torchst.data.design.bases import as_spanning_intercept
from torchst.data.design.covariate_columns import CovariateColumns
from torchst.data.design.expression import Column
from torchst.data.design.expression_values import Evaluator
from torchst.data.design.formula import Terms, columns_of
from torchst.data.tables.columns import where
from torchst.data.tables.sentinels import warn_of_sentinels
from torchst.errors import DataError, DataWarning, TorchstError, TorchstWarning, listing, warn
from torchst.limits import require_room

INTERCEPT = "Intercept"


class Covariates:
    """The right side of a formula, with the factor levels and spline bases of the fitted rows.

    Args:
        formula: The parsed terms.
        frame: The N fitted rows.
        label_columns: Columns that are factors even if they hold numbers.
        is_mean: Whether these are the terms of the model's mean, and not those that an effect multiplies.
            Then a cubic spline gives way to an intercept, and an offset may be -inf.

    Attributes:
        names: The p coefficients' names.
        matrix: The design matrix, shape (N, p).
        offset: The sum of the offsets, shape (N,).

    Example:
        >>> frame = pd.DataFrame({"a": [1.0, 2.0, 3.0], "kind": ["u", "v", "u"]})
        >>> covariates = Covariates(Terms("center(a) + kind"), frame, ())
        >>> covariates.names
        ['Intercept', 'center(a)', 'kind[T.v]']
        >>> covariates.encode(pd.DataFrame({"a": [5.0], "kind": ["v"]}))[0]
        array([[1., 3., 1.]])
    """

    def __init__(
        self,
        formula: Terms,
        frame: pd.DataFrame,
        label_columns: Collection[str | None],
        is_mean: bool = False,
    ) -> None:
        self._formula = formula
        self._is_mean = is_mean
        self._reader = CovariateColumns(formula.columns, frame, label_columns, formula.offset_columns)
        self._evaluator = Evaluator(formula.pi_is_column)
        columns = self._reader.read(frame)
        self._ranges = {
            name: (columns[name].min(), columns[name].max())
            for name, levels in self._reader.levels.items()
            if levels is None
        }
        self._warn_of_sentinels(frame, columns)
        self._warn_of_built_in_names(frame, columns)

        self._splines_give_way = False
        self._learn_matrix(frame, columns)
        has_splines = any(name.startswith(("cr(", "cc(")) for name in formula.factors)
        if is_mean and has_splines and not _has_full_rank(self.matrix):
            self._splines_give_way = True
            self._learn_matrix(frame, columns)
        self.offset = self._offset(frame, columns)

    @property
    def columns(self) -> set[str]:
        """The columns that a row needs."""
        return set(self._formula.columns)

    @property
    def factor_columns(self) -> list[str]:
        """Those of them that are read as levels."""
        return [name for name, levels in self._reader.levels.items() if levels is not None]

    def encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        """The design matrix (M, p) and offset (M,) of M other rows."""
        offset_columns = columns_of(self._formula.offsets.values())
        needed = np.ones(len(frame), dtype=bool)
        # A row with no exposure has no count whatever its covariates, so it may lack them. Its risk does
        # need them: that is asked for with another exposure, which only a column of the offset alone allows.
        if self._is_mean and offset_columns and offset_columns.keys() == self._formula.offset_columns:
            columns = self._reader.read(frame, only=self._formula.columns.keys() & {*offset_columns, "pi"})
            needed = ~_lacks_exposure(self._formula, self._evaluator, columns, len(frame))
        if needed.all():
            return self._encode(frame)

        matrix = np.zeros((len(frame), len(self.names)))
        offset = np.full(len(frame), -np.inf)
        if needed.any():
            matrix[needed], offset[needed] = self._encode(frame[needed])
        return matrix, offset

    def require_full_rank(self) -> None:
        """Refuse collinear columns, and name them."""
        rows, count = self.matrix.shape
        if count > rows:
            raise DataError(f"The formula has {count} coefficients, but only {rows} rows have a response.")
        upper, dependent = _dependent_columns(self.matrix)
        if not len(dependent):
            return
        first = dependent[0]
        weights = np.abs(np.linalg.solve(upper[:first, :first], upper[:first, first]))
        others = [self.names[i] for i in np.flatnonzero(weights > 1e-6)]
        cause = f"is a linear combination of {listing(others)}" if others else "is zero"
        raise DataError(
            f"The covariates are collinear: {self.names[first]!r} {cause} in the rows that have a "
            "response. Drop a term from the formula."
        )

    def _encode(self, frame: pd.DataFrame) -> tuple[np.ndarray, np.ndarray]:
        columns = self._reader.read(frame)
        self._warn_of_sentinels(frame, columns)
        return self._matrix(self._spec, frame, columns)[0], self._offset(frame, columns)

    def _learn_matrix(self, frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> None:
        blank = ModelSpec(formula=self._formula.terms, na_action="ignore")
        self.matrix, self._spec = self._matrix(blank, frame, columns)
        counts = Counter(map(str, self._spec.column_names))
        self.names = list(counts)
        for name, count in counts.items():
            if count > 1 and name != INTERCEPT:
                raise DataError(f"Two terms of the formula are named {name!r}. Rename the column so named.")

    def _matrix(
        self, spec: ModelSpec, frame: pd.DataFrame, columns: Mapping[str, pd.Series]
    ) -> tuple[np.ndarray, ModelSpec]:
        """The design matrix, and the specification with the levels that it has learnt."""
        factors = self._formula.factors
        with _evaluating(self._formula):
            values = {name: self._evaluator(node, columns) for name, node in factors.items()}
            if self._splines_give_way:
                values = {name: as_spanning_intercept(factors[name], one) for name, one in values.items()}
            self._require_room(values, len(frame))
            # Every factor is looked up among the values, so formulaic has nothing to evaluate.
            table = spec.get_model_matrix(pd.DataFrame(index=range(len(frame))), context=values)
            matrix = table.to_numpy(dtype=float)
        for name, column in zip(table.columns, matrix.T, strict=True):
            _require_finite(name, np.isfinite(column), frame)
        return matrix, table.model_spec

    def _offset(self, frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> np.ndarray:
        offsets = _offsets(self._formula, self._evaluator, columns, len(frame))
        for name, column in zip(self._formula.offsets, offsets.T, strict=True):
            _require_finite(name, np.isfinite(column) | (np.isneginf(column) & self._is_mean), frame)
        return offsets.sum(1)

    def _require_room(self, values: Mapping[str, Any], n_rows: int) -> None:
        widths = {name: _width(value) for name, value in values.items()}
        width = sum(
            math.prod(widths.get(factor.expr, 1) for factor in term.factors) for term in self._formula.terms
        )
        remedy = "Give a factor with many levels an IID effect instead."
        require_room(f"{n_rows:,} rows of {width:,} covariates", 8 * n_rows * width, remedy, error=DataError)

    def _warn_of_sentinels(self, frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> None:
        for name, fitted_range in self._ranges.items():
            warn_of_sentinels(frame[name], columns[name].to_numpy(), usual=fitted_range)

    def _warn_of_built_in_names(self, frame: pd.DataFrame, columns: Mapping[str, pd.Series]) -> None:
        if "pi" in frame and self._formula.computes_with_pi:
            meaning = "that column" if self._formula.pi_is_column else "the number 3.14159"
            warn(
                f"The table has a column named 'pi', and inside the functions of {self._formula.text!r} pi "
                f"is {meaning}. Write `pi` in backticks for the column, and np.pi for the number.",
                DataWarning,
            )
        is_term = any(term.factors == (INTERCEPT,) for term in self._formula.terms)
        is_numeric_column = (
            self._formula.factors.get(INTERCEPT) == Column(INTERCEPT) and INTERCEPT in self._ranges
        )
        if is_term and is_numeric_column and (columns[INTERCEPT] != 1).any():
            warn(
                f"The column {INTERCEPT!r} takes the place of the intercept, although it is not all ones. "
                f"To use it as a covariate, write I({INTERCEPT}) or rename it.",
                DataWarning,
            )


def without_exposure(
    formula: Terms, frame: pd.DataFrame, label_columns: Collection[str | None]
) -> np.ndarray:
    """Which rows (N,) have an offset of -inf, such as the logarithm of a population of zero.

    The arguments are those of `Covariates`. Only the offsets' columns are read.
    """
    names = formula.columns.keys() & {*columns_of(formula.offsets.values()), "pi"}
    wanted = {name: categorical for name, categorical in formula.columns.items() if name in names}
    columns = CovariateColumns(wanted, frame, label_columns, formula.offset_columns).read(frame)
    return _lacks_exposure(formula, Evaluator(formula.pi_is_column), columns, len(frame))


def _lacks_exposure(
    formula: Terms, evaluator: Evaluator, columns: Mapping[str, pd.Series], n_rows: int
) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        return np.isneginf(_offsets(formula, evaluator, columns, n_rows).sum(1))


def _offsets(
    formula: Terms, evaluator: Evaluator, columns: Mapping[str, pd.Series], n_rows: int
) -> np.ndarray:
    """A column for each offset: shape (N, k)."""
    offsets = np.empty((n_rows, len(formula.offsets)), order="F")
    for place, (name, node) in enumerate(formula.offsets.items()):
        with _evaluating(formula):
            value = evaluator(node, columns)
            if _is_categorical(value) or np.ndim(value) > 1 or np.asarray(value).dtype.kind not in "biuf":
                raise DataError(f"{name} must be numeric.")
            offsets[:, place] = value
    return offsets


@contextmanager
def _evaluating(formula: Terms) -> Iterator[None]:
    """Turn any failure into a `DataError`. Wrong arguments end in errors of many kinds."""
    try:
        with warnings.catch_warnings(), np.errstate(all="ignore"):
            warnings.simplefilter("error", DataMismatchWarning)
            warnings.simplefilter("error", np.exceptions.ComplexWarning)
            yield
    except (TorchstError, TorchstWarning):
        raise
    except Exception as error:
        raise DataError(f"Cannot evaluate the formula {formula.text!r}: {error}") from error


def _require_finite(term: str, valid: np.ndarray, frame: pd.DataFrame) -> None:
    if not valid.all():
        raise DataError(f"The term {term!r} is not finite in {where(frame.index.to_series(), ~valid)}.")


def _is_categorical(value: Any) -> bool:
    marks = getattr(value, "__formulaic_metadata__", None)
    if marks is not None and marks.kind.value == "categorical":
        return True
    return isinstance(getattr(value, "dtype", None), pd.CategoricalDtype)


def _width(value: Any) -> int:
    """About how many columns a factor gives."""
    if _is_categorical(value):
        return len(pd.unique(np.ravel(value)))
    return len(value) if isinstance(value, dict) else math.prod(np.shape(value)[1:])


def _dependent_columns(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The R of the QR factorisation with columns of length one, and those that earlier ones span."""
    norms = np.linalg.norm(matrix, axis=0)
    upper = np.asarray(np.linalg.qr(matrix / np.where(norms > 0, norms, 1), mode="r"))
    return upper, np.flatnonzero(np.abs(np.diag(upper)) < 1e-9)


def _has_full_rank(matrix: np.ndarray) -> bool:
    n_rows, n_columns = matrix.shape
    return n_columns <= n_rows and not len(_dependent_columns(matrix)[1])


def coefficient_name(column: str) -> str:
    """The name of the parameter that multiplies a column of the design matrix."""
    return f"beta[{column}]"
