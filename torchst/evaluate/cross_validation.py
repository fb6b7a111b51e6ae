"""Cross-validation, in which each fold is a fresh fit that never sees its held-out responses."""

from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any
from warnings import catch_warnings

import numpy as np
import pandas as pd
from tqdm.auto import tqdm

from torchst import scores
from torchst.data.data import Data
from torchst.data.tables.columns import flags, numbers
from torchst.errors import Interrupted, ModelError, TorchstError
from torchst.evaluate.folds import SCHEMES as SCHEMES
from torchst.evaluate.folds import split
from torchst.model import Model, Prediction
from torchst.model.hurdle.model import parts_on
from torchst.model.hurdle.parts import in_part
from torchst.model.prediction.predictor import rehearse
from torchst.model.problems.choose import new_problem
from torchst.tasks import check_executor, results

# From a table whose held-out responses are missing, to the same rows with the columns that follow from them.
Prepare = Callable[[pd.DataFrame], pd.DataFrame]


@dataclass(frozen=True, eq=False)
class CrossValidation:
    """What `cross_validate` returns.

    Attributes:
        prediction: Of all M held-out rows, joint only within a fold.
        folds: Each row's fold, numbered from 1, shape (M,).
        warnings: Each reason to doubt a fold's fit.
    """

    prediction: Prediction
    folds: np.ndarray
    warnings: list[str]

    @property
    def scores(self) -> pd.DataFrame:
        """`rows`, `rmse`, `mae`, `crps`, `coverage95` and `interval_score`, for each fold and for "all"."""
        found = {}
        prediction = self.prediction.within_limits()
        y = prediction.observed()
        for fold in [*np.unique(self.folds).tolist(), "all"]:
            own = np.where((self.folds == fold) | (fold == "all"), y, np.nan)
            interval = scores.interval_score(own, *prediction.quantiles[::2])
            found[fold] = {
                "rows": (~np.isnan(own)).sum(),
                **prediction.score(own),
                "interval_score": interval,
            }
        return pd.DataFrame.from_dict(found, orient="index").rename_axis("fold")

    def to_frame(self) -> pd.DataFrame:
        """The held-out rows with their predictions and `fold`. A column of that name becomes `fold_input`."""
        return self.prediction.to_frame().rename(columns={"fold": "fold_input"}).assign(fold=self.folds)


def cross_validate(
    model: Model,
    data: Data,
    by: str = "site",
    folds: int | None = 5,
    *,
    method: str = "hmc",
    buffer: float = 0.0,
    horizon: int = 1,
    prepare: Prepare | None = None,
    prediction_draws: int = 500,
    seed: int = 0,
    progress: bool = True,
    executor: Executor | None = None,
    **options: Any,
) -> CrossValidation:
    """Fit without each fold, and predict it. `options` go to `Model.fit`.

    Args:
        model, data, method, progress: As for `Model.fit`.
        by: "site" for random sets of sites; "block" for compact regions; "period" for stretches of time; or
            "rolling" for the last `folds` stretches of `horizon` times, each from the times before it alone.
        folds: Their number, or None for one site or one time in each.
        buffer: Rows within this distance, or this many time units, of a fold are not fitted either.
        prepare: Redoes the columns that are computed from the response, such as expected counts. It gets
            the whole table, with the fold's hidden responses missing, and returns it with those columns.
            The fold is fitted and predicted with them.
        prediction_draws: The number of draws for each held-out row.
        seed: Of the random sets of sites, the fits and the predictions.
        executor: Runs the folds at the same time, with the same results.

    Example:
        >>> import torchst as st
        >>> def with_expected(table):
        ...     return table.assign(expected=st.areal.expected_counts(table, "deaths", "births"))
        >>> data = st.Data(st.datasets.load("nc_sids"), time="period", lonlat=["lon", "lat"])
        >>> model = st.Model("deaths ~ offset(log(expected))", likelihood="poisson")
        >>> found = cross_validate(
        ...     model, data, "rolling", 1, method="laplace", prepare=with_expected, progress=False
        ... )
        >>> int(found.scores.loc["all", "rows"])
        100
    """
    if not isinstance(model, Model) or not isinstance(data, Data):
        raise ModelError("cross_validate takes an st.Model and st.Data.")
    check_executor(executor)
    if options.get("checkpoint") is not None:
        raise ModelError("Folds write no checkpoints, so cross_validate takes no `checkpoint`.")
    if not (prepare is None or callable(prepare)):
        raise ModelError(f"prepare must be a function from a table to a table, not {type(prepare).__name__}.")
    plan = checked_folds(model, data, by, folds, buffer, horizon, seed, prepare=prepare)

    def fold(number: int) -> tuple[Prediction, list[str]]:
        hidden, scored = plan[number - 1]
        with _in_fold(number, len(plan)):
            training, held_out = _fold_tables(model, data, hidden, scored, prepare)
            fit = model.fit(training, method, seed=seed, progress=False, **options)
            prediction = fit.predict(
                held_out, draws=prediction_draws, seed=seed + number, joint=False, progress=False
            )
        return prediction, [f"Fold {number}: {message}" for message in fit.warnings]

    done = results((partial(fold, number + 1) for number in range(len(plan))), executor)
    predictions, warnings = zip(*tqdm(done, "folds", len(plan), disable=not progress), strict=True)
    numbers_of_folds = np.repeat(np.arange(1, len(plan) + 1), list(map(len, predictions)))
    return CrossValidation(
        Prediction.joined(predictions), numbers_of_folds, [one for each in warnings for one in each]
    )


