"""From a problem to a fit: run a method, then draw what it integrated out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchst.errors import ConvergenceWarning, DataError, warn
from torchst.inference.methods import METHODS, with_defaults
from torchst.inference.mode import typical_point
from torchst.inference.target import Result, Run
from torchst.kernels.parameter import Values
from torchst.model.fit import DEFAULT_DRAWS, Fit, Record
from torchst.model.posterior import build_tree
from torchst.model.problem import Problem
from torchst.model.processes import align_signs
from torchst.model.space import Space
from torchst.model.values import select
from torchst.solvers.regression import Coefficients

if TYPE_CHECKING:
    from torchst.model.model import Model

# Short searches for the mode, after each of which the coordinates that follow the likelihood are
# fitted again.
_PILOT_ROUNDS = 3
_PILOT_STEPS = 60


def fit_problem(
    model: "Model", problem: Problem, method: str, seed: int, progress: bool, options: Mapping[str, Any]
) -> Fit:
    options = with_defaults(method, options)
    if (
        problem.fits_perfectly
        and problem.likelihood.link == "identity"
        and any(name.startswith("noise.") for name in problem.free)
    ):
        raise DataError(
            f"The formula {model.formula!r} fits the response exactly (is it constant?), so there is no "
            "variance to estimate."
        )
    run, space = Run.seeded(seed, problem.device, progress), problem.space()
    for pilot in range(_PILOT_ROUNDS if any(block.adapts for block in space.blocks) else 0):
        space = space.recentred(typical_point(problem.target(space), run, _PILOT_STEPS, hold=pilot == 0))
    target = problem.target(space)
    result = METHODS[method](target, run, **options) if len(space.start) else Result(space.start[None, None])
    points = result.points.flatten(0, 1)
    record = Record(method, int(seed), problem.integrated, len(points) == 1, options, result.diagnostics)
    with torch.no_grad():
        values = _constrain(space, points, problem.batch_size)
        for parameter in problem.processes:
            if parameter.process and parameter.process.sign_free:
                values[parameter.name] = align_signs(values[parameter.name])
        if record.single_point:
            fit = fit_at(model, problem, values, record)
        else:
            beta = _draw_coefficients(problem, points, values, run)
            fit = Fit(
                model, problem, build_tree(problem, values, beta, len(result.points), result.stats), record
            )
    for message in fit.warnings:
        warn(message, ConvergenceWarning)
    return fit


@torch.no_grad()
def fit_at(model: "Model", problem: Problem, values: Values, record: Record) -> Fit:
    """The fit at one set of values, in which only the integrated coefficients vary between draws."""
    values = {name: value.detach() for name, value in values.items()}
    problem.checked_log_likelihood(values)
    beta = problem.coefficients(values).draw(
        1 if problem.states else DEFAULT_DRAWS, Run.seeded(record.seed, problem.device).generator
    )
    return Fit(model, problem, build_tree(problem, values, beta[0], 1, {}), record)


def _constrain(space: Space, points: Tensor, batch_size: int) -> dict[str, Tensor]:
    """The values at all points, without a second copy of the largest."""
    values: dict[str, Tensor] = {}
    for start in range(0, len(points), batch_size):
        for name, value in space.constrain(points[start : start + batch_size])[0].items():
            if name not in values:
                values[name] = value.new_empty(len(points), *value.shape[1:])
            values[name][start : start + batch_size] = value
    return values


def _draw_coefficients(problem: Problem, points: Tensor, values: Values, run: Run) -> Tensor:
    """One exact draw (S, p) for each point. Repeated points share one factorisation."""
    if not problem.integrated:
        return problem.stack_coefficients(values)
    distinct, which = points.unique(dim=0, return_inverse=True)
    draws = torch.arange(len(points), device=points.device)
    examples, laws = which.new_empty(len(distinct)).scatter_(0, which, draws), []
    with run.bar("coefficients", len(distinct), delay=2) as bar:
        for chunk in examples.split(problem.batch_size):
            laws.append(problem.coefficients(select(values, chunk)))
            bar.update(len(chunk))
    law = Coefficients(*(torch.cat(parts)[which] for parts in zip(*laws, strict=True)))
    return problem.require_finite(law.draw(1, run.generator)[:, 0])
