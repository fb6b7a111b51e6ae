"""A method's run on a problem, as named values."""

from collections.abc import Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchst.algebra.gaussian.regression import Coefficients
from torchst.algebra.reparam.processes import align_signs
from torchst.algebra.reparam.space import Space
from torchst.inference.checkpoint import Stopped, holds_checkpoint
from torchst.inference.diagnostics import CHAIN_METHODS
from torchst.inference.forecast import Forecast
from torchst.inference.methods import METHODS, with_defaults
from torchst.inference.mode import typical_point
from torchst.inference.target import Result, Run, Target
from torchst.kernels.base import distance
from torchst.limits import require_room
from torchst.model.problems.mixture import as_points, representatives
from torchst.model.problems.nested import NestedProblem
from torchst.model.problems.problem import Problem, Seen
from torchst.model.problems.sampled import SampledProblem
from torchst.model.problems.whitening import WhitenedSpace, whitened_space
from torchst.parameters.parameter import Values
from torchst.parameters.values import select

# Short searches for the mode, after each of which the coordinates that follow the likelihood are
# fitted again.
_PILOT_ROUNDS = 3
_PILOT_STEPS = 60


class Draws(NamedTuple):
    """The values (C * S, *shape) of C chains, and statistics (C, S).

    A single point lacks the integrated coefficients. `chosen` holds the options that replaced defaults.
    """

    values: dict[str, Tensor]
    chains: int
    size: int
    stats: dict[str, Tensor]
    diagnostics: dict[str, Any]
    chosen: Mapping[str, Any] = {}


def sample(
    problem: Problem,
    method: str,
    run: Run,
    options: Mapping[str, Any],
    keep_partial: bool = False,
    free: Collection[str] = (),
) -> Draws:
    """Run a method in the coordinates that suit the problem.

    Args:
        problem: The model on its data.
        method, run, options: The method's name, its source of random numbers, and all its options.
        keep_partial: Whether Ctrl-C ends a sampler early with the draws so far. The diagnostics then say so.
        free: The options that the user left open, which the coordinates may choose.
    """
    problem.check_method(method)
    space = problem.space()
    _require_room(problem, len(space.start), options)
    seen: Seen = []
    coordinates, target = _whitened(problem, method, run) or _plain(problem, space, run, seen)
    suited = target.hmc_options if method == "hmc" else {}
    chosen = {name: value for name, value in suited.items() if name in free}
    if chosen:
        options = {**options, **chosen}
        _require_room(problem, len(target.start), options)  # There may be more chains than were allowed for.
    # Only a whole fit is forecast: not one of its stages, nor the rest of a run that resumes.
    is_whole = keep_partial and not (run.checkpoint and holds_checkpoint(run.checkpoint))
    if is_whole and run.progress and run.executor is None:
        target = replace(target, stopwatch=_forecast(problem, target, run, method, options))
    try:
        result = (
            METHODS[method](target, run, **options) if len(space.start) else Result(space.start[None, None])
        )
    except Stopped as stopped:
        if not keep_partial:
            raise
        result = _interrupted(stopped.result)
    try:
        draws = _named(problem, coordinates, result, seen, run, method)
    except KeyboardInterrupt:
        # The draws are of no use without this last step, so only a second Ctrl-C ends it.
        if not keep_partial or method not in CHAIN_METHODS or "interrupted" in result.diagnostics:
            raise
        draws = _named(problem, coordinates, _interrupted(result), seen, run, method)
    return draws._replace(chosen=chosen)


def _plain(problem: Problem, space: Space, run: Run, seen: Seen) -> tuple[Space, Target]:
    """The problem's own coordinates, after short searches have suited them to the data."""
    if problem.stochastic:  # A search would take a failed solve for a point of no density, and hide why.
        with torch.no_grad():
            problem.checked_log_likelihood(space.constrain(space.start[None])[0])
    for pilot in range(_PILOT_ROUNDS if any(block.adapts for block in space.blocks) else 0):
        space = space.recentred(typical_point(problem.target(space), run, _PILOT_STEPS, hold=pilot == 0))
    return space, problem.target(space, seen if problem.integrated else None)


def _whitened(problem: Problem, method: str, run: Run) -> tuple[WhitenedSpace, Target] | None:
    """For a sampler of effects, the coordinates of Laplace's approximation, where they apply."""
    nested = problem.approximation() if method in CHAIN_METHODS else None
    space = nested and whitened_space(
        cast(NestedProblem, nested), list(cast(SampledProblem, problem).fields.values()), run
    )
    if not space:
        return None

    def log_density(points: Tensor) -> Tensor:
        values, log_prior = space.constrain(points)
        return log_prior + problem.log_likelihood(values)

    return space, Target(
        log_density,
        space.start,
        problem.batch_size,
        latent=space.latent,
        is_white=True,
        hmc_options=space.hmc_options,
    )


