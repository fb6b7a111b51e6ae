"""Pyro distributions, for priors and for your own Pyro models."""

from torchst.distributions.areal import BYM2, CAR, ICAR, Leroux
from torchst.distributions.covariance import InverseWishart, LKJCovariance
from torchst.distributions.dlm import DLM
from torchst.distributions.inverse_uniform import InverseUniform

__all__ = ["BYM2", "CAR", "DLM", "ICAR", "InverseUniform", "InverseWishart", "LKJCovariance", "Leroux"]
