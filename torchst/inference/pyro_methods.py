"""Pyro's own NUTS and SVI, on a whitened target."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from typing import Any

import pyro
import pyro.distributions as dist
import torch
from pyro.infer import NUTS, SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor

from torchst.errors import ModelError, check_count, unknown
from torchst.inference.checkpoint import Journal, stacked
from torchst.inference.groups import check_groups, in_groups
from torchst.inference.hmc import check_sampler_options
from torchst.inference.importance import LEAST_DRAWS, smoothed_weights
from torchst.inference.mode import dispersed_starts, sampler_start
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
    settings = {"chains": chains, "draws": draws, "warmup": warmup, "target_accept": target_accept}
    journal = Journal(target, run, {"method": "nuts", **settings})
    centre, root = sampler_start(target, run)
    white = target.whitened(centre, root)

    def result() -> Result:
        """The chains that are complete, or else the first as far as it got."""
        length = min(draws, len(journal.rows))
        rows = stacked(journal.rows[: len(journal.rows) // length * length], 0)
        points, diverging = (rows[name].unflatten(0, (-1, length)) for name in ("point", "diverging"))
        return Result(
            centre + root.times(points), {"diverging": diverging}, {"divergences": int(diverging.sum())}
        )

    with (
        journal.sampling(result),
        _isolated(run),
        run.bar(f"nuts, {chains} chains", chains * (warmup + draws)) as bar,
        unvalidated(),
    ):
        starts, (finished, drawn) = (
            dispersed_starts(white, chains, run.generator),
            divmod(len(journal.rows), draws),
        )
        bar.update(len(journal.rows) + warmup * (finished + bool(drawn)))
        for start in starts[finished:]:
            _nuts_chain(white, start, journal, draws, warmup, target_accept, bar.update)
    return result()


def _nuts_chain(
    target: Target,
    start: Tensor,
    journal: Journal,
    draws: int,
    warmup: int,
    target_accept: float,
    tick: Callable,
) -> None:
    """One chain, or the rest of the journal's last.

    Pyro hides its warm-up's state, so that is never resumed.
    """
    saved, drawn, device = journal.state, len(journal.rows) % draws, start.device
    tuned = (
        {"step_size": saved["step_size"], "adapt_step_size": False, "adapt_mass_matrix": False}
        if drawn
        else {}
    )
    kernel = NUTS(
        potential_fn=lambda sites: -target.differentiable(sites["point"][None])[0],
        target_accept_prob=target_accept,
        full_mass=len(start) <= _FULL_MASS_LIMIT,
        **tuned,
    )
    kernel.initial_params = params = {"point": journal.rows[-1]["point"] if drawn else start}
    if saved:
        _set_random_state(saved, device)
    kernel.setup(0 if drawn else warmup)
    if drawn:
        kernel.mass_matrix_adapter.inverse_mass_matrix = {("point",): saved["mass"]}
    for _ in range(0 if drawn else warmup):
        params = kernel.sample(params)
        tick()
    divergences = 0
    for _ in range(draws - drawn):
        params = kernel.sample(params)
        before, divergences = divergences, len(kernel.diagnostics()["divergences"])
        state = {
            "step_size": kernel.step_size,
            "mass": kernel.inverse_mass_matrix["point",],
            **_random_state(device),
        }
        journal.record(state, {**params, "diverging": torch.tensor(divergences > before, device=device)})
        tick()


def _random_state(device: torch.device) -> dict[str, Tensor]:
    return {
        "cpu": torch.get_rng_state(),
        **({"cuda": torch.cuda.get_rng_state(device)} if device.type == "cuda" else {}),
    }


def _set_random_state(saved: dict[str, Any], device: torch.device) -> None:
    torch.set_rng_state(saved["cpu"].cpu())
    if device.type == "cuda":
        torch.cuda.set_rng_state(saved["cuda"].cpu(), device)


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
