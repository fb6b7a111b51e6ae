"""Sorts a sum of separable effects into the parts that the grid solvers take exactly:

    S = A ⊗ B + C ⊗ D + F ⊗ 1 1' + 1 1' ⊗ E.

Effects with the same factor on one axis add their factors on the other. So the noise and the effects that are
`IID` in space make one term I ⊗ D, or the noise and those `IID` in time one term C ⊗ I. Effects that are
`Constant` in time make F, and those `Constant` in space E. What is left must be one field, A ⊗ B.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Literal

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.algebra.gaussian.solver import Unsupported
from torchst.algebra.gaussian.system import System, summed
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout, distinct_rows
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.forms import is_constant, is_independent, is_same_fixed
from torchst.linalg.grid import GridCovariance
from torchst.parameters.parameter import Values

Axis = Literal["space", "time"]

_OTHER: dict[Axis, Axis] = {"space": "time", "time": "space"}
_NEEDS = (
    "Separable effects with no other options: one field, and beside it only effects that are Constant in "
    "space or in time, and effects that are IID in space (at distinct positions, with noise that is not by "
    "site) or else IID in time (with noise that is not by time)"
)


@dataclass(frozen=True)
class Stack:
    """Effects whose factors add up on one `axis`, because they share the factor on the other."""

    terms: tuple[Term, ...]
    axis: Axis

    def __bool__(self) -> bool:
        return bool(self.terms)

    def kernels(self, axis: Axis) -> list[Kernel]:
        """The effects' factors on an axis."""
        return [getattr(term.kernel, axis) for term in self.terms]

    def added(self, a: Layout, b: Layout) -> Evaluator:
        """The sum of variance * factor on `axis`, between all sites or times of a and of b."""
        return summed([_with_variance(term, _factor(term, self.axis, a, b)) for term in self.terms])

    def factors(self, a: Layout, b: Layout) -> tuple[Evaluator, Evaluator]:
        """The two factors, in space and in time, whose Kronecker product is the effects' sum."""
        added = self.added(a, b)
        shared = _factor(self.terms[0], _OTHER[self.axis], a, b)
        return (added, shared) if self.axis == "space" else (shared, added)

    def factor(self, axis: Axis, a: Layout, b: Layout) -> Evaluator:
        """One of those factors, but without the `scale`."""
        is_sum = axis == self.axis and len(self.terms) > 1
        return self.added(a, b) if is_sum else _factor(self.terms[0], axis, a, b)

    def scale(self, values: Values) -> Tensor:
        """The variance (B,) of a lone effect, whose factors may then need no gradient; and otherwise 1."""
        variance = self.terms[0].variance(values)
        return variance if len(self.terms) == 1 else torch.ones_like(variance)


@dataclass(frozen=True)
class GridSum:
    """A system's effects by their part in S.

    Attributes:
        field: Those of A ⊗ B.
        with_noise: Those that join the noise, on the axis along which it may vary.
        by_site: Those of F.
        by_time: Those of E.
    """

    field: Stack
    with_noise: Stack
    by_site: Stack
    by_time: Stack

    @property
    def stacks(self) -> tuple[Stack, ...]:
        """The four parts, in order."""
        return self.field, self.with_noise, self.by_site, self.by_time

    @property
    def terms(self) -> list[Term]:
        """The effects of all parts."""
        return [term for stack in self.stacks for term in stack.terms]

    def only(self, terms: Iterable[Term]) -> "GridSum":
        """The same parts, with only some of the effects."""
        names = {term.name for term in terms}
        return GridSum(
            *(Stack(tuple(t for t in one.terms if t.name in names), one.axis) for one in self.stacks)
        )

    def covariance(self, grid: Layout) -> Callable[[Values], tuple[GridCovariance, Tensor | None]]:
        """From values to the parts of S for a noise of 1, and the sum of any effects that join it."""
        factors = [self.field.factor(axis, grid, grid) for axis in ("space", "time")]
        others = added_where_present((self.with_noise, self.by_site, self.by_time), grid, grid)

        def evaluate(values: Values) -> tuple[GridCovariance, Tensor | None]:
            space, time = (factor(values) for factor in factors)
            variance = self.field.scale(values)
            with_noise, by_site, by_time = others(values)
            one = torch.ones_like(variance)
            return GridCovariance(space, time, variance, one, by_row=by_site, by_column=by_time), with_noise

        return evaluate

    def offset_count(self, shape: tuple[int, int]) -> int:
        """The rank of the last two terms, on a grid of this shape."""
        return shape[0] * bool(self.by_site) + shape[1] * bool(self.by_time)


