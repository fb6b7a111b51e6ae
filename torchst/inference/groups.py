"""Chains in groups that know nothing of each other, so that each can run on its own worker."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch

from torchst.errors import ModelError, check_count
from torchst.inference.checkpoint import Stopped, require_same_grouping
from torchst.inference.target import Result, Run, Target
from torchst.tasks import results


def check_groups(groups: int, chains: int) -> None:
    check_count("groups", groups)
    if groups > chains:
        raise ModelError(f"groups must be at most the {chains} chains, not {groups}.")


def in_groups(
    sampler: Callable[..., Result], target: Target, run: Run, groups: int, chains: int, **options: Any
) -> Result:
    """The draws depend on the seed and on `groups`, but not on where the groups run."""
    require_same_grouping(run.checkpoint, grouped=True)
    seeds = torch.randint(2**62, (groups,), generator=run.generator, device=run.generator.device).tolist()
    progress = run.progress and run.executor is None
    tasks = (
        partial(
            _group,
            sampler,
            target,
            seed,
            progress,
            run.part(f"group-{k + 1}").checkpoint,
            chains=len(range(k, chains, groups)),
            **options,
        )
        for k, seed in enumerate(seeds)
    )
    found = []
    try:
        with run.bar("groups of chains", groups) as bar:
            for result in results(tasks, run.executor):
                found.append(result)
                bar.update()
    except KeyboardInterrupt:
        if not found:
            raise
        raise Stopped(_joined(found)) from None
    return _joined(found)


def _joined(found: list[Result]) -> Result:
    figures: dict[str, Callable] = {"divergences": sum, "surrogate": all}
    return Result(
        torch.cat([one.points for one in found]),
        {name: torch.cat([one.stats[name] for one in found]) for name in found[0].stats},
        {name: figures[name](one.diagnostics[name] for one in found) for name in found[0].diagnostics},
    )


def _group(
    sampler: Callable[..., Result],
    target: Target,
    seed: int,
    progress: bool,
    checkpoint: Path | None,
    **options: Any,
) -> Result:
    return sampler(
        target, replace(Run.seeded(seed, target.start.device, progress), checkpoint=checkpoint), **options
    )