def checked_folds(
    model: Model, data: Data, *scheme: Any, prepare: Prepare | None = None
) -> list[tuple[np.ndarray, np.ndarray]]:
    """The folds of `split`. One that cannot be fitted or predicted is refused before any is fitted."""
    plan = list(split(model, data, *scheme))
    for number, (hidden, scored) in enumerate(plan, 1):
        with _in_fold(number, len(plan)), catch_warnings(action="ignore"):
            training, held_out = _fold_tables(model, data, hidden, scored, prepare)
            for name, part, own in parts_on(model, training):
                with in_part(name):
                    rehearse(new_problem(part.spec, own, None, "cpu"), held_out)
    return plan


def _fold_tables(
    model: Model, data: Data, hidden: np.ndarray, scored: np.ndarray, prepare: Prepare | None
) -> tuple[Data, pd.DataFrame]:
    """The data that a fold fits, and the rows that it scores, with their true responses."""
    table = data.rows.table
    training = masked(model, table, hidden)
    if prepare is None:
        return Data(training, **data.roles), table[scored]
    response = model.spec.formula.response.column
    prepared = prepare(training.copy())
    if not (isinstance(prepared, pd.DataFrame) and prepared.index.equals(table.index)):
        raise ModelError("prepare must return the table, with the same rows in the same order and index.")
    if response not in prepared or not prepared[response].equals(training[response]):
        raise ModelError(f"prepare must leave the response {response!r} as it is.")
    held_out = prepared.assign(**{response: table[response]})[scored]
    return Data(prepared, **data.roles), held_out


@contextmanager
def _in_fold(number: int, count: int) -> Iterator[None]:
    try:
        yield
    except Interrupted:  # Its fit is of one fold, and would pass for a fit of all the data.
        raise KeyboardInterrupt from None
    except TorchstError as error:
        raise type(error)(f"In fold {number} of {count}: {error}") from error


def masked(model: Model, table: pd.DataFrame, hidden: np.ndarray) -> pd.DataFrame:
    """The table without the responses of some rows. That a count was suppressed is hidden too."""
    response = model.spec.formula.response.column
    marks = model.likelihood.suppressed
    if model.likelihood.is_censored:
        return table.assign(**{response: table[response].mask(hidden)})
    table = table.assign(**{response: np.where(hidden, np.nan, numbers(table[response]))})
    return table if marks is None else table.assign(**{marks: flags(table[marks]) & ~hidden})