def added_where_present(
    stacks: Iterable[Stack | None], a: Layout, b: Layout
) -> Callable[[Values], list[Tensor | None]]:
    """From values to each stack's `added`, or None for one that is absent or empty."""
    sums = [stack.added(a, b) if stack else None for stack in stacks]
    return lambda values: [None if one is None else one(values) for one in sums]


def arrange(system: System, grid: Layout, joins_noise: Callable[[Term], bool]) -> GridSum:
    """Sort a system's effects, in the way that leaves the fewest offsets.

    Args:
        system: Its noise varies along one axis at most.
        grid: Its rows, with their lines as sites.
        joins_noise: Whether the solver can add an effect that is `IID` on one axis to the noise.

    Raises:
        Unsupported: If there is no way.
    """
    terms = system.terms
    if not terms or not all(term.separable and term.plain for term in terms):
        raise Unsupported(_NEEDS)
    if grid.replicate.any() and not all(term.shared for term in terms):
        raise Unsupported("the same rows in every replicate, if only some effects are shared")
    found = []
    for axis in _noise_axes(system):
        independent = [term for term in terms if is_independent(getattr(term.kernel, _OTHER[axis]))]
        # Sites at one position have the same values of an IID effect, but not the same noise.
        if axis == "time" and len(distinct_rows(grid.positions)[0]) < len(grid.positions):
            independent = []
        with_noise = Stack(tuple(filter(joins_noise, independent)), axis)
        found.extend(_arranged(terms, with_noise))
    if not found:
        raise Unsupported(_NEEDS)
    shape = (len(grid.positions), len(grid.times))
    return min(found, key=lambda one: (one.offset_count(shape), bool(one.with_noise)))


def _noise_axes(system: System) -> list[Axis]:
    """The axes on which effects could join the noise."""
    if system.noise.varies_by is None:
        return ["time", "space"]
    return ["time" if system.noise.varies_by == "time" else "space"]


def _arranged(terms: Sequence[Term], with_noise: Stack) -> list[GridSum]:
    """The sums in which these effects join the noise, unless they must serve as the field."""
    taken = {term.name for term in with_noise.terms}
    by_site, by_time, others = [], [], []
    for term in terms:
        if term.name in taken:
            continue
        if is_constant(term.kernel.time):
            by_site.append(term)
        elif is_constant(term.kernel.space):
            by_time.append(term)
        else:
            others.append(term)
    parts = [with_noise, Stack(tuple(by_site), "space"), Stack(tuple(by_time), "time")]
    if others:
        stacks = [Stack(tuple(others), axis) for axis in _OTHER]
        return [GridSum(stack, *parts) for stack in stacks if _shares_a_factor(stack)][:1]
    # With no field of its own, the model lends one of its other parts.
    return [
        GridSum(lent, *(Stack((), part.axis) if part is lent else part for part in parts))
        for lent in parts
        if lent
    ]


def _shares_a_factor(stack: Stack) -> bool:
    first, *others = stack.kernels(_OTHER[stack.axis])
    return all(is_same_fixed(first, other) for other in others)


def _factor(term: Term, axis: Axis, a: Layout, b: Layout) -> Evaluator:
    return term.factor(axis, *(x.positions if axis == "space" else x.times[:, None] for x in (a, b)))


def _with_variance(term: Term, factor: Evaluator) -> Evaluator:
    return lambda values: factor(values) * term.variance(values)[:, None, None]
