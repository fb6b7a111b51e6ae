"""HMC with all chains in one batch."""

import math

from pyro.infer import MCMC

from torchst.errors import ModelError, check_count, check_share
from torchst.inference.batched_hmc import BatchedHMC, Tuning
from torchst.inference.checkpoint import Journal, stacked
from torchst.inference.groups import check_groups, in_groups
from torchst.inference.target import Result, Run, Target, unvalidated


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
    surrogate: bool = False,
) -> Result:
    """`draws` from each chain after `warmup` iterations, with at most `max_steps` leapfrog steps in each.

    `min_path` is the least length of the longest paths, in posterior sds; 0 leaves it to the sampler.
    The chains are dealt into `groups`, each of which is one batch with its own warm-up.
    With `surrogate`, most paths after the warm-up follow a fitted stand-in, if that is close enough.
    """
    if isinstance(min_path, bool) or not isinstance(min_path, int | float) or not 0 <= min_path < math.inf:
        raise ModelError(f"min_path must be a number of at least 0, not {min_path!r}.")
    check_sampler_options(chains, draws, warmup, target_accept)
    check_count("max_steps", max_steps)
    check_groups(groups, chains)
    if not isinstance(surrogate, bool):
        raise ModelError(f"surrogate must be true or false, not {surrogate!r}.")
    tuning = Tuning(warmup, target_accept, max_steps, min_path, surrogate)
    if groups > 1:
        return in_groups(fit_hmc, target, run, groups, chains, draws=draws, **tuning._asdict())
    journal = Journal(target, run, {"method": "hmc", "chains": chains, **tuning._asdict()})
    if len(journal.rows) > draws:
        raise ModelError(f"The checkpoint already has {len(journal.rows)} draws, so draws cannot be {draws}.")
    kernel, done = BatchedHMC(target, run, chains, tuning, journal), journal.state.get("iteration", 0)
    with (
        journal.sampling(lambda: _result(journal, tuning)),
        run.bar(f"hmc, {chains} chains", warmup + draws) as bar,
        unvalidated(),
    ):
        bar.update(done)
        if left := warmup + draws - done:
            options = {"disable_progbar": True, "save_params": [], "hook_fn": lambda *_: bar.update()}
            MCMC(kernel, left, 0, **options).run()
    return _result(journal, tuning)


def _result(journal: Journal, tuning: Tuning) -> Result:
    stats = stacked(journal.rows, 1)
    used = {"surrogate": "surrogate.weights" in journal.state} if tuning.surrogate else {}
    return Result(stats.pop("points"), stats, {"divergences": int(stats["diverging"].sum()), **used})


def check_sampler_options(chains: int, draws: int, warmup: int, target_accept: float) -> None:
    check_count("chains", chains)
    check_count("draws", draws, 4)
    check_count("warmup", warmup, 0)
    check_share("target_accept", target_accept)
