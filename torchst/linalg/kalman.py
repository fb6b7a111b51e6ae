"""The Kalman recursions, for x_t = G_t x_(t-1) + N(0, Q_t) with x_0 ~ N(0, Q_0).

The model is that of Banerjee, Carlin and Gelfand, section 11.4.1. Observations y_t = F_t x_t + N(0, R_t)
enter only as a precision J_t = F' R^-1 F and a pull j_t = F' R^-1 y, so a step costs O(k^3) however many of
them there are, and neither Q nor J need be invertible. From the filtered law N(m, C) of the step before:

    predicted:  a = G m                 P = G C G' + Q
    filtered:   m = a + C (j - J a)     C = (I + P J)^-1 P

All functions share these arguments:

    transition: G, shape (B, T, k, k); or its diagonal (B, T, k); or None for the identity. G_0 is not used.
    innovation: Q, shape (B, T, k, k).
    precision: J, shape (B, T, k, k).
    pull: j for each of c series, shape (B, T, k, c).
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import Gram
from torchst.linalg.derivatives import first_order_only
from torchst.linalg.pivoted import lu_factor


class Gains(NamedTuple):
    """For each step, (I + P J)^-1 with P the predicted covariance, and the filtered covariance.

    They stay in lists of (B, k, k): stacking them would cost as much as computing them.
    """

    shrinks: list[Tensor]
    covariances: list[Tensor]
    logdet: Tensor


class Means(NamedTuple):
    """The smoothed means x (B, T, k, c), and the adjoints r with x_t = G_t x_(t-1) + Q_t r_t."""

    smoothed: Tensor
    adjoint: Tensor


def filter_covariances(transition: Tensor | None, innovation: Tensor, precision: Tensor) -> Gains:
    """The forward pass of the covariances, with the sum of log det(I + P J). It needs no observed value."""
    identity = torch.eye(innovation.shape[-1], dtype=innovation.dtype, device=innovation.device)
    covariances: list[Tensor] = []
    shrinks, pivots = [], []
    steps = zip(_steps(transition, innovation), innovation.unbind(1), precision.unbind(1), strict=True)
    for move, spread, step_precision in steps:
        predicted = spread + _move(move, _move(move, covariances[-1]).mT) if covariances else spread
        system = torch.baddbmm(identity, predicted, step_precision)
        # Transposed, the system and its inverse are in the memory order of both LAPACK and the products.
        lu, order = lu_factor(system.mT)
        shrinks.append(torch.linalg.lu_solve(lu, order, identity.expand_as(lu)).mT)
        filtered = torch.bmm(shrinks[-1], predicted)
        covariances.append(filtered.lerp(filtered.mT, 0.5))  # Rounding would build up an asymmetry.
        pivots.append(lu.diagonal(0, 1, 2).abs())
    logdet = torch.stack(pivots, 1).log().sum((1, 2))
    return Gains(shrinks, covariances, logdet)


def filter_means(
    transition: Tensor | None, gains: Gains, precision: Tensor, pull: Tensor
) -> tuple[list[Tensor], list[Tensor]]:
    """For each step, the filtered mean m and the surprise j - J a, each (B, k, c)."""
    filtered: list[Tensor] = []
    surprises = []
    steps = zip(_steps(transition, pull), gains.covariances, precision.unbind(1), pull.unbind(1), strict=True)
    for move, covariance, step_precision, step_pull in steps:
        if filtered:
            predicted = _move(move, filtered[-1])
        else:
            predicted = step_pull.new_zeros(len(covariance), *step_pull.shape[1:])
        surprises.append(torch.baddbmm(step_pull, step_precision, predicted, alpha=-1))
        filtered.append(torch.baddbmm(predicted, covariance, surprises[-1]))
    return filtered, surprises


def smooth_means(transition: Tensor | None, gains: Gains, precision: Tensor, pull: Tensor) -> Means:
    """Both passes of the means. Going back, x_t = m_t + C_t G_(t+1)' r_(t+1), which inverts no covariance."""
    filtered, surprises = filter_means(transition, gains, precision, pull)
    smoothed, adjoints = [], []
    later = torch.zeros_like(filtered[0])  # G' r of the next step.
    steps = _backwards(_steps(transition, pull), gains.shrinks, gains.covariances, filtered, surprises)
    for move, shrink, covariance, mean, surprise in steps:
        smoothed.append(torch.baddbmm(mean, covariance, later))
        adjoints.append(torch.bmm(shrink.mT, surprise + later))
        later = _move(move, adjoints[-1], transposed=True)
    return Means(torch.stack(smoothed[::-1], 1), torch.stack(adjoints[::-1], 1))


