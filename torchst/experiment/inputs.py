"""The data, holdout and model that a config describes."""

import sys
from typing import NamedTuple

import numpy as np
import pandas as pd

from torchst import datasets, models
from torchst.data.columns import (
    flags,
    label,
    labels,
    numbers,
    require_columns,
    sorted_labels,
)
from torchst.data.data import Data
from torchst.data.graph import Graph
from torchst.errors import ConfigError, DataError, DataWarning, unknown, warn
from torchst.experiment.config import Config, DataSection
from torchst.model import Model
from torchst.model.module_spec import build_argument
from torchst.model.predictor import Predictor
from torchst.model.problem import Problem
from torchst.model.spec import model_arguments


class Split(NamedTuple):
    """The data with the holdout masked, and the held-out and missing rows with their true responses."""

    training: Data
    unseen: pd.DataFrame


def build_model(config: Config) -> Model:
    """The model, with `module:Class` kernels looked up in `python_path` first."""
    usual = list(sys.path)
    sys.path[:0] = config.python_path
    try:
        section = config.model
        arguments = model_arguments(section.model_dump(exclude_none=True), allow_import=True)
        if section.name is None:
            return Model(**arguments)
        if section.name not in models.__all__:
            raise ConfigError(unknown("model", section.name, models.__all__))
        # A named model has its own default likelihood.
        arguments = {
            key: arguments[key]
            for key in ("formula", "priors", *["likelihood"] * (section.likelihood is not None))
        }
        options = {key: build_argument(value, allow_import=True) for key, value in section.options.items()}
        try:
            return getattr(models, section.name)(**arguments, **options)
        except TypeError as error:
            raise ConfigError(f"In [model.options]: {error}.") from error
    finally:
        sys.path[:] = usual


def load_split(section: DataSection, model: Model) -> Split:
    options = section.model_dump(exclude={"path", "dataset", "holdout", "holdout_sites"}, exclude_none=True)
    if section.graph:
        options["graph"] = Graph.read(section.graph, encoding=section.encoding)
    elif section.dataset and not (section.coords or section.lonlat):
        options["graph"] = datasets.graph(section.dataset)
    data = (
        Data.read(section.path, **options)
        if section.path
        else Data(datasets.load(str(section.dataset)), **options)
    )
    table, formula = data._rows.table, model._formula
    response = formula.response.column
    require_columns(table, [response, *model._columns])
    observed = numbers(table[response])
    chosen, marks = _holdout(section, table), model.likelihood.suppressed
    if marks is not None:
        # A suppressed count is information, so the holdout hides it too; and it has no value to score.
        require_columns(table, [marks])
        observed = np.where(flags(table[marks]), np.nan, observed)
        table = table.assign(**{response: observed, marks: flags(table[marks]) & ~chosen})
    missing = np.isnan(observed)
    held_out = chosen & ~missing
    if (section.holdout or section.holdout_sites is not None) and not held_out.any():
        raise DataError(
            "The holdout has no row with an observed response, so there would be nothing to score."
        )
    if held_out.any() and (held_out | missing).all():
        raise DataError("The holdout takes every observed response, so there is nothing left to fit.")
    incomplete = missing & table[model._columns].isna().any(axis=1).to_numpy()
    if incomplete.any():
        warn(
            f"{incomplete.sum()} rows lack both the response and a covariate, and are not predicted.",
            DataWarning,
        )
    masked = table.assign(**{response: np.where(held_out, np.nan, observed)})
    return Split(Data(masked, **data.roles), table[held_out | missing & ~incomplete])


def predictable(problem: Problem, unseen: pd.DataFrame) -> pd.DataFrame:
    """The rows that the fit will be able to predict. A held-out row that it cannot is an error."""
    held_out = unseen[problem.design.formula.response.column].notna().to_numpy()
    if held_out.any():
        _rehearse(problem, unseen[held_out])
    if held_out.all():
        return unseen
    design, reason = problem.design, None
    started = design.axis.steps(design.data._new_rows(unseen).times) >= float(design.layout.times[0])
    for kept in (np.ones_like(held_out), held_out | started, held_out):
        try:
            if kept.any():
                _rehearse(problem, unseen[kept])
            break
        except DataError as error:
            reason = reason or error
    if reason:
        warn(f"{(~kept).sum()} rows with no response are not predicted. {reason}", DataWarning)
    return unseen[kept]


def _rehearse(problem: Problem, rows: pd.DataFrame) -> None:
    design = problem.design
    Predictor(problem, rows, "observation", joint=False)
    layout = design.with_covariates(design.locate(design.data._new_rows(rows)), design.effect_covariates)
    for term in problem.terms():
        term.diagonal(layout)


def _holdout(section: DataSection, table: pd.DataFrame) -> np.ndarray:
    if section.holdout is not None:
        require_columns(table, [section.holdout])
        return flags(table[section.holdout])
    if section.holdout_sites is None:
        return np.zeros(len(table), dtype=bool)
    sites, wanted = labels(table[section.site]), [label(site) for site in section.holdout_sites]
    for site in sorted(set(wanted) - set(sites)):
        raise ConfigError(unknown("site in holdout_sites:", site, sorted_labels(sites)))
    return np.isin(sites, wanted)
