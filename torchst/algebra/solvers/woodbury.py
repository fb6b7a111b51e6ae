"""Low-rank terms join any solver, by Woodbury's identity.

Let S = S_0 + U' U, where the solver has S_0, and U is (r, N). Given a vector x, the r weights have the
precision P = I + U S_0^-1 U' and the mean P^-1 U S_0^-1 x. Then

    log det S = log det S_0 + log det P,    S^-1 = S_0^-1 - S_0^-1 U' P^-1 U S_0^-1.

So the solver only sees r more vectors. Given the weights u, it predicts the other effects from x - U' u.

An intercept for each site or time has a high rank, but is also a separable effect. Where the solver is
quicker with it in that form, the likelihood uses it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.low_rank_basis import LowRankBasis
from torchst.algebra.gaussian.low_rank_smoother import LowRankSmoothed
from torchst.algebra.gaussian.smoother import Smoothed, Smoother
from torchst.algebra.gaussian.solver import GramEvaluator, Solver, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.low_rank import LowRankTerm
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.linalg.dense import Gram, cholesky_logdet, over_copies, standard_normal
from torchst.parameters.parameter import Values

# About how many flops a solver's gradient spends on each entry of one more vector.
_FLOPS_BY_ENTRY = 600
# An approximate solver gives products with S_0^-1 only as a Gram matrix, which is asked for so many vectors.
_GRAM_VECTORS = 128


class _State(NamedTuple):
    """The factor of S_0; L (B, r, r), with P = L L'; and from vectors x (B or 1, c, N) to L^-1 U S_0^-1 x."""

    others: Factor
    lower: Tensor
    whitened_mean: Callable[[Tensor], Tensor]


class Woodbury(Solver):
    """Another solver with low-rank terms added, in O(N r^2) more. It has that solver's name.

    Args:
        system: All the terms.
        added: Those of low rank that the other solver does not get.
        build: Makes a solver of that kind for a system. It may raise `Unsupported`.
    """

    takes_any_curvature = True  # The other solver decides.

    def __init__(self, system: System, added: Sequence[Term], build: Callable[[System], Solver]) -> None:
        self.added = {term.name for term in added}
        rest = tuple(term for term in system.terms if term.name not in self.added)
        self.others = build(System(rest, _without(system.layout, self.added), system.noise))
        self.basis = LowRankBasis(cast(Sequence[LowRankTerm], added), system.layout)
        self.name = self.others.name
        self.exact = self.others.exact
        self.stochastic = self.others.stochastic
        self.has_pilot = self.others.has_pilot
        self.is_fragile = self.others.is_fragile
        super().__init__(system)
        rank = self.basis.rank
        self._entries = rank * len(system.layout)
        self._own_cost: float = self._entries * (_FLOPS_BY_ENTRY + 6 * rank) + 3 * rank**3
        self._own_cost += rank * self.others.vector_cost
        self._shortcut = self._with_separable_intercepts(build)

    @property
    def least_cost(self) -> float:
        return self._shortcut.cost if self._shortcut else self.others.least_cost + self._own_cost

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return self._shortcut.cost if self._shortcut else self.others.cost + self._own_cost

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        own = self.others.memory + 10 * self._entries + 10 * self.basis.rank**2
        return max(own, self._shortcut.memory) if self._shortcut else own

    @property
    def options(self) -> dict[str, Any]:
        return self.others.options

    @property
    def report(self) -> dict[str, Any]:
        return self.others.report

    def gram(self, vectors: Tensor) -> GramEvaluator:
        return self._shortcut.gram(vectors) if self._shortcut else self._gram(self.others.gram, vectors)

    def pilot_gram(self, vectors: Tensor) -> GramEvaluator:
        return self._gram(self.others.pilot_gram, vectors)

    def factor(self, values: Values) -> Factor:
        others = self.others.factor(values)
        return self._with_weights(others) if self.exact or self.stochastic else self._from_grams(others)

    def smoother(self, values: Values) -> Smoother:
        smooth_others = self.others.smoother(values)
        return lambda precision: LowRankSmoothed(smooth_others(precision), self.basis, values)

    def factor_of(self, values: Values, smoothed: Smoothed) -> Factor:
        return self._with_weights(self.others.factor_of(values, cast(LowRankSmoothed, smoothed).others))

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        return _WoodburyKriging(self, terms, rows)

    def _with_separable_intercepts(self, build: Callable[[System], Solver]) -> Solver | None:
        """The solver with intercepts by site or time as separable effects, if that costs less."""
        system = self.system
        if system.noise.is_working or not self.exact:
            return None
        swapped = {term.name: term.as_separable(system.layout) for term in self.basis.terms}
        separable = {name for name, term in swapped.items() if not term.low_rank}
        if not separable:
            return None
        terms = tuple(swapped.get(term.name, term) for term in system.terms)
        try:
            found = build(System(terms, _without(system.layout, separable), system.noise))
        except Unsupported:
            return None
        return found if found.cost < self.others.least_cost + self._own_cost else None

    def _gram(self, gram_of: Callable[[Tensor], GramEvaluator], vectors: Tensor) -> GramEvaluator:
        rank, copies = self.basis.rank, vectors.shape[1]
        of_all = gram_of(self._after_basis(vectors.flatten(1, 2)))

        def evaluate(values: Values) -> Gram:
            logdet, inner = of_all(values)
            lower = self.basis.posterior_root(values, inner[:, :rank, :rank])
            half = self.basis.whitened(values, lower, inner[:, :rank, rank:])
            explained = half.mT @ half
            return Gram(
                logdet + cholesky_logdet(lower), over_copies(inner[:, rank:, rank:] - explained, copies)
            )

        return evaluate

    def _with_weights(self, others: Factor) -> Factor:
        """S factorised, from an exact factor of S_0."""
        values = others.values
        solved = others.solve(self.basis.fitted[None])
        lower = self.basis.posterior_root(values, solved @ self.basis.fitted.mT)
        half = self.basis.whitened(values, lower, solved)

        def whitened_mean(vectors: Tensor) -> Tensor:
            return vectors @ half.mT

        def solve(vectors: Tensor) -> Tensor:
            return others.solve(vectors) - whitened_mean(vectors) @ half

        return Factor(values, solve, _State(others, lower, whitened_mean))

    def _from_grams(self, others: Factor) -> Factor:
        """The weights' law under an approximate solver, which is the one that its likelihood implies."""
        values, rank = others.values, self.basis.rank
        lower = self.basis.posterior_root(
            values, self.others.gram(self.basis.fitted[None, None])(values).inner
        )

        def whitened_mean(vectors: Tensor) -> Tensor:
            grams = (
                self.others.gram(self._after_basis(some)) for some in vectors.split(_GRAM_VECTORS, dim=1)
            )
            cross = torch.cat([gram(values).inner[:, :rank, rank:] for gram in grams], dim=2)
            return self.basis.whitened(values, lower, cross).mT

        return Factor(values, state=_State(others, lower, whitened_mean))

    def _after_basis(self, vectors: Tensor) -> Tensor:
        """Z and then the vectors (B or 1, c, N), as `gram` takes them."""
        return torch.cat([self.basis.fitted.expand(len(vectors), -1, -1), vectors], dim=1)[:, None]


