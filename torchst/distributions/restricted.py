"""A prior confined to a parameter's domain."""

import copy
import math
from typing import Any, ClassVar, TypeGuard

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import (
    ComposeTransform,
    Distribution,
    ExpTransform,
    Independent,
    IndependentTransform,
    MixtureSameFamily,
    Transform,
    TransformedDistribution,
    biject_to,
    constraints,
)

from torchst.distributions.covariance import InverseWishart, MatrixExponential, covariances
from torchst.distributions.penalised import PCMixing
from torchst.errors import ModelError
from torchst.parameters.parameter import Domain, Parameter, as_double, double

_REJECTION_ROUNDS = 2000
_INVERSE = type(ExpTransform().inv)


class Restricted(TorchDistribution):
    """Any torch, Pyro or GPyTorch distribution as the float64 prior of one parameter.

    Its support is the overlap of the distribution's own and the parameter's domain. The density is
    not renormalised, which changes no posterior. A scalar prior applies to each entry of a vector.

    Args:
        base: The distribution. It is copied, not changed.
        parameter: Gives the name, the shape and the domain.
        device: Where the copy's tensors go.
    """

    arg_constraints: ClassVar[dict] = {}

    def __init__(self, base: Distribution, parameter: Parameter, device: torch.device) -> None:
        self.base = _converted(base.of(parameter) if isinstance(base, PCMixing) else base, device)
        self._name = parameter.name
        self._matrices = parameter.domain.of_matrices
        self._root = getattr(parameter.domain, "root", None)
        shape = parameter.shape
        self._base_shape = torch.Size((*self.base.batch_shape, *self.base.event_shape))
        own = [size for size in self._base_shape if size > 1]
        matches_last_axes = own == list(shape[len(shape) - len(own) :])
        if not matches_last_axes or (self._matrices and len(own) < 2):
            hint = " Use st.distributions.InverseWishart or LKJCovariance." if self._matrices else ""
            raise ModelError(
                f"{self._name!r} has shape {shape}, but its prior has shape {tuple(self._base_shape)}.{hint}"
            )
        try:
            on_matrices = self._matrices and self.base.support.event_dim == 2
            domain = Domain() if on_matrices else support_of(self.base)
        except ModelError as error:
            raise ModelError(f"The prior of {self._name!r} {error}") from None
        self.lower = double(domain.lower, device).squeeze().maximum(double(parameter.domain.lower, device))
        self.upper = double(domain.upper, device).squeeze().minimum(double(parameter.domain.upper, device))
        if (self.lower >= self.upper).any():
            raise ModelError(f"The prior of {self._name!r} has no mass in its domain {parameter.domain}.")
        super().__init__(torch.Size(), torch.Size(shape), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        if self._matrices:
            return constraints.independent(covariances, len(self.event_shape) - 2)
        below, above = self.lower.isfinite().all(), self.upper.isfinite().all()
        entry: constraints.Constraint
        if below and above:
            entry = constraints.interval(self.lower, self.upper)
        elif below:
            entry = constraints.greater_than(self.lower) if self.lower.any() else constraints.positive
        else:
            entry = constraints.less_than(self.upper) if above else constraints.real
        return constraints.independent(entry, len(self.event_shape)) if self.event_shape else entry

    @property
    def transform(self) -> Transform:
        """From unconstrained numbers to the support. A transformed prior lends its own coordinates."""
        if isinstance(self.base, InverseWishart) and self._root is not None:
            return IndependentTransform(MatrixExponential(self._root), len(self.event_shape) - 2)
        if _is_transformed(self.base) and not self.event_shape and not self._base_shape:
            own = support_of(self.base)
            if self.lower == own.lower and self.upper == own.upper:
                return ComposeTransform([biject_to(self.base.base_dist.support), *self.base.transforms])
        return biject_to(self.support)

    def log_prob(self, value: Tensor) -> Tensor:
        """The base's log density (...) of values (..., *parameter.shape), summed over the entries."""
        if not (self._base_shape or self.event_shape):
            return self.base.log_prob(value)
        batch = value.shape[: value.dim() - len(self.event_shape)]
        each = self.base.log_prob(value.reshape(*batch, -1, *self._base_shape))
        return each.reshape(*batch, -1).sum(-1)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws (*sample_shape, *parameter.shape), by rejecting those outside the domain."""
        shape = torch.Size((*sample_shape, *self.event_shape))
        draws = self.lower.new_full(shape, math.nan)
        count = shape.numel() // self._base_shape.numel()
        for _ in range(_REJECTION_ROUNDS):
            fresh = self.base.sample((count,)).reshape(shape).to(draws)
            fresh = fresh.exp() if _is_of_logarithm(self.base) else fresh
            inside = (fresh > self.lower) & (fresh < self.upper)
            draws = torch.where(draws.isnan() & inside, fresh, draws)
            if not draws.isnan().any():
                return draws
        raise ModelError(
            f"The prior of {self._name!r} has almost no mass in its domain, so it cannot be sampled."
        )


def _is_transformed(prior: Distribution) -> TypeGuard[TransformedDistribution]:
    """Named families such as LogNormal are subclasses too, but know their own support."""
    return type(prior).__name__ == "TransformedDistribution"


def _is_of_logarithm(prior: Distribution) -> bool:
    """A GPyTorch prior applies its `transform` in log_prob, but not to its support or its draws."""
    return getattr(prior, "_transform", None) is torch.log


def support_of(prior: Distribution) -> Domain:
    """The interval on which a distribution has mass."""
    if isinstance(prior, Independent):
        return support_of(prior.base_dist)
    if isinstance(prior, MixtureSameFamily) and not prior.event_shape:
        # torch reports each component's own bounds.
        each = support_of(prior.component_distribution)
        shape = prior.component_distribution.batch_shape
        lower, upper = as_double(each.lower), as_double(each.upper)
        return Domain(
            lower.expand(shape).amin(-1) if lower.dim() else lower,
            upper.expand(shape).amax(-1) if upper.dim() else upper,
        )
    own = getattr(prior.support, "base_constraint", prior.support)
    if own is None or own.is_discrete or own.event_dim:
        raise ModelError(f"must be continuous on an interval, not {prior}.")
    ends = [
        as_double(getattr(own, "lower_bound", -math.inf)),
        as_double(getattr(own, "upper_bound", math.inf)),
    ]
    if _is_of_logarithm(prior):
        ends = [end.exp() for end in ends]
    if _is_transformed(prior):
        # torch reports only the last transform's codomain.
        inner = support_of(prior.base_dist)
        ends = [as_double(inner.lower), as_double(inner.upper)]
        for transform in prior.transforms:
            ends = [transform(end) for end in ends]
        ends = [torch.minimum(*ends), torch.maximum(*ends)]
        if any(end.isnan().any() for end in ends):
            raise ModelError("has transforms that are not monotone, so its support is unknown.")
    return Domain(ends[0], ends[1])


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
    state = dict(vars(item))
    # A transform's `_inv` is a cache that points back at it, except in an inverse transform.
    if isinstance(item, Transform) and not isinstance(item, _INVERSE):
        state["_inv"] = None
    vars(clone).update({key: _converted(value, device) for key, value in state.items()})
    if isinstance(clone, Distribution):
        clone._validate_args = False
    return clone
