"""HMC with all chains in one batch."""

import math
from collections import defaultdict
from typing import Any

import torch
from pyro.infer import MCMC
from pyro.infer.mcmc.mcmc_kernel import MCMCKernel
from scipy.stats import qmc
from torch import Tensor

from torchst.errors import ModelError, check_count, check_share
from torchst.inference import hamiltonian
from torchst.inference.adaptation import MassMatrix, PathLength, StepSize
from torchst.inference.groups import check_groups, in_groups
from torchst.inference.mode import sampler_start
from torchst.inference.target import Result, Run, Target, unvalidated
from torchst.linalg.dense import standard_normal

_EARLY_STEPS = 24


def fit_hmc(
    target: Target,
    run: Run,
    *,
    chains: int = 8,
    draws: int = 500,
    warmup: int = 300,
    target_accept: float = 0.85,
    max_steps: int = 256,
    min_path: float = 0.0,
    groups: int = 1,
) -> Result:
    """`draws` from each chain after `warmup` iterations, with at most `max_steps` leapfrog steps in each.

    `min_path` is the least length of the longest paths, in posterior sds; 0 leaves it to the sampler.
    The chains are dealt into `groups`, each of which is one batch with its own warm-up.
    """
    if isinstance(min_path, bool) or not isinstance(min_path, int | float) or not 0 <= min_path < math.inf:
        raise ModelError(f"min_path must be a number of at least 0, not {min_path!r}.")
    check_sampler_options(chains, draws, warmup, target_accept)
    check_count("max_steps", max_steps)
    check_groups(groups, chains)
    if groups > 1:
        return in_groups(
            fit_hmc,
            target,
            run,
            groups,
            chains,
            draws=draws,
            warmup=warmup,
            target_accept=target_accept,
            max_steps=max_steps,
            min_path=min_path,
        )
    centre, root = sampler_start(target, run)
    starts = centre + root.times(dispersed_starts(target.whitened(centre, root), chains, run.generator))
    kernel = BatchedHMC(
        target,
        starts,
        MassMatrix(target, centre, root, warmup, run.generator),
        run.generator,
        target_accept,
        max_steps,
        min_path,
    )
    with run.bar(f"hmc, {chains} chains", warmup + draws) as bar, unvalidated():
        mcmc = MCMC(kernel, draws, warmup, disable_progbar=True, hook_fn=lambda *_: bar.update())
        mcmc.run()
    stats = {name: torch.stack(rows, dim=1) for name, rows in kernel.stats.items()}
    points = mcmc.get_samples()["points"].transpose(0, 1)
    return Result(points, stats, {"divergences": int(stats["diverging"].sum())})


def check_sampler_options(chains: int, draws: int, warmup: int, target_accept: float) -> None:
    check_count("chains", chains)
    check_count("draws", draws, 4)
    check_count("warmup", warmup, 0)
    check_share("target_accept", target_accept)


def dispersed_starts(target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """Points (C, D) somewhat wider than a whitened target, so that R-hat can tell if chains mix."""
    size = len(target.start)
    points = (1 + 1 / size**0.5) * standard_normal((chains, size), target.start, generator)
    peak = target.values(target.start[None])
    for _ in range(20):
        # Far below what a normal density predicts, a chain would take all of the warm-up to come back.
        lost = peak - target.values(points) > 10 + points.square().sum(1)
        if not lost.any():
            break
        points = torch.where(lost[:, None], points / 2, points)
    return points


class BatchedHMC(MCMCKernel):
    """A Pyro MCMC kernel whose one site, `points` (C, D), holds every chain.

    The chains share a step size and a path length, so each leapfrog step is one batched gradient.
    """

    model = None  # Tells Pyro that the points are already unconstrained.

    def __init__(
        self,
        target: Target,
        starts: Tensor,
        mass: MassMatrix,
        generator: torch.Generator,
        target_accept: float,
        max_steps: int,
        min_path: float = 0.0,
    ) -> None:
        self._min_path = min_path
        self._target, self._starts, self._generator = target, starts, generator
        self._target_accept, self._max_steps, self._mass = target_accept, max_steps, mass

    @property
    def initial_params(self) -> dict[str, Tensor]:
        return {"points": self._starts}

    @initial_params.setter
    def initial_params(self, params: dict[str, Tensor]) -> None:
        self._starts = params["points"]

    def setup(self, warmup_steps: int, *args: Any, **kwargs: Any) -> None:
        self._warmup, self._iteration = warmup_steps, 0
        self._state = hamiltonian.init(self._target, self._starts)
        self._step_size = StepSize(0.5 * self._starts.shape[1] ** -0.25, self._target_accept)
        self._path = PathLength(self._target.coupled, self._min_path)
        self._jitter = qmc.Halton(1, scramble=False).fast_forward(1)
        self.stats: dict[str, list[Tensor]] = defaultdict(list)

    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        before, step_size = self._state, self._step_size.value
        length = self._path.value * self._jitter.random().item()
        # Long paths are wasted until the mass matrix has had its first updates.
        most = min(_EARLY_STEPS, self._max_steps) if 4 * self._iteration < self._warmup else self._max_steps
        steps = min(math.ceil(length / step_size), most)
        self._state, move = hamiltonian.step(
            self._target, before, self._mass.root, step_size, steps, self._generator
        )
        if self._iteration < self._warmup:
            self._adapt(before.points, move, steps * step_size)
        else:
            found = {"lp": self._state.log_density, "energy": move.energy, "diverging": move.diverging}
            found["acceptance_rate"] = move.acceptance
            found["step_size"] = torch.full_like(move.energy, step_size)
            found["n_steps"] = torch.full_like(move.energy, steps, dtype=torch.long)
            for name, value in found.items():
                self.stats[name].append(value)
        self._iteration += 1
        return {"points": self._state.points}

    def _adapt(self, before: Tensor, move: hamiltonian.Transition, length: float) -> None:
        step_size = self._step_size.value
        # The parameters mix most slowly, and would be lost among the many latent coordinates.
        size = self._target.leading or len(self._target.start)
        start, end = (
            self._mass.root.solve((x - self._mass.centre)[:, :size]) for x in (before, move.proposal)
        )
        self._path.update(start, end, move, length, self._max_steps * step_size)
        self._step_size.update(move.acceptance)
        if self._mass.update(self._iteration, self._state.points):
            self._step_size.settle()
            self._step_size = StepSize(self._step_size.value, self._target_accept)
        elif self._iteration + 1 == self._warmup:
            self._step_size.settle()
            self._path.settle()
