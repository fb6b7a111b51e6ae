"""The precision solver: any sum of separable effects, through one sparse Cholesky factorisation.

Each effect is A x, where x has a Kronecker product of sparse precisions. With the noise's precisions W and
H = Q + A' W A,

    log det S = log det H - log det Q - log det W,    z' S^-1 z = min over x of |z - A x|_W^2 + x' Q x.

The best x needs no gradient of its own, because the value is stationary in it. Sums that an intrinsic
effect holds at zero are imposed exactly. On a planar map of n regions, with d unknowns for each, a gradient
takes about n^1.5 d^3 flops; or for a long series, T n^3.

Source: Rue and Held (2005), "Gaussian Markov Random Fields", chapter 2.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.noise import WORKING_VARIANCE
from torchst.algebra.gaussian.smoother import Smoothed
from torchst.algebra.gaussian.solver import Exact, GramEvaluator, Unsupported
from torchst.algebra.gaussian.sparse_smoother import SparsePrior, SparseSmoothed, Unknowns
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.linalg.dense import Gram
from torchst.linalg.derivatives import exact_to_order
from torchst.parameters.parameter import Values
from torchst.parameters.values import batches

# The fixed cost of a gradient, in flops. It is paid again for each batch member.
_OVERHEAD = 2e8
# Another exact solver is taken over one that inverts a kernel's matrix, unless it is this much slower.
_FRAGILE_PENALTY = 10
# A pattern with more entries than this is not even analysed.
_MOST_ENTRIES = 3e7


class Precision(Exact):
    """Exact for effects with sparse precisions. A factor with none is inverted as a dense matrix.

    Args:
        system: The effects, the rows and the noise.

    Attributes:
        unknowns: Those of all the effects, laid end to end.

    Example:
        >>> import pandas as pd
        >>> import torchst as st
        >>> frame = pd.DataFrame({"t": [0, 1, 2], "x": 0.0, "z": [1.0, 3.0, 2.0]})
        >>> data = st.Data(frame, time="t", coords=["x"])
        >>> model = st.Model("z ~ 1", {"trend": st.kernels.Separable(st.kernels.IID(), st.kernels.AR1())})
        >>> params = {"trend.variance": 1.0, "trend.time.rho": 0.5, "noise.variance": 0.3}
        >>> sparse, dense = (model.log_likelihood(data, params, solver=one) for one in ("precision", "dense"))
        >>> torch.allclose(sparse, dense)
        True
    """

    name = "precision"
    takes_any_curvature = True
    smooths_replicates = True

    def __init__(self, system: System) -> None:
        super().__init__(system)
        unknowns = Unknowns.at(system.terms, system.layout)
        if unknowns is None:
            raise Unsupported(
                "Separable effects with no knots, no propagator, no parameters by component and no row at "
                "a time's origin, in which only an independent period's variance is its own"
            )
        self.unknowns = unknowns
        processes = unknowns.processes
        self.is_fragile = any(process.is_fragile for process in processes)
        self._entries = sum(process.size + process.edge_count for process in processes)
        self._entries += len(system.layout) * unknowns.nodes.shape[1] ** 2
        self._sums = sum(process.sum_count for process in processes)

    @classmethod
    def low_rank_outside(cls, system: System) -> list[Term]:
        """Smooths, which would link many unknowns in every row. Groups are sparse, however many there are."""
        smooths = [term for term in system.terms if term.low_rank and not term.mixing.correlated]
        return smooths if len(smooths) < len(system.terms) else []

    @property
    def least_cost(self) -> float:
        corrections = 20 * self._sums * (self._entries + self._sums * self.unknowns.size)
        return (_OVERHEAD + 1500 * self._entries + corrections) * _FRAGILE_PENALTY**self.is_fragile

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        if self._entries > _MOST_ENTRIES:
            return self.least_cost + self._entries**1.5
        pattern = self.unknowns.pattern
        work = 3 * pattern.flops + (300 + 16 * self._sums) * pattern.factor_memory
        return self.least_cost + work * _FRAGILE_PENALTY**self.is_fragile

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        held = 30 * self._entries + 10 * self._sums * self.unknowns.size
        if self._entries > _MOST_ENTRIES:
            return 3 * held
        return held + self.unknowns.pattern.memory + 2 * self.unknowns.pattern.factor_memory

    def smoother(self, values: Values) -> SparsePrior:
        return SparsePrior(self.unknowns, values)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        def evaluate(values: Values) -> Gram:
            precisions = self.system.noise.precision(values)
            own_vectors = vectors.expand(len(precisions), -1, -1, -1)
            members = zip(batches(values, 1), precisions, own_vectors, strict=True)
            logdets, inners = zip(*(self._gram_of_one(*member) for member in members), strict=True)
            return Gram(exact_to_order(1, torch.stack(logdets)), exact_to_order(1, torch.stack(inners)))

        return evaluate

    def factor(self, values: Values) -> Factor:
        members = zip(batches(values, 1), self.system.noise.precision(values), strict=True)
        smoothed = [self.smoother(member)(precision) for member, precision in members]

        def solve(vectors: Tensor) -> Tensor:
            each = zip(smoothed, vectors.expand(len(smoothed), -1, -1), strict=True)
            return torch.stack([one.solve(own) for one, own in each])

        return Factor(values, solve, smoothed)

    def factor_of(self, values: Values, smoothed: Smoothed) -> Factor:
        values = {**values, WORKING_VARIANCE: smoothed.precision.reciprocal()[None]}
        return Factor(values, smoothed.solve, [smoothed])

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        if self.is_fragile:
            return super().kriging(terms, rows)
        wider = Unknowns.at(self.system.terms, self.system.layout.join(rows))
        if wider is None or any(process.is_fragile for process in wider.processes):
            return super().kriging(terms, rows)
        return _SparseKriging(self, terms, rows, wider)

    def _gram_of_one(self, values: Values, precision: Tensor, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """For one batch member, its precisions (N,) and its vectors (R, c, N)."""
        prior = self.smoother(values)
        smoothed = prior(precision.detach())
        flat = vectors.flatten(0, 1)
        states = smoothed.states(flat * precision)
        errors = (flat - prior.read(states)).view(vectors.shape)
        energies = [prior.energy(copy) for copy in states.unflatten(0, vectors.shape[:2])]
        inner = ((errors * precision) @ errors.mT).sum(0) + torch.stack(energies).sum(0)
        logdet = smoothed.logdet - precision.log().sum()
        if inner.requires_grad:
            slope = smoothed.logdet_slope(precision)
            logdet = logdet + (slope - slope.detach())
        return logdet, inner


class _SparseKriging(Kriging):
    """New rows are rows of zero precision, which add their own unknowns where they need them.

    Args:
        solver: The one that made the factors.
        terms: The effects whose sum is wanted.
        rows: The M new rows.
        wider: The unknowns of all effects, at the observed rows and then the new ones.
    """

    side = 0
    draws_noise = False

    def __init__(self, solver: Precision, terms: Sequence[Term], rows: Layout, wider: Unknowns) -> None:
        super().__init__(solver.system, terms, rows)
        self._wider = wider
        self._observed = len(solver.system.layout)
        wanted = {term.name for term in terms}
        columns = [process.name in wanted for process in wider.processes for _ in process.nodes.unbind(1)]
        self._is_read = torch.ones_like(wider.nodes, dtype=torch.bool)
        self._is_read[self._observed :] = torch.tensor(columns, device=rows.device)
        self._last: tuple[Factor, list[SparseSmoothed]] | None = None

    @cached_property
    def memory(self) -> tuple[int, int]:
        return self._wider.pattern.memory, 4 * (self._wider.size + len(self._wider.nodes))

    def mean(self, factor: Factor, vectors: Tensor) -> Tensor:
        smoothed = self._smoothed(factor)
        padded = pad(vectors, (0, len(self.rows))).expand(len(smoothed), -1, -1)
        means = [one.times(own * one.precision) for one, own in zip(smoothed, padded, strict=True)]
        return torch.stack(means)[..., self._observed :]

    def variance(self, factor: Factor) -> Tensor:
        return torch.stack([one.variances() for one in self._smoothed(factor)])[:, self._observed :]

    def covariance(self, factor: Factor, weights: Tensor) -> Tensor:
        padded = pad(weights, (self._observed, 0))
        return torch.stack([one.times(padded) @ padded.mT for one in self._smoothed(factor)])

    def draw(self, factor: Factor, vectors: Tensor, generator: torch.Generator) -> Tensor:
        count = vectors.shape[1]
        errors = [one.prior.read(one.factor.draw(count, generator)) for one in self._smoothed(factor)]
        return self.mean(factor, vectors) + torch.stack(errors)[..., self._observed :]

    @torch.no_grad()
    def _smoothed(self, factor: Factor) -> list[SparseSmoothed]:
        """The factorisations with the new rows, which the methods above share."""
        if self._last is None or self._last[0] is not factor:
            found = []
            for values, fitted in zip(batches(factor.values, 1), factor.state, strict=True):
                prior = SparsePrior(self._wider, values)
                prior.loadings = prior.loadings * self._is_read
                found.append(prior(pad(fitted.precision, (0, len(self.rows)))))
            self._last = factor, found
        return self._last[1]
