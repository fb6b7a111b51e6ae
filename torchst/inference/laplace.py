"""The Laplace approximation, corrected by importance sampling."""

import torch
from torch import Tensor

from torchst.errors import check_count
from torchst.inference.importance import LEAST_DRAWS, resample, smoothed_weights
from torchst.inference.mode import approximate
from torchst.inference.target import Result, Run, Target
from torchst.linalg.dense import standard_normal

# A share of the proposals is wider than the Gaussian at the mode, which tames the weights of skewed tails.
_WIDE_SHARE = 0.25


def fit_laplace(target: Target, run: Run, *, draws: int = 1000) -> Result:
    """Propose `draws` points from the Gaussian at the mode, and resample them by smoothed weights."""
    check_count("draws", draws, LEAST_DRAWS)
    mode, root = approximate(target, run)
    standard, log_proposal = _propose(draws, target.start, run.generator)
    points = mode.point + root.times(standard)
    with run.bar("importance sampling", draws) as bar:
        log_density = target.values(points, bar.update)
    weights, k_hat = smoothed_weights(log_density - log_proposal)
    chosen = resample(weights, run.generator)
    diagnostics = {
        "converged": mode.converged,
        "k_hat": k_hat,
        "importance_ess": float(1 / weights.square().sum()),
    }
    return Result(points[chosen][None], {"lp": log_density[chosen][None]}, diagnostics)


def _propose(count: int, like: Tensor, generator: torch.Generator) -> tuple[Tensor, Tensor]:
    """Points (S, D) from a mixture of N(0, I) and a wider normal, and their log density up to a constant."""
    size = len(like)
    width = 1 + 2 / size**0.5
    wide = int(count * _WIDE_SHARE)
    points = standard_normal((count, size), like, generator)
    points[:wide] *= width
    widths, shares = like.new_tensor([1, width]), like.new_tensor([count - wide, wide])
    parts = shares.log() - size * widths.log() - points.square().sum(1, keepdim=True) / (2 * widths**2)
    return points, parts.logsumexp(1)
