"""From a problem to a fit: run a method, then draw what it integrated out."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from pathlib import Path
from typing import Any, cast

import torch

from torchst.data.tables.writing import make_folder
from torchst.errors import DataError, ModelError, StorageError
from torchst.inference.checkpoint import holds_checkpoint
from torchst.inference.diagnostics import CHAIN_METHODS
from torchst.inference.methods import with_defaults
from torchst.inference.target import Run
from torchst.model.fitting.imputation import sample_in_stages
from torchst.model.fitting.posterior import build_tree
from torchst.model.fitting.result import DEFAULT_DRAWS, FitResult, Record
from torchst.model.fitting.sampling import sample
from torchst.model.problems.problem import Problem
from torchst.model.problems.sampled import SampledProblem
from torchst.parameters.parameter import Values


def fit_problem(
    problem: Problem,
    method: str,
    seed: int,
    progress: bool,
    options: Mapping[str, Any],
    executor: Executor | None,
    checkpoint: Path | None,
) -> FitResult:
    """Run a method on a problem.

    Args:
        problem: The model on its data.
        method, seed, progress, options, executor: As for `Model.fit`.
        checkpoint: What `checked_checkpoint` returned.
    """
    given = set(options)
    options = with_defaults(method, problem.default_options(method, given) | dict(options))
    if problem.fits_perfectly and problem.likelihood.link == "identity" and _variance_can_vanish(problem):
        raise DataError(
            f"The formula {problem.spec.formula.text!r} fits the response exactly (is it constant?), so "
            "there is no variance to estimate."
        )
    run = replace(Run.seeded(seed, problem.device, progress), executor=executor, checkpoint=checkpoint)
    if any(effect.staged for effect in problem.spec.effects.values()):
        draws = sample_in_stages(cast(SampledProblem, problem), method, run, options)
    else:
        draws = sample(problem, method, run, options, keep_partial=True, free=options.keys() - given)
    options = options | dict(draws.chosen)
    record = Record(method, int(seed), problem.integrated, draws.size == 1, options, draws.diagnostics)
    if record.single_point:
        return result_at(problem, draws.values, record)
    beta = problem.stack_coefficients(draws.values)
    return FitResult(problem, build_tree(problem, draws.values, beta, draws.chains, draws.stats), record)


def checked_checkpoint(folder: str | Path | None, resume: bool, method: str) -> Path | None:
    """The checkpoint's folder, made if need be. The arguments are those of `Model.fit`."""
    if folder is None:
        if resume:
            raise ModelError("resume=True needs the `checkpoint` folder of the run to continue.")
        return None
    if not isinstance(folder, str | Path):
        raise ModelError(f"checkpoint must be the name of a folder, not {folder!r}.")
    if method not in CHAIN_METHODS:
        raise ModelError(f"Only 'hmc' and 'nuts' write checkpoints, not {method!r}.")
    path = Path(folder).expanduser().absolute()
    if not resume and holds_checkpoint(path):
        raise StorageError(
            f"{str(folder)!r} already holds a checkpoint. Pass resume=True, or name another folder."
        )
    make_folder(path)
    return path


def _variance_can_vanish(problem: Problem) -> bool:
    """Whether the noise is estimated, or is fixed at zero while an effect's size is estimated."""
    noise = problem.fixed.get("noise.variance")
    if noise is not None and not noise.any():
        return any(name.endswith((".variance", ".covariance")) for name in problem.free)
    return any(name.startswith("noise.") for name in problem.free)


@torch.no_grad()
def result_at(problem: Problem, values: Values, record: Record) -> FitResult:
    """The fit at one set of values, in which only the integrated coefficients vary between draws."""
    values = {name: value.detach() for name, value in values.items()}
    problem.checked_log_likelihood(values)  # Values that fail should do so here, and not in a prediction.
    count = 1 if problem.states else DEFAULT_DRAWS
    generator = Run.seeded(record.seed, problem.device).generator
    beta = problem.coefficients(values).draw(count, generator)
    return FitResult(problem, build_tree(problem, values, beta[0], 1, {}), record)


@torch.no_grad()
def starting_result(problem: Problem) -> FitResult:
    """A fit of two draws at the starting values, on which to try what will be asked of the real one."""
    space = problem.space()
    values = space.constrain(space.start.expand(2, -1))[0]
    record = Record("condition", 0, problem.integrated, single_point=False)
    return FitResult(problem, build_tree(problem, values, problem.coefficients(values).mean, 1, {}), record)
