"""Observation models. A new one is a subclass of `Likelihood`, named in `LIKELIHOODS`."""

from torchst.likelihoods.base import Likelihood
from torchst.likelihoods.continuous import Beta, CensoredGaussian, Gamma, Gaussian, LogNormal, StudentT
from torchst.likelihoods.counts import Bernoulli, Binomial, NegativeBinomial, Poisson
from torchst.likelihoods.tweedie import Tweedie
from torchst.likelihoods.zeros import (
    TruncatedNegativeBinomial,
    TruncatedPoisson,
    ZeroInflatedNegativeBinomial,
    ZeroInflatedPoisson,
)

__all__ = [
    "Bernoulli",
    "Beta",
    "Binomial",
    "CensoredGaussian",
    "Gamma",
    "Gaussian",
    "Likelihood",
    "LogNormal",
    "NegativeBinomial",
    "Poisson",
    "StudentT",
    "TruncatedNegativeBinomial",
    "TruncatedPoisson",
    "Tweedie",
    "ZeroInflatedNegativeBinomial",
    "ZeroInflatedPoisson",
]

LIKELIHOODS: dict[str, type] = {
    "gaussian": Gaussian,
    "poisson": Poisson,
    "binomial": Binomial,
    "bernoulli": Bernoulli,
    "negative_binomial": NegativeBinomial,
    "gamma": Gamma,
    "student_t": StudentT,
    "censored_gaussian": CensoredGaussian,
    "lognormal": LogNormal,
    "beta": Beta,
    "tweedie": Tweedie,
    "zero_inflated_poisson": ZeroInflatedPoisson,
    "zero_inflated_negative_binomial": ZeroInflatedNegativeBinomial,
    "truncated_poisson": TruncatedPoisson,
    "truncated_negative_binomial": TruncatedNegativeBinomial,
}
