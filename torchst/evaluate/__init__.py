"""Criteria for comparing models. Lower is better for each."""

from torchst.evaluate.criteria import (
    dawid_sebastiani,
    dic,
    gelfand_ghosh,
    loo,
    pointwise_log_likelihood,
    waic,
)
from torchst.evaluate.holdout import credible_regions, prediction_errors

CRITERIA = {criterion.__name__: criterion for criterion in (dic, waic, loo, gelfand_ghosh, dawid_sebastiani)}

__all__ = [
    "credible_regions",
    "dawid_sebastiani",
    "dic",
    "gelfand_ghosh",
    "loo",
    "pointwise_log_likelihood",
    "prediction_errors",
    "waic",
]