def _forecast(
    problem: Problem, target: Target, run: Run, method: str, options: Mapping[str, Any]
) -> Forecast:
    """What says how long the method will take, and names the next quicker one."""
    if problem.integrates_effects:
        name = {"map": None, "laplace": "map"}.get(method, "map" if problem.stochastic else "laplace")
    elif method in CHAIN_METHODS:
        name = "laplace" if problem.spec.can_integrate else "svi"
    else:
        name = None
    quicker = (name, with_defaults(name, {})) if name else None
    return Forecast(target, run.say, method, options, quicker, is_same_target=problem.integrates_effects)


def _interrupted(result: Result) -> Result:
    return replace(result, diagnostics=result.diagnostics | {"interrupted": True})


def _named(
    problem: Problem, space: Space | WhitenedSpace, result: Result, seen: Seen, run: Run, method: str
) -> Draws:
    points = result.points.flatten(0, 1)
    with torch.no_grad():
        values = _constrain(space, points, problem.batch_size)
        for parameter in problem.processes:
            if parameter.process and parameter.process.sign_free:
                values[parameter.name] = align_signs(values[parameter.name])
        if len(points) > 1 and problem.integrated:
            beta = _draw_coefficients(problem, points, values, seen, run, method not in CHAIN_METHODS)
            values |= dict(zip(problem.coefficient_names, beta.unbind(1), strict=True))
    return Draws(
        values, len(result.points), len(points), result.stats, result.diagnostics | problem.solver_report
    )


def _require_room(problem: Problem, size: int, options: Mapping[str, Any]) -> None:
    counts = [options.get("chains", 1), options.get("draws", 1), options.get("particles", 0)]
    if not all(isinstance(count, int) for count in counts):
        return  # The method names the bad option.
    # The draws are held as points, as values and in the posterior's arrays.
    count = counts[0] * counts[1] + counts[2]
    require_room(
        f"{count:,} draws of {size:,} numbers",
        3 * 8 * (size + len(problem.coefficient_names)) * count,
        "Ask for fewer, or use method='map'.",
        problem.device,
    )


def _constrain(space: Space | WhitenedSpace, points: Tensor, batch_size: int) -> dict[str, Tensor]:
    """The values at all points, without a second copy of the largest."""
    values: dict[str, Tensor] = {}
    for start in range(0, len(points), batch_size):
        for name, value in space.constrain(points[start : start + batch_size])[0].items():
            if name not in values:
                values[name] = value.new_empty(len(points), *value.shape[1:])
            values[name][start : start + batch_size] = value
    return values


def _draw_coefficients(
    problem: Problem, points: Tensor, values: Values, seen: Seen, run: Run, is_approximate: bool
) -> Tensor:
    """One draw (S, p) for each point. Only a point that is new needs a factorisation.

    Where those are costly and the method `is_approximate` itself, the nearest point that it has seen serves.
    """
    if problem.mixture_size:
        return _draw_from_nearest(problem, values, problem.mixture_size, run)
    if is_approximate and seen and problem.few_laws:
        points = _nearest(points, torch.cat([own[inner.flatten(1).isfinite().all(1)] for own, inner in seen]))
    earlier = sum(len(own) for own, _ in seen)
    key = torch.cat([*(own for own, _ in seen), points]).unique(dim=0, return_inverse=True)[1]
    order = torch.arange(len(key), device=key.device)
    first = torch.full_like(key, len(key)).scatter_reduce_(0, key, order, "amin")[key[earlier:]]
    sources, which = first.unique(return_inverse=True)
    known = int((sources < earlier).sum())
    examples, laws = torch.empty_like(sources).scatter_(0, which, order[: len(points)]), []
    if known:
        inner = torch.cat([inner for _, inner in seen])[sources[:known]]
        laws.append(problem.coefficients(select(values, examples[:known]), inner))
    with run.bar("coefficients", len(sources) - known, delay=2) as bar:
        for chunk in examples[known:].split(problem.batch_size) if known < len(sources) else ():
            laws.append(problem.coefficients(select(values, chunk)))
            bar.update(len(chunk))
    law = Coefficients(*(torch.cat(parts)[which] for parts in zip(*laws, strict=True)))
    return problem.require_finite(law.draw(1, run.generator)[:, 0])


def _nearest(points: Tensor, others: Tensor) -> Tensor:
    """For each of the points (S, D), the nearest of the others (K, D), in units of their sds."""
    scale = others.std(0)
    return others[distance(points / scale, others / scale).argmin(1)]


def _draw_from_nearest(problem: Problem, values: Values, count: int, run: Run) -> Tensor:
    """One draw (S, p) for each set of values, from the law at the nearest of a few that stand for all."""
    points = as_points(values)
    chosen = representatives(points, min(count, len(points)))
    laws = problem.coefficients(select(values, chosen))
    nearest = distance(points, points[chosen]).argmin(1)
    return Coefficients(laws.mean[nearest], laws.root[nearest]).draw(1, run.generator)[:, 0]
