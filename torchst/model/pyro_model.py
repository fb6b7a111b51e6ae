"""A problem as a plain Pyro model."""

from collections.abc import Callable
from typing import Any

import pyro
import torch
from torch import Tensor

from torchst.inference.target import Run
from torchst.model.predictor import Predictor
from torchst.model.problem import Problem
from torchst.model.processes import process_prior
from torchst.model.values import flatten_batch


def as_pyro_model(problem: Problem) -> Callable[..., None]:
    def model(rows: Any = None) -> None:
        sampled = {
            name: pyro.sample(name, prior).to(problem.design.response) for name, prior in problem.free.items()
        }
        values, batch = flatten_batch(sampled, problem.parameters)
        values = problem.with_fixed(values, torch.Size(batch).numel())
        if problem.processes:
            sampled |= {
                p.name: pyro.sample(p.name, process_prior(p, values, batch)) for p in problem.processes
            }
            values, batch = flatten_batch(sampled, problem.parameters)
            values = problem.with_fixed(values, torch.Size(batch).numel())
        if rows is None:
            pyro.factor("log_likelihood", problem.log_likelihood(values).reshape(batch))
            return
        run = Run.seeded(int(torch.randint(2**62, (), device="cpu")), problem.device)
        with torch.no_grad():
            beta = problem.coefficients(values).draw(1, run.generator)[:, 0]
        drawn: dict[str, Tensor] = dict(zip(problem.coefficient_names, beta.mT, strict=True))
        for name in problem.normal:
            pyro.deterministic(name, drawn[name].reshape(batch), event_dim=0)
        draws = Predictor(problem, rows, "observation", None).draws(values | drawn, 1, run)
        pyro.deterministic("prediction", problem.design.tensor(draws).reshape(*batch, -1), event_dim=1)

    return model
