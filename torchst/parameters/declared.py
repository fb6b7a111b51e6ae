"""Modules whose parameters are declared with a domain and an optional starting value."""

import math
from collections.abc import Collection
from functools import partial
from typing import Any

import gpytorch
import torch
from gpytorch.constraints import GreaterThan, Interval
from gpytorch.module import RandomModuleMixin
from torch import Tensor
from torch.distributions import Distribution

from torchst.errors import ModelError, unknown
from torchst.parameters.parameter import Domain, Parameter, axes_of, double, vague_prior


class Declared(gpytorch.Module):
    """A built-in kernel or propagator. It can describe itself, so that a saved fit can rebuild it."""

    def declare(
        self,
        options: dict[str, Any],
        parameters: dict[str, tuple[Any, Any, Domain]],
        others: Collection[str] = (),
    ) -> None:
        """Add parameters. Each is then an attribute of shape (*batch_shape, 1, k), on its own scale.

        Args:
            options: The user's keywords. As in GPyTorch, these may be `<name>_prior` and `<name>_constraint`.
            parameters: `(start, placeholder, domain)` by name. The placeholder stands in when the user gave
                no start; a model then starts from the data's scale instead.
            others: Further keywords that `options` may hold.
        """
        allowed = [*others, *(f"{name}_{kind}" for name in parameters for kind in ("prior", "constraint"))]
        for option in options.keys() - allowed:
            raise ModelError(unknown(f"argument of {type(self).__name__}:", option, [*parameters, *allowed]))
        self.domains: dict[str, Domain] = {}
        self.constrained_by_user = {
            name for name in parameters if options.get(f"{name}_constraint") is not None
        }
        self._placeholders: dict[str, Tensor] = {}
        for name, (start, placeholder, domain) in parameters.items():
            self._add_parameter(name, start, double(placeholder), domain, options.get(f"{name}_constraint"))
            prior = options.get(f"{name}_prior")
            if prior is None:
                continue
            if not isinstance(prior, gpytorch.priors.Prior):
                raise ModelError(
                    f"{name}_prior must come from gpytorch.priors. Pass others to the model's `priors`."
                )
            # Given a name, GPyTorch would make local functions, which pickle refuses.
            self.register_prior(f"{name}_prior", prior, partial(_get, name), partial(_set, name))

    def inputs_of(self, child: str, x: Tensor) -> Tensor:
        """The columns of x (..., N, d) that the part named `child` sees."""
        return x

    def default_prior(self, name: str, x: Tensor) -> Distribution:
        """The default prior of a parameter, given the observed inputs x (N, d)."""
        return vague_prior(self.domains[name], x.new_ones(()))

    def settings(self) -> dict[str, Any]:
        """The constructor's arguments that are not parameters."""
        return {}

    def adapt(self, x: Tensor) -> None:
        """Take what is needed from the observed inputs x (N, d). Models call it on a copy."""

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        """What a model needs to know of a parameter.

        Args:
            name: Its name in this module, such as "rho".
            full_name: Its name in the model, such as "field.time.rho".
            x: The observed inputs (N, d) that this module sees.
        """
        value = getattr(self, name).detach().squeeze()
        start = value if self.has_start(name) else None
        return Parameter(
            full_name, self.domains[name], self.default_prior(name, x), axes_of(full_name, value), start
        )

    def narrow(self, name: str, lower: float | Tensor, upper: float | Tensor, note: str = "") -> None:
        """Shrink a parameter's interval to what the data allow.

        Args:
            name: The parameter. A start from the user must lie in the new interval.
            lower: The least that the data allow.
            upper: The most that they allow.
            note: A sentence for the message that refuses a value.
        """
        old = self.domains[name]
        new = Domain(
            max(float(old.lower), float(lower)), min(float(old.upper), float(upper)), old.brackets, note
        )
        if new == old:
            return
        value = getattr(self, name).detach()
        given = self.has_start(name)
        if given and not new.holds(value):
            raise ModelError(new.refusal(f"For these data, {type(self).__name__}'s {name}", value.squeeze()))
        self.domains[name] = new
        self.register_constraint(f"raw_{name}", _constraint(new).to(value))
        setattr(self, name, value if given else (new.lower + new.upper) / 2)
        if not given:
            self._placeholders[name] = getattr(self, f"raw_{name}").detach().clone()

    def resize(self, name: str, size: int) -> None:
        """Give a vector that has no starting value another length."""
        raw = getattr(self, f"raw_{name}")
        raw.data = raw.data[..., :1].repeat_interleave(size, dim=-1)
        self._placeholders[name] = raw.detach().clone()

    def has_start(self, name: str) -> bool:
        """Whether the parameter has a value from the user."""
        if name not in self._placeholders:
            return True
        raw = getattr(self, f"raw_{name}")
        return not torch.equal(raw.detach(), self._placeholders[name].to(raw))

    def _raw_and_constraint(self, name: str) -> tuple[Tensor, Interval | None]:
        return getattr(self, f"raw_{name}"), self._constraints.get(f"raw_{name}_constraint")

    def __getattr__(self, name: str) -> Any:
        if f"given_{name}" in self.__dict__:  # See `Slot.substitutes`.
            return self.__dict__[f"given_{name}"]
        if name in self.__dict__.get("domains", ()):
            raw, constraint = self._raw_and_constraint(name)
            return raw if constraint is None else constraint.transform(raw)
        return super().__getattr__(name)

    def __setattr__(self, name: str, value: Any) -> None:
        if name not in self.__dict__.get("domains", ()):
            return super().__setattr__(name, value)
        raw, constraint = self._raw_and_constraint(name)
        # GPyTorch is setting a draw of Pyro's, which needs its gradient, or loading a batch of draws.
        if isinstance(value, Tensor) and (isinstance(self, RandomModuleMixin) or not self._strict_init):
            drawn = value if constraint is None else constraint.inverse_transform(value)
            self.initialize(**{f"raw_{name}": drawn})
            return
        label = f"{type(self).__name__}'s {name}"
        try:
            number = double(value, raw.device).detach().expand_as(raw)
        except (TypeError, ValueError, RuntimeError) as error:
            wanted = "a number" if raw.shape[-1] == 1 else f"{raw.shape[-1]} numbers"
            raise ModelError(f"{label} must be {wanted}, not {value!r}.") from error
        if not self.domains[name].holds(number):
            raise ModelError(f"{label} must lie in {self.domains[name]}, not {value}.")
        with torch.no_grad():
            raw.copy_(number if constraint is None else constraint.inverse_transform(number))

    def _add_parameter(
        self, name: str, start: Any, placeholder: Tensor, domain: Domain, constraint: Any
    ) -> None:
        shape = (*getattr(self, "batch_shape", ()), 1, placeholder.numel())
        raw = torch.zeros(shape, dtype=torch.float64, device="cpu")
        self.register_parameter(f"raw_{name}", torch.nn.Parameter(raw))
        if constraint is not None:
            lower = max(domain.lower, float(constraint.lower_bound))
            upper = min(domain.upper, float(constraint.upper_bound))
            domain = Domain(lower, upper)
        elif domain.lower > -math.inf:
            constraint = _constraint(domain)
        if constraint is not None:
            self.register_constraint(f"raw_{name}", constraint)
        self.domains[name] = domain
        if start is None and constraint is not None and constraint.initial_value is not None:
            return  # Registering the constraint has set this start.
        if start is not None:
            setattr(self, name, start)
            return
        if domain.holds(placeholder):
            setattr(self, name, placeholder)
        self._placeholders[name] = raw.clone()


def _get(name: str, module: Declared) -> Tensor:
    return getattr(module, name)


def _set(name: str, module: Declared, value: Tensor) -> None:
    module.initialize(**{name: value})


def _constraint(domain: Domain) -> Interval:
    with torch.device("cpu"):
        constraint = (
            Interval(domain.lower, domain.upper) if domain.upper < math.inf else GreaterThan(domain.lower)
        )
    # GPyTorch rounds the bounds to float32, which could put 2/3 outside its own interval.
    constraint.lower_bound, constraint.upper_bound = double(domain.lower), double(domain.upper)
    return constraint
