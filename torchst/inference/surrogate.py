"""A cheap stand-in for a density of few coordinates, which proposes moves for the true one to judge.

HMC on the stand-in is reversible, so one Metropolis test against the true density makes the chain exact.
A draw then costs one value of that density, and no gradient. The stand-in is a
normal density plus random softplus ridges, fitted to gradients.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchst.inference import hamiltonian
from torchst.inference.hamiltonian import State, Transition
from torchst.inference.scaling import Scaling
from torchst.inference.target import Target
from torchst.linalg.dense import standard_normal

_RIDGES_PER_COORDINATE = 30
_PENALTY = 1e-3
# The sd in nats of its error at the points that it was fitted to, above which it is not used.
_MOST_ERROR = 0.3


class Surrogate(NamedTuple):
    """Directions (K, D), shifts (K,) and weights (K,) of ridges in the whitened coordinates."""

    directions: Tensor
    shifts: Tensor
    weights: Tensor

    @classmethod
    def fitted(
        cls, seen: State, centre: Tensor, root: Scaling, generator: torch.Generator
    ) -> "Surrogate | None":
        white, size = root.solve(seen.points - centre), len(centre)
        count = min(_RIDGES_PER_COORDINATE * size, white.numel() // 4)
        directions = standard_normal((count, size), centre, generator) / size**0.5
        shifts = 1.5 * standard_normal((count,), centre, generator)
        slopes, wanted = (
            (white @ directions.mT + shifts).sigmoid(),
            root.transposed_times(seen.gradient) + white,
        )
        gram = (slopes.mT @ slopes) * (directions @ directions.mT) + _PENALTY * torch.ones_like(shifts).diag()
        found = cls(directions, shifts, torch.linalg.solve(gram, (slopes * (wanted @ directions.mT)).sum(0)))
        error = seen.log_density - found.target(centre, root).values(seen.points)
        return found if error.std() < _MOST_ERROR else None

    def target(self, centre: Tensor, root: Scaling) -> Target:
        def log_density(points: Tensor) -> Tensor:
            white = root.solve(points - centre)
            ridges = torch.nn.functional.softplus(torch.addmm(self.shifts, white, self.directions.mT))
            return ridges @ self.weights - white.square().sum(1) / 2

        return Target(log_density, centre)


def step(
    target: Target,
    rough: Target,
    state: State,
    root: Scaling,
    step_size: float,
    steps: int,
    generator: torch.Generator,
) -> tuple[State, Transition]:
    """One transition by way of the stand-in `rough`. The state's gradient is left as it was."""
    start = hamiltonian.init(rough, state.points)
    end, move = hamiltonian.step(rough, start, root, step_size, steps, generator)
    log_density = target.values(end.points)
    chance = (log_density - state.log_density - end.log_density + start.log_density).clamp_max(0).exp()
    kept, _ = hamiltonian.accept(State(end.points, log_density, state.gradient), state, chance, generator)
    kinetic = move.energy + end.log_density
    return kept, move._replace(acceptance=chance * move.acceptance, energy=kinetic - kept.log_density)
