"""The Kalman solver: sums of effects that are Markov in time.

The effects' coefficients at their distinct positions are stacked into one state x, which gives the dynamic
linear model (Banerjee, Carlin and Gelfand, section 11.4)

    x_t = G_t x_(t-1) + w_t,  w_t ~ N(0, Q_t);        z_t = F_t x_t + e_t,  e_t ~ N(0, W_t^-1).

The rows enter only through F'W F, F'W z and z'W z for each period. This file builds those, and
`torchst.linalg.kalman` filters and smooths with them.
"""

import math
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.noise import Noise
from torchst.algebra.gaussian.solver import Exact, GramEvaluator, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.dynamic import DynamicTerm, as_dynamic
from torchst.algebra.terms.series import in_series, reaches
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout, padded_groups
from torchst.kernels.forms import has_unit_moves
from torchst.linalg import kalman
from torchst.linalg.dense import Gram, block_diagonal, over_copies
from torchst.linalg.doubling import invariant_gram
from torchst.parameters.parameter import Values

# With fewer periods, the plain loop is as fast.
_LEAST_DOUBLED = 30
# A state that new places would lengthen by more is dearer than a solve for each new row.
_MOST_GROWTH = 1.5


class _Part(NamedTuple):
    """One effect's share of G, Q and F (B or 1, T, rows, k), and what it adds to the noise (B, T, rows)."""

    transition: Tensor
    innovation: Tensor
    design: Tensor
    noise: Tensor | float


