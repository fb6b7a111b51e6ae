"""A separable effect that is Markov in time, as a recursion.

    x_t = G_t x_(t-1) + e_t,    Cov(e_t) = scale_t sum_l a_l a_l' ⊗ K_l

The a_l are the columns of the root A that mixes p coefficients, and K_l is the spatial kernel of component l.
See Banerjee, Carlin and Gelfand, Hierarchical Modeling and Analysis for Spatial Data, section 11.4.

States have the shape (B, T, c, p, n): c vectors, of p coefficients at n positions.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.algebra.terms.mixing import Mixing, at_periods, folded
from torchst.algebra.terms.propagation import Propagation, whole_steps
from torchst.kernels.evaluate import Evaluator, prepare
from torchst.kernels.forms import is_constant, is_independent, state_space
from torchst.linalg.dense import matrix_root
from torchst.parameters.parameter import Values, scoped


class Innovations(NamedTuple):
    """The innovations' covariance at each step: scale sum_l a_l a_l' ⊗ K_l.

    Attributes:
        scale: Shape (B, T).
        root: A, shape (B, T or 1, p, p).
        spatial: K between n and m positions, shape (B, T or 1, L, n, m). L is p, or 1 if all share it.
    """

    scale: Tensor
    root: Tensor
    spatial: Tensor

    def apply(self, vectors: Tensor) -> Tensor:
        """The covariance times states over the m positions, giving states over the n."""
        components = torch.einsum("btpl,btcpm->btclm", self.root, vectors)
        return self._transform(components, self.spatial, self.scale)

    def colour(self, white: Tensor, roots: Tensor | None = None) -> Tensor:
        """Draws of the innovations.

        Args:
            white: Standard normal states, shape (B, T, c, p, n).
            roots: Square roots of K, in its shape. By default any will do.
        """
        if roots is None:
            roots = matrix_root(self.spatial)
        return self._transform(white, roots, self.sd)

    @property
    def sd(self) -> Tensor:
        """The square root of the scale, (B, T)."""
        # A step with no innovation stays so, and the square root's slope there must not become NaN.
        positive = self.scale > 0
        return torch.where(positive, self.scale, 1).sqrt() * positive

    def dense(self) -> Tensor:
        """The matrices (B, T, p n, p m)."""
        scale = self.scale[..., None, None]
        if self.root.shape[2] == 1:
            return self.root.square() * scale * self.spatial.squeeze(2)
        if self.spatial.shape[2] == 1:
            covariance = self.root @ self.root.mT * scale
            mixed = covariance[..., :, None, :, None] * self.spatial[:, :, :, :, None]
        else:
            mixed = torch.einsum("btpl,btql,btlnm->btpnqm", self.root * scale, self.root, self.spatial)
        return mixed.flatten(4, 5).flatten(2, 3)

    def _transform(self, components: Tensor, matrices: Tensor, scale: Tensor) -> Tensor:
        """Each component times its matrix over space, and then all mixed by scale * A."""
        spread = torch.einsum("btlnm,btclm->btcln", matrices, components)
        return torch.einsum("btpl,btcln->btcpn", self.root * scale[..., None, None], spread)


class Moves(NamedTuple):
    """The transitions G_t at n positions: either a diagonal, or weights on some nodes.

    Attributes:
        diagonal: Shape (B, T, n or 1).
        weights: Shape (B, T, n, m).
        nodes: The places of the m nodes among the positions, shape (m,).
    """

    diagonal: Tensor | None
    weights: Tensor | None = None
    nodes: Tensor | None = None

    def forwards(self, shocks: Tensor) -> Tensor:
        """The states x_t = G_t x_(t-1) + e_t that the innovations e (B, T, c, p, n) lead to."""
        states: list[Tensor] = []
        for move, shock in zip(self._steps(), shocks.unbind(1), strict=True):
            states.append(shock + self.step(move, states[-1]) if states else shock)
        return torch.stack(states, 1)

    def backwards(self, vectors: Tensor) -> Tensor:
        """The adjoint of `forwards`: y_t = v_t + G_(t+1)' y_(t+1), for vectors v (B, T, c, p, n)."""
        steps = list(zip(self._steps(), vectors.unbind(1), strict=True))
        later = torch.zeros_like(vectors[:, 0])
        found = []
        for move, vector in reversed(steps):
            total = vector + later
            found.append(total)
            if self.nodes is None:
                later = move[:, None, None] * total
            else:
                at_nodes = total @ move[:, None]
                later = at_nodes.new_zeros(*at_nodes.shape[:-1], vector.shape[-1])
                later = later.index_add(-1, self.nodes, at_nodes)
        return torch.stack([one.expand_as(total) for one in reversed(found)], 1)

    def squared(self) -> "Moves":
        """The moves of the variances, if G is diagonal."""
        assert self.diagonal is not None
        return Moves(self.diagonal.square())

    def step(self, move: Tensor, states: Tensor) -> Tensor:
        """One step's G times states (B, c, p, n)."""
        if self.nodes is None:
            return move[:, None, None] * states
        return states[..., self.nodes] @ move.mT[:, None]

    def each_step(self, states: Tensor) -> Tensor:
        """G_t times the state before each, with zero for the first."""
        moved = map(self.step, self._steps()[1:], states.unbind(1))
        return torch.stack([torch.zeros_like(states[:, 0]), *moved], 1)

    def dense(self, size: int) -> Tensor:
        """The matrices (B, T, n, n)."""
        if self.weights is None or self.nodes is None:
            assert self.diagonal is not None
            return torch.diag_embed(self.diagonal.expand(-1, -1, size))
        return self.weights.new_zeros(*self.weights.shape[:3], size).index_add(3, self.nodes, self.weights)

    def _steps(self) -> tuple[Tensor, ...]:
        matrices = self.diagonal if self.weights is None else self.weights
        assert matrices is not None
        return matrices.unbind(1)


