"""From a problem to a fit: run a method, then draw what it integrated out."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchst.errors import ConvergenceWarning, warn
from torchst.inference.methods import METHODS, with_defaults
from torchst.inference.target import Result, Run
from torchst.kernels.parameter import Values
from torchst.model.fit import DEFAULT_DRAWS, Fit, Record
from torchst.model.posterior import build_tree
from torchst.model.problem import Problem
from torchst.solvers.regression import Coefficients

if TYPE_CHECKING:
    from torchst.model.model import Model


def fit_problem(
    model: "Model", problem: Problem, method: str, seed: int, progress: bool, options: Mapping[str, Any]
) -> Fit:
    options = with_defaults(method, options)
    run, target = Run.seeded(seed, problem.device, progress), problem.target()
    result = METHODS[method](target, run, **options) if problem.free else Result(target.start[None, None])
    points = result.points.flatten(0, 1)
    record = Record(method, int(seed), list(problem.normal), len(points) == 1, options, result.diagnostics)
    with torch.no_grad():
        values = problem.with_fixed(problem.space.constrain(points)[0], len(points))
        if record.single_point:
            fit = fit_at(model, problem, values, record)
        else:
            tree = build_tree(
                problem, values, _draw_coefficients(problem, points, run), len(result.points), result.stats
            )
            fit = Fit(model, problem, tree, record)
    for message in fit.warnings:
        warn(message, ConvergenceWarning)
    return fit


@torch.no_grad()
def fit_at(model: "Model", problem: Problem, values: Values, record: Record) -> Fit:
    """The fit at one set of values, in which only the integrated coefficients vary between draws."""
    values = {name: value.detach() for name, value in values.items()}
    problem.checked_log_likelihood(values)
    beta = problem.coefficients(values).draw(DEFAULT_DRAWS, Run.seeded(record.seed, problem.device).generator)
    return Fit(model, problem, build_tree(problem, values, beta[0], 1, {}), record)


def _draw_coefficients(problem: Problem, points: Tensor, run: Run) -> Tensor:
    """One exact draw (S, p) for each point. Repeated points share one factorisation."""
    distinct, which = points.unique(dim=0, return_inverse=True)
    laws = []
    with run.bar("coefficients", len(distinct), delay=2) as bar:
        for chunk in distinct.split(problem.batch_size):
            laws.append(
                problem.coefficients(problem.with_fixed(problem.space.constrain(chunk)[0], len(chunk)))
            )
            bar.update(len(chunk))
    law = Coefficients(*(torch.cat(parts)[which] for parts in zip(*laws, strict=True)))
    return problem.require_finite(law.draw(1, run.generator)[:, 0])
