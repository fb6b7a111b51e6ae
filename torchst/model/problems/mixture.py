"""A few of the parameters' draws that stand for all, where each one costs much algebra."""

import torch
from torch import Tensor

from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count


def as_points(values: Values) -> Tensor:
    """The numbers that vary between the members of a batch, standardised: (B, D)."""
    if not values:  # A regression whose coefficients are all integrated out has no other parameter.
        return torch.zeros(1, 0, dtype=torch.float64, device="cpu")
    count = batch_count(values)
    columns = [value.expand(count, *value.shape[1:]).reshape(count, -1) for value in values.values()]
    numbers = torch.cat(columns, dim=1)
    varies = (numbers != numbers[:1]).any(0)
    numbers = numbers[:, varies]
    return (numbers - numbers.mean(0)) / numbers.std(0, correction=0) if numbers.numel() else numbers


def representatives(points: Tensor, count: int) -> Tensor:
    """The places (count,) of points whose means and variances are nearest to those of all.

    Each is chosen to make up for the ones before it, which is kernel herding (Chen, Welling and Smola 2010).

    Args:
        points: Standardised, shape (B, D).
        count: How many to choose, at most B.
    """
    # Both features have mean zero over all the points, so the sum over the chosen ones should stay small.
    features = torch.cat([points, (points.square() - 1) / 2], dim=1)
    excess = torch.zeros_like(features[0])
    is_taken = torch.zeros_like(features.sum(1), dtype=torch.bool)
    for _ in range(count):
        best = (features + excess).square().sum(1).masked_fill(is_taken, torch.inf).argmin()
        excess = excess + features[best]
        is_taken[best] = True
    return is_taken.nonzero()[:, 0]
