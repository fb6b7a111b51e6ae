"""The one model class: a formula, some effects and a likelihood, and what can be done with them on data."""

from collections import OrderedDict
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from contextlib import AbstractContextManager, ExitStack
from pathlib import Path
from types import MappingProxyType
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.algebra.solvers.choose import SolverChoice
from torchst.data.data import Data
from torchst.dynamics import Dynamics
from torchst.errors import ConvergenceWarning, Interrupted, ModelError, SolverError, warn
from torchst.inference.diagnostics import CHAIN_METHODS
from torchst.inference.methods import with_defaults
from torchst.likelihoods import Likelihood
from torchst.model.effects.mean_function import NAME as MEAN
from torchst.model.effects.mean_function import MeanFunction
from torchst.model.effects.spec import EffectSpec
from torchst.model.fit import Fit
from torchst.model.fitting.result import Record
from torchst.model.fitting.run import checked_checkpoint, fit_problem, result_at
from torchst.model.objective import Objective
from torchst.model.problems.choose import new_problem
from torchst.model.problems.model_spec import ModelSpec
from torchst.model.problems.problem import ESTIMATING_METHODS, Problem
from torchst.model.problems.simulation import simulate
from torchst.model.pyro_model import as_pyro_model
from torchst.model.storage.models import build_likelihood
from torchst.parameters.introspect import Slot, slots
from torchst.tasks import check_executor

# How many bindings to data a model keeps, so that a training loop pays for its set-up once.
_KEPT_PROBLEMS = 8


