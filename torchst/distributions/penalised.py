"""Penalised-complexity priors (Simpson, Rue, Riebler, Martins and Sørbye 2017), stated as in INLA.

Each puts an exponential law on a distance d(x) from a simpler model, so its density is

    rate * exp(-rate * d(x)) * |d'(x)| / (1 - exp(-rate * farthest)),

where `farthest` is the largest distance. A `threshold` and a `probability` set the rate.
"""

import copy
import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from scipy.optimize import brentq
from torch import Tensor
from torch.distributions import constraints

from torchst.errors import ModelError
from torchst.parameters.parameter import POSITIVE, Domain, Parameter, as_double

_UNIT = Domain(0.0, 1.0)
# INLA tabulates the mixing prior up to a logit of 12. The rest of its mass is out of any sampler's reach.
_LARGEST_MIXING = 1 / (1 + math.exp(-12))
# Below this, a series replaces a ratio whose two parts both vanish.
_TINY = 1e-4


class _Penalised(TorchDistribution):
    """A subclass gives the distance, its slope and its inverse, and sets `rate`."""

    arg_constraints: ClassVar[dict] = {}
    rate: Tensor
    farthest: Tensor | float = math.inf

    def __init__(self, threshold: Any, probability: Any, thresholds: Domain) -> None:
        self.threshold = as_double(threshold)
        self.probability = as_double(probability)
        for name, domain in (("threshold", thresholds), ("probability", _UNIT)):
            value = getattr(self, name)
            if value.dim() or not domain.holds(value):
                raise ModelError(
                    f"{type(self).__name__}'s {name} must be one number in {domain}, not {value}."
                )
        super().__init__(validate_args=False)

    def distance(self, value: Tensor) -> Tensor:
        """d(x)."""
        raise NotImplementedError

    def log_slope(self, value: Tensor) -> Tensor:
        """log |d'(x)|."""
        raise NotImplementedError

    def value_at(self, distance: Tensor) -> Tensor:
        """The inverse of `distance`."""
        raise NotImplementedError

    def log_prob(self, value: Tensor) -> Tensor:
        """The log density, which is -inf outside the support."""
        distance = self.distance(value)
        density = self.log_slope(value) - self.rate * distance + (self.rate / self._mass).log()
        return density.masked_fill(~self.support.check(value), -torch.inf)

    def sample(self, sample_shape: Any = ()) -> Tensor:
        """Draws, shape `sample_shape`."""
        uniform = torch.rand(torch.Size(sample_shape), dtype=self.rate.dtype, device=self.rate.device)
        return self.value_at(-torch.log1p(-uniform * self._mass) / self.rate)

    @property
    def _mass(self) -> Tensor:
        return -torch.expm1(-self.rate * self.farthest)


class PCVariance(_Penalised):
    """The prior of a variance whose sd is exponential, with P(sd > threshold) = probability.

    It is INLA's `pc.prec`, and the `prior.sigma` of `inla.spde2.pcmatern`.

    Args:
        threshold: An sd, not a variance.
        probability: In (0, 1).
        validate_args: Not used: the arguments are always checked.

    Example:
        >>> round(float(PCVariance(1.0, 0.01).rate), 3)
        4.605
    """

    support = constraints.positive

    def __init__(self, threshold: Any, probability: Any, validate_args: bool | None = None) -> None:
        super().__init__(threshold, probability, POSITIVE)
        self.rate = -self.probability.log() / self.threshold

    def distance(self, value: Tensor) -> Tensor:
        return value.sqrt()

    def log_slope(self, value: Tensor) -> Tensor:
        return -(4 * value).log() / 2

    def value_at(self, distance: Tensor) -> Tensor:
        return distance.square()


class PCRange(_Penalised):
    """The prior of a Matérn `lengthscale`, with P(range < threshold) = probability (Fuglstad et al. 2019).

    The range is INLA's and sdmTMB's, which is twice the lengthscale. d = range^(-dimension / 2).

    Args:
        threshold: A range, not a lengthscale.
        probability: In (0, 1).
        dimension: 2 on a map, and 1 in time or along a line.
        validate_args: Not used: the arguments are always checked.

    Example:
        >>> round(float(PCRange(10.0, 0.05).rate), 2)
        29.96
    """

    support = constraints.positive

    def __init__(
        self, threshold: Any, probability: Any, dimension: Any = 2, validate_args: bool | None = None
    ) -> None:
        super().__init__(threshold, probability, POSITIVE)
        if as_double(dimension).tolist() not in (1, 2, 3):
            raise ModelError(f"PCRange's dimension must be 1, 2 or 3, not {dimension}.")
        self.dimension = int(dimension)
        self.rate = -self.probability.log() / self.distance(self.threshold / 2)

    def distance(self, value: Tensor) -> Tensor:
        return (2 * value) ** (-self.dimension / 2)

    def log_slope(self, value: Tensor) -> Tensor:
        return math.log(self.dimension) - (self.dimension / 2 + 1) * (2 * value).log()

    def value_at(self, distance: Tensor) -> Tensor:
        return distance ** (-2 / self.dimension) / 2


