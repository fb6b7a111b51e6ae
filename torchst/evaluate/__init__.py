"""Criteria for comparing models. Lower is better for each."""

from torchst.evaluate.criteria import (
    dawid_sebastiani,
    dic,
    gelfand_ghosh,
    loo,
    pointwise_log_likelihood,
    waic,
)

CRITERIA = {criterion.__name__: criterion for criterion in (dic, waic, loo, gelfand_ghosh, dawid_sebastiani)}

__all__ = ["dawid_sebastiani", "dic", "gelfand_ghosh", "loo", "pointwise_log_likelihood", "waic"]
