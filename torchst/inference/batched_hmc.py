"""The Pyro kernel that moves all chains at once, and the state that lets it resume."""

import math
from typing import Any, NamedTuple

import torch
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.stats import qmc
from torch import Tensor

from torchst.errors import StorageError
from torchst.inference import hamiltonian, surrogate
from torchst.inference.adaptation import MassMatrix, PathLength, StepSize
from torchst.inference.checkpoint import Journal
from torchst.inference.hamiltonian import State, Transition
from torchst.inference.mode import dispersed_starts, sampler_start
from torchst.inference.scaling import Scaling
from torchst.inference.scouting import MOST_COORDINATES, scout
from torchst.inference.surrogate import Surrogate
from torchst.inference.target import Run, Target

# Long paths are wasted until the mass matrix has had its first updates.
_EARLY_STEPS = 24
# With a surrogate, one transition in so many still follows the true gradient, which brings a chain back from
# a tail that the surrogate has never seen.
_TRUE_EVERY = 50
# After the warm-up, so many transitions carry the chains from the surrogate's law to the true one.
_SETTLING = 10
# Below this agreement, too many of a surrogate's moves would be refused.
_USABLE = 0.5
# The most rounds of scouting: where the true gradient is costly, and where it is a cheap way out.
_ROUNDS = 10
_FEW_ROUNDS = 5
# Chains whose warm-ups have fewer iterations than this in all are too short to repay the scouting.
_LEAST_WARMUP = 400


class Tuning(NamedTuple):
    """The options of `fit_hmc` that shape a transition."""

    warmup: int
    target_accept: float
    max_steps: int
    min_path: float
    surrogate: bool | str


def scouting_rounds(target: Target, wanted: bool | str, warmup: int) -> int:
    """The most rounds to spend on a surrogate, or 0 for none.

    Args:
        target: The density to sample.
        wanted: The option `surrogate`. "auto" leaves the choice to the target's cost.
        warmup: The iterations of all chains' warm-ups. The draws play no part, so a run can be made longer.
    """
    if wanted is False or len(target.start) > MOST_COORDINATES or target.latent:
        return 0
    if wanted == "auto" and (target.flops is None or warmup < _LEAST_WARMUP):
        return 0
    return _ROUNDS if wanted is True or target.is_costly else _FEW_ROUNDS


