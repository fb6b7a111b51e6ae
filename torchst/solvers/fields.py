"""Effects as explicit values, for models in which they cannot be integrated out.

A field's state has the shape (B, T, copies, p, n). It comes from standard normal numbers of that shape.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.data.layout import Layout, distinct_rows
from torchst.errors import DataError, ModelError
from torchst.kernels import IID, Constant, areal
from torchst.kernels.areal import is_spectral
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.parameter import Values
from torchst.linalg.conditional import regress
from torchst.linalg.dense import standard_normal, symmetric_root
from torchst.solvers.chain import is_markov
from torchst.solvers.dynamic import DynamicTerm, Placed, as_dynamic
from torchst.solvers.knots import KnotTerm
from torchst.solvers.mixing import Mixing, at_periods
from torchst.solvers.term import Sampler, Term

Reader = Callable[[Tensor], Tensor]
Extension = Callable[[Values, torch.Generator], Tensor]


class Root(NamedTuple):
    """A square root of a factor: `matrix` (B or 1, n, n) times diag(`scale` (B or 1, n)).

    None is the identity. A root in space that changes with time has a time axis after the first.
    """

    matrix: Tensor | None
    scale: Tensor | None


Roots = tuple[Root, Root, Tensor]


class Field(ABC):
    """One effect at the rows `support`, and whatever else its state needs."""

    shape: tuple[int, int, int, int]

    def __init__(self, term: Term, support: Layout) -> None:
        self.term, self.key, self.like = term, f"{term.name}.state", support.times
        self.mixing: Mixing = getattr(term, "mixing", Mixing(term.name))
        self._copies = (support.replicate * (not term.shared)).unique()

    @property
    def largest_matrices(self) -> int:
        """About how many numbers its roots hold."""
        return (self.shape[2] * self.shape[3]) ** 2

    @property
    def white_shape(self) -> tuple[int, ...]:
        return self.shape

    @abstractmethod
    def realise(self, values: Values, white: Tensor) -> Tensor:
        """The state, from white noise (B, *white_shape)."""

    def noise(self, values: Values, count: int, generator: torch.Generator) -> Tensor:
        """A draw of the white noise for each of `count` sets of values."""
        return standard_normal((count, *self.white_shape), self.like, generator)

    def log_prior(self, values: Values, white: Tensor) -> Tensor:
        """The white noise's log density (B,), up to a constant."""
        return white.flatten(1).square().sum(1) / -2

    @abstractmethod
    def entries(self, rows: Layout) -> Tensor | None:
        """Each row's entries (M, p) in the flat state, or None if some row lies outside it."""

    @abstractmethod
    def extension(self, rows: Layout) -> Extension:
        """Draws (B, M) at any rows, given the state among the values."""

    def reader(self, rows: Layout) -> Reader | None:
        """From states to the effect (B, M) at rows, if the state holds them all."""
        entries = self.entries(rows)
        if entries is None:
            return None
        if not self.mixing.covariates:
            return lambda state: state.flatten(1).index_select(1, entries[:, 0])
        weights = self.mixing.weights(rows)
        return lambda state: (
            state.flatten(1).index_select(1, entries.flatten()).view(-1, *entries.shape) * weights
        ).sum(-1)


