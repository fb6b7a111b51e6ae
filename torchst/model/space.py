"""The map between named, constrained parameters and one unconstrained vector."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from torchst.distributions.restricted import Restricted
from torchst.kernels.parameter import Parameter

# The distance between the quartiles of N(0, 1).
_QUARTILE_SPAN = 1.349


class Space:
    """Points in R^D for the parameters that have priors.

    Zero is the starting values, and a unit step is of the size that the data's scale suggests, so a
    change of units leaves the density on this space as it is.
    """

    def __init__(
        self, parameters: Mapping[str, Parameter], priors: Mapping[str, Restricted], like: Tensor
    ) -> None:
        self._priors = priors
        self._transforms = {name: biject_to(prior.support) for name, prior in priors.items()}
        self._sizes = [prior.event_shape.numel() for prior in priors.values()]
        frames = [_frame(parameters[name], prior, self._transforms[name]) for name, prior in priors.items()]
        self._origin = torch.cat([like.new_zeros(0), *(origin.flatten() for origin, _ in frames)])
        self._unit = torch.cat([like.new_zeros(0), *(unit.flatten() for _, unit in frames)])
        self.start = torch.zeros_like(self._origin)

    def constrain(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """The values at points (B, D), and their log prior density (B,) on this space."""
        values, log_prior = {}, self._unit.log().sum().expand(len(points))
        parts = (
            torch.addcmul(self._origin, self._unit, points).split(self._sizes, dim=1) if self._sizes else ()
        )
        for (name, prior), part in zip(self._priors.items(), parts, strict=True):
            free, transform = part.reshape(-1, *prior.event_shape), self._transforms[name]
            value = values[name] = transform(free)
            log_prior = log_prior + prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        return values, log_prior


def _frame(parameter: Parameter, prior: Restricted, transform: Transform) -> tuple[Tensor, Tensor]:
    """A parameter's unconstrained start, and the size of a unit step from it."""

    def unconstrained(value: Tensor) -> Tensor:
        value = value.to(prior.lower).expand(parameter.shape)
        inside = (value > prior.lower) & (value < prior.upper)
        return transform.inv(value).masked_fill(~inside, math.nan)

    low, middle, high = (unconstrained(parameter.quantile(q, prior.lower.device)) for q in (0.25, 0.5, 0.75))
    start = middle if parameter.start is None else unconstrained(parameter.start)
    # A start on the boundary or outside the prior gives way to the default, and that to the
    # interval's middle.
    start = torch.where(start.isnan(), middle, start).nan_to_num(0.0)
    return start, ((high - low).abs() / (2 * _QUARTILE_SPAN)).nan_to_num(1.0)