def smooth_covariances(
    transition: Tensor | None, gains: Gains, precision: Tensor
) -> Iterator[tuple[Tensor, Tensor]]:
    """From the last step back: the smoothed covariance, and the log determinant's slope in Q_t (B, k, k)."""
    later = torch.zeros_like(gains.covariances[0])  # G' slope G of the next step.
    steps = _backwards(_steps(transition, precision), gains.shrinks, gains.covariances, precision.unbind(1))
    for move, shrink, filtered, step_precision in steps:
        slope = torch.bmm(torch.baddbmm(step_precision, shrink.mT, later), shrink)
        smoothed = torch.baddbmm(filtered, torch.bmm(filtered, later), filtered, alpha=-1)
        yield smoothed, slope
        later = (
            slope if move is None else _move(move, _move(move, slope, transposed=True).mT, transposed=True)
        )


def kalman_gram(transition: Tensor | None, innovation: Tensor, precision: Tensor, pull: Tensor) -> Gram:
    """What the states add to log det R, and take from y' R^-1 y: shapes (B,) and (B, c, c).

    The gradient comes from one backward smoothing pass, not from a tape of the loop. There is no second
    derivative.
    """
    return Gram(*_KalmanGram.apply(transition, innovation, precision, pull))


@first_order_only
class _KalmanGram(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, transition: Tensor | None, innovation: Tensor, precision: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor]:
        ctx.gains = filter_covariances(transition, innovation, precision)
        means = smooth_means(transition, ctx.gains, precision, pull)
        ctx.save_for_backward(transition, precision, *means)
        explained = pull.flatten(1, 2).mT @ means.smoothed.flatten(1, 2)
        # A copy, because an output that the context also holds would make a reference cycle.
        return ctx.gains.logdet.clone(), explained

    @staticmethod
    def backward(ctx: Any, d_logdet: Tensor, d_inner: Tensor) -> tuple[Tensor | None, ...]:
        transition, precision, smoothed, adjoint = ctx.saved_tensors
        weight = d_logdet.view(-1, 1, 1)
        mixing = (d_inner + d_inner.mT) / 2
        mixed_mean, mixed_adjoint = ((x.flatten(1, 2) @ mixing).view(x.shape) for x in (smoothed, adjoint))
        d_innovation = mixed_adjoint @ adjoint.mT
        d_precision = -mixed_mean @ smoothed.mT
        d_transition = torch.zeros_like(transition) if ctx.needs_input_grad[0] else None
        steps = range(precision.shape[1] - 1, -1, -1)
        covariances = smooth_covariances(transition, ctx.gains, precision)
        for t, (covariance, slope) in zip(steps, covariances, strict=True):
            d_precision[:, t].addcmul_(covariance, weight)
            d_innovation[:, t].addcmul_(slope, weight)
            if d_transition is not None and t:
                moved = weight * _move(transition[:, t], ctx.gains.covariances[t - 1])
                found = 2 * torch.baddbmm(slope @ moved, mixed_adjoint[:, t], smoothed[:, t - 1].mT)
                d_transition[:, t] = found if transition.dim() == 4 else found.diagonal(0, 1, 2)
        return d_transition, d_innovation, d_precision, 2 * mixed_mean


def _steps(transition: Tensor | None, like: Tensor) -> tuple[Tensor | None, ...]:
    return (None,) * like.shape[1] if transition is None else transition.unbind(1)


def _backwards(*sequences: Any) -> list[Any]:
    return list(zip(*sequences, strict=True))[::-1]


def _move(move: Tensor | None, x: Tensor, transposed: bool = False) -> Tensor:
    """G x or G' x, for one step's G in any of its three forms."""
    if move is None:
        return x
    if move.dim() == 2:
        return move.unsqueeze(2) * x
    return torch.bmm(move.mT if transposed else move, x)
