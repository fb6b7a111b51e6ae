"""Pareto-smoothed importance weights."""

import math
from contextlib import suppress

import numpy as np
import torch
from arviz_stats.base import array_stats
from torch import Tensor

from torchst.errors import NumericalError

LEAST_DRAWS = 100


def pareto_smoothed(log_likelihoods: np.ndarray) -> tuple[np.ndarray, float]:
    """Log weights (S,) and k-hat. Repeated draws can leave no tail to fit: then raw weights, and infinity."""
    with suppress(ValueError), np.errstate(all="ignore"):
        smoothed, k_hat = array_stats.psislw(log_likelihoods)
        if np.isfinite(smoothed.max()):
            return smoothed, float(k_hat)
    return -log_likelihoods, math.inf


def smoothed_weights(log_ratios: Tensor) -> tuple[Tensor, float]:
    """Weights (S,) that sum to one, and the Pareto k-hat of their tail, from log target / proposal."""
    usable = log_ratios.isfinite()
    if usable.sum() < LEAST_DRAWS // 2:
        raise NumericalError("The density is not finite at most of the proposed draws. Use method='hmc'.")
    ratios = log_ratios[usable].cpu().numpy()
    if np.ptp(ratios) < 1e-6:  # An exact proposal has no tail to fit.
        return usable.to(log_ratios) / usable.sum(), -math.inf
    # ArviZ takes log likelihoods, which are the negatives of its ratios.
    smoothed, k_hat = pareto_smoothed(ratios.max() - ratios)
    weights = torch.zeros_like(log_ratios)
    weights[usable] = log_ratios.new_tensor(smoothed).softmax(0)
    return weights, float(k_hat)


def resample(weights: Tensor, generator: torch.Generator) -> Tensor:
    """Indices (S,) by systematic resampling, in random order."""
    count, device = len(weights), weights.device
    offset = torch.rand((), dtype=weights.dtype, device=device, generator=generator)
    cumulative = weights.cumsum(0)
    chosen = torch.searchsorted(
        cumulative, (torch.arange(count, device=device) + offset) / count * cumulative[-1]
    )
    return chosen[torch.randperm(count, device=device, generator=generator)]
