"""Many series that share one state-space model, each with its own scale, in log T batched steps.

Series i is the first entry of x_t = F_t x_(t-1) + N(0, a_i Q_t), seen with the precision w_t. Neighbouring
stretches of time are merged in pairs (Särkkä and García-Fernández 2021), by the formulas of `doubling`. That
works with covariances, so it stays accurate where a smooth process has a nearly singular precision. States
are small, so their algebra is written out entry by entry.

Matrices are (B, d, d, n or 1, T), and vectors (B, c, d, n, T).
"""

from collections.abc import Callable, Sequence
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

# From two sets of c vectors (B, c, ...) to their products, summed over all but the first two axes.
Pairing = Callable[[Tensor, Tensor], Tensor]


class Recursion(NamedTuple):
    """The `moves` F and `innovations` Q, each (B, d, d, 1, T). The first F is zero."""

    moves: Tensor
    innovations: Tensor

    def covariance_times(self, vectors: Tensor) -> Tensor:
        """K x for the series' covariance K at a scale of 1, and vectors (B, c, n, T)."""
        states = pad(vectors[:, :, None], (0, 0, 0, 0, 0, self.moves.shape[1] - 1))
        # The recursion is a linear map A of the shocks, and K = A Q A'. A' runs backwards in time.
        backward_moves = _transposed(self.moves).roll(-1, -1).flip(-1)
        adjoints = _scan(backward_moves, states.flip(-1)).flip(-1)
        return _scan(self.moves, _times(self.innovations, adjoints))[:, :, 0]

    def colour(self, white: Tensor) -> Tensor:
        """Draws (B, c, n, T) at a scale of 1, from white noise (B, c, d, n, T)."""
        variances, axes = torch.linalg.eigh(self.innovations.movedim((1, 2), (-2, -1)))
        roots = (axes * variances.clamp_min(0).sqrt()[..., None, :]).movedim((-2, -1), (1, 2))
        return _scan(self.moves, _times(roots, white))[:, :, 0]


class _Stretches(NamedTuple):
    """Stretches of time, along the last axis.

    Given the state x before it, each ends in N(move x + mean, spread), and its data add
    pull' x - x' hold x / 2 to the log density.
    """

    move: Tensor
    spread: Tensor
    hold: Tensor
    mean: Tensor
    pull: Tensor


def all_pairs(x: Tensor, y: Tensor) -> Tensor:
    """The inner product of each vector of x with each of y: (B, c, ...) gives (B, c, c)."""
    return x.flatten(2) @ y.flatten(2).mT


def own_pairs(x: Tensor, y: Tensor) -> Tensor:
    """The inner product of each vector of x with its own in y: (B, c, ...) gives (B, c)."""
    return (x * y).flatten(2).sum(2)


def summed_law(scaled: Sequence[Recursion], fixed: Sequence[Recursion]) -> tuple[Tensor, ...]:
    """One state for a sum of processes: theirs in order, with the sum in place of the very first entry.

    Args:
        scaled: The processes whose innovations each series multiplies by its scale.
        fixed: Those that are alike in all series.

    Returns:
        F, the Q of the scaled processes, and that of the fixed ones if there are any.
    """
    parts = [*scaled, *fixed]
    if len(parts) == 1:
        return parts[0]
    sizes = [part.moves.shape[1] for part in parts]
    starts = [0, *accumulate(sizes)]
    later = starts[1:-1]

    def placed(matrices: Sequence[Tensor], first: int) -> Tensor:
        """Blocks on the diagonal, and then the sum of their first rows as the first row."""
        ends = zip(matrices, starts[first:], starts[first + 1 :], strict=False)
        blocks = [pad(matrix, (0, 0, 0, 0) + (start, starts[-1] - end) * 2) for matrix, start, end in ends]
        return _first_row_plus(sum(blocks[1:], blocks[0]), later)

    def covariance(some: Sequence[Recursion], first: int) -> Tensor:
        return _first_row_plus(_transposed(placed([part.innovations for part in some], first)), later)

    # The first process is now the first entry less the later ones.
    moves = placed([part.moves for part in parts], 0)
    in_later = moves.new_tensor([entry in later for entry in range(starts[-1])])
    moves = moves - moves[:, :, :1] * in_later[:, None, None]
    return moves, covariance(scaled, 0), *([covariance(fixed, len(scaled))] if fixed else [])


