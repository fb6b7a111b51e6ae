"""Likelihoods of continuous responses."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

from torch import Tensor, distributions, special
from torch.distributions import Distribution

from torchst.likelihoods.base import Likelihood, log_normal
from torchst.parameters.parameter import variance_prior

_POSITIVE = "positive numbers. With exact zeros, use 'tweedie' or st.models.hurdle"


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """y = predictor + N(0, noise.variance / weight).

    Args:
        by: "site", "time" or a column gives the variance an entry for each of its values.
        weights: The column of known weights, such as the population. The default is 1.
        shared_prior: Whether the default prior of the variances `by` group learns their common size.

    Example:
        >>> import torch
        >>> values = {"variance": torch.tensor(8.0), "weight": torch.tensor([2.0, 8.0])}
        >>> Gaussian(weights="people").distribution(torch.zeros(2), **values).stddev.tolist()
        [2.0, 1.0]
    """

    by: str | None = None
    _: KW_ONLY
    weights: str | None = None
    shared_prior: bool = False
    is_canonical = True
    is_log_concave = True

    @property
    def columns(self) -> Mapping[str, str]:
        """The column of weights, if there is one."""
        return {} if self.weights is None else {"weight": self.weights}

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """The prior of `variance`, scaled to a typical one."""
        return {"variance": variance_prior(variance)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The normal law, given `variance` and perhaps `weight`."""
        variance = values["variance"] / values.get("weight", 1)
        return distributions.Normal(predictor, variance.sqrt(), validate_args=False)


@dataclass(frozen=True)
class CensoredGaussian(Gaussian):
    """As `Gaussian`, but a response such as "<4" or ">90" is known only to lie beyond that limit.

    Such a row has the probability of lying there. Predictions and simulations are of the value itself.

    Args:
        by, weights, shared_prior: As for `Gaussian`.

    Example:
        >>> import torch
        >>> below = {"variance": torch.tensor(1.0), "side": torch.tensor(-1.0)}
        >>> CensoredGaussian().log_prob(torch.tensor(4.0), torch.tensor(4.0), **below).exp().item()
        0.5
    """

    is_censored = True
    is_log_concave = True

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """The log density (..., N) of a measured row, or else log Phi(side (predictor - limit) / sd)."""
        law = self.distribution(predictor, **values)
        side = values.get("side", response.new_zeros(()))
        beyond = special.log_ndtr(side * (predictor - response) / law.stddev)
        return law.log_prob(response).where(side == 0, beyond)


@dataclass(frozen=True)
class StudentT(Likelihood):
    """y = predictor + noise.scale times a t variable with noise.df degrees of freedom.

    Args:
        by: "site", "time" or a column gives both parameters an entry for each of its values.

    Example:
        >>> import torch
        >>> values = {"scale": torch.tensor(1.0), "df": torch.tensor(4.0)}
        >>> StudentT().distribution(torch.zeros(1), **values).variance.tolist()
        [2.0]
    """

    by: str | None = None

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """Log-normal priors: `scale` around a typical standard deviation, and `df` around 8."""
        return {"scale": log_normal(variance.sqrt(), 1), "df": log_normal(variance.new_tensor(8), 0.75)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The t law, given `scale` and `df`."""
        return distributions.StudentT(values["df"], predictor, values["scale"], validate_args=False)


@dataclass(frozen=True)
class Gamma(Likelihood):
    """A positive response with mean exp(predictor), and variance mean^2 / noise.shape.

    Example:
        >>> import torch
        >>> law = Gamma().distribution(torch.zeros(1), shape=torch.tensor(4.0))
        >>> law.mean.item(), law.variance.item()
        (1.0, 0.25)
    """

    link = "log"
    is_positive = True
    takes = _POSITIVE
    is_log_concave = True

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """A log-normal prior of `shape`, around 5."""
        return {"shape": log_normal(variance.new_tensor(5), 1.5)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The gamma law, given `shape`."""
        rate = values["shape"] * predictor.neg().exp()
        return distributions.Gamma(values["shape"], rate, validate_args=False)


@dataclass(frozen=True)
class LogNormal(Likelihood):
    """A positive response with mean exp(predictor), whose log is normal with the sd noise.scale.

    Unlike a Gaussian model of log(y), its predictor is of the mean and its density is of y itself.

    Example:
        >>> import torch
        >>> LogNormal().distribution(torch.zeros(1), scale=torch.tensor(2.0)).mean.item()
        1.0
    """

    link = "log"
    is_positive = True
    takes = _POSITIVE
    is_log_concave = True

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """A log-normal prior of `scale`, around 0.5."""
        return {"scale": log_normal(variance.new_tensor(0.5), 1)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The log-normal law, given `scale`."""
        scale = values["scale"]
        return distributions.LogNormal(predictor - scale.square() / 2, scale, validate_args=False)


@dataclass(frozen=True)
class Beta(Likelihood):
    """A share with mean m = 1 / (1 + exp(-predictor)), and variance m (1 - m) / (1 + noise.precision).

    Example:
        >>> import torch
        >>> Beta().distribution(torch.zeros(1), precision=torch.tensor(3.0)).variance.item()
        0.0625
    """

    link = "logit"
    takes = "shares strictly between 0 and 1. For successes out of a total, use Binomial"

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """A log-normal prior of `precision`, around 10."""
        return {"precision": log_normal(variance.new_tensor(10), 1.5)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The beta law, given `precision`."""
        precision = values["precision"]
        ones, zeros = precision * predictor.sigmoid(), precision * predictor.neg().sigmoid()
        return distributions.Beta(ones, zeros, validate_args=False)

    def allows(self, response: Tensor) -> Tensor:
        """Neither end has a density."""
        return (response > 0) & (response < 1)

    def on_link_scale(self, response: Tensor, **columns: Tensor) -> Tensor:
        """The logit, kept within about 7 of zero."""
        return response.logit(eps=1e-3)
