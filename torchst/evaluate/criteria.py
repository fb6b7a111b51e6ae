"""Criteria from draws of the linear predictor at the fitted rows.

All condition on the effects, and are on the scale of the transformed response with no Jacobian. So they
compare only fits of the same rows under the same transformation.
"""

from collections.abc import Iterator

import pandas as pd
import torch
from torch import Tensor

from torchst.errors import ModelError, check_count
from torchst.inference.target import Run
from torchst.kernels.parameter import Values, scoped
from torchst.model import Fit
from torchst.model.fit import DEFAULT_DRAWS
from torchst.model.predictor import Predictor


def dic(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """`dic` = `mean_deviance` + `p_d`, where p_d is the mean deviance less the deviance at the
    posterior means.

    The means are those of the linear predictor and of the likelihood's parameters (Spiegelhalter et al.
    2002).
    """
    problem = fit._problem
    y, deviance, mean = problem.design.response, 0.0, torch.zeros_like(problem.design.response)
    for values, predictor in linear_predictors(fit, draws, seed):
        deviance -= 2 * float(problem.observation.log_prob(y, predictor, values).sum()) / draws
        mean += predictor.sum((0, 1)) / draws
    centre = {
        f"noise.{name}": value.mean(0, keepdim=True) for name, value in scoped(fit._draws, "noise").items()
    }
    p_d = deviance + 2 * float(problem.observation.log_prob(y, mean[None], centre).sum())
    return pd.Series({"dic": deviance + p_d, "p_d": p_d, "mean_deviance": deviance})


def gelfand_ghosh(fit: Fit, *, draws: int = DEFAULT_DRAWS, seed: int = 0) -> pd.Series:
    """The posterior predictive loss `d` = `g` + `p` (Gelfand and Ghosh 1998).

    For a replicate y* of each row, g is the sum of (y - E y*)^2 and p is the sum of Var y*.
    """
    mean, variance = replicate_moments(fit, draws, seed)
    g, p = float((fit._problem.design.response - mean).square().sum()), float(variance.sum())
    return pd.Series({"d": g + p, "g": g, "p": p})


def replicate_moments(fit: Fit, draws: int, seed: int) -> tuple[Tensor, Tensor]:
    """The posterior predictive mean and variance (N,) of each fitted row."""
    y = fit._problem.design.response
    error, square = torch.zeros_like(y), torch.zeros_like(y)
    for values, predictor in linear_predictors(fit, draws, seed):
        law = fit._problem.observation.distribution(predictor, values)
        error += (law.mean - y).sum((0, 1)) / draws
        square += ((law.mean - y).square() + law.variance).sum((0, 1)) / draws
    return y + error, square - error.square()


def linear_predictors(fit: Fit, draws: int, seed: int) -> Iterator[tuple[Values, Tensor]]:
    """Chunks of values with their draws (B, S, N) at the fitted rows, in the design's order."""
    if not isinstance(fit, Fit):
        raise ModelError(f"Criteria take a Fit, not {type(fit).__name__}.")
    check_count("draws", draws, 2)
    problem = fit._problem
    if fit._record.single_point and problem.states:
        raise ModelError(
            "A 'map' fit of this model holds no uncertainty about its effects. Use another method."
        )
    predictor = Predictor(problem, problem.design.observed.rows.table, "latent", joint=False)
    run = Run.seeded(seed, problem.device, stream="prediction")
    for values, found in predictor.linear_predictors(*fit._values_for(draws), run):
        yield values, found[..., predictor.restore]
