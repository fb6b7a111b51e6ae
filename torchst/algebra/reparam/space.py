"""The map between named, constrained parameters and one unconstrained vector."""

import copy
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping

import torch
from torch import Tensor
from torch.distributions import Transform

from torchst.distributions.restricted import Restricted
from torchst.parameters.parameter import Parameter, Values

# Gives a Pyro draw with so many event axes one batch axis.
Flatten = Callable[[Tensor, int], Tensor]

# The distance between the quartiles of N(0, 1).
_QUARTILE_SPAN = 1.349


class Block(ABC):
    """`size` coordinates for values whose prior, or best coordinates, depend on the values before them."""

    size: int
    adapts = False
    """Whether `refitted` can suit its coordinates to the data."""
    latent = False
    """Whether its coordinates are many. Such blocks come last."""
    couples = False
    """Whether the data tie its coordinates together, so that they need a full mass matrix."""
    partly_whitened = False
    """Whether its joint mode with the parameters is far from a typical draw."""

    @abstractmethod
    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        """The block's values from coordinates (B, size), and their log prior density (B,) in those."""

    @abstractmethod
    def sample(self, values: Values, flatten: Flatten, batch: tuple[int, ...]) -> dict[str, Tensor]:
        """The block's values, as Pyro sample sites.

        Args:
            values: The values before the block, each with one batch axis.
            flatten: Gives a draw with so many event axes one batch axis.
            batch: The batch shape that Pyro's plates expect.
        """

    def start(self, values: Values, like: Tensor) -> Tensor:
        """The starting coordinates (size,)."""
        return like.new_zeros(self.size)

    def refitted(self, free: Tensor, values: Values) -> tuple["Block", Tensor]:
        """A block that suits the likelihood near one set of values, and their coordinates (1, size) in it.

        Args:
            free: Their coordinates in this block, shape (1, size).
            values: All values, with B = 1.
        """
        return self, free


class Space:
    """Points in R^D for the parameters that have priors, and then for the blocks.

    A parameter is transform(origin + unit * point). So zero is the starting values, and a unit step is of the
    size that the data's scale suggests: a change of units leaves the density on this space as it is.

    Args:
        parameters: Each parameter's domain, shape and typical values.
        priors: The priors of those that are free and in no block.
        blocks: Further coordinates, each of which may depend on all values before it.
        fixed: Values that are held, each of shape (1, ...).
        like: A tensor with the dtype and device to use.
    """

    def __init__(
        self,
        parameters: Mapping[str, Parameter],
        priors: Mapping[str, Restricted],
        blocks: list[Block],
        fixed: Values,
        like: Tensor,
    ) -> None:
        self._priors = priors
        self._fixed = fixed
        self._transforms = {name: prior.transform for name, prior in priors.items()}
        self._shapes = {}
        self._sizes: list[int] = []
        self._origin = self._unit = like.new_zeros(0)
        for name, prior in priors.items():
            start, unit = _start_and_unit(parameters[name], prior, self._transforms[name])
            self._shapes[name] = start.shape
            self._append(start.flatten(), unit.flatten())
        self._log_volume = self._unit.log().sum()
        self.blocks: list[Block] = []
        for block in blocks:
            earlier, _ = self.constrain(self.start[None])
            start = block.start(earlier, like)
            self._append(start, torch.ones_like(start))
            self.blocks.append(block)

    @property
    def start(self) -> Tensor:
        """The point (D,) of the starting values."""
        return torch.zeros_like(self._origin)

    def constrain(self, points: Tensor, given: Values | None = None) -> tuple[dict[str, Tensor], Tensor]:
        """All values at points (B, D), the fixed included, and their log prior density (B,) on this space.

        `given` values take the place of fixed ones.
        """
        fixed = {**self._fixed, **(given or {})}
        values = {name: value.expand(len(points), *value.shape[1:]) for name, value in fixed.items()}
        log_prior = self._log_volume.expand(len(points))
        parts = iter(self._parts(points))
        for name, prior in self._priors.items():
            free = next(parts).reshape(-1, *self._shapes[name])
            transform = self._transforms[name]
            value = values[name] = transform(free)
            log_prior = log_prior + prior.log_prob(value) + transform.log_abs_det_jacobian(free, value)
        for block in self.blocks:
            found, log_density = block.constrain(next(parts), values)
            values = values | found
            log_prior = log_prior + log_density
        return values, log_prior

    @torch.no_grad()
    def recentred(self, point: Tensor) -> "Space":
        """The space whose zero is this point (D,), with the blocks fitted to the likelihood there."""
        values, _ = self.constrain(point[None])
        parts = list(self._parts(point[None]))
        moved = copy.copy(self)
        moved.blocks = []
        for index, block in enumerate(self.blocks, start=len(self._priors)):
            fitted, parts[index] = block.refitted(parts[index], values)
            moved.blocks.append(fitted)
        moved._origin = torch.cat(parts, dim=1)[0]
        return moved

    def _append(self, origin: Tensor, unit: Tensor) -> None:
        self._origin = torch.cat([self._origin, origin])
        self._unit = torch.cat([self._unit, unit])
        self._sizes.append(len(origin))

    def _parts(self, points: Tensor) -> tuple[Tensor, ...]:
        """The unconstrained coordinates (B, size) of each parameter, and then of each block."""
        if not self._sizes:
            return ()
        return torch.addcmul(self._origin, self._unit, points).split(self._sizes, dim=1)


def _start_and_unit(parameter: Parameter, prior: Restricted, transform: Transform) -> tuple[Tensor, Tensor]:
    """A parameter's unconstrained start, and the size of a unit step from it."""
    if parameter.domain.of_matrices:
        start = transform.inv(parameter.quantile(0.5, prior.lower.device))
        return start, torch.ones_like(start)

    def unconstrained(value: Tensor) -> Tensor:
        value = value.to(prior.lower).expand(parameter.shape)
        inside = (value > prior.lower) & (value < prior.upper)
        return transform.inv(value).masked_fill(~inside, math.nan)

    low, middle, high = (unconstrained(parameter.quantile(q, prior.lower.device)) for q in (0.25, 0.5, 0.75))
    start = middle if parameter.start is None else unconstrained(parameter.start)
    # A start on the boundary or outside the prior gives way to the default, and that to the middle.
    start = torch.where(start.isnan(), middle, start).nan_to_num(0.0)
    return start, ((high - low).abs() / (2 * _QUARTILE_SPAN)).nan_to_num(1.0)