class PCCorrelation0(_Penalised):
    """The prior of AR(1)'s `rho` that shrinks it to 0, with P(|rho| > threshold) = probability.

    It is INLA's `pc.cor0` (Sørbye and Rue 2017). d = sqrt(-log(1 - rho^2)), with either sign.

    Args:
        threshold, probability: Each in (0, 1).
        validate_args: Not used: the arguments are always checked.
    """

    support = constraints.interval(-1.0, 1.0)

    def __init__(self, threshold: Any, probability: Any, validate_args: bool | None = None) -> None:
        super().__init__(threshold, probability, _UNIT)
        self.rate = -self.probability.log() / self.distance(self.threshold)

    def distance(self, value: Tensor) -> Tensor:
        return value.abs() * self._stretch(value)

    def log_slope(self, value: Tensor) -> Tensor:
        """Halved, because two values lie at each distance."""
        return -(2 * (1 - value.square()) * self._stretch(value)).log()

    def value_at(self, distance: Tensor) -> Tensor:
        """With a random sign."""
        return torch.copysign((-torch.expm1(-distance.square())).sqrt(), torch.rand_like(distance) - 0.5)

    @staticmethod
    def _stretch(value: Tensor) -> Tensor:
        """d / |rho|."""
        square = value.square()
        return (1 + square * _excess(-square)).sqrt()


class PCCorrelation1(_Penalised):
    """The prior of AR(1)'s `rho` that shrinks it to 1, with P(rho > threshold) = probability.

    It is INLA's `pc.cor1` (Sørbye and Rue 2017). d = sqrt(1 - rho).

    Args:
        threshold: In (-1, 1).
        probability: Above sqrt((1 - threshold) / 2), which is what no shrinking at all would give.
        validate_args: Not used: the arguments are always checked.
    """

    support = constraints.interval(-1.0, 1.0)
    farthest = math.sqrt(2)

    def __init__(self, threshold: Any, probability: Any, validate_args: bool | None = None) -> None:
        super().__init__(threshold, probability, Domain(-1.0, 1.0))
        distance = float(self.distance(self.threshold))
        wanted = float(self.probability)

        def excess(rate: float) -> float:
            return math.expm1(-rate * distance) / math.expm1(-rate * math.sqrt(2)) - wanted

        if excess(1e-9) >= 0:
            raise ModelError(
                f"PCCorrelation1 with the threshold {float(self.threshold):g} needs a probability above "
                f"{distance / math.sqrt(2):.3g}, not {wanted:g}."
            )
        self.rate = self.threshold.new_tensor(brentq(excess, 1e-9, 50 / distance))

    def distance(self, value: Tensor) -> Tensor:
        return (1 - value).sqrt()

    def log_slope(self, value: Tensor) -> Tensor:
        return -(4 * (1 - value)).log() / 2

    def value_at(self, distance: Tensor) -> Tensor:
        return 1 - distance.square()


class PCMixing(_Penalised):
    """The prior of `BYM2`'s `rho` that shrinks it to 0, as INLA's `pc` for `phi` (Riebler et al. 2016).

    With v the eigenvalues of the scaled ICAR covariance, d^2 = sum of rho (v - 1) - log(1 + rho (v - 1)). A
    model supplies them from its graph, at a cost cubic in the regions. The rate gives
    P(rho < threshold) = probability on (0, 1). As in INLA, the prior is then cut off at a logit of 12, which
    raises that probability.

    Args:
        threshold, probability: Each in (0, 1).
        validate_args: Not used: the arguments are always checked.
    """

    support = constraints.interval(0.0, _LARGEST_MIXING)
    gaps: Tensor
    """v - 1, once a model has supplied it."""

    def __init__(self, threshold: Any, probability: Any, validate_args: bool | None = None) -> None:
        super().__init__(threshold, probability, Domain(0.0, _LARGEST_MIXING))

    def of(self, parameter: Parameter) -> "PCMixing":
        """The prior on the graph of this parameter's kernel."""
        if parameter.spectrum is None:
            raise ModelError(f"PCMixing is a prior for the rho of BYM2, and not for {parameter.name!r}.")
        bound = copy.copy(self)
        bound.gaps = parameter.spectrum().to(self.threshold) - 1
        if not bound.gaps.any():
            raise ModelError(
                f"{parameter.name!r} has no effect on a graph with no edges, so PCMixing has no scale."
            )
        bound.rate = -torch.log1p(-self.probability) / bound.distance(self.threshold)
        bound.farthest = bound.distance(self.threshold.new_tensor(_LARGEST_MIXING))
        return bound

    def distance(self, value: Tensor) -> Tensor:
        return value * self._stretch(value)

    def log_slope(self, value: Tensor) -> Tensor:
        growth = (self.gaps.square() / (1 + value[..., None] * self.gaps)).sum(-1)
        return (growth / (2 * self._stretch(value))).log()

    def value_at(self, distance: Tensor) -> Tensor:
        """By bisection."""
        low = torch.zeros_like(distance)
        for halvings in range(1, 50):
            middle = low + _LARGEST_MIXING / 2**halvings
            low = torch.where(self.distance(middle) < distance, middle, low)
        return low

    def _stretch(self, value: Tensor) -> Tensor:
        """d / rho."""
        if not hasattr(self, "gaps"):
            raise ModelError("PCMixing has a density only as the prior of a model's BYM2 kernel.")
        return (self.gaps.square() * _excess(value[..., None] * self.gaps)).sum(-1).sqrt()


def _excess(x: Tensor) -> Tensor:
    """(x - log(1 + x)) / x^2, which is 1/2 at zero."""
    is_tiny = x.abs() < _TINY
    safe = x.masked_fill(is_tiny, 1)
    return torch.where(is_tiny, 1 / 2 - x / 3 + x.square() / 4, (safe - safe.log1p()) / safe.square())
