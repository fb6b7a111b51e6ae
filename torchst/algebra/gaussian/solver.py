"""What a solver is.

For the covariance S of N observed rows, -2 log N(z; 0, S) = log det S + z' S^-1 z + N log(2 pi). A solver
gives the first two terms for fitting (`gram`), and S^-1 x for prediction (`factor`). Shapes have B for the
batch of parameter values, R for independent copies of the rows, and c for vectors.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.noise import WORKING_VARIANCE
from torchst.algebra.gaussian.smoother import AsNoise, Smoothed, Smoother
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.errors import check_count
from torchst.linalg.dense import Gram
from torchst.parameters.parameter import Values

GramEvaluator = Callable[[Values], Gram]

# A pilot uses one row in this many, if there are enough.
PILOT_STRIDE = 16
PILOT_ROWS = 32_000

_NOISE_NEEDS: dict[tuple[str, ...], str] = {
    (): "noise that is the same in all rows",
    ("site",): "noise that does not change with time",
    ("time",): "noise that is the same at all sites",
    ("site", "time"): "noise that varies between sites or between times, but not both",
}


class Unsupported(Exception):
    """The solver does not apply. The message ends the sentence "It needs ..."."""


class Solver(ABC):
    """Computes with a system's covariance S. The constructor is cheap, and raises `Unsupported`.

    A new solver is a subclass that is listed in `torchst.algebra.solvers.choose.SOLVERS`. The keyword-only
    arguments of its constructor are its options.

    Args:
        system: The terms, rows and noise that make S.

    Attributes:
        name: What a user passes as `solver`.
        exact: Whether it computes with S itself, and not with an approximation.
        cost: About how many flops a gradient takes.
        memory: About how many numbers are held for one batch member.
    """

    name: str
    exact: bool
    cost: float
    memory: float
    stochastic = False
    """Whether the log determinant and its gradient are estimates from random probes. It can apply S^-1."""
    vector_cost = 0.0
    """The flops of one more vector, where that takes a solve of its own and is not next to nothing."""
    has_pilot = False
    """Whether it offers `pilot_gram` for this system."""
    takes_noise_by: tuple[str, ...] = ("site", "time", "row")
    """How the noise may vary, beside not at all."""
    takes_any_curvature = False
    """Whether its `smoother` takes negative precisions."""
    smooths_replicates = False
    """Whether its `smoother` is quicker on all replicates together than on each apart."""
    is_fragile = False
    """Whether it inverts a matrix that may be nearly singular. "auto" then avoids it for Gaussian models."""

    def __init__(self, system: System) -> None:
        takes_noise = system.noise.varies_by in (None, *self.takes_noise_by)
        # The working noise of Laplace's method is no part of the user's model, so its cause is named.
        if system.noise.is_working and not (takes_noise and (self.exact or self.stochastic)):
            raise Unsupported("a Gaussian likelihood")
        if not takes_noise:
            raise Unsupported(_NOISE_NEEDS[self.takes_noise_by])
        if system.noise.may_be_negative and not self.takes_any_curvature:
            raise Unsupported("a likelihood that is log-concave")
        self.system = system

    @classmethod
    def low_rank_outside(cls, system: System) -> list[Term]:
        """The low-rank terms that it does not take itself. They join it by Woodbury's identity."""
        return [term for term in system.terms if term.low_rank]

    @property
    def least_cost(self) -> float:
        """A lower bound on `cost` that takes no work to find."""
        return self.cost

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that would build this solver again, with defaults filled in."""
        return {}

    @property
    def report(self) -> dict[str, Any]:
        """Figures of the solves so far, for a fit's diagnostics."""
        return {}

    @abstractmethod
    def gram(self, vectors: Tensor) -> GramEvaluator:
        """From values to log det S, shape (B,), and the sum over R of Z S^-1 Z', shape (B, c, c).

        Both are differentiable in the values.

        Args:
            vectors: Z, shape (B or 1, R, c, N).
        """

    def pilot_gram(self, vectors: Tensor) -> GramEvaluator:
        """If it `has_pilot`: a rough `gram` from a share of the rows, which tells a search where to start."""
        raise NotImplementedError

    @abstractmethod
    def factor(self, values: Values) -> Factor:
        """Factorise S at a batch of values, for prediction."""

    def smoother(self, values: Values) -> Smoother:
        """For Laplace's method: the effects given any precisions of the rows, for one batch member."""
        return partial(AsNoise, self.gram, self.factor, values)

    def factor_of(self, values: Values, smoothed: Smoothed) -> Factor:
        """The `factor` for the precisions of a smoothing at these values."""
        values = {**values, WORKING_VARIANCE: smoothed.precision.reciprocal()[None]}
        if self.system.noise.may_be_negative:
            return Factor(values, smoothed.solve)
        return self.factor(values)

    @abstractmethod
    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of the sum of some of the system's `terms` at other `rows`, given the observed ones."""


class Exact(Solver):
    """A solver that can apply S^-1. Its system has one replicate, or replicates that cannot be split."""

    exact = True

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The general `Kriging`, which needs only S^-1 x."""
        return Kriging(self.system, terms, rows)


class Approximate(Solver):
    """A solver that conditions on neighbours, and predicts from neighbours too.

    Args:
        system: As for `Solver`.
        order: How many neighbours it conditions on. More are slower and more accurate.
    """

    exact = False

    def __init__(self, system: System, order: int) -> None:
        check_count(f"The {self.name} solver's order", order)
        super().__init__(system)
        self.order = order

    @property
    def options(self) -> dict[str, Any]:
        """Its `order`."""
        return {"order": self.order}

    def factor(self, values: Values) -> Factor:
        """The values alone, because its `kriging` factorises each neighbourhood itself."""
        return Factor(values)


def scaled(gram: GramEvaluator, factor: float) -> GramEvaluator:
    """Both terms of a `gram` times a factor, which lets a share of the rows stand for all."""
    return lambda values: Gram(*(factor * part for part in gram(values)))
