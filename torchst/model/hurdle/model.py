"""A hurdle model, as two ordinary ones.

The parts share no parameter, so the likelihood and the posterior are products, and each part is fitted alone.
"""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import torch
from torch import Tensor

from torchst.algebra.solvers.choose import SolverChoice
from torchst.data.data import Data
from torchst.data.design.formula import Formula
from torchst.errors import ConvergenceWarning, Interrupted, ModelError, warn
from torchst.likelihoods.zeros import Truncated
from torchst.model.fit import Fit
from torchst.model.fitting.run import checked_checkpoint
from torchst.model.hurdle.fit import HurdleFit
from torchst.model.hurdle.parts import by_part, in_part, part_column, part_seed, prefixed, with_part_columns
from torchst.model.model import Model
from torchst.model.problems.model_spec import ModelSpec


@dataclass(frozen=True, kw_only=True)
class _BothParts(ModelSpec):
    """For code that reads a model: both parts' effects and priors, with the positive one's likelihood."""

    parts: tuple[ModelSpec, ...]

    @property
    def columns(self) -> list[str]:
        return list(dict.fromkeys(column for part in self.parts for column in part.columns))


class HurdleModel(Model):
    """What `torchst.models.hurdle` returns. Its methods are `Model`'s, and names start with their part.

    Args:
        presence, positive: Models of the columns `<response>_presence` and `<response>_positive`.

    Attributes:
        parts: Those two by name.
    """

    def __init__(self, presence: Model, positive: Model) -> None:
        self.parts = {"presence": presence, "positive": positive}
        formula = positive.spec.formula
        self._response = formula.response.column.removesuffix(part_column("", "positive"))
        self.spec = _BothParts(
            Formula(formula_of(self._response, formula.text)),
            prefixed({name: part.effects for name, part in self.parts.items()}),
            positive.likelihood,
            prefixed({name: part.priors for name, part in self.parts.items()}),
            parts=(presence.spec, positive.spec),
        )
        for column in (self._response, *(part_column(self._response, name) for name in self.parts)):
            if column in self.spec.columns:
                raise ModelError(f"{column!r} holds a response of this model, so it cannot be a covariate.")
        self._last: tuple[Data, Data] | None = None

    def data_of_parts(self, data: Data) -> Data:
        """The data with the parts' responses. They are kept, so that the parts can keep their bindings."""
        if self._last is None or self._last[0] is not data:
            self._last = data, with_part_columns(data, self._response, isinstance(self.likelihood, Truncated))
        return self._last[1]

    def fit(  # type: ignore[override]
        self,
        data: Data,
        method: str = "hmc",
        *,
        seed: int = 0,
        solver: SolverChoice = None,
        device: str | torch.device = "cpu",
        checkpoint: str | Path | None = None,
        resume: bool = False,
        **options: Any,
    ) -> HurdleFit:
        """Fit each part in turn, with the arguments of `Model.fit`. Ctrl-C leaves no partial fit."""
        data = self.data_of_parts(data)
        for name, part in self.parts.items():  # A fault in the second must not wait for the first's fit.
            with in_part(name):
                part.bind_for(method, data, solver, device)
        folder = checked_checkpoint(checkpoint, resume, method)
        options |= {"solver": solver, "device": device, "resume": resume}
        fits = {}
        for name, part in self.parts.items():
            own = {"seed": part_seed(seed, name), "checkpoint": folder and folder / name}
            try:
                with in_part(name), warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
                    fits[name] = part.fit(data, method, **own, **options)  # type: ignore[arg-type]
            except Interrupted:  # Its fit is of one part, and would pass for the whole.
                raise KeyboardInterrupt from None
        fit = HurdleFit(self, **fits)
        for message in fit.warnings:
            warn(message, ConvergenceWarning)
        return fit

    def log_likelihood(self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None) -> Tensor:
        """The sum of the parts' `Model.log_likelihood`."""
        data, own = self.data_of_parts(data), by_part(params, "params")
        found = []
        for name, part in self.parts.items():
            with in_part(name):
                found.append(part.log_likelihood(data, own[name], solver=solver))
        return torch.add(*found)

    def condition(
        self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None, seed: int = 0
    ) -> HurdleFit:
        """The fit at fixed parameters, as for `Model.condition`."""
        data, own = self.data_of_parts(data), by_part(params, "params")
        fits = {}
        for name, part in self.parts.items():
            with in_part(name):
                fits[name] = part.condition(data, own[name], solver=solver, seed=part_seed(seed, name))
        return HurdleFit(self, **fits)

    def simulate(self, data: Data, params: Mapping[str, Any], seed: int = 0) -> Data:
        """As `Model.simulate`: the response is the product of a draw from each part."""
        own = by_part(params, "params")
        drawn = []
        for name, part in self.parts.items():
            with in_part(name):
                frame = part.simulate(data, own[name], part_seed(seed, name)).frame
            drawn.append(frame[part_column(self._response, name)].to_numpy())
        return Data(data.frame.assign(**{self._response: drawn[0] * drawn[1]}), **data.roles)

    def bind(self, *arguments: Any, **options: Any) -> NoReturn:
        """There is no one density to bind, so `objective` and `pyro_model` are refused."""
        raise ModelError(
            "A hurdle model is two models. Use one of model.parts, on model.data_of_parts(data)."
        )

    def __repr__(self) -> str:
        return f"Hurdle(presence={self.parts['presence']}, positive={self.parts['positive']})"

    def __reduce__(self) -> tuple:
        return HurdleModel, tuple(self.parts.values())


def formula_of(response: str, formula: str) -> str:
    """A formula's right side, for another response column."""
    left = response if response.isidentifier() else f"`{response}`"
    # A quoted name on the left may hold a tilde.
    after_name = formula.strip().split("`", 2)[-1] if formula.strip().startswith("`") else formula
    return f"{left} ~ {after_name.partition('~')[2].strip()}"


def parts_on(model: Model, data: Data) -> list[tuple[str, Model, Data]]:
    """The name, the ordinary model and the data of each part. An ordinary model is its one, unnamed part."""
    if not isinstance(model, HurdleModel):
        return [("", model, data)]
    return [(name, part, model.data_of_parts(data)) for name, part in model.parts.items()]


def joined(model: Model, fits: list[Fit]) -> Fit:
    """The model's fit, from one for each of its `parts_on`."""
    return HurdleFit(model, *fits) if isinstance(model, HurdleModel) else fits[0]
