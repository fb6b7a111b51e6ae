"""The map between named, constrained parameters and one unconstrained vector."""

import copy
import math
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Transform, biject_to

from torchst.distributions.restricted import Restricted
from torchst.kernels.parameter import Parameter, Values
from torchst.model.processes import Coordinates

# The distance between the quartiles of N(0, 1).
_QUARTILE_SPAN = 1.349


class Space:
    """Points in R^D for the parameters that have `priors`, and then for the `processes`.

    Zero is the starting values, and a unit step is of the size that the data's scale suggests, so a
    change of units leaves the density on this space as it is.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        priors: Mapping[str, Restricted],
        processes: list[Parameter],
        fixed: Values,
        like: Tensor,
    ) -> None:
        self._priors, self._fixed = priors, fixed
        self._transforms = {name: biject_to(prior.support) for name, prior in priors.items()}
        self._processes = [Coordinates.whitened(parameter, like) for parameter in processes]
        self._sizes = [math.prod(parameters[name].shape) for name in [*priors, *(p.name for p in processes)]]
        frames = [_frame(parameters[name], prior, self._transforms[name]) for name, prior in priors.items()]
        frames += [(like.new_zeros(p.shape), like.new_ones(p.shape)) for p in processes]
        self._origin = torch.cat([like.new_zeros(0), *(origin.flatten() for origin, _ in frames)])
        self._unit = torch.cat([like.new_zeros(0), *(unit.flatten() for _, unit in frames)])
        self._log_volume = self._unit.log().sum()
        self.start = torch.zeros_like(self._origin)
        if processes:
            values = self.constrain(self.start[None])[0]
            self._move_origin(
                self.start, values | {p.name: p.quantile(0.5, like.device)[None] for p in processes}
            )

    def constrain(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """All values at points (B, D), the fixed included, and their log prior density (B,) on this space."""
        values = {name: value.expand(len(points), *value.shape[1:]) for name, value in self._fixed.items()}
        log_prior = self._log_volume.expand(len(points))
        parts = iter(
            torch.addcmul(self._origin, self._unit, points).split(self._sizes, dim=1) if self._sizes else ()
        )
        for name, prior in self._priors.items():
            free, transform = next(parts).reshape(-1, *prior.event_shape), self._transforms[name]
            value = values[name] = transform(free)
            log_prior = log_prior + prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        for process in self._processes:
            parameter = process.parameter
            values[parameter.name], log_density = process.constrain(
                next(parts).reshape(-1, *parameter.shape), values
            )
            log_prior = log_prior + log_density
        return values, log_prior

    @torch.no_grad()
    def recentred(
        self, point: Tensor, log_likelihood: Callable[[Values], Tensor], batch_size: int
    ) -> "Space":
        """The space whose zero is this point, with the processes' coordinates fitted there."""
        values, moved = self.constrain(point[None])[0], copy.copy(self)
        moved._processes = [
            process.refitted(values, log_likelihood, batch_size) for process in self._processes
        ]
        moved._move_origin(point, values)
        return moved

    def _move_origin(self, point: Tensor, values: Values) -> None:
        plain = torch.addcmul(self._origin, self._unit, point)[: sum(self._sizes[: len(self._priors)])]
        self._origin = torch.cat(
            [plain, *(process.unconstrain(values).flatten() for process in self._processes)]
        )


def _frame(parameter: Parameter, prior: Restricted, transform: Transform) -> tuple[Tensor, Tensor]:
    """A parameter's unconstrained start, and the size of a unit step from it."""

    def unconstrained(value: Tensor) -> Tensor:
        value = value.to(prior.lower).expand(parameter.shape)
        inside = (value > prior.lower) & (value < prior.upper)
        return transform.inv(value).masked_fill(~inside, math.nan)

    low, middle, high = (unconstrained(parameter.quantile(q, prior.lower.device)) for q in (0.25, 0.5, 0.75))
    start = middle if parameter.start is None else unconstrained(parameter.start)
    # A start on the boundary or outside the prior gives way to the default, and that to the middle.
    start = torch.where(start.isnan(), middle, start).nan_to_num(0.0)
    return start, ((high - low).abs() / (2 * _QUARTILE_SPAN)).nan_to_num(1.0)
