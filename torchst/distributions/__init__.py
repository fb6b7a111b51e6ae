"""Pyro distributions, for priors and for your own Pyro models."""

from torchst.distributions.areal import BYM2, CAR, ICAR, Leroux
from torchst.distributions.covariance import InverseWishart, LKJCovariance
from torchst.distributions.dlm import DLM
from torchst.distributions.inverse_uniform import InverseUniform
from torchst.distributions.penalised import PCCorrelation0, PCCorrelation1, PCMixing, PCRange, PCVariance

__all__ = [
    "BYM2",
    "CAR",
    "DLM",
    "ICAR",
    "InverseUniform",
    "InverseWishart",
    "LKJCovariance",
    "Leroux",
    "PCCorrelation0",
    "PCCorrelation1",
    "PCMixing",
    "PCRange",
    "PCVariance",
]
