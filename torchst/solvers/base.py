"""What a solver is."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from torch import Tensor

from torchst.data.layout import Layout
from torchst.kernels.parameter import Values
from torchst.linalg.dense import Gram
from torchst.solvers.kriging import Factor, Kriging
from torchst.solvers.system import System
from torchst.solvers.term import Term

GramEvaluator = Callable[[Values], Gram]


class Unsupported(Exception):
    """The solver does not apply. The message ends the sentence "It needs ..."."""


class Solver(ABC):
    """Computes with a system's covariance S. The constructor is cheap, and raises `Unsupported`.

    `cost` estimates the flops of a gradient, and `memory` the numbers held for one batch member.
    """

    name: str
    exact = True
    cost: float
    memory: float

    def __init__(self, system: System) -> None:
        self.system = system

    @abstractmethod
    def gram(self, vectors: Tensor) -> GramEvaluator:
        """The differentiable Gram terms of vectors (B or 1, R, c, N), with `inner` summed over R."""

    @abstractmethod
    def factor(self, values: Values) -> Factor:
        """Factorise S for prediction."""

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of the sum of some terms at other rows."""
        return Kriging(self.system, terms, rows)