class KernelField(Field):
    """A field whose law at any rows follows from its covariance."""

    cells: Layout
    """One row for each entry of the state, in its order, with unit covariates."""

    @abstractmethod
    def _carry(self, rows: Layout) -> Callable[[Values, Tensor], Tensor]:
        """The mean (B, M) at other rows, given the state."""

    def entries(self, rows: Layout) -> Tensor | None:
        size, both = self.shape[2], self.cells.join(rows)
        kernel = self.term.kernel
        same_place = (
            self.term.separable
            and type(kernel.space) is Constant
            and not getattr(self.term, "propagation", None)
        )
        same_time = self.term.separable and type(kernel.time) is Constant
        keys = [
            both.site * (not same_place),
            both.time * (not same_time),
            both.replicate * (not self.term.shared),
        ]
        key = distinct_rows(torch.stack(keys, 1))[1]
        order = torch.arange(len(self.cells), device=key.device)
        first = key.new_full((len(key),), len(order)).scatter_reduce_(0, key[: len(order)], order, "amin")[
            key[len(order) :]
        ]
        return (
            None
            if (first == len(order)).any()
            else first[:, None] + self.shape[3] * torch.arange(size, device=key.device)
        )

    def extension(self, rows: Layout) -> Extension:
        read = self.reader(rows)
        if read is not None:
            return lambda values, generator: read(values[self.key])
        sampler, carry = self._sampler(self.cells.join(rows)), self._carry(rows)

        def draw(values: Values, generator: torch.Generator) -> Tensor:
            # A draw from the prior, moved by what the state's difference from it implies.
            old, new = sampler(values, 1, generator)[:, 0].split([len(self.cells), len(rows)], dim=1)
            return new + carry(values, values[self.key] - old.view(-1, *self.shape))

        return draw

    def _sampler(self, rows: Layout) -> Sampler:
        return self.term.sampler(rows)

    def _set_grid(self, positions: Tensor, times: Tensor) -> None:
        self.shape = (len(times), len(self._copies), self.mixing.size, len(positions))
        time, copy, covariate, site = torch.ones(self.shape, device=times.device).nonzero().unbind(1)
        units = {self.term.name: torch.nn.functional.one_hot(covariate, self.mixing.size).to(times)}
        self.cells = Layout(
            positions, times, site, time, self._copies[copy], units if self.mixing.covariates else {}
        )

    def _pick(self, states: Tensor, step: Tensor, place: Tensor, rows: Layout) -> Tensor:
        """States on another grid at rows, with zero for a replicate that the field does not hold."""
        replicate = rows.replicate * (not self.term.shared)
        copy = torch.searchsorted(self._copies, replicate).clamp_max(len(self._copies) - 1)
        at = Placed(rows.positions, None, step, copy, place, self.mixing.weights(rows))
        return at.read(states, len(self._copies))[:, 0] * (self._copies[copy] == replicate)


