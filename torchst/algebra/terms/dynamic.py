"""Effects that are defined by their recursion in time: with parameters by period, or a propagator.

Let F take the innovations e to the states of w_t = G_t w_(t-1) + e_t. The covariance is F Cov(e) F', so a
product with it is one pass backwards in time and one forwards. `chain.py` has the recursion and its source.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, cast

import torch
from torch import Tensor

from torchst.algebra.terms.chain import Chain, Moves
from torchst.algebra.terms.mixing import same_period
from torchst.algebra.terms.term import Product, Sampler, Term
from torchst.data.design.layout import Layout
from torchst.kernels.evaluate import Evaluator, prepare_by_row
from torchst.linalg.dense import standard_normal
from torchst.parameters.parameter import Values


class Placed(NamedTuple):
    """N rows within a chain's states.

    Attributes:
        positions: The state's positions, shape (n, d).
        nodes: The places of the propagator's nodes among them, if it has any.
        step: Each row's step of the recursion, shape (N,).
        copy: Each row's independent copy of the effect, shape (N,).
        place: Each row's place among the positions, shape (N,).
        weights: Each row's covariates, shape (N, p).
    """

    positions: Tensor
    nodes: Tensor | None
    step: Tensor
    copy: Tensor
    place: Tensor
    weights: Tensor

    def read(self, states: Tensor, copies: int) -> Tensor:
        """States (B, T, c * copies, p, n) at the rows, (B, c, N)."""
        grids = states.unflatten(2, (-1, copies)).movedim((2, 4), (1, 5))  # (B, c, T, copies, n, p)
        return (grids[:, :, self.step, self.copy, self.place] * self.weights).sum(-1)

    def write(self, vectors: Tensor, steps: int, copies: int) -> Tensor:
        """The adjoint of `read`: vectors (B, c, N) give states (B, steps, c * copies, p, n)."""
        shape = (steps, copies, len(self.positions))
        slot = (self.step * copies + self.copy) * len(self.positions) + self.place
        sums = vectors.new_zeros(*vectors.shape[:2], torch.Size(shape).numel(), self.weights.shape[1])
        sums = sums.index_add(2, slot, vectors[..., None] * self.weights).unflatten(2, shape)
        return sums.movedim((1, 5), (2, 4)).flatten(2, 3)


@dataclass(frozen=True)
class DynamicTerm(Term):
    """w_t = G_t w_(t-1) + innovation. Its products and draws take time linear in the number of periods."""

    recursive = True
    plain = False

    @property
    def local(self) -> bool:
        """Whether a few rows are cheap, which they are if no recursion links them."""
        return self.independent_in_time

    @property
    def independent_in_time(self) -> bool:
        """Whether G is zero."""
        return super().independent_in_time and not self.propagation

    @property
    def chain(self) -> Chain:
        """Its recursion."""
        return Chain(self.kernel, self.mixing, self.gain, self.propagation)

    def place(self, *layouts: Layout) -> tuple[Tensor, int, list[Placed]]:
        """The steps and the number of copies that sets of rows need together, and each set within them."""
        layouts = tuple(rows.compact() for rows in layouts)
        steps, index = self.chain.timeline(torch.cat([rows.times for rows in layouts]))
        copies, copy = self._copies(torch.cat([rows.replicate for rows in layouts]))
        step_by_set = index.split([len(rows.times) for rows in layouts])
        copy_by_set = copy.split([len(rows) for rows in layouts])
        found = []
        for rows, step, own_copy in zip(layouts, step_by_set, copy_by_set, strict=True):
            positions, place, nodes = self.places(rows.positions)
            weights = self.mixing.weights(rows)
            found.append(Placed(positions, nodes, step[rows.time], own_copy, place[rows.site], weights))
        return steps, copies, found

    def projection(self, at: Placed, steps: Tensor) -> Callable[[Values], tuple[Tensor, Tensor]] | None:
        """For a state that lives on knots, how it reaches the positions."""
        return None

    def places(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Where the state must live in order to reach some positions. See `Chain.places`."""
        return self.chain.places(positions)

    def matrix(self, a: Layout, b: Layout) -> Evaluator:
        """The covariance (B, N, M). Unless the term is `local`, it takes N products."""
        if self.local:
            return self._within_periods(a, b)
        product = self.product(b, a)
        identity = torch.eye(len(a), dtype=a.times.dtype, device=a.device)[None]
        return lambda values: product(values, identity).contiguous()

    def diagonal(self, rows: Layout) -> Evaluator:
        """Each row's variance (B, N), from the states' covariance V_t = G_t V_(t-1) G_t' + Cov(e_t)."""
        if self.local:
            alone = rows.take(rows.row_numbers[:, None])
            matrix = self._within_periods(alone, alone)
            return lambda values: matrix(values)[..., 0, 0]
        steps, _, (at,) = self.place(rows)
        if at.nodes is None:
            # Each position keeps to itself, so only its own p x p block is needed.
            innovations = self.chain.innovations_alone(at.positions, steps)
        else:
            innovations = self.chain.innovations_between(at.positions, at.positions, steps)
        moves = self.chain.moves(at.positions, at.nodes, steps)
        by_coefficient = (self.mixing.size, -1)

        def evaluate(values: Values) -> Tensor:
            move = moves(values)
            shocks = innovations(values).dense().unflatten(2, by_coefficient).unflatten(4, by_coefficient)
            blocks = _covariance_at_each_position(move, shocks).movedim(4, 2)
            return torch.einsum("np,bnpq,nq->bn", at.weights, blocks[:, at.step, at.place], at.weights)

        return evaluate

    def product(self, a: Layout, b: Layout) -> Product:
        """Multiplies vectors (B, c, M) over the rows b by F Cov(e) F', giving (B, c, N) over a."""
        steps, copies, (to, source) = self.place(a, b)
        innovations = self.chain.innovations_between(to.positions, source.positions, steps)
        onwards, back = (self.chain.moves(at.positions, at.nodes, steps) for at in (to, source))

        def multiply(values: Values, vectors: Tensor) -> Tensor:
            adjoint = back(values).backwards(source.write(vectors, len(steps), copies))
            states = onwards(values).forwards(innovations(values).apply(adjoint))
            return to.read(states, copies)

        return multiply

    def sampler(self, rows: Layout) -> Sampler:
        """Draws (B, S, N) from the prior, by running the recursion."""
        steps, copies, (at,) = self.place(rows)
        states = self.state_sampler(at, steps)
        return lambda values, count, generator: at.read(states(values, count * copies, generator), copies)

    def state_sampler(self, at: Placed, steps: Tensor) -> Callable[[Values, int, torch.Generator], Tensor]:
        """Draws of the states (B, T, S, p, n)."""
        innovations = self.chain.innovations_between(at.positions, at.positions, steps)
        moves = self.chain.moves(at.positions, at.nodes, steps)

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            law = innovations(values)
            shape = (*law.scale.shape, count, self.mixing.size, len(at.positions))
            white = standard_normal(shape, law.scale, generator)
            return moves(values).forwards(law.colour(white))

        return draw

    def workspace(self, rows: Layout) -> int:
        """About how many numbers one draw needs: its innovations and its states."""
        steps, copies, (at,) = self.place(rows)
        return 2 * len(steps) * copies * self.mixing.size * len(at.positions)

    def sides(self, rows: Layout) -> Tensor:
        """The side (1,) of one matrix that costs as much to factorise as a draw at these rows."""
        steps, _, (at,) = self.place(rows)
        side: float = len(at.positions)
        if at.nodes is not None or any(name.startswith("space.") for name in self.mixing.by_period):
            # A matrix for each period, or a recursion of matrices, costs as much as one this much wider.
            side *= len(steps) ** 0.4
        return torch.tensor([round(side)], device="cpu")

    def _within_periods(self, a: Layout, b: Layout) -> Evaluator:
        """The covariance of independent periods: sum_l (z' a_l)(z' a_l) k_l within each, and else zero."""
        mixing = self.mixing
        period = mixing.period_index(a.times[a.time], exact=True)
        covariates_a, covariates_b = mixing.weights(a), mixing.weights(b)
        spatial = prepare_by_row(self.kernel.space, a.positions[a.site], b.positions[b.site], period)
        together = same_period(a, b, self.shared)

        def evaluate(values: Values) -> Tensor:
            root = mixing.root(values)
            root = root[:, period if root.shape[1] > 1 else torch.zeros_like(period)]
            own = mixing.kernel_values(values, self.kernel.space_name)
            loadings = torch.einsum("...np,b...npl->b...nl", covariates_a, root)

            def correlation(component: int) -> Tensor:
                return spatial({name: value[:, :, component] for name, value in own.items()})

            if mixing.by_component:
                parts = [
                    root[..., part] * loadings[..., part, None] @ covariates_b.mT * correlation(part)
                    for part in range(mixing.size)
                ]
                total = torch.stack(parts).sum(0)
            else:
                total = (root @ loadings[..., None])[..., 0] @ covariates_b.mT * correlation(0)
            return total * (self.gain * together)

        return evaluate


def as_dynamic(term: Term) -> DynamicTerm:
    """Any effect that is Markov in time, by its recursion."""
    if term.recursive:
        return cast(DynamicTerm, term)
    return DynamicTerm(term.name, term.kernel, term.shared, term.gain, given_mixing=term.mixing)


def _covariance_at_each_position(moves: Moves, shocks: Tensor) -> Tensor:
    """The coefficients' covariance (B, T, p, p, n), from the innovations' (B, T, p, n, p, n or 1)."""
    if moves.diagonal is not None:
        return moves.squared().forwards(shocks[..., 0].mT)
    covariance = torch.zeros_like(shocks[:, 0])
    found = []
    for move, shock in zip(moves.dense(shocks.shape[3]).unbind(1), shocks.unbind(1), strict=True):
        covariance = shock + torch.einsum("bim,bpmqn,bjn->bpiqj", move, covariance, move)
        found.append(covariance.diagonal(0, 2, 4))
    return torch.stack(found, 1)
