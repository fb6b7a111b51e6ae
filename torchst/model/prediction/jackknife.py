"""Uncertainty that rests on the replicates being independent, and not on the model being right.

Giving replicate k a little more weight moves the posterior mean of any quantity g by Cov(g, l_k), where l_k
is that replicate's log likelihood and the covariance is over the posterior. So the sum over k of these
squares is the variance that refits to resampled replicates would show: the infinitesimal jackknife.
"""

from dataclasses import replace

import numpy as np
import torch

from torchst.algebra.solvers.choose import cheapest_exact
from torchst.algebra.solvers.replicates import alike_replicates
from torchst.algebra.terms.term import Term
from torchst.errors import DataError, ModelError
from torchst.limits import BUDGET
from torchst.model.problems.gaussian import GaussianProblem
from torchst.model.problems.problem import Problem
from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count, batches

_LEAST_REPLICATES = 10


def replicate_log_likelihoods(problem: Problem, terms: list[Term], values: Values) -> np.ndarray:
    """l_k for S draws and R replicates, (S, R), less what all replicates have in common.

    Each is that of a replicate's difference from their mean, in which the shared effects cancel.

    Args:
        problem: The fitted model and its data.
        terms: The effects whose covariance is in question.
        values: The S draws of the parameters.
    """
    if not isinstance(problem, GaussianProblem) or batch_count(values) == 1:
        raise ModelError("Robust intervals need a Gaussian likelihood, and a method other than 'map'.")
    for term in terms:
        if term.shared:
            raise ModelError(
                f"Robust intervals need an effect of each replicate's own, but {term.name!r} is shared."
            )
    rows, *others = alike_replicates(problem.system)
    if others or len(rows) < _LEAST_REPLICATES:
        raise DataError(
            f"Robust intervals need at least {_LEAST_REPLICATES} replicates, all with the same rows."
        )
    first = problem.system.take(rows[0])
    solver = cheapest_exact(replace(first, terms=tuple(term for term in first.terms if not term.shared)))
    found = []
    for some in batches(values, max(1, int(BUDGET // (solver.memory + 16 * rows.numel())))):
        residual = (problem.design.response - problem.fixed_part(some))[:, rows]
        residual = residual - residual.mean(1, keepdim=True)
        found.append(-(residual * solver.factor(some).solve(residual)).sum(2) / 2)
    log_likelihoods = torch.cat(found).cpu().numpy()
    return log_likelihoods - log_likelihoods.mean(1, keepdims=True)


def widened(draws: np.ndarray, log_likelihoods: np.ndarray) -> np.ndarray:
    """Draws (S, M) stretched about their mean to the jackknife's sd, where that is larger than their own.

    Args:
        draws: Of M quantities.
        log_likelihoods: From `replicate_log_likelihoods`, at the same draws.
    """
    centred = draws - draws.mean(0)
    influence = log_likelihoods.T @ centred / len(draws)
    sd = centred.std(0)
    ratio = np.divide(np.linalg.norm(influence, axis=0), sd, out=np.ones_like(sd), where=sd > 0)
    return draws + centred * (ratio.clip(min=1) - 1)