class Kalman(Exact):
    """Exact in O(T k^3 + N k^2) for a state of size k: each effect's coefficients at its distinct positions.

    If all periods are alike, the likelihood takes O(k^3 log T + N k).
    """

    name = "kalman"

    def __init__(self, system: System) -> None:
        if not system.terms or not all(term.markov for term in system.terms):
            raise Unsupported(
                "Separable effects whose time factors are AR1, RandomWalk, Matern(0.5), IID or Constant, or "
                "kernels of your own that declare a state-space form of size 1 "
                "(docs/own-kernel.md#declarations)"
            )
        self._terms = [as_dynamic(term) for term in system.terms]
        if any(not name.startswith("space.") for term in self._terms for name in term.mixing.by_component):
            raise Unsupported("time factors that are the same for all components")
        layout = system.layout.compact()
        if layout.replicate.any() and not all(term.shared for term in self._terms):
            raise Unsupported("replicates that are balanced, or that share all effects or none")
        self._on_knots = any(term.knots is not None for term in self._terms)
        if self._on_knots and len(layout.join(layout).cells()[0]) < len(layout):
            raise Unsupported("one observation at each position and time, for an effect on knots")
        super().__init__(system)
        # A recursion may also step through times that have no rows.
        steps = layout.times
        for term in self._terms:
            steps = torch.cat([steps, term.chain.timeline(steps)[0]]).unique()
        self._steps = steps
        self._layout = replace(layout, times=steps, time=torch.searchsorted(steps, layout.times)[layout.time])
        self._invariant = self._repeats()
        self.sizes = []
        for term in self._terms:
            positions = term.places(layout.positions)[0] if term.knots is None else term.knots
            self.sizes.append(len(positions) * term.mixing.size)
        size = sum(self.sizes)
        widest = int(layout.time.bincount().max())
        if self._invariant:
            self.cost = math.log2(len(steps)) * (100 * size**3 + 5e7) + len(steps) * size * (100 * size + 2e4)
        else:
            self.cost = len(steps) * (10 * size**3 + 4 * widest * size**2 + 4e6)
        if system.noise.is_working:  # Newton's search gains less from the filter than a gradient does.
            self.cost *= 4
        self.memory = len(steps) * (16 * size**2 + (16 if self._on_knots else 4) * widest * size)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N), by the filter."""
        copies = vectors.shape[1]
        columns = self._by_period(vectors.flatten(1, 2))
        if self._invariant:
            return self._invariant_gram(columns, copies)
        # If F is fixed and a period's rows share one noise, the products are made once and then rescaled.
        uniform = not self._on_knots and self.system.noise.varies_by in (None, "time")
        products = self._products(self._constant_design, columns, 1.0) if uniform else None

        def evaluate(values: Values) -> Gram:
            transition, innovation, design, noise = self.matrices(values)
            if products is None:
                precision, pull, total = self._products(design, columns, (self._real / noise)[..., None])
            else:
                precision, pull, total = (part * noise[:, :, :1, None].reciprocal() for part in products)
            logdet, explained = kalman.kalman_gram(transition, innovation, precision, pull)
            inner = over_copies(total.sum(1) - explained, copies)
            return Gram(logdet + (noise.log() * self._real).sum((1, 2)), inner)

        return evaluate

    def factor(self, values: Values) -> Factor:
        """Filter the covariances. A solve smooths the means: S^-1 z = W (z - F E[x | z])."""
        transition, innovation, design, noise = self.matrices(values)
        weighted = design * (self._real / noise)[..., None]
        precision = weighted.mT @ design
        gains = kalman.filter_covariances(transition, innovation, precision)
        restore = self._rows[self._real].argsort()

        def solve(vectors: Tensor) -> Tensor:
            columns = self._by_period(vectors)
            smoothed = kalman.smooth_means(transition, gains, precision, weighted.mT @ columns).smoothed
            solved = (columns - design @ smoothed) / noise[..., None]
            return solved[:, self._real][:, restore].mT

        return Factor(values, solve)

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """For separable effects with no other options, a law whose cost is linear in the times."""
        times = torch.cat([self._steps, rows.times]).unique()
        is_replicated = self.system.layout.replicate.any() or rows.replicate.any()
        if is_replicated or not all(term.plain and reaches(term, times) for term in self.system.terms):
            return super().kriging(terms, rows)
        return _SmoothedKriging(self, terms, rows)

    def variances(self, values: Values, names: Collection[str]) -> Tensor:
        """The posterior variance (B, N) of the named effects' sum at each row."""
        transition, innovation, design, noise = self.matrices(values)
        precision = (design * (self._real / noise)[..., None]).mT @ design
        gains = kalman.filter_covariances(transition, innovation, precision)
        by_term = zip(self._terms, design.split(self.sizes, -1), strict=True)
        wanted = torch.cat([own * (term.name in names) for term, own in by_term], -1)
        backwards = zip(
            kalman.smooth_covariances(transition, gains, precision), wanted.unbind(1)[::-1], strict=True
        )
        found = [(reading @ covariance * reading).sum(2) for (covariance, _), reading in backwards]
        return torch.stack(found[::-1], 1)[:, self._real][:, self._rows[self._real].argsort()]

    def _repeats(self) -> bool:
        """Whether every period after the first has the same system and the same rows."""
        rows = self._layout
        noise = self.system.noise
        if len(self._steps) < _LEAST_DOUBLED or self._on_knots or noise.varies_by not in (None, "site"):
            return False
        if not self._real.all() or any(term.mixing.by_period or term.propagation for term in self._terms):
            return False
        by_row = [rows.site, *rows.covariates.values()]
        if noise.weight is not None:
            by_row.append(noise.weight)
        by_period = [self._steps.diff(), *(part[self._rows] for part in by_row)]
        return all((part == part[:1]).all() for part in by_period)

    def _invariant_gram(self, columns: Tensor, copies: int) -> GramEvaluator:
        """The Gram terms by doubling. The first two periods give the matrices of all."""
        opening = Kalman(self.system.take(self._rows[:2].flatten()))

        def evaluate(values: Values) -> Gram:
            transition, innovation, design, noise = opening.matrices(values)
            move = torch.ones_like(innovation[:, 1, 0]) if transition is None else transition[:, 1]
            weighted = (design[:, 0] / noise[:, 0, :, None]).mT
            weights = noise[:, :1, :, None].reciprocal()
            logdet, explained = invariant_gram(
                move if move.dim() == 3 else move.diag_embed(),
                innovation[:, 0],
                innovation[:, 1],
                weighted @ design[:, 0],
                torch.einsum("bkr,btrc->btkc", weighted, columns),
            )
            total = (columns * weights).flatten(1, 2).mT @ columns.flatten(1, 2)
            noise_logdet = len(self._steps) * noise[:, 0].log().sum(1)
            return Gram(logdet + noise_logdet, over_copies(total - explained, copies))

        return evaluate

    def _products(
        self, design: Tensor, columns: Tensor, weights: Tensor | float
    ) -> tuple[Tensor, Tensor, Tensor]:
        """F'W F, F'W z and z'W z for each period. W's diagonal is (B, T, rows, 1), or a number."""
        weighted = (design * weights).mT
        return weighted @ design, weighted @ columns, (columns * weights).mT @ columns

    def _by_period(self, vectors: Tensor) -> Tensor:
        """(B, c, N) as (B, T, rows, c), with zeros for padding."""
        return (vectors[..., self._rows] * self._real).movedim(1, -1)

    def matrices(self, values: Values) -> tuple[Tensor | None, Tensor, Tensor, Tensor]:
        """The state-space model at a batch of values.

        Returns:
            G, as (B, T, k, k), or its diagonal (B, T, k), or None for the identity; Q (B, T, k, k);
            F (B or 1, T, rows, k); and the noise variances (B, T, rows).
        """
        parts = [part(values) for part in self._parts]
        noise = self._padded_noise.variance(values)
        if self._on_knots:
            for part in parts:
                noise = noise + part.noise
        batch = len(noise)

        def joined(matrices: list[Tensor]) -> Tensor:
            return torch.cat([matrix.expand(batch, *matrix.shape[1:]) for matrix in matrices], dim=-1)

        design = joined([part.design for part in parts]) if self._on_knots else self._constant_design
        if all(has_unit_moves(term.kernel.time) for term in self._terms):
            transition = None
        elif all(part.transition.dim() == 3 for part in parts):
            transition = joined([part.transition for part in parts])
        else:
            dense = (move if move.dim() == 4 else move.diag_embed() for move, *_ in parts)
            transition = block_diagonal(batch, *dense)
        return transition, block_diagonal(batch, *(part.innovation for part in parts)), design, noise

    @cached_property
    def _rows(self) -> Tensor:
        """The rows of each period, (T, rows), padded with -1."""
        return padded_groups(self._layout.time, len(self._steps))

    @cached_property
    def _real(self) -> Tensor:
        """Which entries of `_rows` are not padding."""
        return self._rows >= 0

    @cached_property
    def _padded_noise(self) -> Noise:
        return self.system.noise.take(self._rows)

    @cached_property
    def _constant_design(self) -> Tensor:
        return torch.cat([self._selection(term) for term in self._terms], dim=-1)

    @cached_property
    def _parts(self) -> list[Callable[[Values], _Part]]:
        return [self._part(term) for term in self._terms]

    def _selection(self, term: DynamicTerm) -> Tensor:
        """F (1, T, rows, p n): each row's covariates, at its own position."""
        positions, place, _ = term.places(self._layout.positions)
        row_place = place[self._layout.site[self._rows]]
        is_at = torch.nn.functional.one_hot(row_place, len(positions)) * self._real[..., None]
        covariates = term.mixing.weights(self._layout)[self._rows, :, None]
        return (covariates * is_at[..., None, :]).flatten(2)[None]

    def _part(self, term: DynamicTerm) -> Callable[[Values], _Part]:
        """One effect's matrices, as a function of the values."""
        chain = term.chain
        components = term.mixing.size
        positions, place, nodes = term.places(self._layout.positions)
        project = None
        design = self._steps  # Stands in for F, which is read from the parts only if some effect has knots.
        if term.knots is not None:
            project = term.projection(term.place(self._layout)[2][0], self._steps)
            positions = term.knots
        elif self._on_knots:
            design = self._selection(term)
        innovations = chain.innovations(chain.spatial(positions, positions), self._steps)
        moves = chain.moves(positions, nodes, self._steps)
        period = torch.arange(len(self._steps), device=place.device)[:, None]
        row_place = place[self._layout.site[self._rows]]

        def evaluate(values: Values) -> _Part:
            move = moves(values)
            innovation = innovations(values).dense()
            if move.diagonal is None:
                transition = block_diagonal(len(innovation), *[move.dense(len(positions))] * components)
            else:
                transition = move.diagonal.expand(-1, -1, len(positions)).repeat(1, 1, components)
            if project is None:
                return _Part(transition, innovation, design, 0.0)
            weights, left_over = project(values)
            projected = weights[:, period, row_place] * self._real[..., None]
            return _Part(transition, innovation, projected, left_over[:, period, row_place])

        return evaluate


class _SmoothedKriging(Kriging):
    """The new rows join the filter as readings of no weight, unless they would lengthen its state by much."""

    def __init__(self, solver: Kalman, terms: Sequence[Term], rows: Layout) -> None:
        system = replace(solver.system, terms=tuple(map(in_series, solver.system.terms)))
        super().__init__(system, list(map(in_series, terms)), rows)
        self._solver = solver

    def variance(self, factor: Factor) -> Tensor:
        noise, count = self.system.noise, len(self.system.layout)
        row = self._joined.row_numbers
        extended = noise.take(row.clamp_max(count - 1))
        weight = (row < count) * (
            self.rows.times.new_ones(()) if extended.weight is None else extended.weight
        )
        extended = replace(extended, varies_by="row", weight=weight)
        longer = Kalman(System(self._solver.system.terms, self._joined, extended))
        if sum(longer.sizes) > _MOST_GROWTH * sum(self._solver.sizes):
            return super().variance(factor)
        return longer.variances(factor.values, {term.name for term in self.terms})[:, count:]
