"""The Tweedie law with a power p in (1, 2): a Poisson number of gamma amounts, added up.

For the mean mu and the dispersion phi, the number has the mean mu^(2 - p) / (phi (2 - p)), and each amount
has the shape a = (2 - p) / (p - 1) and the scale phi (p - 1) mu^(p - 1). Summing over the number j,

    log p(y) = -(mu^(2 - p) / (2 - p) + y mu^(1 - p) / (p - 1)) / phi + log(sum_j W_j / y),
    W_j = z^j / (j! Gamma(j a)),    z = (y / (p - 1))^a / (phi^(1 + a) (2 - p)).

The last term is absent at y = 0, and does not involve the mean.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints

from torchst.likelihoods.base import Likelihood, log_normal, logit_normal

# At the spacing that `log_series` chooses, so many terms reach 8 sds to each side of the largest.
_TERMS = 64


@dataclass(frozen=True)
class Tweedie(Likelihood):
    """Zeros and positive amounts, with mean exp(predictor) and variance noise.dispersion mean^noise.power.

    The power lies between 1 and 2.

    Example:
        >>> values = {"dispersion": torch.tensor(4.0), "power": torch.tensor(1.5)}
        >>> Tweedie().distribution(torch.zeros(1), **values).variance.tolist()
        [4.0]
        >>> Tweedie().log_prob(torch.zeros(1), torch.zeros(1), **values).tolist()  # The log chance of a zero.
        [-0.5]
    """

    link = "log"
    is_log_concave = True
    has_exact_zeros = True
    takes = "zeros and positive numbers"

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """`power` is around 1.5. The prior of `dispersion` is wide, because it depends on the unit of y."""
        return {
            "dispersion": log_normal(variance.new_tensor(3), 3),
            "power": logit_normal(variance.new_tensor(0.5), 1, start=1),
        }

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The Tweedie law, given `dispersion` and `power`."""
        return _CompoundPoisson(predictor, values["dispersion"], values["power"])

    def constants(self, response: Tensor, **values: Tensor) -> Mapping[str, Tensor]:
        """The `series`, which is most of the density's cost."""
        return {"series": log_series(response, values["dispersion"], values["power"])}

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """The log density (..., N) of each positive response, and the log probability of each zero."""
        series = values["series"] if "series" in values else self.constants(response, **values)["series"]
        return series + _exponent(response, predictor, values["dispersion"], values["power"])

    def on_link_scale(self, response: Tensor, **columns: Tensor) -> Tensor:
        """The log of a point halfway to the mean response, which serves in any unit."""
        mean = response.mean()
        return ((response + mean.where(mean > 0, 1)) / 2).log()


def log_series(response: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
    """log(sum_j W_j / y), or zero where y is. It is differentiable in the dispersion and the power.

    As a function of j, the terms are a bell around y^(2 - p) / (phi (2 - p)), whose variance is p - 1 times
    that. Where the bell is wide, every h-th term stands for h of them. With h at most half an sd, that errs
    by no more than rounding does, so the cost is the same for any parameters.

    Args:
        response, dispersion, power: y, phi and p, in shapes that broadcast.
    """
    is_positive = response > 0
    y = response.where(is_positive, 1)
    shape = (2 - power) / (power - 1)
    log_z = shape * (y / (power - 1)).log() - (1 + shape) * dispersion.log() - (2 - power).log()
    with torch.no_grad():
        peak = y ** (2 - power) / (dispersion * (2 - power))
        spacing = ((peak * (power - 1)).sqrt() / 2).floor().clamp_min(1)
        first = (peak.round() - spacing * (_TERMS // 2)).clamp_min(1)
        j = first[..., None] + spacing[..., None] * torch.arange(_TERMS, device=y.device)
    log_terms = j * log_z[..., None] - (j + 1).lgamma() - (j * shape[..., None]).lgamma()
    return (log_terms.logsumexp(-1) + (spacing / y).log()).where(is_positive, 0)


def _exponent(response: Tensor, log_mean: Tensor, dispersion: Tensor, power: Tensor) -> Tensor:
    """The part of the log density that involves the mean."""
    from_number = ((2 - power) * log_mean).exp() / (2 - power)
    # Through the logarithm, a zero gives zero however small its mean is.
    from_amounts = (response.log() + (1 - power) * log_mean).exp() / (power - 1)
    return -(from_number + from_amounts) / dispersion


class _CompoundPoisson(Distribution):
    """The Tweedie law, by the log of its mean."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.nonnegative

    def __init__(self, log_mean: Tensor, dispersion: Tensor, power: Tensor) -> None:
        self.log_mean = log_mean
        self.dispersion = dispersion
        self.power = power
        shape = torch.broadcast_shapes(log_mean.shape, dispersion.shape, power.shape)
        super().__init__(shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self.log_mean.exp().expand(self.batch_shape)

    @property
    def variance(self) -> Tensor:
        return self.dispersion * self.mean**self.power

    def log_prob(self, value: Tensor) -> Tensor:
        series = log_series(value, self.dispersion, self.power)
        return series + _exponent(value, self.log_mean, self.dispersion, self.power)

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        mean = self.mean.expand(self._extended_shape(sample_shape))
        power = self.power
        number = torch.poisson(mean ** (2 - power) / (self.dispersion * (2 - power)))
        shape = number.clamp_min(1) * (2 - power) / (power - 1)
        scale = self.dispersion * (power - 1) * mean ** (power - 1)
        total = distributions.Gamma(shape, 1 / scale, validate_args=False).sample()
        return total.where(number > 0, 0)
