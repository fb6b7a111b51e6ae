"""Warm-up for HMC: the step size, the path length and the mass matrix, pooled over chains."""

import math

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torchst.inference.curvature import curvature_scaling
from torchst.inference.hamiltonian import Transition
from torchst.inference.scaling import Scaling
from torchst.inference.target import Target

# The shares of the warm-up at which windows for the mass matrix begin and end.
_WINDOW_EDGES = (0.1, 0.25, 0.5, 0.8)
_CURVATURE_POINTS = 4
# Paths are uniform up to the length. At this one, successive draws of a whitened normal are uncorrelated.
_SHORTEST_PATH = math.pi


class StepSize:
    """Dual averaging towards a mean acceptance probability (Hoffman and Gelman 2014)."""

    def __init__(self, value: float, target_accept: float) -> None:
        self.value, self._target = value, target_accept
        # A mean over chains is less noisy than one chain's rate, so it needs no bold first guess.
        self.averaging = DualAveraging(prox_center=math.log(value), gamma=0.1)

    def update(self, acceptance: Tensor) -> None:
        self.averaging.step(self._target - float(acceptance.mean()))
        self.value = math.exp(self.averaging.get_state()[0])

    def settle(self) -> None:
        self.value = math.exp(self.averaging.get_state()[1])


class PathLength:
    """Ascent on ChEES / sqrt(length).

    ChEES is the mean square change in the squared distance from the mean (Hoffman, Radul and Sountsov
    2021). It levels off for long paths, where a few noisy chains would let the length drift upwards.
    """

    def __init__(self, coupled: bool, shortest: float) -> None:
        # Curvature understates how far parameters range when many coupled coordinates can follow them.
        self.value = self._shortest = shortest or _SHORTEST_PATH * (3 if coupled else 1)
        self._average, self._square, self._count = math.log(self.value), 0.0, 0

    def update(self, start: Tensor, end: Tensor, move: Transition, length: float, longest: float) -> None:
        """Learn from paths of this `length`, whose leading coordinates (C, h) are centred and whitened."""
        weights = move.acceptance
        if not weights.sum() > 0:
            return
        change = end.square().sum(1) - start.square().sum(1)
        slopes = change * (length * (end * move.velocity[:, : end.shape[1]]).sum(1) - change / 8)
        slope = float((weights * slopes).masked_fill(move.diverging, 0).sum() / weights.sum())
        self._count += 1
        self._square = 0.95 * self._square + 0.05 * slope**2
        scale = math.sqrt(self._square / (1 - 0.95**self._count)) + 1e-12
        self.value = max(min(self.value * math.exp(0.05 * slope / scale), longest), self._shortest)
        self._average += 0.05 * (math.log(self.value) - self._average)

    def settle(self) -> None:
        self.value = math.exp(self._average)


class MassMatrix:
    """The `root` of the draws' covariance in widening windows, and their running `centre`."""

    def __init__(
        self, target: Target, centre: Tensor, root: Scaling, warmup: int, generator: torch.Generator
    ) -> None:
        self._target, self._generator, self.centre, self.root = target, generator, centre, root
        self._edges = [round(share * warmup) for share in _WINDOW_EDGES]
        self.window: list[Tensor] = []

    def update(self, iteration: int, points: Tensor) -> bool:
        """Record the chains' points, and say whether the matrix changed."""
        self.centre = self.centre.lerp(points.mean(0), 0.1)
        if self._target.coupled and iteration + 1 in self._edges[:-1]:
            # There are far too few draws for so large a matrix, but the mean curvature at typical
            # draws serves.
            self.root, self.window = (
                curvature_scaling(self._target, points[:_CURVATURE_POINTS], self._generator),
                [],
            )
            return True
        if self._edges[0] <= iteration < self._edges[-1]:
            self.window.append(points)
        if iteration + 1 not in self._edges[1:] or len(self.window) < 10:
            return False
        draws, self.window = torch.cat(self.window), []
        white, count, size = self.root.solve(draws - draws.mean(0)), len(draws), self._target.leading
        variances = (white.square().sum(0) + 10) / (count + 10)
        # Few draws for the dimension can rescale the axes, but say little about their correlations.
        trust = count / (count + 10 * size + size**2 / 2)
        covariance = (
            trust * white[:, :size].mT @ white[:, :size] / count + (1 - trust) * variances[:size].diag()
        )
        self.root = self.root.then(Scaling(torch.linalg.cholesky(covariance), variances[size:].sqrt()))
        return True