class GridField(KernelField):
    """A separable effect on the grid of its sites and times: the roots of its factors times white noise."""

    def __init__(self, term: Term, support: Layout) -> None:
        super().__init__(term, support)
        support, kernel = support.compact(), term.kernel
        # A graph's eigenvectors need all its regions, also those with no data.
        positions = (
            kernel.space.regions(support.times)
            if is_spectral(kernel.space)
            else distinct_rows(support.positions)[0]
        )
        times = support.times
        self._set_grid(
            positions[:1] if type(kernel.space) is Constant else positions,
            times[:1] if type(kernel.time) is Constant else times,
        )
        self._axes = {"space": self.cells.positions, "time": self.cells.times[:, None]}
        self._roots = [self._root(axis) for axis in self._axes]
        self._period = self.mixing.period_index(self.cells.times, exact=True)

    @property
    def largest_matrices(self) -> int:
        return self._root_size("space") + self._root_size("time") + self.shape[2] ** 2

    def _root_size(self, axis: str) -> int:
        return 0 if self._needs_no_root(axis) else len(self._axes[axis]) ** 2

    def _needs_no_root(self, axis: str) -> bool:
        return type(getattr(self.term.kernel, axis)) in (IID, Constant)

    def roots(self, values: Values) -> Roots:
        """The roots in space and in time, and the covariates' (B, T or 1, p, p)."""
        return (
            self._roots[0](values),
            self._roots[1](values),
            at_periods(self.mixing.root(values), self._period),
        )

    def realise(self, values: Values, white: Tensor) -> Tensor:
        return self.coloured(white, self.roots(values))

    def coloured(self, white: Tensor, roots: Roots) -> Tensor:
        """As `realise`, from roots that are at hand."""
        space, time, mixing = roots
        white = white if space.scale is None else white * over_states(space.scale)
        unmixed = along_time(time.matrix, along_space(space.matrix, white))
        mixing = mixing[:, :, None]
        return self.constrained(mixing * unmixed if self.shape[2] == 1 else mixing @ unmixed)

    def constrained(self, state: Tensor) -> Tensor:
        """The state with any constraint that its roots leave out."""
        return state

    def _root(self, axis: str) -> Callable[[Values], Root]:
        x = self._axes[axis]
        if self._needs_no_root(axis):
            return lambda values: Root(None, None)
        if axis == "space" and is_spectral(kernel := self.term.kernel.space):
            (vectors, eigenvalues), names = (
                kernel.loadings(x),
                [f"{self.term.name}.space.{name}" for name in kernel.domains],
            )
            return lambda values: Root(
                vectors[None],
                kernel.variances(eigenvalues[None], *(values[name][:, None] for name in names)).sqrt(),
            )
        matrix = self.term.factor(axis, x, x)
        return lambda values: Root(symmetric_root(matrix(values)), None)

    def _is_wide(self, rows: Layout) -> bool:
        """Whether a draw at these rows can, and should, do without a matrix over their sites."""
        return self._needs_no_root("space") and len(rows.positions) >= areal.LARGE_MAP

    def _sampler(self, rows: Layout) -> Sampler:
        if not self._is_wide(rows):
            return super()._sampler(rows)
        wider = type(self)(self.term, rows)
        read = wider.reader(rows)
        assert read is not None

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            white = wider.noise(values, len(values[self.key]), generator)
            return read(wider.realise(values, white))[:, None]

        return draw

    def _carry(self, rows: Layout) -> Callable[[Values, Tensor], Tensor]:
        rows, kernel = rows.compact(), self.term.kernel.space

        def gain(axis: str, new: Tensor) -> Evaluator:
            old = self._axes[axis]
            return _gain(self.term.factor(axis, new, old), self.term.factor(axis, old, old))

        time = gain("time", rows.times[:, None])
        if type(kernel) is IID:
            # The state's own sites tell only of themselves.
            size = self.shape[3]
            key = distinct_rows(torch.cat([self.cells.positions, rows.positions]))[1]
            own = torch.full_like(key, -1).scatter_(0, key[:size], torch.arange(size, device=key.device))
            site = own[key[size:]][rows.site]
            return lambda values, state: (
                (site >= 0) * self._pick(along_time(time(values), state), rows.time, site.clamp_min(0), rows)
            )
        # The state holds every region of a graph.
        space = None if is_spectral(kernel) else gain("space", rows.positions)
        place = rows.site if space else kernel.index(rows.positions)[rows.site]
        return lambda values, state: self._pick(
            along_time(time(values), along_space(space(values), state) if space else state),
            rows.time,
            place,
            rows,
        )


class ChainField(KernelField):
    """An effect by its recursion, from whitened innovations."""

    def __init__(self, term: DynamicTerm, support: Layout) -> None:
        super().__init__(term, support)
        self._chain, (self._steps, _, (at,)) = term.chain, term.place(support)
        self._set_grid(at.positions, self._steps)
        self._spatial = self._chain.spatial(at.positions, at.positions)
        self._innovations = self._chain.innovations(self._spatial, self._steps)
        self._moves = self._chain.moves(at.positions, at.nodes, self._steps)

    def realise(self, values: Values, white: Tensor) -> Tensor:
        law = self._innovations(values)
        return self._moves(values).forwards(law.colour(white, symmetric_root(law.spatial)))

    def _carry(self, rows: Layout) -> Callable[[Values, Tensor], Tensor]:
        term, chain, count = as_dynamic(self.term), self._chain, len(self._steps)
        steps, _, (_, at) = term.place(self.cells, rows)
        if not (term.independent_in_time or steps[:count].equal(self._steps)):
            raise DataError(
                f"The effect {term.name!r} can be predicted only at its fitted times and at later ones."
            )
        fitted, moves = torch.searchsorted(steps, self._steps), chain.moves(at.positions, at.nodes, steps)
        gains = chain.innovations(
            _gain(chain.spatial(at.positions, self.cells.positions), self._spatial), self._steps
        )

        def carry(values: Values, state: Tensor) -> Tensor:
            law, earlier = gains(values), self._moves(values).each_step(state)
            own = torch.linalg.solve_triangular(law.root[:, :, None], state - earlier, upper=False)
            shocks = law._replace(scale=torch.ones_like(law.scale)).colour(own, law.spatial)
            shocks = shocks.new_zeros(len(shocks), len(steps), *shocks.shape[2:]).index_copy(
                1, fitted, shocks
            )
            return self._pick(moves(values).forwards(shocks), at.step, at.place, rows)

        return carry


