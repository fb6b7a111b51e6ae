"""The general dynamic linear model: its likelihood, filter, smoother and simulation smoother."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.errors import ModelError, NumericalError
from torchst.linalg import kalman
from torchst.linalg.conditional import pad_with_identity
from torchst.linalg.dense import cholesky_logdet, matrix_root, standard_normal


class StateSpace(NamedTuple):
    """y_t = F_t x_t + N(0, R_t) and x_t = G_t x_(t-1) + N(0, Q_t) for t = 1..T, with x_0 ~ N(m, C).

    The four system matrices have a time axis, of length T or 1, before their last two; a plain matrix
    stands for all times. Axes before that are batch axes, and broadcast. R must be positive definite.
    """

    design: Tensor
    """F, (..., T, n, k)."""
    noise: Tensor
    """R, (..., T, n, n)."""
    transition: Tensor
    """G, (..., T, k, k)."""
    innovation: Tensor
    """Q, (..., T, k, k)."""
    initial_mean: Tensor
    """m, (..., k)."""
    initial_covariance: Tensor
    """C, (..., k, k)."""


class States(NamedTuple):
    """The means (..., T, k) and covariances (..., T, k, k) of x_1, ..., x_T."""

    mean: Tensor
    covariance: Tensor


def kalman_log_likelihood(system: StateSpace, y: Tensor) -> Tensor:
    """log p(y), shape (...), for y (..., T, n) with NaN where it is missing."""
    flat = _Flat(system, y)
    white = flat.whiten(flat.y - flat.design @ flat.prior_mean)
    logdet, explained = kalman.kalman_gram(
        flat.transition, flat.innovation, flat.precision, flat.white_design.mT @ white
    )
    deviance = (
        logdet + cholesky_logdet(flat.noise_root).sum(1) + white.square().sum((1, 2, 3)) - explained[:, 0, 0]
    )
    return (-(deviance + math.log(2 * math.pi) * flat.seen.sum((1, 2)).to(y)) / 2).reshape(flat.batch)


def kalman_filter(system: StateSpace, y: Tensor) -> States:
    """The law of each x_t given y_1, ..., y_t."""
    flat = _Flat(system, y)
    gains = flat.gains()
    means, _ = kalman.filter_means(
        flat.transition, gains, flat.precision, flat.pull(flat.y - flat.design @ flat.prior_mean)
    )
    return flat.states(flat.prior_mean + torch.stack(means, 1), torch.stack(gains.covariances, 1))


def kalman_smoother(system: StateSpace, y: Tensor) -> States:
    """The law of each x_t given all of y."""
    flat = _Flat(system, y)
    gains = flat.gains()
    backwards = [
        covariance for covariance, _ in kalman.smooth_covariances(flat.transition, gains, flat.precision)
    ]
    return flat.states(flat.corrected(gains, flat.prior_mean, flat.y), torch.stack(backwards[::-1], 1))


def kalman_sample(
    system: StateSpace, y: Tensor, sample_shape: Sequence[int] = (), generator: torch.Generator | None = None
) -> Tensor:
    """Joint draws (*sample_shape, ..., T, k) of the states given y, by Durbin and Koopman's method."""
    flat = _Flat(system, y)
    states, noise = flat.draw(math.prod(sample_shape), generator)
    draws = flat.corrected(flat.gains(), states, flat.y - noise).movedim(-1, 0)
    return draws.reshape(*sample_shape, *flat.batch, *draws.shape[2:])


def simulate(system: StateSpace, steps: int, sample_shape: Sequence[int]) -> Tensor:
    """Draws (*sample_shape, ..., T, n) of y."""
    flat = _Flat(system, system.design.new_zeros(steps, system.design.shape[-2]))
    states, noise = flat.draw(math.prod(sample_shape), None)
    draws = (flat.design @ states + noise).movedim(-1, 0)
    return draws.reshape(*sample_shape, *flat.batch, *draws.shape[2:])