def process_readings(sizes: Sequence[int], weights: Tensor) -> Tensor:
    """Weights (r, J) of processes with states of these sizes, as those (r, d) of their `summed_law` state."""
    readings = weights.new_zeros(len(weights), sum(sizes))
    readings[:, [0, *accumulate(sizes[:-1])]] = weights - weights[:, :1]
    readings[:, 0] = weights[:, 0]
    return readings


def series_gram(
    law: Sequence[Tensor], scales: Tensor, weights: Tensor, vectors: Tensor, pair: Pairing
) -> tuple[Tensor, Tensor]:
    """Each series' log det(I + W K), shape (B, n), and the products z' (K + W^-1)^-1 z summed over them.

    Args:
        law: As from `summed_law`. With the scales, it gives each series' covariance K.
        scales: a, shape (B, n).
        weights: The readings' precisions w, shape (B, n or 1, T or 1).
        vectors: z, shape (B, c, n, T).
        pair: `all_pairs` or `own_pairs`, which chooses the products.
    """
    return _merged(*_steps(law, scales, weights, vectors, pair), pair)


def state_covariances(law: Sequence[Tensor], scales: Tensor, weights: Tensor) -> Tensor:
    """Each state's covariance given all the readings, (B, d, d, n, T), with arguments as above.

    It is the log determinant's slope in a precision on that state, which the next step holds.
    """
    no_vectors = scales.new_zeros(len(scales), 0, scales.shape[1], law[0].shape[-1])
    steps, logdet, inner = _steps(law, scales, weights, no_vectors, all_pairs)
    steps = _Stretches(*(pad(part, (0, 1)) for part in steps))

    def total(hold: Tensor) -> Tensor:
        return _merged(steps._replace(hold=hold), logdet, inner, all_pairs)[0].sum()

    slope = torch.func.grad(total)(steps.hold.detach())[..., 1:]
    return (slope + _transposed(slope)) / 2


def _steps(
    law: Sequence[Tensor], scales: Tensor, weights: Tensor, vectors: Tensor, pair: Pairing
) -> tuple[_Stretches, Tensor, Tensor]:
    """Each step as a stretch, and what the steps alone add to the log determinant and the products."""
    moves, innovations, *fixed = law
    covariance = sum(fixed, innovations * scales[:, None, None, :, None])
    # A step has one reading, of the state's first entry.
    signal_to_noise = covariance[:, :1, :1] * weights[:, None, None]
    precision = weights[:, None, None] / (1 + signal_to_noise)
    gain = covariance[:, :, :1] * precision
    first_row = moves[:, :1]
    weighted = vectors[:, :, None] * precision
    logdet = signal_to_noise.log1p().sum((1, 2, 4))
    inner = pair(vectors, weighted[:, :, 0])
    stretches = _Stretches(
        move=moves - gain * first_row,
        spread=covariance - gain * covariance[:, :1],
        hold=_transposed(first_row) * first_row * precision,
        mean=covariance[:, None, :, 0] * weighted,
        pull=first_row * weighted,
    )
    return stretches, logdet, inner


