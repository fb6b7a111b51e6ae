"""Correlation functions, as ordinary GPyTorch kernels."""

from torchst.kernels.basic import IID, Constant
from torchst.kernels.matern import Matern
from torchst.kernels.separable import Separable
from torchst.kernels.temporal import AR1, RandomWalk

__all__ = ["AR1", "IID", "Constant", "Matern", "RandomWalk", "Separable"]