def batch_shape(system: StateSpace, steps: int) -> torch.Size:
    """The system's batch shape, once its other axes are checked."""
    n, k = system.design.shape[-2:] if system.design.dim() >= 2 else (0, 0)
    ends = [(n, k), (n, n), (k, k), (k, k), (k,), (k, k)]
    for index, (name, part, end) in enumerate(zip(system._fields, system, ends, strict=True)):
        timed = index < 4 and part.dim() > 2
        if part.shape[-len(end) :] != end or (timed and part.shape[-3] not in (1, steps)):
            wanted = (
                f"(..., {steps} or 1, {end[0]}, {end[1]})"
                if index < 4
                else f"(..., {str(end)[1:-1].rstrip(',')})"
            )
            raise ModelError(
                f"The state-space model's {name} must have shape {wanted}, not {tuple(part.shape)}."
            )
    batches = [
        part.shape[: -len(end) - (index < 4)]
        for index, (part, end) in enumerate(zip(system, ends, strict=True))
    ]
    return torch.broadcast_shapes(*batches)


class _Flat:
    """A system and its data with one batch axis, missing values blanked, and x_0 folded into the
    first step.
    """

    def __init__(self, system: StateSpace, y: Tensor) -> None:
        if y.dim() < 2 or y.shape[-1:] != system.design.shape[-2:-1]:
            raise ModelError(f"y must have shape (..., T, n) to match the design, not {tuple(y.shape)}.")
        steps = y.shape[-2]
        self.batch = torch.broadcast_shapes(batch_shape(system, steps), y.shape[:-2])

        def flat(part: Tensor, count: int = steps) -> Tensor:
            return (
                part.to(y).expand(*self.batch, count, *part.shape[-2:]).reshape(-1, count, *part.shape[-2:])
            )

        design, noise, self.transition, innovation = map(flat, system[:4])
        self.seen = ~flat(y[..., None]).isnan()[..., 0]
        self.y, self.design = flat(y.nan_to_num()[..., None]), design * self.seen[..., None]
        self.noise_root, failed = torch.linalg.cholesky_ex(pad_with_identity(noise, self.seen))
        if failed.any():
            raise NumericalError("The state-space model's noise covariance is not positive definite.")
        self.white_design = self.whiten(self.design)
        self.precision = self.white_design.mT @ self.white_design
        first = self.transition[:, :1]
        opening = first @ flat(system.initial_covariance.unsqueeze(-3), 1) @ first.mT + innovation[:, :1]
        self.innovation = torch.cat([opening, innovation[:, 1:]], dim=1)
        start = first @ flat(system.initial_mean[..., None, :, None], 1)
        self.prior_mean = start.new_zeros(len(start), steps, *start.shape[2:])
        if start.requires_grad or start.any():
            self.prior_mean = self._accumulate(torch.cat([start, self.prior_mean[:, 1:]], dim=1))

    def whiten(self, x: Tensor) -> Tensor:
        return torch.linalg.solve_triangular(self.noise_root, x * self.seen[..., None], upper=False)

    def pull(self, residual: Tensor) -> Tensor:
        return self.white_design.mT @ self.whiten(residual)

    def gains(self) -> kalman.Gains:
        return kalman.filter_covariances(self.transition, self.innovation, self.precision)

    def corrected(self, gains: kalman.Gains, states: Tensor, y: Tensor) -> Tensor:
        """States (B, T, k, c) plus the smoothed mean of what they leave of y."""
        return (
            states
            + kalman.smooth_means(
                self.transition, gains, self.precision, self.pull(y - self.design @ states)
            ).smoothed
        )

    def draw(self, count: int, generator: torch.Generator | None) -> tuple[Tensor, Tensor]:
        """States (B, T, k, S) and noise (B, T, n, S) from the prior."""
        shocks, noise = (
            root @ standard_normal((*root.shape[:3], count), root, generator)
            for root in (matrix_root(self.innovation), self.noise_root)
        )
        return self.prior_mean + self._accumulate(shocks), noise

    def states(self, mean: Tensor, covariance: Tensor) -> States:
        return States(
            mean.reshape(*self.batch, *mean.shape[1:3]),
            covariance.reshape(*self.batch, *covariance.shape[1:]),
        )

    def _accumulate(self, shocks: Tensor) -> Tensor:
        states: list[Tensor] = []
        for g, shock in zip(self.transition.unbind(1), shocks.unbind(1), strict=True):
            states.append(torch.baddbmm(shock, g, states[-1]) if states else shock)
        return torch.stack(states, 1)
