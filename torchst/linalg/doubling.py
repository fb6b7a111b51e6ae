"""The Kalman filter's Gram terms for a system that does not change with time, in log T steps.

Given the state x before it, a stretch of time ends in N(move x + mean, spread), and its data add
pull' x - x' hold x / 2 to the log density. Integrating out the state between two stretches leaves one of the
same form, and adds log det(I + spread hold) to the determinant, with the earlier spread and the later hold.

Neighbouring stretches are merged in pairs (Särkkä and García-Fernández 2021). All stretches of one length
then have the same matrices, so the cost is O(k^3 log T + k^2 T), with no steady state assumed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import Gram
from torchst.linalg.pivoted import inverse_and_logdet


class _Stretches(NamedTuple):
    """Stretches of one length. Matrices are (B, k, k), and vectors (B, count, c, k)."""

    move: Tensor
    spread: Tensor
    hold: Tensor
    mean: Tensor
    pull: Tensor

    def at(self, index: slice) -> "_Stretches":
        return self._replace(mean=self.mean[:, index], pull=self.pull[:, index])


def invariant_gram(
    transition: Tensor, first: Tensor, innovation: Tensor, precision: Tensor, pull: Tensor
) -> Gram:
    """What `kalman_gram` gives, for matrices that are the same at all T >= 2 steps.

    Args:
        transition: G, shape (B, k, k).
        first: Q_0, the covariance of the first state, shape (B, k, k).
        innovation: Q, shape (B, k, k).
        precision: J, shape (B, k, k).
        pull: j, shape (B, T, k, c).
    """
    found: list[Gram] = []
    zero = torch.zeros_like(precision)
    identity = zero + zero.new_ones(zero.shape[1]).diag()
    readings = _Stretches(identity, zero, precision, 0 * pull.mT, pull.mT)

    def steps(move: Tensor, spread: Tensor, index: slice) -> _Stretches:
        """A step is a move with no data, followed by a reading with no move."""
        own = readings.at(index)
        return _merged(_Stretches(move, spread, zero, own.mean, own.mean), own, found)

    start = steps(zero, first, slice(1))
    rest = steps(transition, innovation, slice(1, None))
    while count := rest.mean.shape[1]:
        unpaired = count % 2
        if unpaired:
            start = _merged(start, rest.at(slice(1)), found)
        if count == 1:
            break
        rest = _merged(rest.at(slice(unpaired, None, 2)), rest.at(slice(unpaired + 1, None, 2)), found)
    logdet, inner = (torch.stack(part).sum(0) for part in zip(*found, strict=True))
    return Gram(logdet, (inner + inner.mT) / 2)


def _merged(early: _Stretches, late: _Stretches, found: list[Gram]) -> _Stretches:
    """Each early stretch joined to its late one. What that adds to the Gram terms goes to `found`."""
    system = early.spread @ late.hold + late.hold.new_ones(late.hold.shape[1]).diag()
    inverse, logdet = inverse_and_logdet(system)
    # Given the later data too, the state between the two is N(kept x + middle, posterior).
    kept = inverse @ early.move
    posterior = inverse @ early.spread
    shrunk = _times(inverse, early.mean)
    middle = shrunk + _times(posterior, late.pull)
    surprise = late.pull - _times(late.hold, early.mean)
    pulls = torch.cat([late.pull, surprise], 3)
    means = torch.cat([middle, shrunk], 3)
    found.append(Gram(middle.shape[1] * logdet, torch.einsum("btck,btdk->bcd", pulls, means)))
    return _Stretches(
        move=late.move @ kept,
        spread=late.move @ posterior @ late.move.mT + late.spread,
        hold=kept.mT @ late.hold @ early.move + early.hold,
        mean=_times(late.move, middle) + late.mean,
        pull=_times(kept.mT, surprise) + early.pull,
    )


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.flatten(1, 2) @ matrix.mT).unflatten(1, vectors.shape[1:3])
