"""Responses drawn from a model."""

from typing import Any

import numpy as np
import torch

from torchst.data.data import Data
from torchst.errors import ModelError
from torchst.inference.target import Run, seeded_from
from torchst.model.problems.problem import Problem
from torchst.parameters.values import read_values


@torch.no_grad()
def simulate(problem: Problem, params: Any, seed: int, has_prior: set[str]) -> Data:
    """The problem's data with a drawn response, and with drawn readings for any measured effect.

    Args:
        problem: The model on the rows to fill.
        params: The parameters' values. A coefficient that is left out is drawn from the user's prior.
        seed: The seed of all the draws.
        has_prior: The parameters to which the user gave a prior.
    """
    design = problem.design
    generator = Run.seeded(seed, problem.device, stream="simulation").generator
    given = read_values(params, problem.parameters, problem.device)[0].keys() | problem.fixed.keys()
    drawn_coefficients = {}
    for name in problem.coefficient_names:
        if name in given:
            continue
        if name not in has_prior and name.startswith("beta[s("):  # A smooth needs only its variance.
            drawn_coefficients[name] = design.matrix.new_zeros(())
            continue
        if name not in has_prior:
            raise ModelError(
                f"To simulate, give {name!r} in params or a prior of your own: its default prior is "
                "scaled to a response that does not exist yet."
            )
        with seeded_from(generator):
            drawn_coefficients[name] = (problem.normal | problem.free)[name].sample()
    values = problem.read_one(dict(params.items()) | drawn_coefficients)

    effects, measured = problem.draw_effects(values, generator)
    predictor = problem.fixed_part(values) + effects
    response = problem.observation.draw(problem.require_finite(predictor), values, generator)[0]
    drawn = {name: column[0].cpu().numpy() for name, column in measured.items()}
    drawn[design.formula.response.column] = design.formula.response.back(response.cpu().numpy())
    if problem.likelihood.suppressed is not None:
        drawn[problem.likelihood.suppressed] = np.zeros(len(response), dtype=int)
    restore = np.argsort(design.observed.order)
    frame = design.data.frame.assign(**{name: column[restore] for name, column in drawn.items()})
    return Data(frame, **design.data.roles)
