"""The Kalman filter's Gram terms for a system that does not change with time, in log T steps.

Neighbouring stretches of time are merged in pairs (Särkkä and García-Fernández 2021). All stretches of one
length then have the same matrices, so the cost is O(k^3 log T + k^2 T), with no steady state assumed.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import Gram


class _Stretches(NamedTuple):
    """Given the state x before it, each ends in N(move x + mean, spread), and its data add
    pull' x - x' hold x / 2 to the log density. Matrices are (B, k, k), and vectors (B, count, c, k).
    """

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
    """As `kalman_gram`, for G, Q_0, Q and J of shape (B, k, k), and j (B, T, k, c) with T >= 2."""
    found: list[Gram] = []
    zero = torch.zeros_like(precision)
    data = _Stretches(zero + zero.new_ones(zero.shape[1]).diag(), zero, precision, 0 * pull.mT, pull.mT)

    def steps(move: Tensor, spread: Tensor, index: slice) -> _Stretches:
        own = data.at(index)
        return _merged(_Stretches(move, spread, zero, own.mean, own.mean), own, found)

    start, rest = steps(zero, first, slice(1)), steps(transition, innovation, slice(1, None))
    while count := rest.mean.shape[1]:
        if count % 2:
            start = _merged(start, rest.at(slice(1)), found)
        if count == 1:
            break
        rest = _merged(rest.at(slice(count % 2, None, 2)), rest.at(slice(count % 2 + 1, None, 2)), found)
    logdet, inner = (torch.stack(part).sum(0) for part in zip(*found, strict=True))
    return Gram(logdet, (inner + inner.mT) / 2)


def _merged(early: _Stretches, late: _Stretches, found: list[Gram]) -> _Stretches:
    """What the merger adds to the Gram terms goes to `found`."""
    system = early.spread @ late.hold + late.hold.new_ones(late.hold.shape[1]).diag()
    inverse = torch.linalg.inv_ex(system)[0]
    kept, posterior, shrunk = inverse @ early.move, inverse @ early.spread, _times(inverse, early.mean)
    left, end = late.pull - _times(late.hold, early.mean), shrunk + _times(posterior, late.pull)
    inner = torch.einsum("btck,btdk->bcd", torch.cat([late.pull, left], 3), torch.cat([end, shrunk], 3))
    found.append(Gram(end.shape[1] * torch.linalg.slogdet(system)[1], inner))
    return _Stretches(
        late.move @ kept,
        late.move @ posterior @ late.move.mT + late.spread,
        kept.mT @ late.hold @ early.move + early.hold,
        _times(late.move, end) + late.mean,
        _times(kept.mT, left) + early.pull,
    )


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return (vectors.flatten(1, 2) @ matrix.mT).unflatten(1, vectors.shape[1:3])
