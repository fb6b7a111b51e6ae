"""The iterative solver: conjugate gradients on Kronecker products, in whichever form costs least."""

from torchst.algebra.solvers.iterative.solver import Iterative

__all__ = ["Iterative"]