class Model:
    """A space-time model, which is not yet tied to any data.

        y(s, t) ~ likelihood(offset + x(s, t)' beta + sum_k z_k(s, t) w_k(s, t))

    Each effect w_k is a Gaussian process with mean zero, and z_k is 1 or a covariate. Under a Gaussian
    likelihood the effects and the coefficients integrate out exactly. Under any other they are integrated out
    by Laplace's method, or sampled: see `fit`.

    Parameters are named `beta[<term>]`, `<effect>.<parameter>` and `noise.<parameter>`.

    Args:
        formula: Such as "sqrt(ozone) ~ max_temp + C(region) + offset(log(area))".
        effects: A kernel, an `Effect`, a `MarkovField` or an `Exposure` for each name. The model keeps its
            own copies.
        likelihood: A name such as "gaussian" or "poisson", or an object from `torchst.likelihoods`.
        priors: A Pyro distribution, or a value to fix it at, for any parameter by name. The others
            get priors that are scaled to the data.
        dynamics: A nonlinear recursion from `torchst.dynamics`, which takes the place of the effects' sum.
        mean: A torch module of some columns, which joins the formula's terms.

    Attributes:
        spec: The same parts as torchst's own folders read them. It may change between releases.

    Example:
        >>> import torchst as st
        >>> from torchst import kernels as K
        >>> frame = st.datasets.load("midwest_ozone").query("date < '1987-06-10' and x_km < 200")
        >>> data = st.Data(frame, time="date", site="site", coords=["x_km", "y_km"])
        >>> model = st.Model("sqrt(ozone) ~ 1", {"field": K.Separable(K.Matern(0.5), K.AR1())})
        >>> fit = model.fit(data, "map", progress=False)
        >>> sorted(fit.params)
        ['field.space.lengthscale', 'field.time.rho', 'field.variance', 'noise.variance']
    """

    def __init__(
        self,
        formula: str,
        effects: Mapping[str, Kernel | EffectSpec] | None = None,
        likelihood: str | Likelihood = "gaussian",
        priors: Mapping[str, Any] | None = None,
        dynamics: Dynamics | None = None,
        mean: MeanFunction | None = None,
    ) -> None:
        self.spec = ModelSpec.checked(formula, effects, build_likelihood(likelihood), priors, dynamics, mean)
        self._networks = _networks(effects or {}, mean)
        self._problems: OrderedDict[tuple, Problem] = OrderedDict()

    @property
    def formula(self) -> str:
        """The formula's text."""
        return self.spec.formula.text

    @property
    def effects(self) -> Mapping[str, EffectSpec]:
        """The model's own copies of its effects, by name. A bare kernel is wrapped in an `Effect`."""
        return MappingProxyType(self.spec.effects)

    @property
    def likelihood(self) -> Likelihood:
        """The law of the response given the linear predictor."""
        return self.spec.likelihood

    @property
    def dynamics(self) -> Dynamics | None:
        """The nonlinear recursion, if there is one."""
        return self.spec.dynamics

    @property
    def mean(self) -> MeanFunction | None:
        """The mean function, if there is one."""
        return self.spec.mean

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors that were given or are registered on the kernels, and the fixed values."""
        return MappingProxyType(self.spec.priors)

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
        """Find the posterior, an approximation to it, or its mode.

        With a Gaussian likelihood, every method works on the few parameters that remain when the effects and
        coefficients are integrated out. With any other, "map", "laplace" and "svi" do the same by Laplace's
        approximation, while "hmc" and "nuts" sample the effects, and so stay exact. Every method keeps the
        effects among the unknowns if the model has dynamics, an exposure, a measured covariate, pooled
        counts or a likelihood that is not smooth; and also, with a warning, if integrating is too slow.

        With up to 20 parameters, the next term of Laplace's expansion is computed too. "laplace" corrects its
        draws by it, and all three methods warn that "hmc" is needed if it is large.

        Args:
            data: The observations.
            method: "hmc" or "nuts" for Markov chains, "laplace" or "svi" for a quicker approximation, or
                "map" for the mode.
            seed: The seed of every random choice. torch's global generator is left alone.
            solver: A solver's name, or `{"name": name, **options}`. The default is chosen by its cost. Where
                the likelihood is not Gaussian, "latent" keeps the effects among the unknowns.
            device: Where to compute, in float64.
            progress: Whether to show progress bars, and how long a long fit will take.
            executor: Runs the `groups` of chains at the same time.
            checkpoint: A folder in which the chains save their state.
            resume: Whether to go on from that checkpoint.
            **options: The method's own, such as `draws` or `chains`. `docs/inference.md` lists them.

        Returns:
            The fit. Each of its `warnings` is also issued as a `ConvergenceWarning`.

        Raises:
            Interrupted: When Ctrl-C stops the chains. It holds the fit so far.

        Example:
            >>> import pandas as pd
            >>> import torchst as st
            >>> frame = pd.DataFrame({"week": range(8), "cases": [3, 5, 9, 14, 22, 17, 8, 4], "x": 0.0})
            >>> trend = st.kernels.Separable(st.kernels.Constant(), st.kernels.AR1())
            >>> model = st.Model("cases ~ 1", {"trend": trend}, likelihood="poisson")
            >>> fit = model.fit(st.Data(frame, time="week", coords=["x"]), "map", progress=False)
            >>> list(fit.summary().index)
            ['beta[Intercept]', 'trend.variance', 'trend.time.rho']
            >>> fit.exact  # The trend was integrated out by Laplace's method.
            False
        """
        check_executor(executor)
        groups = with_defaults(method, options).get("groups", 1)
        if executor is not None and groups == 1:
            raise ModelError("An executor runs groups of chains. Give 'hmc' or 'nuts' some, as in groups=4.")
        if torch.is_inference_mode_enabled():
            raise ModelError("fit needs gradients, so it cannot run inside torch.inference_mode().")
        problem = self.bind_for(method, data, solver, device)
        folder = checked_checkpoint(checkpoint, resume, method)
        fit = Fit(self, fit_problem(problem, method, seed, progress, options, executor, folder))
        if fit.diagnostics.get("interrupted"):
            raise Interrupted(fit)
        for message in fit.warnings:
            warn(message, ConvergenceWarning)
        return fit

    def log_likelihood(self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None) -> Tensor:
        """log p(y | params), with the effects integrated out and every constant included.

        y is the transformed response, and there is no Jacobian. With a Gaussian likelihood the value is as
        exact as the solver. With any other it is Laplace's approximation: for the effects w, their mode m and
        the observed negative Hessian H there,

            log p(y | m) + log p(m) - log det(H / 2 pi) / 2.

        Args:
            data: The observations.
            params: A value for each parameter that `priors` does not fix. A coefficient that is left out is
                integrated over its normal prior. Values may have leading batch axes, which broadcast.
            solver: As for `fit`, but not "latent".

        Returns:
            A tensor of the batch's shape, which is differentiable in the values that are tensors.

        Example:
            >>> import pandas as pd
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": [0, 1], "x": 0.0, "y": [1.0, -1.0]})
            >>> data = st.Data(frame, time="t", coords=["x"])
            >>> variance = torch.tensor([1.0, 2.0], dtype=torch.float64, requires_grad=True)
            >>> found = st.Model("y ~ 0").log_likelihood(data, {"noise.variance": variance})
            >>> [round(value, 3) for value in found.tolist()]  # -log(2 pi v) - 1 / v
            [-2.838, -3.031]
            >>> found[1].backward()
            >>> round(float(variance.grad[1]), 3)
            -0.25
        """
        with self._able_to_differentiate():
            problem = self._bind_integrated(data, solver, params)
            values, batch = problem.read(params)
            return problem.checked_log_likelihood(values).reshape(batch)

    def condition(
        self, data: Data, params: Mapping[str, Any], *, solver: SolverChoice = None, seed: int = 0
    ) -> Fit:
        """The fit at fixed parameters, which is kriging.

        With a Gaussian likelihood, its predictions have exact means and sds. With any other, the effects are
        normal as in Laplace's approximation, around a mean that is corrected for their skewness.

        Args:
            data: The observations.
            params: As for `log_likelihood`, with no batch axes. `Fit.params` is such a dict.
            solver: As for `log_likelihood`.
            seed: The seed of the draws of the coefficients that `params` leaves out.

        Example:
            >>> import pandas as pd
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": [0, 1], "x": 0.0, "y": [1.0, 4.0]})
            >>> data = st.Data(frame, time="t", coords=["x"])
            >>> trend = st.kernels.Separable(st.kernels.Constant(), st.kernels.AR1())
            >>> params = {"trend.variance": 1.0, "trend.time.rho": 0.5, "noise.variance": 1e-6}
            >>> fit = st.Model("y ~ 0", {"trend": trend}).condition(data, params)
            >>> future = pd.DataFrame({"t": [2, 3], "x": 0.0})
            >>> fit.predict(future, progress=False).mean.round(2).tolist()  # It halves in each period.
            [2.0, 1.0]
        """
        with self._able_to_differentiate():
            problem = self._bind_integrated(data, solver, params)
            values = problem.read_one(params)
            integrated = [name for name in problem.normal if name not in values]
            record = Record("condition", seed, integrated, single_point=True)
            return Fit(self, result_at(problem, values, record))

    def simulate(self, data: Data, params: Mapping[str, Any], seed: int = 0) -> Data:
        """A copy of the data with a response drawn from the model in every row.

        Args:
            data: The sites, times and covariates. The response column need not exist.
            params: A value for each parameter that `priors` does not fix. A coefficient may be left out if
                it has a prior of your own, from which it is then drawn.
            seed: The seed of all the draws.

        Example:
            >>> import pandas as pd
            >>> import torchst as st
            >>> rows = st.Data(pd.DataFrame({"t": range(400), "x": 0.0}), time="t", coords=["x"])
            >>> model = st.Model("cases ~ 1", likelihood="poisson")
            >>> drawn = model.simulate(rows, {"beta[Intercept]": 2.3}, seed=0)
            >>> round(drawn.frame.cases.mean())  # exp(2.3)
            10
        """
        problem = new_problem(self.spec, data, None, _device_of(params), simulating=True)
        return simulate(problem, params, seed, set(self.spec.priors))

    def pyro_model(
        self, data: Data, *, solver: SolverChoice = None, device: str | torch.device = "cpu"
    ) -> Callable[..., None]:
        """A plain Pyro model: a sample site for each free parameter, and one factor for the likelihood.

        Called with a table of rows, as in `Predictive(model, samples)(rows)`, it instead draws the
        integrated coefficients and the site `prediction`, given the data.

        Args:
            data, device: As for `fit`.
            solver: As for `fit`. Where the likelihood is not Gaussian, the effects are sample sites too,
                unless a solver is named to integrate them out by Laplace's method.
        """
        return as_pyro_model(self.bind(data, solver, device))

    def objective(
        self, data: Data, *, solver: SolverChoice = None, device: str | torch.device = "cpu"
    ) -> Objective:
        """The negative log posterior as a torch module, for your own optimiser.

        Args:
            data, solver, device: As for `fit`. The effects are integrated out wherever "laplace" would do so.

        Example:
            >>> import pandas as pd
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": range(4), "x": 0.0, "y": [1.0, 4.0, 2.0, 5.0]})
            >>> objective = st.Model("y ~ 1").objective(st.Data(frame, time="t", coords=["x"]))
            >>> optimiser = torch.optim.Adam(objective.parameters(), lr=0.1)
            >>> for _ in range(20):
            ...     optimiser.zero_grad()
            ...     objective().backward()
            ...     optimiser.step()
            >>> round(objective.to_fit().summary().loc["beta[Intercept]", "mean"])
            3
        """
        return Objective(self, self.bind(data, solver, device, integrate=True), self._networks)

    def __repr__(self) -> str:
        effects = {
            name: type(self.spec.kernels.get(name, effect)).__name__
            for name, effect in self.spec.effects.items()
        }
        return f"Model({self.formula!r}, effects={effects}, likelihood={self.likelihood})"

    def __reduce__(self) -> tuple:
        # The bindings hold closures, and a copy can make its own.
        spec = self.spec
        return Model, (self.formula, spec.effects, spec.likelihood, spec.priors, spec.dynamics, spec.mean)

    def bind_for(self, method: str, data: Data, solver: SolverChoice, device: str | torch.device) -> Problem:
        """The problem that a method fits. Like `spec`, it is for torchst's own folders."""
        if method in CHAIN_METHODS and not self.spec.is_gaussian and solver not in (None, "auto", "latent"):
            raise SolverError(
                f"Under {method!r} this model samples its effects, so it takes no solver, not {solver!r}."
            )
        return self.bind(data, solver, device, method not in CHAIN_METHODS, method in ESTIMATING_METHODS)

    def bind(
        self,
        data: Data,
        solver: SolverChoice,
        device: str | torch.device,
        integrate: bool = False,
        may_estimate: bool = False,
    ) -> Problem:
        """The model on some data, as `new_problem` makes it. It is kept for the next call."""
        integrate = integrate and not self.spec.is_gaussian and solver in (None, "auto")
        may_estimate = may_estimate and solver in (None, "auto")
        # A kept problem holds its data, so no other object can take that id.
        # Tensors that were cached in inference mode cannot take part in a gradient later.
        key = (
            id(data),
            repr(solver),
            str(device),
            integrate,
            may_estimate,
            torch.is_inference_mode_enabled(),
        )
        if key not in self._problems:
            self._problems[key] = new_problem(
                self.spec, data, solver, device, integrate=integrate, may_estimate=may_estimate
            )
            if len(self._problems) > _KEPT_PROBLEMS:
                self._problems.popitem(last=False)
        self._problems.move_to_end(key)
        return self._problems[key]

    def _bind_integrated(self, data: Data, solver: SolverChoice, params: Any) -> Problem:
        """The problem with its effects integrated out, on the device of the values."""
        can_integrate = self.spec.is_linear and solver != "latent"
        problem = self.bind(data, solver, _device_of(params), integrate=True) if can_integrate else None
        if problem is None or not problem.integrates_effects:
            raise ModelError(
                "log_likelihood and condition need effects that integrate out: a model without dynamics, "
                "exposures, measured covariates or pooled counts, with a smooth likelihood and a solver that "
                "can cope. For other models, fix parameters through `priors` and fit."
            )
        return problem

    def _able_to_differentiate(self) -> AbstractContextManager:
        """Laplace's method takes the likelihood's derivatives from autograd, which inference mode forbids."""
        stack = ExitStack()
        if torch.is_inference_mode_enabled() and not self.spec.is_gaussian:
            stack.enter_context(torch.inference_mode(False))
            stack.enter_context(torch.no_grad())
        return stack


def _networks(effects: Mapping[str, Any], mean: MeanFunction | None) -> dict[str, Slot]:
    """The user's own parameters in a mean function and in feature maps, by their names in the model."""
    modules = {MEAN: mean.module} if mean else {}
    for name, effect in effects.items():
        kernel = effect.covariance_kernel if isinstance(effect, EffectSpec) else effect
        if not isinstance(kernel, Kernel):
            continue
        for path, part in kernel.named_modules(prefix=name):
            if getattr(part, "has_network", False):
                modules[f"{path}.features"] = part.features
    return {f"{prefix}.{slot.name}": slot for prefix, module in modules.items() for slot in slots(module)}


def _device_of(params: Any) -> torch.device | str:
    """The device of the first value that is not on the CPU, or else the CPU."""
    values = params.values() if isinstance(params, Mapping) else ()
    devices = (value.device for value in values if isinstance(value, Tensor))
    return next((device for device in devices if device.type != "cpu"), "cpu")
