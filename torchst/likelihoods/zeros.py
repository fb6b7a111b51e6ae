"""Counts with more zeros than their law gives, or with none."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import torch
from pyro.distributions import ZeroInflatedDistribution
from torch import Tensor, distributions
from torch.distributions import Distribution, constraints
from torch.nn.functional import logsigmoid

from torchst.likelihoods.base import Likelihood, logit_normal
from torchst.likelihoods.counts import Counts, NegativeBinomial, Poisson


@dataclass(frozen=True)
class _ZeroInflated(Counts):
    """Zero with the chance `zero_probability`, and otherwise a count of the `plain` likelihood."""

    plain: ClassVar[Likelihood]
    link = "log"

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """Those of the plain counts, and a logit-normal prior of `zero_probability`, around 0.2."""
        return {
            **self.plain.priors(variance),
            "zero_probability": logit_normal(variance.new_tensor(0.2), 1.5),
        }

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The mixture, given `zero_probability` and the plain counts' parameters."""
        counts = self.plain.distribution(predictor, **values)
        return ZeroInflatedDistribution(counts, gate=values["zero_probability"], validate_args=False)

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """log(q [y = 0] + (1 - q) p(y)), shape (..., N), for the chance q of an extra zero."""
        extra = values["zero_probability"]
        counted = (-extra).log1p() + self.plain.log_prob(response, predictor, **values)
        # The second derivative of torch's logaddexp overflows for a zero with a large mean.
        either = extra.log() - logsigmoid(extra.log() - counted)
        return either.where(response == 0, counted)


@dataclass(frozen=True)
class ZeroInflatedPoisson(_ZeroInflated):
    """Zero with the chance noise.zero_probability, and otherwise a Poisson count with mean exp(predictor).

    Args:
        suppressed, interval: As for `Poisson`.

    Example:
        >>> law = ZeroInflatedPoisson().distribution(torch.zeros(1), zero_probability=torch.tensor(0.25))
        >>> law.mean.item()
        0.75
    """

    plain = Poisson()


@dataclass(frozen=True)
class ZeroInflatedNegativeBinomial(_ZeroInflated):
    """Zero with the chance noise.zero_probability, and otherwise a count as for `NegativeBinomial`.

    Args:
        suppressed, interval: As for `NegativeBinomial`.

    Example:
        >>> list(ZeroInflatedNegativeBinomial().priors(torch.tensor(1.0)))
        ['concentration', 'zero_probability']
    """

    plain = NegativeBinomial()


class Truncated(Likelihood):
    """A count of the `plain` likelihood, given that it is not zero."""

    plain: ClassVar[Likelihood]
    link = "log"
    is_positive = True
    takes = "whole numbers from 1 up"

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """Those of the plain counts."""
        return self.plain.priors(variance)

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The law p(y) / (1 - p(0)), given the plain counts' parameters."""
        return _AtLeastOne(self.plain, predictor, values)


@dataclass(frozen=True)
class TruncatedPoisson(Truncated):
    """A Poisson count with mean exp(predictor), given that it is not zero.

    Example:
        >>> round(TruncatedPoisson().distribution(torch.zeros(1)).mean.item(), 3)  # 1 / (1 - exp(-1))
        1.582
    """

    plain = Poisson()
    is_log_concave = True


@dataclass(frozen=True)
class TruncatedNegativeBinomial(Truncated):
    """A count as for `NegativeBinomial`, given that it is not zero.

    Example:
        >>> law = TruncatedNegativeBinomial().distribution(torch.zeros(1), concentration=torch.tensor(1.0))
        >>> round(law.mean.item(), 3)
        2.0
    """

    plain = NegativeBinomial()


class _AtLeastOne(Distribution):
    """A Poisson count, or with a `concentration` among the values a negative binomial one, without zero."""

    arg_constraints: ClassVar[dict] = {}  # type: ignore[misc]
    support = constraints.positive_integer

    def __init__(self, plain: Likelihood, predictor: Tensor, values: Mapping[str, Tensor]) -> None:
        self._plain = plain
        self._predictor = predictor
        self._values = values
        log_zero = plain.log_prob(predictor.new_zeros(()), predictor, **values)
        self._not_zero = -log_zero.expm1()
        super().__init__(log_zero.shape, validate_args=False)

    @property
    def mean(self) -> Tensor:
        return self._predictor.exp() / self._not_zero

    @property
    def variance(self) -> Tensor:
        plain = self._plain.distribution(self._predictor, **self._values)
        return (plain.variance + plain.mean.square()) / self._not_zero - self.mean.square()

    def log_prob(self, value: Tensor) -> Tensor:
        return self._plain.log_prob(value, self._predictor, **self._values) - self._not_zero.log()

    @torch.no_grad()
    def sample(self, sample_shape: Any = ()) -> Tensor:
        """The count is of events in a unit of time: draw the first one's time, and count those after it.

        Rejecting zeros instead would never end for a small mean.
        """
        not_zero = self._not_zero.expand(self._extended_shape(sample_shape))
        # Minus the log chance of no event before the first one's time.
        waited = -(-torch.rand_like(not_zero) * not_zero).log1p()
        mean = self._predictor.exp()
        size = self._values.get("concentration")
        if size is None:
            return 1 + torch.poisson((mean - waited).clamp_min(0))
        # A negative binomial's rate is gamma, and the first event updates it.
        first = size / mean * (waited / size).expm1()
        rate = distributions.Gamma(size + 1, size / mean + first, validate_args=False).sample()
        return 1 + torch.poisson(rate * (1 - first).clamp_min(0))
