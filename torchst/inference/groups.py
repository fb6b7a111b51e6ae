"""Chains in groups that know nothing of each other, so that each can run on its own worker."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import torch

from torchst.errors import ModelError, check_count, check_share
from torchst.inference.checkpoint import Stopped, require_same_grouping
from torchst.inference.target import Result, Run, Target
from torchst.tasks import results

# How each figure of the whole run follows from the groups' own.
_COMBINED_BY: dict[str, Callable] = {"divergences": sum, "surrogate": any}


def check_sampler_options(chains: int, draws: int, warmup: int, target_accept: float, groups: int) -> None:
    """Refuse a bad value of any option that HMC and NUTS share."""
    check_count("chains", chains)
    check_count("draws", draws, 4)
    check_count("warmup", warmup, 0)
    check_share("target_accept", target_accept)
    check_count("groups", groups)
    if groups > chains:
        raise ModelError(f"groups must be at most the {chains} chains, not {groups}.")


def in_groups(
    sampler: Callable[..., Result], target: Target, run: Run, groups: int, chains: int, **options: Any
) -> Result:
    """Run a sampler once for each group, and join the chains.

    The draws depend on the seed and on `groups`, but not on where the groups run.

    Args:
        sampler: `fit_hmc` or `fit_nuts`.
        target: The density to sample.
        run: It seeds the groups, and its executor, if any, runs them.
        groups: The number of independent runs.
        chains: The number of chains in all, which are dealt as evenly as they can be.
        options: The sampler's other options.

    Raises:
        Stopped: On Ctrl-C, with the groups that had finished, if any had.
    """
    require_same_grouping(run.checkpoint, grouped=True)
    seeds = torch.randint(2**62, (groups,), generator=run.generator, device=run.generator.device).tolist()
    progress = run.progress and run.executor is None
    checkpoints = [run.part(f"group-{number + 1}").checkpoint for number in range(groups)]

    # This goes to a worker, so it must not refer to `run`, which holds the executor.
    def sample_group(number: int) -> Result:
        own_run = Run.seeded(seeds[number], target.start.device, progress)
        own_run = replace(own_run, checkpoint=checkpoints[number])
        own_chains = len(range(number, chains, groups))
        return sampler(target, own_run, chains=own_chains, **options)

    tasks = (partial(sample_group, number) for number in range(groups))
    finished = []
    try:
        with run.bar("groups of chains", groups) as bar:
            for result in results(tasks, run.executor):
                finished.append(result)
                bar.update()
    except KeyboardInterrupt:
        if not finished:
            raise
        raise Stopped(_joined(finished)) from None
    return _joined(finished)


def _joined(groups: list[Result]) -> Result:
    points = torch.cat([group.points for group in groups])
    stats = {name: torch.cat([group.stats[name] for group in groups]) for name in groups[0].stats}
    diagnostics = {}
    for name in groups[0].diagnostics:
        diagnostics[name] = _COMBINED_BY[name](group.diagnostics[name] for group in groups)
    return Result(points, stats, diagnostics)