@dataclass(frozen=True)
class Chain:
    """The recursion of one effect.

    Attributes:
        kernel: A separable kernel. Without a propagator, its time factor sets G and the innovations' scale.
        mixing: How the parameters spread over covariates and periods.
        gain: A constant that multiplies the covariance.
        propagation: The propagator that gives G, if there is one.
    """

    kernel: Kernel
    mixing: Mixing
    gain: float = 1.0
    propagation: Propagation | None = None

    def timeline(self, times: Tensor) -> tuple[Tensor, Tensor]:
        """The steps that are needed to reach the times, and each time's place among them."""
        if self.propagation:
            return whole_steps(self.propagation.first, times, f"The effect {self.mixing.name!r}")
        periods = self.mixing.periods
        needed = times
        if periods is not None and not is_independent(self.kernel.time):
            # Each fitted period on the way has its own parameters, so none can be skipped.
            needed = torch.cat([times, periods[periods < times.max()]])
        steps, index = needed.unique(return_inverse=True)
        return steps, index[: len(times)]

    def places(self, positions: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Where the state must live in order to reach some positions (n, d).

        Returns:
            The state's positions, the place (n,) of each given one among them, and the nodes' places if any.
        """
        if self.propagation:
            together, index, nodes = self.propagation.with_nodes(positions)
            return together, index, nodes if len(nodes) else None
        if is_constant(self.kernel.space):
            return positions[:1], torch.zeros_like(positions[:, 0], dtype=torch.long), None
        distinct, index = positions.unique(dim=0, return_inverse=True)
        return distinct, index, None

    def spatial(self, x1: Tensor, x2: Tensor) -> Evaluator:
        """The space factor in each period and component, (B, P, L, ..., n, m)."""
        evaluator = prepare(self.kernel.space, x1, x2)

        def evaluate(values: Values) -> Tensor:
            own, lead = folded(self.mixing.kernel_values(values, self.kernel.space_name))
            return evaluator(own).unflatten(0, lead)

        return evaluate

    def innovations(self, spatial: Evaluator, steps: Tensor) -> Callable[[Values], Innovations]:
        """From values to the innovations' covariance.

        Args:
            spatial: Gives K in each period and component, shape (B, P, L, n, m).
            steps: The times of the recursion, shape (T,).
        """
        temporal = self._temporal(steps)
        exact = is_independent(self.kernel.time) and not self.propagation
        period = self.mixing.period_index(steps, exact)

        def evaluate(values: Values) -> Innovations:
            root = at_periods(self.mixing.root(values), period)
            scale = self.gain * temporal(values)[1].expand(len(root), -1)
            return Innovations(scale, root, at_periods(spatial(values), period))

        return evaluate

    def innovations_between(self, x1: Tensor, x2: Tensor, steps: Tensor) -> Callable[[Values], Innovations]:
        """The `innovations` between the positions (n, d) and (m, d)."""
        return self.innovations(self.spatial(x1, x2), steps)

    def innovations_alone(self, positions: Tensor, steps: Tensor) -> Callable[[Values], Innovations]:
        """The `innovations` of each position (n, d) with itself, so that m is 1."""
        alone = positions[:, None]
        spatial = self.spatial(alone, alone)
        return self.innovations(lambda values: spatial(values)[..., 0], steps)

    def moves(self, positions: Tensor, nodes: Tensor | None, steps: Tensor) -> Callable[[Values], Moves]:
        """From values to the transitions G.

        Args:
            positions: The state's positions, shape (n, d).
            nodes: The places of the propagator's nodes among them, if it has any.
            steps: The times of the recursion, shape (T,).
        """
        if not self.propagation:
            temporal = self._temporal(steps)
            return lambda values: Moves(temporal(values)[0][..., None])
        propagate = self.propagation.prepare(positions, steps)

        def evaluate(values: Values) -> Moves:
            found = propagate(scoped(values, f"{self.mixing.name}.propagator"))
            found = found.expand(-1, len(steps), *found.shape[2:])
            return Moves(found) if nodes is None else Moves(None, found, nodes)

        return evaluate

    def _temporal(self, steps: Tensor) -> Callable[[Values], tuple[Tensor, Tensor]]:
        """Each step's regression on the one before, and the variance that is left: (B or 1, T) each."""
        name = self.mixing.name
        if self.propagation:
            ones = torch.ones_like(steps)[None]

            def from_the_start(values: Values) -> tuple[Tensor, Tensor]:
                initial = values[f"{name}.initial_scale"][:, None]
                return ones, torch.cat([initial, ones[:, 1:].expand(len(initial), -1)], dim=1)

            return from_the_start
        form = state_space(self.kernel.time, steps)
        assert form is not None

        def evaluate(values: Values) -> tuple[Tensor, Tensor]:
            moves, innovations = form.steps(scoped(values, f"{name}.time"))
            return moves[..., 0, 0], innovations[..., 0, 0]

        return evaluate
