"""One Hamiltonian Monte Carlo transition, for a batch of chains."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.inference.scaling import Scaling
from torchst.inference.target import Target
from torchst.linalg.dense import standard_normal

_DIVERGENT_ERROR = 1000


class State(NamedTuple):
    """Points (C, D), with their log densities (C,) and gradients (C, D)."""

    points: Tensor
    log_density: Tensor
    gradient: Tensor


class Transition(NamedTuple):
    """Each chain's acceptance probability, divergence and energy (C,), and its path's end (C, D)."""

    acceptance: Tensor
    diverging: Tensor
    energy: Tensor
    proposal: Tensor
    velocity: Tensor


def init(target: Target, points: Tensor) -> State:
    return State(points, *target.values_and_gradients(points))


def step(
    target: Target, state: State, root: Scaling, step_size: float, steps: int, generator: torch.Generator
) -> tuple[State, Transition]:
    """Leapfrog with the inverse mass matrix root root', then accept or reject each chain."""
    momentum = standard_normal(state.points.shape, state.points, generator)
    energy = momentum.square().sum(1) / 2 - state.log_density
    moved, diverging = state, torch.zeros_like(energy, dtype=torch.bool)
    force = root.transposed_times(state.gradient)
    for _ in range(steps):
        momentum = momentum.add(force, alpha=step_size / 2)
        points = moved.points.add(root.times(momentum), alpha=step_size)
        # A chain that has diverged waits at its start, where the density is known to be computable.
        moved = init(target, torch.where(diverging[:, None], state.points, points))
        force = root.transposed_times(moved.gradient)
        momentum = momentum.add(force, alpha=step_size / 2)
        end_energy = momentum.square().sum(1) / 2 - moved.log_density
        diverging |= ~(end_energy - energy < _DIVERGENT_ERROR)
    acceptance = (energy - end_energy).masked_fill(diverging, -math.inf).clamp_max(0).exp()
    kept, accepted = accept(moved, state, acceptance, generator)
    return kept, Transition(
        acceptance, diverging, torch.where(accepted, end_energy, energy), moved.points, momentum
    )


def accept(new: State, old: State, chance: Tensor, generator: torch.Generator) -> tuple[State, Tensor]:
    """Each chain's new state with its chance (C,), or else its old one; and which chains moved."""
    moves = torch.rand(len(chance), dtype=chance.dtype, device=chance.device, generator=generator) < chance
    parts = (torch.where(moves.view(-1, *(1,) * (a.dim() - 1)), a, b) for a, b in zip(new, old, strict=True))
    return State(*parts), moves
