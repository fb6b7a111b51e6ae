"""Likelihoods of counts and of binary responses."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor, distributions
from torch.distributions import Distribution
from torch.nn.functional import logsigmoid

from torchst.likelihoods.base import Likelihood, log_normal


@dataclass(frozen=True, kw_only=True)
class Counts(Likelihood):
    """Counts, some of which may be suppressed."""

    suppressed: str | None = None
    interval: Sequence[int] = (1, 4)
    takes = "whole numbers from 0 up"


@dataclass(frozen=True)
class Poisson(Counts):
    """Counts with mean and variance exp(predictor).

    Args:
        pooled_by: A column, such as the region. Rows of one time and one value of it are then atoms: each has
            its own predictor, and holds the total count of them all.
        suppressed, interval: A 0/1 column that marks counts known only to lie in an interval, and its ends.

    Example:
        >>> Poisson().log_prob(torch.tensor(0.0), predictor=torch.tensor(0.0)).item()
        -1.0
    """

    _: KW_ONLY
    pooled_by: str | None = None
    link = "log"
    is_canonical = True
    is_log_concave = True

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The Poisson law. It has no parameters."""
        return distributions.Poisson(predictor.exp(), validate_args=False)

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """y predictor - exp(predictor) - log y!, shape (..., N)."""
        return torch.addcmul(-(response + 1).lgamma(), response, predictor) - predictor.exp()


@dataclass(frozen=True)
class NegativeBinomial(Counts):
    """Counts with mean exp(predictor), and variance mean + mean^2 / noise.concentration.

    Args:
        suppressed, interval: A 0/1 column that marks counts known only to lie in an interval, and its ends.

    Example:
        >>> law = NegativeBinomial().distribution(torch.zeros(1), concentration=torch.tensor(2.0))
        >>> round(law.variance.item(), 3)
        1.5
    """

    link = "log"
    is_log_concave = True

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """A log-normal prior of `concentration`, around 10."""
        return {"concentration": log_normal(variance.new_tensor(10), 1.5)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The negative binomial law, given `concentration`."""
        size = values["concentration"]
        return distributions.NegativeBinomial(size, logits=predictor - size.log(), validate_args=False)


@dataclass(frozen=True)
class Binomial(Counts):
    """Successes in a known number of trials, each with the chance p = 1 / (1 + exp(-predictor)).

    Args:
        total: The column of the numbers of trials.
        suppressed, interval: A 0/1 column that marks counts known only to lie in an interval, and its ends.

    Example:
        >>> Binomial("tested").distribution(torch.zeros(1), total=torch.tensor(10.0)).mean.item()
        5.0
    """

    total: str
    takes = "whole numbers from 0 to the total"
    link = "logit"
    is_canonical = True
    is_log_concave = True

    @property
    def columns(self) -> Mapping[str, str]:
        """The column of the numbers of trials."""
        return {"total": self.total}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The binomial law, given `total`."""
        return distributions.Binomial(values["total"], logits=predictor, validate_args=False)

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """log C(total, y) + y predictor - total log(1 + exp(predictor)), shape (..., N)."""
        # torch's own has a wrong gradient at a predictor of exactly zero, which is where fits start.
        total = values["total"]
        ways = (total + 1).lgamma() - (response + 1).lgamma() - (total - response + 1).lgamma()
        return ways + response * predictor + total * logsigmoid(-predictor)


@dataclass(frozen=True)
class Bernoulli(Likelihood):
    """0 or 1, where a 1 has the chance p = 1 / (1 + exp(-predictor)).

    Example:
        >>> Bernoulli().distribution(torch.zeros(1)).mean.item()
        0.5
    """

    takes = "0 and 1"
    link = "logit"
    is_canonical = True
    is_log_concave = True

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The Bernoulli law. It has no parameters."""
        return distributions.Bernoulli(logits=predictor, validate_args=False)

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """log sigmoid(predictor) for a 1, and log sigmoid(-predictor) for a 0, shape (..., N)."""
        return logsigmoid((2 * response - 1) * predictor)
