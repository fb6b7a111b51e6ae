"""Many series that share one state-space model, each with its own scale, in log T batched steps.

Series i is the first entry of x_t = F_t x_(t-1) + N(0, a_i Q_t), seen with the precision w_t. Neighbouring
stretches of time are merged in pairs (Särkkä and García-Fernández 2021). That works with covariances, so it
stays accurate where a smooth process has a nearly singular precision. States are small, so their algebra is
written out entry by entry.

Matrices are (B, d, d, n or 1, T), and vectors (B, c, d, n, T).
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# From two sets of c vectors (B, c, ...) to their products, summed over all but the first two axes.
Pairing = Callable[[Tensor, Tensor], Tensor]


class Recursion(NamedTuple):
    """F and Q, (B, d, d, 1, T). The first F is zero."""

    moves: Tensor
    innovations: Tensor

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """K x at a scale of 1, for vectors (B, c, n, T)."""
        states = pad(vectors[:, :, None], (0, 0, 0, 0, 0, self.moves.shape[1] - 1))
        back = _scan(_t(self.moves).roll(-1, -1).flip(-1), states.flip(-1)).flip(-1)
        return _scan(self.moves, _times(self.innovations, back))[:, :, 0]

    def colour(self, white: Tensor) -> Tensor:
        """Draws (B, c, n, T) at a scale of 1, from white noise (B, c, d, n, T)."""
        variances, axes = torch.linalg.eigh(self.innovations.movedim((1, 2), (-2, -1)))
        roots = (axes * variances.clamp_min(0).sqrt()[..., None, :]).movedim((-2, -1), (1, 2))
        return _scan(self.moves, _times(roots, white))[:, :, 0]


def all_pairs(x: Tensor, y: Tensor) -> Tensor:
    return x.flatten(2) @ y.flatten(2).mT


def own_pairs(x: Tensor, y: Tensor) -> Tensor:
    return (x * y).flatten(2).sum(2)


def series_gram(
    recursion: Sequence[Tensor], scales: Tensor, weights: Tensor, vectors: Tensor, pair: Pairing
) -> tuple[Tensor, Tensor]:
    """Each series' log det(I + a W K), (B, n), and the `pair`s z' (a K + W^-1)^-1 z summed over them.

    `scales` a are (B, n), `weights` w are (B, n or 1, T or 1), and `vectors` z are (B, c, n, T).
    """
    moves, covariance = recursion[0], recursion[1] * scales[:, None, None, :, None]
    growth = covariance[:, :1, :1] * weights[:, None, None]
    precision = weights[:, None, None] / (1 + growth)
    gain, row, seen = covariance[:, :, :1] * precision, moves[:, :1], vectors[:, :, None] * precision
    logdet, inner = growth.log1p().sum((1, 2, 4)), pair(vectors, seen[:, :, 0])
    # Given the state before it, a stretch ends in N(move x + mean, spread), and its data add pull' x
    # - x' hold x / 2.
    parts = [
        moves - gain * row,
        covariance - gain * covariance[:, :1],
        _t(row) * row * precision,
        covariance[:, None, :, 0] * seen,
        row * seen,
    ]
    while parts[0].shape[-1] > 1:
        (move, spread, hold, mean, pull), (then, later_spread, later_hold, later_mean, later_pull) = zip(
            *map(_halves, parts), strict=True
        )
        inverse, determinant = _inverse_of_one_plus(_product(spread, later_hold))
        kept, shrunk, posterior = _product(inverse, move), _times(inverse, mean), _product(inverse, spread)
        left = later_pull - _times(later_hold, mean)
        end = shrunk + _times(posterior, later_pull)
        logdet, inner = logdet + determinant.log().sum(-1), inner - pair(later_pull, end) - pair(left, shrunk)
        parts = [
            _product(then, kept),
            _product(_product(then, posterior), _t(then)) + later_spread,
            _product(_t(kept), _product(later_hold, move)) + hold,
            _times(then, end) + later_mean,
            _times(_t(kept), left) + pull,
        ]
    return logdet, inner


def _halves(x: Tensor) -> tuple[Tensor, ...]:
    """The earlier and the later of each pair. An odd stretch at the end is followed by one of zeros."""
    x = pad(x, (0, 1)) if x.shape[-1] % 2 else x
    return x.unflatten(-1, (-1, 2)).movedim(-1, 0).contiguous().unbind(0)


def _scan(moves: Tensor, shocks: Tensor) -> Tensor:
    """x_t = F_t x_(t-1) + shock_t."""
    if shocks.shape[-1] == 1:
        return shocks
    (first, second), (early, late) = _halves(moves), _halves(shocks)
    odd = _scan(_product(second, first), _times(second, early) + late)
    even = early + _times(first, pad(odd[..., :-1], (1, 0)))
    return torch.stack([even, odd], -1).flatten(-2)[..., : shocks.shape[-1]]


def _t(matrix: Tensor) -> Tensor:
    return matrix.transpose(1, 2)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[1] == 1 else (a[:, :, :, None] * b[:, None]).sum(2)


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    return matrix * vectors if matrix.shape[1] == 1 else (matrix[:, None] * vectors[:, :, None]).sum(3)


def _inverse_of_one_plus(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(I + M)^-1 and its determinant's reciprocal (B, n, T), by cofactors, for d up to 3."""
    size = matrix.shape[1]
    matrix = matrix + matrix.new_ones(size).diag()[..., None, None]
    if size == 1:
        return matrix.reciprocal(), matrix[:, 0, 0]
    if size == 2:
        cofactors = matrix.flip(1, 2) * matrix.new_tensor([[1, -1], [-1, 1]])[..., None, None]
    else:
        cofactors = torch.linalg.cross(matrix.roll(-1, 1), matrix.roll(-2, 1), dim=2)
    determinant = (matrix[:, 0] * cofactors[:, 0]).sum(1)
    return _t(cofactors) / determinant[:, None, None], determinant