class DenseField(KernelField):
    """Any effect at its distinct rows, through the root of their whole covariance."""

    def __init__(self, term: Term, support: Layout) -> None:
        super().__init__(term, support)
        cells, size = support.join(support).cells()[0], self.mixing.size
        self.shape = (1, len(self._copies), size, len(cells))
        _, copy, covariate, cell = torch.ones(self.shape, device=support.device).nonzero().unbind(1)
        units = (
            {term.name: torch.nn.functional.one_hot(covariate, size).to(cells.times)}
            if self.mixing.covariates
            else {}
        )
        self.cells = replace(cells.take(cell), replicate=self._copies[copy], covariates=units)
        self._one = self.cells.take(self.cells.row_numbers[: size * len(cells)])
        self._matrix = term.matrix(self._one, self._one)

    def realise(self, values: Values, white: Tensor) -> Tensor:
        return along_space(symmetric_root(self._matrix(values)), white.flatten(3)[:, :, :, None]).view(
            white.shape
        )

    def _carry(self, rows: Layout) -> Callable[[Values, Tensor], Tensor]:
        gain = _gain(
            self.term.matrix(replace(rows, replicate=self._one.replicate[:1].expand(len(rows))), self._one),
            self._matrix,
        )
        replicate = rows.replicate * (not self.term.shared)
        own_copy = (self._copies[:, None] == replicate).to(rows.times)
        return lambda values, state: (state.flatten(3)[:, 0] @ gain(values).mT * own_copy).sum(1)


def field_of(term: Term, support: Layout, on_grid: type[GridField] = GridField) -> KernelField:
    """The cheapest form that the effect allows."""
    mixing = getattr(term, "mixing", Mixing(term.name))
    if isinstance(term, KnotTerm):
        raise ModelError(
            f"The effect {term.name!r} is on knots, which only Gaussian models without dynamics support."
        )
    scaled_periods = term.independent_in_time and mixing.by_period <= {mixing.scale_name}
    if term.separable and not mixing.by_component and (scaled_periods or not isinstance(term, DynamicTerm)):
        return on_grid(term, support)
    if is_markov(term.kernel) and all(name.startswith("space.") for name in mixing.by_component):
        return ChainField(as_dynamic(term), support)
    return DenseField(term, support)


def over_states(scale: Tensor) -> Tensor:
    """Numbers for each site, (B, n) or (B, T, n), shaped to multiply states."""
    return scale.reshape(len(scale), -1, 1, 1, scale.shape[-1])


def along_space(matrix: Tensor | None, states: Tensor) -> Tensor:
    """A matrix (B or 1, m, n), or one for each time (1, T, m, n), applied to the last axis of states."""
    if matrix is None:
        return states
    if matrix.dim() == 4:
        return torch.einsum("tij,btcpj->btcpi", matrix[0], states).contiguous()
    # One plain product: for states that are not contiguous, matmul would make one for each vector.
    rows = states.reshape(-1, states.shape[-1]) if len(matrix) == 1 else states.flatten(1, 3)
    return (rows @ matrix.squeeze(0).mT).view(-1, *states.shape[1:4], matrix.shape[1])


def along_time(matrix: Tensor | None, states: Tensor) -> Tensor:
    """A matrix (B or 1, T', T) applied to the time axis of states. None is the identity."""
    return states if matrix is None else (matrix @ states.flatten(2)).unflatten(2, states.shape[2:])


def _gain(cross: Evaluator, covariance: Evaluator) -> Evaluator:
    def evaluate(values: Values) -> Tensor:
        matrix = covariance(values)
        return regress(cross(values), matrix, matrix.amax((-1, -2)))

    return evaluate
