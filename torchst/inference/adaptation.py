"""Warm-up for HMC: the step size, the path length and the mass matrix, pooled over chains."""

import math

import torch
from pyro.ops.dual_averaging import DualAveraging
from torch import Tensor

from torchst.inference.hamiltonian import Transition

# The shares of the warm-up at which windows for the mass matrix begin and end.
_WINDOW_EDGES = (0.1, 0.25, 0.5, 0.8)


class StepSize:
    """Dual averaging towards a mean acceptance probability (Hoffman and Gelman 2014)."""

    def __init__(self, value: float, target_accept: float) -> None:
        self.value, self._target = value, target_accept
        # A mean over chains is less noisy than one chain's rate, so it needs no bold first guess.
        self._averaging = DualAveraging(prox_center=math.log(value), gamma=0.1)

    def update(self, acceptance: Tensor) -> None:
        self._averaging.step(self._target - float(acceptance.mean()))
        self.value = math.exp(self._averaging.get_state()[0])

    def settle(self) -> None:
        self.value = math.exp(self._averaging.get_state()[1])


class PathLength:
    """Ascent on ChEES / sqrt(length).

    ChEES is the mean square change in the squared distance from the mean (Hoffman, Radul and Sountsov
    2021). It levels off for long paths, where a few noisy chains would let the length drift upwards.
    """

    def __init__(self, value: float) -> None:
        self.value = value
        self._average, self._square, self._count = math.log(value), 0.0, 0

    def update(
        self, before: Tensor, move: Transition, root: Tensor, length: float, limits: tuple[float, float]
    ) -> None:
        """Learn from one transition of this `length`, in the coordinates that the mass matrix whitens."""
        weights = move.acceptance
        if not weights.sum() > 0:
            return
        # Chains start at a mode, so the origin steadies the mean of the few chains that there are.
        centre = before.sum(0) / (len(before) + 1)
        start, end = (
            torch.linalg.solve_triangular(root.mT, x - centre, upper=True, left=False)
            for x in (before, move.proposal)
        )
        change = end.square().sum(1) - start.square().sum(1)
        slopes = change * (length * (end * move.velocity).sum(1) - change / 8)
        slope = float((weights * slopes).masked_fill(move.diverging, 0).sum() / weights.sum())
        self._count += 1
        self._square = 0.95 * self._square + 0.05 * slope**2
        scale = math.sqrt(self._square / (1 - 0.95**self._count)) + 1e-12
        self.value = min(max(self.value * math.exp(0.05 * slope / scale), limits[0]), limits[1])
        self._average += 0.05 * (math.log(self.value) - self._average)

    def settle(self) -> None:
        self.value = math.exp(self._average)


class MassMatrix:
    """The covariance of the draws in widening windows, as its lower Cholesky factor `root` (D, D)."""

    def __init__(self, like: Tensor, warmup: int) -> None:
        self.root = torch.eye(len(like), dtype=like.dtype, device=like.device)
        self._edges = [round(share * warmup) for share in _WINDOW_EDGES]
        self._window: list[Tensor] = []

    def update(self, iteration: int, points: Tensor) -> bool:
        """Record the chains' points, and say whether the matrix changed."""
        if self._edges[0] <= iteration < self._edges[-1]:
            self._window.append(points)
        if iteration + 1 not in self._edges[1:] or len(self._window) < 10:
            return False
        draws, self._window = torch.cat(self._window), []
        white = torch.linalg.solve_triangular(self.root.mT, draws - draws.mean(0), upper=True, left=False)
        count, size = white.shape
        covariance = white.mT @ white / count
        # Few draws for the dimension can rescale the axes, but say little about their correlations.
        trust = count / (count + 10 * size)
        scales = (count * covariance.diagonal() + 10) / (count + 10)
        self.root = self.root @ torch.linalg.cholesky(trust * covariance + (1 - trust) * torch.diag(scales))
        return True
