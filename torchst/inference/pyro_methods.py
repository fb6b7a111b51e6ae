"""Pyro's own NUTS and SVI, on a whitened target."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import MCMC, NUTS, SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor

from torchst.errors import ModelError, check_count, unknown
from torchst.inference.groups import check_groups, in_groups
from torchst.inference.hmc import check_sampler_options, dispersed_starts
from torchst.inference.importance import LEAST_DRAWS, smoothed_weights
from torchst.inference.mode import sampler_start
from torchst.inference.target import Result, Run, Target, seeded_from, unvalidated

# Above this dimension, a warm-up has too few draws to estimate a full mass matrix.
_FULL_MASS_LIMIT = 30
_GUIDES = ("auto", "full_rank", "diagonal")


def fit_nuts(
    target: Target,
    run: Run,
    *,
    chains: int = 4,
    draws: int = 500,
    warmup: int = 300,
    target_accept: float = 0.8,
    groups: int = 1,
) -> Result:
    """`draws` from each chain after `warmup` iterations. Those of a group run one after another."""
    check_sampler_options(chains, draws, warmup, target_accept)
    check_groups(groups, chains)
    if groups > 1:
        return in_groups(
            fit_nuts, target, run, groups, chains, draws=draws, warmup=warmup, target_accept=target_accept
        )
    centre, root = sampler_start(target, run)
    white = target.whitened(centre, root)
    points, diverging = [], torch.zeros(chains, draws, dtype=torch.bool, device=centre.device)

    def potential(sites: dict[str, Tensor]) -> Tensor:
        return -white.differentiable(sites["point"][None])[0]

    with _isolated(run), run.bar(f"nuts, {chains} chains", chains * (warmup + draws)) as bar, unvalidated():
        for chain, start in enumerate(dispersed_starts(white, chains, run.generator)):
            kernel = NUTS(
                potential_fn=potential,
                target_accept_prob=target_accept,
                full_mass=len(start) <= _FULL_MASS_LIMIT,
            )
            mcmc = MCMC(
                kernel, draws, warmup, {"point": start}, disable_progbar=True, hook_fn=lambda *_: bar.update()
            )
            mcmc.run()
            points.append(mcmc.get_samples()["point"])
            diverging[chain, mcmc.diagnostics()["divergences"]["chain 0"]] = True
    return Result(
        centre + root.times(torch.stack(points)),
        {"diverging": diverging},
        {"divergences": int(diverging.sum())},
    )


def fit_svi(
    target: Target,
    run: Run,
    *,
    draws: int = 1000,
    steps: int = 500,
    particles: int = 4,
    learning_rate: float = 0.05,
    guide: str = "auto",
) -> Result:
    """A normal guide that starts as the Laplace approximation. The draws are the guide's own.

    The "diagonal" guide keeps that approximation's correlations and learns only shifts and scales.
    "auto" is "full_rank" unless the target has latent coordinates.
    """
    check_count("draws", draws, LEAST_DRAWS)
    check_count("steps", steps)
    check_count("particles", particles)
    if not isinstance(learning_rate, float | int) or not learning_rate > 0:
        raise ModelError(f"learning_rate must be positive, not {learning_rate!r}.")
    if guide not in _GUIDES:
        raise ModelError(unknown("guide", guide, _GUIDES))
    centre, root = sampler_start(target, run)
    white = target.whitened(centre, root)
    size, zeros = len(centre), white.start

    def approximation() -> Any:
        loc, scale = pyro.param("loc", zeros.clone), pyro.param("log_scale", zeros.clone).exp()
        if guide == "diagonal" or (guide == "auto" and target.latent):
            return dist.Normal(loc, scale).to_event(1)
        # Adam moves every entry at one pace, so a long row must move less for each entry.
        shear = pyro.param("shear", lambda: zeros.new_zeros(size, size)).tril(-1) / size**0.5
        return dist.MultivariateNormal(loc, scale_tril=torch.diag(scale) + shear)

    def model() -> None:
        points = pyro.sample(
            "points", dist.Normal(zeros, 1).expand([particles, size]).to_event(2).mask(False)
        )
        pyro.factor("density", white.differentiable(points).sum())

    def guide_model() -> None:
        pyro.sample("points", approximation().expand([particles]).to_event(1))

    with _isolated(run), run.bar("svi", steps) as bar:
        optimiser = ClippedAdam(
            {"lr": learning_rate, "lrd": 0.02 ** (1 / steps), "clip_norm": 10.0 * particles}
        )
        svi = SVI(model, guide_model, optimiser, Trace_ELBO())
        for _ in range(steps):
            svi.step()
            bar.update()
        with torch.no_grad():
            fitted = approximation()
            points = fitted.sample((draws,))
            log_density = white.values(points)
            log_ratios = log_density - fitted.log_prob(points)
    elbo = float(log_ratios.mean() + root.logdet)
    diagnostics = {"k_hat": smoothed_weights(log_ratios)[1], "elbo": elbo}
    return Result((centre + root.times(points))[None], {"lp": log_density[None]}, diagnostics)


@contextmanager
def _isolated(run: Run) -> Iterator[None]:
    """Seed Pyro and give it an empty parameter store, and put back both afterwards."""
    device = run.generator.device
    # Pyro makes some tensors on the default device, so that must be the target's.
    on_device = nullcontext() if torch.get_default_device() == device else device
    # Under a caller's no_grad, NUTS would fail and SVI would skip every update.
    with seeded_from(run.generator), pyro.get_param_store().scope(), on_device, torch.enable_grad():
        yield