class _WoodburyKriging(Kriging):
    """The weights come first, and then the other solver's own kriging. A new group keeps its prior."""

    def __init__(self, solver: Woodbury, terms: Sequence[Term], rows: Layout) -> None:
        super().__init__(solver.system, terms, rows)
        self._basis = solver.basis
        self._wanted = {term.name for term in terms} & solver.added
        rest = [term for term in terms if term.name not in solver.added]
        self._others = solver.others.kriging(rest, _without(rows, solver.added)) if rest else None
        self.draws_noise = self._others is not None and self._others.draws_noise

    @cached_property
    def side(self) -> int:
        return self._others.side if self._others else 0

    @cached_property
    def memory(self) -> tuple[int, int]:
        by_member, by_draw = self._others.memory if self._others else (0, 0)
        both = len(self.system.layout) + len(self.rows)
        return by_member + 2 * self._basis.rank * both, by_draw + 3 * both

    def mean(self, factor: Factor, vectors: Tensor) -> Tensor:
        return self._given_weights(factor, vectors, factor.state.whitened_mean(vectors))

    def variance(self, factor: Factor) -> Tensor:
        variance = self._spread(factor).square().sum(1)
        for term, rows in self._in_new_groups:
            variance = variance + term.diagonal(rows)(factor.values)
        return variance + self._others.variance(factor.state.others) if self._others else variance

    def covariance(self, factor: Factor, weights: Tensor) -> Tensor:
        spread = self._spread(factor) @ weights.mT
        covariance = spread.mT @ spread
        for term, rows in self._in_new_groups:
            covariance = covariance + term.product(rows, rows)(factor.values, weights[None]) @ weights.mT
        return (
            covariance + self._others.covariance(factor.state.others, weights) if self._others else covariance
        )

    def draw(self, factor: Factor, vectors: Tensor, generator: torch.Generator) -> Tensor:
        mean = factor.state.whitened_mean(vectors)
        white = mean + standard_normal(mean.shape, mean, generator)
        at_data, draws = self._effects(factor, white)
        for term, rows in self._in_new_groups:
            draws = draws + term.sampler(rows)(factor.values, vectors.shape[1], generator)
        if self._others:
            draws = draws + self._others.draw(factor.state.others, vectors - at_data, generator)
        return draws

    def _given_weights(self, factor: Factor, vectors: Tensor | float, white: Tensor) -> Tensor:
        """The mean (B, c, M), given the vectors and the weights u, as L' u (B, c, r)."""
        at_data, mean = self._effects(factor, white)
        return mean + self._others.mean(factor.state.others, vectors - at_data) if self._others else mean

    def _spread(self, factor: Factor) -> Tensor:
        """How the mean moves along each of the r independent directions of the weights, (B, r, M)."""
        lower = factor.state.lower
        return self._given_weights(factor, 0.0, torch.diag_embed(torch.ones_like(lower[:, 0])))

    def _effects(self, factor: Factor, white: Tensor) -> tuple[Tensor, Tensor]:
        """For L' u (B, c, r): all the low-rank terms at the data (B, c, N), and the wanted ones (B, c, M)."""
        weights = torch.linalg.solve_triangular(factor.state.lower, white, upper=False, left=False)
        scaled = self._basis.scale(factor.values, weights.mT, transposed=False).mT
        return scaled @ self._basis.fitted, scaled @ self._at_rows

    @cached_property
    def _at_rows(self) -> Tensor:
        return self._basis.at(self.rows, self._wanted)

    @cached_property
    def _in_new_groups(self) -> list[tuple[Term, Layout]]:
        """Each wanted term that meets new groups, and the rows with no covariates in the fitted groups."""
        found: list[tuple[Term, Layout]] = []
        for term, count in zip(self._basis.terms, self._basis.group_counts, strict=True):
            if term.name in self._wanted and (is_new := term.groups(self.rows) >= count).any():
                covariates = {term.name: self.rows.covariates[term.name] * is_new[:, None]}
                found.append((term, replace(self.rows, covariates=covariates)))
        return found


def _without(rows: Layout, names: set[str]) -> Layout:
    """The rows without these terms' covariates, by which a solver would needlessly tell rows apart."""
    return replace(rows, covariates={name: own for name, own in rows.covariates.items() if name not in names})
