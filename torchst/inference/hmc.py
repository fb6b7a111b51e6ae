"""Hamiltonian Monte Carlo (HMC) with all chains in one batch.

Each iteration draws a momentum m, follows the energy |m|^2 / 2 - log p(x) by leapfrog steps, and accepts
the path's end by a Metropolis test (`hamiltonian.py`). Every chain takes the same number of steps,

    ceil(u T / e),  with u spread evenly over (0, 1),

so a step is one batched gradient. The warm-up learns the step size e, the longest path T and the mass matrix
from all chains together (`adaptation.py`). This is ChEES-HMC (Hoffman, Radul and Sountsov 2021).
"""

import math

from pyro.infer import MCMC

from torchst.errors import ModelError, check_count
from torchst.inference.batched_hmc import BatchedHMC, Tuning
from torchst.inference.checkpoint import Journal, stacked
from torchst.inference.groups import check_sampler_options, in_groups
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
    surrogate: bool | str = "auto",
) -> Result:
    """Sample a target by HMC, starting around its mode.

    Args:
        target: The density to sample.
        run: The seed, and any executor and checkpoint.
        chains: The number of chains.
        draws: The draws to keep from each.
        warmup: The iterations before those, which tune the sampler.
        target_accept: The mean acceptance probability that the step size aims for.
        max_steps: The most leapfrog steps in one iteration.
        min_path: The least length of the longest paths, in posterior sds. 0 leaves it to the sampler.
        groups: The chains are dealt into this many batches, each with its own warm-up.
        surrogate: Whether the warm-up and most later paths follow a fitted stand-in, if that is close enough.
            "auto" tries one for a Gaussian model with up to 20 parameters.

    Returns:
        Points (chains, draws, D), ArviZ's statistics of each draw, and the number of `divergences`.

    Example:
        >>> import torch
        >>> target = Target(lambda x: -(x - 3).square().sum(1) / 2, torch.zeros(2, dtype=torch.float64))
        >>> result = fit_hmc(target, Run.seeded(0, target.start.device), draws=50, warmup=30)
        >>> tuple(result.points.shape), round(float(result.points.mean()))
        ((8, 50, 2), 3)
    """
    check_sampler_options(chains, draws, warmup, target_accept, groups)
    tuning = Tuning(warmup, target_accept, max_steps, min_path, surrogate)
    _check_tuning(tuning)
    if groups > 1:
        return in_groups(fit_hmc, target, run, groups, chains, draws=draws, **tuning._asdict())

    journal = Journal(target, run, {"method": "hmc", "chains": chains, **tuning._asdict()})
    if len(journal.rows) > draws:
        raise ModelError(f"The checkpoint already has {len(journal.rows)} draws, so draws cannot be {draws}.")
    kernel = BatchedHMC(target, run, chains, tuning, journal)
    done = journal.state.get("iteration", 0)
    left = warmup + draws - done
    with (
        journal.sampling(lambda: _result(journal)),
        run.bar(f"hmc, {chains} chains", warmup + draws) as bar,
        unvalidated(),
    ):
        bar.update(done)
        if left:
            # The kernel counts its own warm-up and the journal keeps the draws, so Pyro does neither.
            MCMC(
                kernel,
                num_samples=left,
                warmup_steps=0,
                save_params=[],
                disable_progbar=True,
                hook_fn=lambda *_: bar.update(),
            ).run()
    return _result(journal)


def _check_tuning(tuning: Tuning) -> None:
    check_count("max_steps", tuning.max_steps)
    is_number = isinstance(tuning.min_path, int | float) and not isinstance(tuning.min_path, bool)
    if not is_number or not 0 <= tuning.min_path < math.inf:
        raise ModelError(f"min_path must be a number of at least 0, not {tuning.min_path!r}.")
    if not isinstance(tuning.surrogate, bool) and tuning.surrogate != "auto":
        raise ModelError(f"surrogate must be true or false, or 'auto', not {tuning.surrogate!r}.")


def _result(journal: Journal) -> Result:
    """The draws so far."""
    stats = stacked(journal.rows, 1)
    points = stats.pop("points")
    diagnostics = {
        "divergences": int(stats["diverging"].sum()),
        "surrogate": "surrogate.weights" in journal.state,
    }
    return Result(points, stats, diagnostics)
