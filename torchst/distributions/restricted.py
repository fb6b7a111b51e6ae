"""A prior confined to a parameter's domain."""

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Distribution, Transform, constraints

from torchst.errors import ModelError
from torchst.kernels.parameter import Domain, Parameter, double

_REJECTION_ROUNDS = 2000


class Restricted(TorchDistribution):
    """Any torch, Pyro or GPyTorch distribution as the float64 prior of one parameter.

    Its support is the overlap of the distribution's own and the parameter's domain. The density is
    not renormalised, which changes no posterior. A scalar prior applies to each entry of a vector.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, base: Distribution, parameter: Parameter, device: torch.device) -> None:
        self.base, self._name = _converted(base, device), parameter.name
        own = getattr(self.base.support, "base_constraint", self.base.support)
        if own.is_discrete or own.event_dim:
            raise ModelError(f"The prior of {self._name!r} must be continuous on an interval, not {base}.")
        self._base_shape = self.base.batch_shape + self.base.event_shape
        if self._base_shape.numel() > 1 and [size for size in self._base_shape if size > 1] != list(
            parameter.shape
        ):
            raise ModelError(
                f"{self._name!r} has shape {parameter.shape}, but its prior has shape "
                f"{tuple(self._base_shape)}."
            )
        lower = double(getattr(own, "lower_bound", -math.inf), device).squeeze()
        upper = double(getattr(own, "upper_bound", math.inf), device).squeeze()
        self.lower = lower.maximum(double(parameter.domain.lower, device))
        self.upper = upper.minimum(double(parameter.domain.upper, device))
        if (self.lower >= self.upper).any():
            raise ModelError(f"The prior of {self._name!r} has no mass in its domain {parameter.domain}.")
        super().__init__(torch.Size(), torch.Size(parameter.shape), validate_args=False)

    @property
    def interval(self) -> Domain:
        return Domain(self.lower, self.upper)

    @property
    def support(self) -> constraints.Constraint:
        below, above = self.lower.isfinite().all(), self.upper.isfinite().all()
        entry: constraints.Constraint
        if below and above:
            entry = constraints.interval(self.lower, self.upper)
        elif below:
            entry = constraints.greater_than(self.lower) if self.lower.any() else constraints.positive
        else:
            entry = constraints.less_than(self.upper) if above else constraints.real
        return constraints.independent(entry, len(self.event_shape)) if self.event_shape else entry

    def log_prob(self, value: Tensor) -> Tensor:
        if not (self._base_shape or self.event_shape):
            return self.base.log_prob(value)
        batch = value.shape[: value.dim() - len(self.event_shape)]
        return self.base.log_prob(value.reshape(*batch, -1, *self._base_shape)).reshape(*batch, -1).sum(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        shape = torch.Size((*sample_shape, *self.event_shape))
        draws = self.lower.new_full(shape, math.nan)
        for _ in range(_REJECTION_ROUNDS):
            fresh = self.base.sample((shape.numel() // self._base_shape.numel(),)).reshape(shape).to(draws)
            draws = torch.where(draws.isnan() & (fresh > self.lower) & (fresh < self.upper), fresh, draws)
            if not draws.isnan().any():
                return draws
        raise ModelError(
            f"The prior of {self._name!r} has almost no mass in its domain, so it cannot be sampled."
        )


def _converted(item: Any, device: torch.device) -> Any:
    """A copy in float64 on the device. Argument checks are off: a sampler may touch the boundary."""
    if isinstance(item, Tensor):
        return item.detach().to(device, torch.float64 if item.is_floating_point() else item.dtype)
    if type(item) in (list, tuple):
        return type(item)(_converted(part, device) for part in item)
    if not isinstance(item, Distribution | Transform):
        return item
    if isinstance(item, torch.nn.Module):
        item = copy.deepcopy(item).to(device, torch.float64)
    clone = copy.copy(item)
    # A transform's `_inv` is a cache that points back at it, except in an inverse transform.
    state = {key: value for key, value in vars(item).items() if key != "_inv" or isinstance(value, Transform)}
    vars(clone).update({key: _converted(value, device) for key, value in state.items()})
    if isinstance(clone, Distribution):
        clone._validate_args = False
    return clone