def _merged(stretches: _Stretches, logdet: Tensor, inner: Tensor, pair: Pairing) -> tuple[Tensor, Tensor]:
    """The log determinant and the products, with what merging all the stretches adds to them."""
    while stretches.move.shape[-1] > 1:
        early, late = map(_Stretches._make, zip(*map(_halves, stretches), strict=True))
        inverse, determinant = _inverse_of_one_plus(_product(early.spread, late.hold))
        # Given the later data too, the state between the two is N(kept x + middle, posterior).
        kept = _product(inverse, early.move)
        shrunk = _times(inverse, early.mean)
        posterior = _product(inverse, early.spread)
        surprise = late.pull - _times(late.hold, early.mean)
        middle = shrunk + _times(posterior, late.pull)
        logdet = logdet + determinant.log().sum(-1)
        inner = inner - pair(late.pull, middle) - pair(surprise, shrunk)
        stretches = _Stretches(
            move=_product(late.move, kept),
            spread=_product(_product(late.move, posterior), _transposed(late.move)) + late.spread,
            hold=_product(_transposed(kept), _product(late.hold, early.move)) + early.hold,
            mean=_times(late.move, middle) + late.mean,
            pull=_times(_transposed(kept), surprise) + early.pull,
        )
    return logdet, inner


def _first_row_plus(matrix: Tensor, rows: Sequence[int]) -> Tensor:
    """The matrix with some of its rows added to the first."""
    first = sum((matrix[:, row : row + 1] for row in rows), matrix[:, :1])
    return torch.cat([first, matrix[:, 1:]], 1)


def _halves(x: Tensor) -> tuple[Tensor, ...]:
    """The earlier and the later of each pair. An odd stretch at the end is followed by one of zeros."""
    x = pad(x, (0, 1)) if x.shape[-1] % 2 else x
    return x.unflatten(-1, (-1, 2)).movedim(-1, 0).contiguous().unbind(0)


def _scan(moves: Tensor, shocks: Tensor) -> Tensor:
    """x_t = F_t x_(t-1) + shock_t."""
    if shocks.shape[-1] == 1:
        return shocks
    first, second = _halves(moves)
    early, late = _halves(shocks)
    odd = _scan(_product(second, first), _times(second, early) + late)
    even = early + _times(first, pad(odd[..., :-1], (1, 0)))
    return torch.stack([even, odd], -1).flatten(-2)[..., : shocks.shape[-1]]


def _transposed(matrix: Tensor) -> Tensor:
    return matrix.transpose(1, 2)


def _product(a: Tensor, b: Tensor) -> Tensor:
    return a * b if a.shape[1] == 1 else _sum_of_products(a.split(1, 2), b.split(1, 1))


def _times(matrix: Tensor, vectors: Tensor) -> Tensor:
    if matrix.shape[1] == 1:
        return matrix * vectors
    return _sum_of_products(matrix[:, None].unbind(3), vectors.split(1, 2))


def _sum_of_products(left: Sequence[Tensor], right: Sequence[Tensor]) -> Tensor:
    """Term by term, which is quicker than forming all the products and adding them up."""
    total = left[0] * right[0]
    for x, y in zip(left[1:], right[1:], strict=True):
        total = torch.addcmul(total, x, y)
    return total


def _inverse_of_one_plus(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """(I + M)^-1, and det(I + M) of shape (B, n, T). For d up to 3, cofactors are quicker than LAPACK."""
    size = matrix.shape[1]
    matrix = matrix + matrix.new_ones(size).diag()[..., None, None]
    if size == 1:
        return matrix.reciprocal(), matrix[:, 0, 0]
    if size > 3:
        last = matrix.movedim((1, 2), (-2, -1))
        return last.inverse().movedim((-2, -1), (1, 2)), last.det()
    if size == 2:
        cofactors = matrix.flip(1, 2) * matrix.new_tensor([[1, -1], [-1, 1]])[..., None, None]
    else:
        cofactors = torch.linalg.cross(matrix.roll(-1, 1), matrix.roll(-2, 1), dim=2)
    determinant = (matrix[:, 0] * cofactors[:, 0]).sum(1)
    return _transposed(cofactors) / determinant[:, None, None], determinant
