"""The iterative solver: separable effects on a grid with any number of gaps, by conjugate gradients.

Solves are exact to a tolerance. The log determinant and its gradient are estimates from fixed random probes.
Each `Form` poses the system in its own way, and the one of least estimated cost runs.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.noise import WORKING_VARIANCE
from torchst.algebra.gaussian.smoother import Smoothed, Smoother
from torchst.algebra.gaussian.solver import PILOT_ROWS, PILOT_STRIDE, GramEvaluator, Unsupported, scaled
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.grid import Gridded
from torchst.algebra.solvers.iterative.covariance import CovarianceForm, ToeplitzForm
from torchst.algebra.solvers.iterative.form import Form, Iterations, fixed_generator
from torchst.algebra.solvers.iterative.markov import MarkovForm
from torchst.algebra.solvers.iterative.reweighted import ReweightedForm
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.errors import SolverError, check_choice, check_count, check_share
from torchst.limits import BUDGET
from torchst.linalg.dense import Gram
from torchst.linalg.derivatives import exact_to_order
from torchst.linalg.krylov import Operator
from torchst.parameters.parameter import Values

# Where none applies, the last one's reason is given.
FORMS: tuple[type[Form], ...] = (CovarianceForm, ToeplitzForm, MarkovForm, ReweightedForm)

_SINGLE_TOLERANCE = 1e-4


class Iterative(Gridded):
    """Each iteration is a Kronecker product with every vector at once.

    Args:
        system: Separable effects, and any noise.
        tolerance: The residual at which conjugate gradients stop.
        max_iterations: A solve that needs more raises `NumericalError`.
        probes: How many random vectors estimate the log determinant and its gradient.
        variance_draws: How many draws estimate the variances, when there are more new rows than this.
        dtype: "float64" or "float32", for the preconditioner's products alone, in a Gaussian model.

    Attributes:
        form: How the system is posed.
    """

    name = "iterative"
    exact = False
    stochastic = True

    def __init__(
        self,
        system: System,
        *,
        tolerance: float = 1e-6,
        max_iterations: int = 300,
        probes: int = 8,
        variance_draws: int = 200,
        dtype: str = "float64",
    ) -> None:
        check_share("The iterative solver's tolerance", tolerance)
        check_choice("dtype", dtype, ["float64", "float32"], SolverError)
        if dtype == "float32" and tolerance < _SINGLE_TOLERANCE:
            raise SolverError(
                f"In float32, the iterative solver needs a tolerance of {_SINGLE_TOLERANCE:g} or more."
            )
        counts = {"max_iterations": max_iterations, "probes": probes, "variance_draws": variance_draws}
        for name, count in counts.items():
            check_count(f"The iterative solver's {name}", count)
        if not (system.terms and all(term.separable and term.plain for term in system.terms)):
            raise Unsupported("effects with Separable kernels and no other options")
        if system.layout.replicate.any():
            raise Unsupported("data without replicates")
        if dtype == "float32" and system.noise.is_working:
            raise Unsupported("a Gaussian likelihood to work in float32")
        super().__init__(system)
        self._options = {"tolerance": tolerance, **counts, "dtype": dtype}
        self._iterations = Iterations(tolerance, max_iterations, probes, dtype)
        self.variance_draws = variance_draws
        self.form = self._cheapest_form()
        self.cost, self.memory, self.vector_cost = self.form.cost, self.form.memory, self.form.vector_cost
        self.has_pilot = self.form.has_pilot and len(system.layout) >= PILOT_ROWS

    @property
    def options(self) -> dict[str, Any]:
        """The keywords that would build this solver again."""
        return dict(self._options)

    @property
    def report(self) -> dict[str, Any]:
        """The largest residual and number of iterations so far, and how many solves failed."""
        return dict(self._iterations.report)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """An estimate of log det S, and Z S^-1 Z', for vectors Z (B or 1, 1, c, N)."""
        return lambda values: Gram(
            *(exact_to_order(1, part) for part in self.form.gram(vectors[:, 0], values))
        )

    def pilot_gram(self, vectors: Tensor) -> GramEvaluator:
        """A rough `gram`, scaled up from a strip of the grid."""
        # The first rows along the longer axis. Sites are sorted by position, so they make a strip.
        along = self.grid.time if self.shape[1] >= self.shape[0] else self.grid.site
        rows = along.argsort(stable=True)[: len(along) // PILOT_STRIDE].sort()[0]
        part = Iterative(self.system.take(rows), **self.options)
        return scaled(part.gram(vectors[..., rows]), len(along) / len(rows))

    def factor(self, values: Values) -> Factor:
        """Prepare the preconditioner. Each solve runs conjugate gradients, on many vectors at a time."""
        return Factor(values, self._in_chunks(self.form.solve(values)))

    def smoother(self, values: Values) -> Smoother:
        return self.form.smoother(values)

    def factor_of(self, values: Values, smoothed: Smoothed) -> Factor:
        values = {**values, WORKING_VARIANCE: smoothed.precision.reciprocal()[None]}
        return Factor(values, self._in_chunks(smoothed.solve))

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of the sum of some terms at other rows."""
        return _PathwiseKriging(self, terms, rows)

    def _cheapest_form(self) -> Form:
        forms, reason = [], Unsupported()
        for cls in FORMS:
            try:
                forms.append(cls(self, self._iterations))
            except Unsupported as error:
                reason = error
        if not forms:
            raise reason
        return min(forms, key=lambda form: form.cost)

    def _in_chunks(self, solve: Operator) -> Operator:
        step = max(1, BUDGET // (self.shape[0] * self.shape[1]))
        return lambda vectors: torch.cat([solve(part) for part in vectors.split(step, 1)], 1)


class _PathwiseKriging(Kriging):
    """A variance takes a solve for each row, so with more rows than `variance_draws` it comes from draws."""

    def __init__(self, solver: Iterative, terms: Sequence[Term], rows: Layout) -> None:
        super().__init__(solver.system, terms, rows)
        self._draws = solver.variance_draws

    def variance(self, factor: Factor) -> Tensor:
        if len(self.rows) <= self._draws:
            return super().variance(factor)
        # Given data that are all zero, the draws have mean zero.
        zeros = torch.zeros_like(self.system.noise.variance(factor.values))[:, None]
        parts = zeros.expand(-1, self._draws, -1).split(max(1, BUDGET // self.memory[1]), 1)
        generator = fixed_generator(zeros)
        squares = [self.draw(factor, part, generator).square().sum(1) for part in parts]
        return torch.stack(squares).sum(0) / self._draws
