"""Splits replicated fields into small independent problems, each for an ordinary solver.

Without shared effects, replicates are independent, and those with the same rows have the same covariance.
With shared effects, R replicates that all have the same rows have

    S = 1 1' ⊗ K_shared + I ⊗ S_own,

where S_own holds the other effects and the noise. An orthogonal matrix that takes 1 to sqrt(R) e_1 turns them
into sqrt(R) times their mean, with the covariance R K_shared + S_own, and R - 1 contrasts with S_own. All
these are independent.
"""

from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor, Kriging
from torchst.algebra.gaussian.solver import Exact, GramEvaluator, Solver
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.diagonal import Diagonal
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.linalg.dense import Gram
from torchst.parameters.parameter import Values


class _Part(NamedTuple):
    """Independent copies of one system, and the entries (R, N_part) of the rotated vector that they hold."""

    solver: Solver
    entries: Tensor


def replicated(build: Callable[[System], Solver], system: System) -> Solver | None:
    """A solver that splits the replicates, or None if they are unbalanced and share an effect.

    Args:
        build: Makes the solver of one replicate. It may raise `Unsupported`.
        system: One whose rows are sorted by replicate.
    """

    def part(entries: Tensor, terms: tuple[Term, ...]) -> _Part:
        first = system.take(entries[0])
        layout = replace(first.layout, replicate=torch.zeros_like(entries[0]))
        alone = System(terms, layout, first.noise)
        return _Part(build(alone) if terms else Diagonal(alone), entries)

    groups = alike_replicates(system)
    if not any(term.shared for term in system.terms):
        return _Replicated(system, [part(rows, system.terms) for rows in groups], mixed=1)
    if len(groups) > 1:
        return None
    (rows,) = groups
    average = tuple(replace(term, gain=len(rows)) if term.shared else term for term in system.terms)
    contrasts = tuple(term for term in system.terms if not term.shared)
    return _Replicated(system, [part(rows[:1], average), part(rows[1:], contrasts)], mixed=len(rows))


def alike_replicates(system: System) -> list[Tensor]:
    """The row numbers (R, N_part) of each set of replicates that have the same covariance."""
    layout = system.layout
    cell = layout.site * len(layout.times) + layout.time
    # This is everything that the covariance depends on.
    by_row = [cell, *layout.covariates.values(), *system.noise.labels]
    patterns = defaultdict(list)
    for rows in layout.row_numbers.split(layout.replicate.bincount().tolist()):
        key = b"".join(label[rows].cpu().numpy().tobytes() for label in by_row)
        patterns[key].append(rows)
    return [torch.stack(rows) for rows in patterns.values()]


class _Replicated(Exact):
    """Solves each part apart, after a reflection of the replicates if they share effects.

    Args:
        system: All the replicates.
        parts: The independent systems into which they split.
        mixed: How many replicates the reflection mixes. It is 1 if there is no reflection.
    """

    def __init__(self, system: System, parts: list[_Part], mixed: int) -> None:
        super().__init__(system)
        self._parts = parts
        self._mixed = mixed
        self.name = parts[0].solver.name
        self.is_fragile = parts[0].solver.is_fragile

    @property
    def least_cost(self) -> float:
        return sum(part.solver.least_cost for part in self._parts)

    @cached_property
    def cost(self) -> float:  # type: ignore[override]
        return sum(part.solver.cost for part in self._parts)

    @cached_property
    def memory(self) -> float:  # type: ignore[override]
        return sum(part.solver.memory for part in self._parts) + 8 * len(self.system.layout)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        vectors = self._reflect(vectors)
        grams = []
        for solver, entries in self._parts:
            # A part's copies join the axis R of the vectors.
            own = vectors[..., entries].transpose(2, 3).flatten(1, 2)
            grams.append((len(entries), solver.gram(own)))

        def evaluate(values: Values) -> Gram:
            found = [(copies, gram(values)) for copies, gram in grams]
            logdet = torch.stack([copies * gram.logdet for copies, gram in found]).sum(0)
            inner = torch.stack([gram.inner for _, gram in found]).sum(0)
            return Gram(logdet, inner)

        return evaluate

    def factor(self, values: Values) -> Factor:
        factors = [solver.factor(values) for solver, _ in self._parts]
        order = torch.cat([entries.flatten() for _, entries in self._parts]).argsort()

        def solve(vectors: Tensor) -> Tensor:
            vectors = self._reflect(vectors)
            solved = []
            for factor, (_, entries) in zip(factors, self._parts, strict=True):
                by_copy = factor.solve(vectors[..., entries].flatten(1, 2))
                solved.append(by_copy.reshape(-1, vectors.shape[1], entries.numel()))
            return self._reflect(torch.cat(solved, dim=-1)[..., order])

        return Factor(values, solve)

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        layout = self.system.layout
        count = int(layout.replicate[-1]) + 1
        # The first replicate with the same observed rows; the extra entry stands for all new ones.
        twin = torch.arange(count + 1, device=layout.device)
        for _, entries in self._parts:
            members = layout.replicate[entries[:, 0]]
            twin[members] = members[0] if self._mixed == 1 else 0
        return _ReplicatedKriging(self.system, terms, rows, twin[rows.replicate.clamp_max(count)])

    def _reflect(self, vectors: Tensor) -> Tensor:
        """The Householder reflection that swaps the first replicate with the scaled mean."""
        if self._mixed == 1:
            return vectors
        normal = vectors.new_full((self._mixed, 1), self._mixed**-0.5)
        normal[0] -= 1
        fields = vectors.unflatten(-1, (self._mixed, -1))
        reflected = fields - normal * (normal.mT @ fields) * (2 / normal.square().sum())
        return reflected.flatten(-2)


class _ReplicatedKriging(Kriging):
    """Replicates with the same observed rows have the same variances, so each is computed once."""

    def __init__(self, system: System, terms: Sequence[Term], rows: Layout, twin: Tensor) -> None:
        super().__init__(system, terms, rows)
        self._twin = twin

    def variance(self, factor: Factor) -> Tensor:
        if self.rows.covariates:
            return super().variance(factor)
        labels = torch.stack([self.rows.site, self.rows.time, self._twin])
        keys, which = labels.unique(dim=1, return_inverse=True)
        distinct = Layout(self.rows.positions, self.rows.times, *keys)
        return Kriging(self.system, self.terms, distinct).variance(factor)[:, which]
