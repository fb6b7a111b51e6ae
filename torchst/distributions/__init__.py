"""Pyro distributions, for priors and for your own Pyro models."""

from torchst.distributions.covariance import InverseWishart, LKJCovariance
from torchst.distributions.dlm import DLM
from torchst.distributions.inverse_uniform import InverseUniform

__all__ = ["DLM", "InverseUniform", "InverseWishart", "LKJCovariance"]