class BatchedHMC(MCMCKernel):
    """A Pyro MCMC kernel whose one site, `points` (C, D), holds every chain.

    The chains share a step size and a path length, so each leapfrog step is one batched gradient. The kernel
    counts its own warm-up, so Pyro must be asked for none.

    Args:
        target: The density to sample.
        run: The source of random numbers.
        chains: The number of chains, C.
        tuning: The sampler's options.
        journal: The kernel starts where this ends, and records each iteration in it.
    """

    model = None  # Tells Pyro that the points are already unconstrained.

    def __init__(self, target: Target, run: Run, chains: int, tuning: Tuning, journal: Journal) -> None:
        self._target = target
        self._generator = run.generator
        self._tuning = tuning
        self._journal = journal
        self._iteration = 0
        # The best step size for a standard normal falls as D^(-1/4).
        self._step_size = StepSize(0.5 * len(target.start) ** -0.25, tuning.target_accept)
        self._path = PathLength(target.coupled, tuning.min_path)
        self._surrogate: Surrogate | None = None
        if journal.state:
            try:
                self._restore(journal.state)
            except (KeyError, TypeError, RuntimeError) as error:
                raise StorageError(f"The checkpoint is damaged: {type(error).__name__}: {error}.") from error
        else:
            centre, root = sampler_start(target, run)
            starts = dispersed_starts(target.whitened(centre, root), chains, run.generator)
            if rounds := scouting_rounds(target, tuning.surrogate, chains * tuning.warmup):
                scouted = scout(target, Surrogate.normal(centre, root.lower), run, rounds)
                is_usable = rounds > _FEW_ROUNDS and scouted.agreement >= _USABLE
                self._surrogate = scouted.surrogate if scouted.is_good or is_usable else None
                if target.is_costly and not self._surrogate:
                    run.say("No surrogate fits this posterior, so 'hmc' will take about 20 times as long.")
            self._state = hamiltonian.init(target, centre + root.times(starts))
            self._mass = MassMatrix(target, centre, root, tuning.warmup, run.generator)
        self._rough = self._surrogate.target() if self._surrogate else None
        # Each path is this share of the longest. The sequence covers (0, 1) evenly, once past its first, 0.
        self._jitter = qmc.Halton(1, scramble=False).fast_forward(1 + self._iteration)

    @property
    def initial_params(self) -> dict[str, Tensor]:
        """The chains' points (C, D), as Pyro asks for them."""
        return {"points": self._state.points}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._state = hamiltonian.init(self._target, params["points"])

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """Make and record one transition. Pyro's `params` are ignored, since the kernel holds its state."""
        before = self._state.points
        move, step_size, steps = self._move()
        if self._iteration < self._tuning.warmup:
            self._adapt(before, move, steps * step_size)
            if self._rough and self._iteration + 1 == self._tuning.warmup:
                self._settle(self._rough)
            row = None
        else:
            row = self._row(move, step_size, steps)
        self._iteration += 1
        self._journal.record(self._snapshot(), row)
        return {"points": self._state.points}

    @property
    def _early(self) -> bool:
        """Whether this is the first quarter of the warm-up."""
        return 4 * self._iteration < self._tuning.warmup

    def _move(self) -> tuple[Transition, float, int]:
        """Advance the state. Returns the transition, its step size and its number of steps."""
        share = self._jitter.random().item()
        warming_up = self._iteration < self._tuning.warmup
        if self._rough and not warming_up and (self._iteration + 1) % _TRUE_EVERY != 0:
            return self._move_by_surrogate(self._rough, share)
        followed = self._rough if self._rough and warming_up else self._target
        # With a surrogate, the state may hold the value or the gradient of the other density.
        state = hamiltonian.init(followed, self._state.points) if self._rough else self._state
        step_size, steps = self._next_path(self._step_size.value, share)
        root = self._mass.root
        self._state, move = hamiltonian.step(followed, state, root, step_size, steps, self._generator)
        return move, step_size, steps

    def _move_by_surrogate(self, rough: Target, share: float) -> tuple[Transition, float, int]:
        """`_move` along the surrogate, with a test against the true density."""
        # The surrogate's steps cost little, so they are small enough to be nearly always accepted.
        step_size, steps = self._next_path(self._step_size.value / 2, share)
        self._state, move = surrogate.step(
            self._target, rough, self._state, self._mass.root, step_size, steps, self._generator
        )
        return move, step_size, steps

    def _next_path(self, step_size: float, share: float) -> tuple[float, int]:
        """The size and the number of the steps in a path that is a `share` of the longest."""
        if self._target.is_white:  # Half of the usual longest path is a quarter turn, which forgets most.
            share = (share + 0.5) / 2
        length = self._path.value * share
        needed = math.ceil(length / step_size)
        if self._target.is_white:  # Its steps are so long that rounding up would overshoot.
            step_size = length / needed
        steps = min(needed, self._tuning.max_steps)
        return step_size, min(steps, _EARLY_STEPS) if self._early else steps

    def _row(self, move: Transition, step_size: float, steps: int) -> dict[str, Tensor]:
        """One draw of each chain, with its statistics under ArviZ's names."""
        return {
            "points": self._state.points,
            "lp": self._state.log_density,
            "energy": move.energy,
            "diverging": move.diverging,
            "acceptance_rate": move.acceptance,
            "step_size": torch.full_like(move.energy, step_size),
            "n_steps": torch.full_like(move.energy, steps, dtype=torch.long),
        }

    def _adapt(self, before: Tensor, move: Transition, length: float) -> None:
        # The parameters mix most slowly, and would be lost among the many latent coordinates.
        size = self._target.leading or len(self._target.start)
        start = self._mass.root.solve((before - self._mass.centre)[:, :size])
        end = self._mass.root.solve((move.proposal - self._mass.centre)[:, :size])
        longest = self._tuning.max_steps * self._step_size.value
        self._path.update(start, end, move, length, longest)
        acceptance = move.acceptance
        if self._target.is_white:
            # Long steps suit the centre, and can trap a chain in a tail. The harmonic mean heeds that chain.
            acceptance = acceptance.reciprocal().mean().reciprocal()
        self._step_size.update(acceptance)
        mass_changed = self._mass.update(self._iteration, self._state.points)
        if mass_changed:  # The step size must be learnt afresh.
            self._step_size.settle()
            self._step_size = StepSize(self._step_size.value, self._tuning.target_accept)
        elif self._iteration + 1 == self._tuning.warmup:
            self._step_size.settle()
            self._path.settle()

    def _settle(self, rough: Target) -> None:
        """After a warm-up on the surrogate, carry the chains over to the true density."""
        self._state = self._state._replace(log_density=self._target.values(self._state.points))
        for _ in range(_SETTLING):
            self._move_by_surrogate(rough, share=0.5)

    @property
    def _tuners(self) -> dict[str, Any]:
        """The objects whose numeric attributes a checkpoint holds."""
        return {"step size": self._step_size, "averaging": self._step_size.averaging, "path": self._path}

    def _snapshot(self) -> dict[str, Any]:
        """All that `_restore` needs. No tensor is ever changed in place, so none is copied."""
        saved = {
            "iteration": self._iteration,
            "generator": self._generator.get_state(),
            **self._state._asdict(),
            "centre": self._mass.centre,
            "lower": self._mass.root.lower,
            "rest": self._mass.root.rest,
            "window": list(self._mass.window),
        }
        if self._surrogate:
            saved |= {f"surrogate.{name}": value for name, value in self._surrogate._asdict().items()}
        for name, tuner in self._tuners.items():
            saved[name] = {key: value for key, value in vars(tuner).items() if isinstance(value, int | float)}
        return saved

    def _restore(self, saved: dict[str, Any]) -> None:
        self._iteration = saved["iteration"]
        self._generator.set_state(saved["generator"].cpu())
        self._state = State(*(saved[name] for name in State._fields))
        root = Scaling(saved["lower"], saved["rest"])
        self._mass = MassMatrix(self._target, saved["centre"], root, self._tuning.warmup, self._generator)
        self._mass.window = list(saved["window"])
        if "surrogate.weights" in saved:
            self._surrogate = Surrogate(*(saved[f"surrogate.{name}"] for name in Surrogate._fields))
        for name, tuner in self._tuners.items():
            vars(tuner).update(saved[name])
