"""The one model class."""

import copy
import re
from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.data.data import Data
from torchst.data.design import Design
from torchst.data.formula import Formula
from torchst.dynamics import Dynamics
from torchst.errors import ModelError
from torchst.inference.methods import with_defaults
from torchst.kernels import Mapped
from torchst.kernels.introspect import Slot, declared_priors, slots
from torchst.likelihoods import Gaussian, Likelihood
from torchst.model.effect import Effect
from torchst.model.exposure import Exposure
from torchst.model.fit import Fit, Record
from torchst.model.fitting import checked_checkpoint, fit_at, fit_problem
from torchst.model.gaussian import GaussianProblem
from torchst.model.latent import LatentProblem
from torchst.model.mean_function import NAME as MEAN
from torchst.model.mean_function import MeanFunction
from torchst.model.objective import Objective
from torchst.model.priors import checked_priors
from torchst.model.problem import Problem
from torchst.model.pyro_model import as_pyro_model
from torchst.model.simulation import simulate
from torchst.model.spec import build_likelihood
from torchst.model.structure import Structure
from torchst.solvers.choose import SolverChoice
from torchst.tasks import check_executor

# How many bindings to data a model keeps, so that a training loop pays for its set-up once.
_KEPT_PROBLEMS = 8


class Model:
    """transform(y) = offset + X beta + sum of effects + noise.

    Args:
        formula: Such as "sqrt(ozone) ~ max_temp + C(region) + offset(log(area))".
        effects: A kernel, an `Effect`, a `MarkovField` or an `Exposure` for each name. The model keeps its
            own copies.
        likelihood: A name such as "gaussian" or "poisson", or an object from `torchst.likelihoods`.
        priors: A Pyro distribution, or a value to fix it at, for any parameter by name. The others
            get priors that are scaled to the data.
        dynamics: A nonlinear recursion from `torchst.dynamics`, which takes the place of the effects' sum.
        mean: A torch module of some columns, which joins the formula's terms.
    """

    def __init__(
        self,
        formula: str,
        effects: Mapping[str, Kernel | Effect | Structure] | None = None,
        likelihood: str | Likelihood = "gaussian",
        priors: Mapping[str, Any] | None = None,
        dynamics: Dynamics | None = None,
        mean: MeanFunction | None = None,
    ) -> None:
        for role, given in (("effects", effects), ("priors", priors)):
            if not isinstance(given, Mapping | None):
                raise ModelError(f"{role} must be a dict keyed by name, not {type(given).__name__}.")
        self._formula = Formula(formula)
        self._effects = {name: _own_effect(name, effect) for name, effect in (effects or {}).items()}
        self._likelihood = build_likelihood(likelihood)
        if self._formula.response.transform and self._likelihood.link != "identity":
            raise ModelError(
                f"The {type(self._likelihood).__name__} likelihood has its own link, so it takes an "
                "untransformed response."
            )
        if not isinstance(dynamics, Dynamics | None):
            raise ModelError(f"dynamics must come from torchst.dynamics, not {dynamics!r}.")
        self._dynamics = copy.deepcopy(dynamics)
        self._kernels = {name: effect for name, effect in self._effects.items() if isinstance(effect, Effect)}
        self._structures = {
            name: effect for name, effect in self._effects.items() if isinstance(effect, Structure)
        }
        modules = {name: effect.kernel for name, effect in self._kernels.items()}
        modules |= {f"{name}.propagator": effect.propagator for name, effect in self._kernels.items()}
        if not isinstance(mean, MeanFunction | None):
            raise ModelError(f"mean must be st.MeanFunction(module, columns), not {type(mean).__name__}.")
        self._mean, self._networks = copy.deepcopy(mean), _networks(effects or {}, mean)
        if mean:
            modules[MEAN] = mean.module
        if self._dynamics:
            if self._structures:
                raise ModelError("With dynamics, every effect must be a kernel.")
            self._dynamics.check_effects(self._effects)
            modules["propagator"] = self._dynamics.propagator
        declared = {
            f"{name}.{local}": prior
            for name, module in modules.items()
            if module is not None
            for local, prior in declared_priors(module).items()
        }
        declared |= {
            f"{name}.{key}": value
            for name, one in self._structures.items()
            for key, value in one.fixed.items()
        }
        self._priors = checked_priors(declared | dict(priors or {}))
        self._problems: OrderedDict[tuple, Problem] = OrderedDict()

    @property
    def formula(self) -> str:
        return self._formula.text

    @property
    def effects(self) -> Mapping[str, Effect | Structure]:
        return MappingProxyType(self._effects)

    @property
    def likelihood(self) -> Likelihood:
        return self._likelihood

    @property
    def dynamics(self) -> Dynamics | None:
        return self._dynamics

    @property
    def mean(self) -> MeanFunction | None:
        return self._mean

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors that were given or are registered on the kernels, and the fixed values."""
        return MappingProxyType(self._priors)

    def fit(
        self,
        data: Data,
        method: str = "hmc",
        *,
        seed: int = 0,
        solver: SolverChoice = None,
        device: str | torch.device = "cpu",
        progress: bool = True,
        executor: Executor | None = None,
        checkpoint: str | Path | None = None,
        resume: bool = False,
        **options: Any,
    ) -> Fit:
        """Fit by "map", "laplace", "svi", "hmc" or "nuts". `docs/inference.md` lists each one's options.

        An `executor` runs the `groups` of chains at the same time. Chains save their state in the folder
        `checkpoint`, and with `resume` they go on from there. Ctrl-C raises `Interrupted`, with the fit so
        far.
        """
        check_executor(executor)
        if with_defaults(method, options).get("groups", 1) == 1 and executor is not None:
            raise ModelError("An executor runs groups of chains. Give 'hmc' or 'nuts' some, as in groups=4.")
        if torch.is_inference_mode_enabled():
            raise ModelError("fit needs gradients, so it cannot run inside torch.inference_mode().")
        problem, folder = self._bind(data, solver, device), checked_checkpoint(checkpoint, resume, method)
        return fit_problem(self, problem, method, seed, progress, options, executor, folder)

    def log_likelihood(self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None) -> Tensor:
        """log p(transformed response | params), differentiable in the values that are tensors.

        The effects are integrated out, and so is each coefficient that `params` leaves out. Values
        may have leading batch axes, which broadcast to the shape of the result.
        """
        problem = self._bind_gaussian(data, solver, params)
        values, batch = problem.read(params)
        return problem.checked_log_likelihood(values).reshape(batch)

    def condition(
        self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None, seed: int = 0
    ) -> Fit:
        """The fit at fixed parameters: kriging, with exact means and sds."""
        problem = self._bind_gaussian(data, solver, params)
        values = problem.read_one(params)
        integrated = [name for name in problem.normal if name not in values]
        return fit_at(self, problem, values, Record("condition", seed, integrated, single_point=True))

    def simulate(self, data: Data, params: Mapping[str, Any], seed: int = 0) -> Data:
        """A copy of the data with a drawn response in every row. The response column need not exist."""
        problem = self._new_problem(data, None, _device_of(params), simulating=True)
        return simulate(problem, params, seed, set(self._priors))

    def pyro_model(
        self, data: Data, *, solver: SolverChoice = None, device: str | torch.device = "cpu"
    ) -> Callable[..., None]:
        """A plain Pyro model: a sample site for each free parameter, and one factor for the likelihood.

        Called with a table of rows, as in `Predictive(model, samples)(rows)`, it instead draws the
        integrated coefficients and the site `prediction`, given the data.
        """
        return as_pyro_model(self._bind(data, solver, device))

    def objective(
        self, data: Data, *, solver: SolverChoice = None, device: str | torch.device = "cpu"
    ) -> Objective:
        """The negative log posterior as a torch module, for your own optimiser."""
        return Objective(self, self._bind(data, solver, device), self._networks)

    def __repr__(self) -> str:
        effects = {
            name: type(getattr(effect, "kernel", effect)).__name__ for name, effect in self._effects.items()
        }
        return f"Model({self.formula!r}, effects={effects}, likelihood={self.likelihood})"

    def __reduce__(self) -> tuple:
        # The bindings hold closures, and a copy can make its own.
        return Model, (
            self.formula,
            self._effects,
            self._likelihood,
            self._priors,
            self._dynamics,
            self._mean,
        )

    def _bind(self, data: Data, solver: SolverChoice, device: str | torch.device) -> Problem:
        # A kept problem holds its data, so no other object can take that id.
        # Tensors that were cached in inference mode cannot take part in a gradient later.
        key = (id(data), repr(solver), str(device), torch.is_inference_mode_enabled())
        if key not in self._problems:
            self._problems[key] = self._new_problem(data, solver, device)
            if len(self._problems) > _KEPT_PROBLEMS:
                self._problems.popitem(last=False)
        self._problems.move_to_end(key)
        return self._problems[key]

    def _bind_gaussian(self, data: Data, solver: SolverChoice, params: Any) -> Problem:
        if not self._integrates:
            raise ModelError(
                "log_likelihood and condition need a Gaussian model without dynamics, whose effects "
                "integrate out. For other models, fix parameters through `priors` and fit."
            )
        return self._bind(data, solver, _device_of(params))

    @property
    def _integrates(self) -> bool:
        return type(self._likelihood) is Gaussian and not (
            self._dynamics
            or any(e.measured_by for e in self._kernels.values())
            or any(isinstance(e, Exposure) for e in self._structures.values())
        )

    @property
    def _columns(self) -> list[str]:
        """The columns that a row needs to be predicted, beside its place and time."""
        terms = [self._formula, *(effect.terms for effect in self._kernels.values())]
        return list(
            dict.fromkeys(
                [
                    *(name for part in terms if part for name in part.columns),
                    *self._likelihood.columns.values(),
                    *(self._mean.columns if self._mean else ()),
                    *(name for one in self._structures.values() for name in one.columns),
                    *({self._likelihood.by, self._likelihood.pooled_by} - {None, "site", "time"}),  # type: ignore[list-item]
                ]
            )
        )

    @torch.no_grad()
    def _new_problem(
        self, data: Data, solver: SolverChoice, device: str | torch.device, simulating: bool = False
    ) -> Problem:
        terms = {name: found for name, effect in self._kernels.items() if (found := effect.terms)}
        marks = self._likelihood.suppressed
        suppressed = None if marks is None else (marks, self._likelihood.interval[0])
        labellers = {name: one.labeller for name, one in self._structures.items()}
        design = Design(
            self._formula, terms, data, _checked_device(device), simulating, suppressed, labellers
        )
        return (GaussianProblem if self._integrates else LatentProblem)(self, design, solver)


def _own_effect(name: str, effect: Kernel | Effect | Structure) -> Effect | Structure:
    if (
        not isinstance(name, str)
        or not re.fullmatch(r"[^\W\d][\w-]*", name)
        or name in ("beta", "noise", MEAN)
    ):
        raise ModelError(
            f"An effect's name must be one word other than 'beta', 'noise' and 'mean_function', not {name!r}."
        )
    if isinstance(effect, Structure):
        return effect
    effect = effect if isinstance(effect, Effect) else Effect(effect)
    return copy.deepcopy(effect)


def _networks(effects: Mapping[str, Any], mean: MeanFunction | None) -> dict[str, Slot]:
    """The user's own parameters in a mean function and in feature maps, by their names in the model."""
    modules = {MEAN: mean.module} if mean else {}
    for name, effect in effects.items():
        kernel = effect.kernel if isinstance(effect, Effect) else effect
        for path, part in kernel.named_modules(prefix=name) if isinstance(kernel, Kernel) else ():
            modules |= {f"{path}.features": part.features} if isinstance(part, Mapped) else {}
    return {f"{prefix}.{slot.name}": slot for prefix, module in modules.items() for slot in slots(module)}


def _device_of(params: Any) -> torch.device | str:
    values = params.values() if isinstance(params, Mapping) else ()
    return next(
        (value.device for value in values if isinstance(value, Tensor) and value.device.type != "cpu"), "cpu"
    )


def _checked_device(device: str | torch.device) -> torch.device:
    try:
        return torch.zeros(1, dtype=torch.float64, device=device).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise ModelError(f"The device {str(device)!r} cannot hold float64 tensors here: {error}") from error
