"""The Pyro kernel that moves all chains at once."""

import math
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.stats import qmc
from torch import Tensor

from torchst.inference import hamiltonian, surrogate
from torchst.inference.adaptation import MassMatrix, PathLength, StepSize
from torchst.inference.checkpoint import Journal
from torchst.inference.hamiltonian import State
from torchst.inference.mode import dispersed_starts, sampler_start
from torchst.inference.scaling import Scaling
from torchst.inference.surrogate import Surrogate
from torchst.inference.target import Run, Target

_EARLY_STEPS = 24
# A surrogate is tried on this many coordinates at most. One transition in so many still follows the true
# gradient, which brings a chain back from a tail that the surrogate has never seen.
_SURROGATE_SIZE = 20
_TRUE_EVERY = 25


class Tuning(NamedTuple):
    warmup: int
    target_accept: float
    max_steps: int
    min_path: float
    surrogate: bool


class BatchedHMC(MCMCKernel):
    """A Pyro MCMC kernel whose one site, `points` (C, D), holds every chain.

    The chains share a step size and a path length, so each leapfrog step is one batched gradient. It starts
    where the journal ends, counts its own warm-up, and records each iteration there.
    """

    model = None  # Tells Pyro that the points are already unconstrained.

    def __init__(self, target: Target, run: Run, chains: int, tuning: Tuning, journal: Journal) -> None:
        self._target, self._generator, self._tuning, self._journal = target, run.generator, tuning, journal
        self._step_size = StepSize(0.5 * len(target.start) ** -0.25, tuning.target_accept)
        self._path, self._iteration = PathLength(target.coupled, tuning.min_path), 0
        self._surrogate: Surrogate | None = None
        self._seen: list[Tensor] = []
        if journal.state:
            self._restore(journal.state)
        else:
            centre, root = sampler_start(target, run)
            starts = dispersed_starts(target.whitened(centre, root), chains, run.generator)
            self._state = hamiltonian.init(target, centre + root.times(starts))
            self._mass = MassMatrix(target, centre, root, tuning.warmup, run.generator)
        self._jitter = qmc.Halton(1, scramble=False).fast_forward(1 + self._iteration)

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"points": self._state.points}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._state = hamiltonian.init(self._target, params["points"])

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        before, tuning, row = self._state, self._tuning, None
        on_surrogate = self._surrogate is not None and (self._iteration + 1) % _TRUE_EVERY != 0
        # The surrogate's steps cost little, so they are small enough to be nearly always accepted.
        step_size, length = (
            self._step_size.value / (1 + on_surrogate),
            self._path.value * self._jitter.random().item(),
        )
        # Long paths are wasted until the mass matrix has had its first updates.
        most = (
            min(_EARLY_STEPS, tuning.max_steps) if 4 * self._iteration < tuning.warmup else tuning.max_steps
        )
        steps = min(math.ceil(length / step_size), most)
        path = self._mass.root, step_size, steps, self._generator
        if self._surrogate and on_surrogate:
            rough = self._surrogate.target(self._mass.centre, self._mass.root)
            self._state, move = surrogate.step(self._target, rough, before, *path)
        else:
            before = hamiltonian.init(self._target, before.points) if self._surrogate else before
            self._state, move = hamiltonian.step(self._target, before, *path)
        if self._iteration < tuning.warmup:
            self._adapt(before.points, move, steps * step_size)
            self._learn_surrogate()
        else:
            row = {"points": self._state.points, "lp": self._state.log_density, "energy": move.energy}
            row |= {"diverging": move.diverging, "acceptance_rate": move.acceptance}
            row["step_size"] = torch.full_like(move.energy, step_size)
            row["n_steps"] = torch.full_like(move.energy, steps, dtype=torch.long)
        self._iteration += 1
        self._journal.record(self._snapshot(), row)
        return {"points": self._state.points}

    def _adapt(self, before: Tensor, move: hamiltonian.Transition, length: float) -> None:
        step_size = self._step_size.value
        # The parameters mix most slowly, and would be lost among the many latent coordinates.
        size = self._target.leading or len(self._target.start)
        start, end = (
            self._mass.root.solve((x - self._mass.centre)[:, :size]) for x in (before, move.proposal)
        )
        self._path.update(start, end, move, length, self._tuning.max_steps * step_size)
        self._step_size.update(move.acceptance)
        if self._mass.update(self._iteration, self._state.points):
            self._step_size.settle()
            self._step_size = StepSize(self._step_size.value, self._tuning.target_accept)
        elif self._iteration + 1 == self._tuning.warmup:
            self._step_size.settle()
            self._path.settle()

    def _learn_surrogate(self) -> None:
        tuning, state, size = self._tuning, self._state, len(self._target.start)
        if tuning.surrogate and size <= _SURROGATE_SIZE and 4 * self._iteration >= tuning.warmup:
            self._seen.append(torch.column_stack(state))
        if self._seen and self._iteration + 1 == tuning.warmup:
            points, log_density, gradient = torch.cat(self._seen).split([size, 1, size], 1)
            seen, self._seen = State(points, log_density[:, 0], gradient), []
            self._surrogate = Surrogate.fitted(seen, self._mass.centre, self._mass.root, self._generator)

    @property
    def _tuners(self) -> dict[str, Any]:
        return {"step size": self._step_size, "averaging": self._step_size.averaging, "path": self._path}

    def _snapshot(self) -> dict[str, Any]:
        """No tensor is ever changed in place, so none is copied."""
        mass, fitted = self._mass, self._surrogate._asdict() if self._surrogate else {}
        return {
            "iteration": self._iteration,
            "generator": self._generator.get_state(),
            **self._state._asdict(),
            **{"centre": mass.centre, "lower": mass.root.lower, "rest": mass.root.rest},
            **{"window": list(mass.window), "seen": list(self._seen)},
            **{f"surrogate.{name}": value for name, value in fitted.items()},
            **{
                name: {key: value for key, value in vars(tuner).items() if isinstance(value, int | float)}
                for name, tuner in self._tuners.items()
            },
        }

    def _restore(self, saved: dict[str, Any]) -> None:
        self._iteration, self._state = saved["iteration"], State(*(saved[name] for name in State._fields))
        self._generator.set_state(saved["generator"].cpu())
        root = Scaling(saved["lower"], saved["rest"])
        self._mass = MassMatrix(self._target, saved["centre"], root, self._tuning.warmup, self._generator)
        self._mass.window, self._seen = list(saved["window"]), list(saved["seen"])
        if "surrogate.weights" in saved:
            self._surrogate = Surrogate(*(saved[f"surrogate.{name}"] for name in Surrogate._fields))
        for name, tuner in self._tuners.items():
            vars(tuner).update(saved[name])
