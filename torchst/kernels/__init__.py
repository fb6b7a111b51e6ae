"""Correlation functions, as ordinary GPyTorch kernels."""

from torchst.kernels.amplitude import Amplitude
from torchst.kernels.basic import IID, Constant, Spherical
from torchst.kernels.matern import Matern
from torchst.kernels.mercer import Mercer
from torchst.kernels.nonseparable import CressieHuang, DeIaco, Gneiting
from torchst.kernels.separable import Separable
from torchst.kernels.stein import Stein
from torchst.kernels.sums import ProductSum, Sum
from torchst.kernels.temporal import AR1, RandomWalk
from torchst.kernels.warped import Anisotropic, Lagrangian

__all__ = [
    "AR1",
    "IID",
    "Amplitude",
    "Anisotropic",
    "Constant",
    "CressieHuang",
    "DeIaco",
    "Gneiting",
    "Lagrangian",
    "Matern",
    "Mercer",
    "ProductSum",
    "RandomWalk",
    "Separable",
    "Spherical",
    "Stein",
    "Sum",
]
