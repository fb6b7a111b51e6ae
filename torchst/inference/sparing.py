"""Importance sampling from few points, for a density that is costly at each.

Scrambled Sobol points cover the proposal far more evenly than random ones, so a hundred serve where a
thousand would be needed. If their weights are uneven, another round comes from a proposal with the weighted
mean and covariance, and all points are weighted against the mixture of the proposals (Cornuet, Marin, Mira
and Robert 2012). The draws are the resampled points, shrunk towards their mean and blurred so that their mean
and covariance stay as they are (Liu and West 2001). All of this is in coordinates that the curvature has
whitened.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from scipy.stats import qmc
from torch import Tensor

from torchst.errors import NumericalError
from torchst.inference.importance import LEAST_DRAWS, resample, smoothed_weights
from torchst.inference.proposal import Proposal
from torchst.inference.target import Run, Target
from torchst.linalg.dense import matrix_root, standard_normal

_MOST_ROUNDS = 4
# Rounds go on until the effective size is this share of one round.
ENOUGH = 0.6
# Below this share the weights are not used.
LEAST_SHARE = 0.25
# The sd of the blur, as a share of the posterior's.
_BLUR = 0.3


def sample_sparingly(
    target: Target, run: Run, count: int, draws: int, rounds: int = _MOST_ROUNDS
) -> tuple[Tensor, dict[str, Any]]:
    """Draws (draws, D) from a whitened target, and their diagnostics, in rounds of `count` values."""
    proposals = [Proposal.standard(target.start)]
    points = target.start.new_zeros(0, len(target.start))
    log_density = target.start[:0]
    quasi_normal = sobol_normal(target.start, run.generator)
    with run.bar("importance sampling", None) as bar:
        for _ in range(rounds):
            new = proposals[-1].colour(quasi_normal(count))
            points = torch.cat([points, new])
            log_density = torch.cat([log_density, target.values(new, bar.update)])
            if not log_density.isfinite().any():
                raise NumericalError("The density is not finite at the proposed draws. Use method='hmc'.")
            log_proposal = torch.stack([proposal.log_density(points) for proposal in proposals]).logsumexp(0)
            weights = (log_density - log_proposal).softmax(0)
            size = float(1 / weights.square().sum())
            mean, covariance = _moments(points, weights)
            if size >= ENOUGH * count:
                break
            proposals.append(Proposal(mean, torch.linalg.cholesky(_steadied(covariance, size))))
    diagnostics = {"importance_ess": size, "importance_round": count, "importance_points": len(points)}
    if size < LEAST_SHARE * count:
        # So few points would understate the spread far more than the normal approximation misses it.
        return standard_normal((draws, len(mean)), mean, run.generator), diagnostics
    if len(points) >= LEAST_DRAWS:
        diagnostics["k_hat"] = smoothed_weights(log_density - log_proposal)[1]
    chosen = points[resample(weights, run.generator, draws)]
    blur = standard_normal(chosen.shape, chosen, run.generator) @ matrix_root(covariance).mT
    return mean + (1 - _BLUR**2) ** 0.5 * (chosen - mean) + _BLUR * blur, diagnostics


def sobol_normal(like: Tensor, generator: torch.Generator) -> Callable[[int], Tensor]:
    """Gives the next so many points of one sequence that is spread as N(0, I) is."""
    seed = int(torch.randint(2**31, (), generator=generator, device=generator.device))
    sequence = qmc.MultivariateNormalQMC(np.zeros(len(like)), seed=seed)
    return lambda count: like.new_tensor(sequence.random(count))


def _moments(points: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    mean = weights @ points
    return mean, (points - mean).mT * weights @ (points - mean)


def _steadied(covariance: Tensor, effective_size: float) -> Tensor:
    """Few points understate a covariance, so the identity counts as much as D more of them."""
    size = len(covariance)
    identity = torch.ones_like(covariance[0]).diag()
    return (effective_size * covariance + size * identity) / (effective_size + size)
