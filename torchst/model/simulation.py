"""Responses drawn from a model."""

from typing import Any

import numpy as np
import torch

from torchst.data.data import Data
from torchst.errors import ModelError
from torchst.inference.target import Run
from torchst.linalg.dense import standard_normal
from torchst.model.problem import Problem


@torch.no_grad()
def simulate(problem: Problem, params: Any, seed: int, has_prior: set[str]) -> Data:
    """The problem's data with a drawn response. A coefficient is given, or drawn from the user's prior."""
    design, values = problem.design, problem.read_one(params)
    generator = Run.seeded(seed, problem.device, stream="simulation").generator
    response = design.offset + problem.system.sampler()(values, 1, generator)[0, 0]
    for name, column in zip(problem.coefficient_names, design.matrix.mT, strict=True):
        if name in values:
            response += values[name] * column
        elif name in has_prior:
            prior = problem.normal[name].base
            response += (
                prior.loc + prior.scale * standard_normal((1,), column, generator)
            ).flatten() * column
        else:
            raise ModelError(
                f"To simulate, give {name!r} in params or a prior of your own: its default prior is scaled "
                "to a response that does not exist yet."
            )
    drawn = design.formula.response.back(response.cpu().numpy())[np.argsort(design.observed.order)]
    return Data(design.data.frame.assign(**{design.formula.response.column: drawn}), **design.data.roles)
