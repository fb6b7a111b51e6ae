"""The Vecchia solver: each row is conditioned on its nearest earlier rows."""

from collections.abc import Callable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.utils.checkpoint import checkpoint

from torchst.data.layout import Layout
from torchst.errors import SolverError
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.parameter import Values
from torchst.linalg.conditional import last_given_rest, pad_with_identity
from torchst.linalg.dense import Gram
from torchst.solvers import neighbours
from torchst.solvers.base import Approximate, GramEvaluator, Unsupported
from torchst.solvers.kriging import BUDGET, Kriging
from torchst.solvers.local import Blocks, LocalKriging, groups
from torchst.solvers.system import System
from torchst.solvers.term import Term

# Entries of the matrices in one pass, and in all passes whose distances and graphs stay in memory.
_PASS_SIZE = 2**19
_KEPT_SIZE = BUDGET


class Vecchia(Approximate):
    """An approximation for any kernel and layout, in O(N order^3). It is exact when order >= N - 1.

    `speed` is the distance that counts as one unit of time when neighbours are chosen.
    """

    name = "vecchia"

    def __init__(self, system: System, *, order: int = 30, speed: float | None = None) -> None:
        if not all(term.local for term in system.terms):
            raise Unsupported(
                "effects with no propagator, no knots, and no recursion whose parameters differ by period"
            )
        super().__init__(system, order)
        if speed is not None and not (isinstance(speed, int | float) and 0 < speed < np.inf):
            raise SolverError(f"The vecchia solver's speed must be a positive number, not {speed!r}.")
        self._given_speed, self._count = speed, min(order, len(system.layout))
        self._entries = len(system.layout) * (self._count + 1) ** 2
        self.cost = self._entries * (self._count + 1000 * len(system.terms))
        self.memory = 10 * min(self._entries, _KEPT_SIZE) + 4 * len(system.layout) * self._count

    @property
    def options(self) -> dict[str, float]:
        return super().options | {"speed": self._speed}

    def gram(self, vectors: Tensor) -> GramEvaluator:
        def one_pass(index: Tensor, matrix: Callable[[], Evaluator], values: Values) -> tuple[Tensor, Tensor]:
            covariance = pad_with_identity(matrix()(values), index >= 0)
            local = (vectors.flatten(1, 2)[..., index] * (index >= 0)).transpose(1, 2)
            residual, variance = last_given_rest(covariance, local)
            white = (residual * variance.rsqrt()[..., None]).reshape(len(residual), -1, vectors.shape[2])
            return variance.log().sum(1), white.mT @ white

        def evaluate(values: Values) -> Gram:
            if self._entries > _KEPT_SIZE and torch.is_grad_enabled():
                parts = [checkpoint(one_pass, *one, values, use_reentrant=False) for one in self._passes]
            else:
                parts = [one_pass(*one, values) for one in self._passes]
            return Gram(*(torch.stack(part).sum(0) for part in zip(*parts, strict=True)))

        return evaluate

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        def plan() -> Blocks:
            known, points = (
                neighbours.scaled_points(layout, self._speed) for layout in (self.system.layout, rows)
            )
            near = np.full((len(rows), self._count), -1)
            for observed, new in groups(self.system, rows):
                near[new] = np.append(observed, -1)[
                    neighbours.nearest(known[observed], points[new], self._count)
                ]
            return Blocks(np.arange(len(rows))[:, None], near, self._earlier(rows))

        return LocalKriging(self.system, terms, rows, plan, side=0)

    @cached_property
    def _speed(self) -> float:
        return self._given_speed or neighbours.default_speed(self.system.layout)

    def _earlier(self, rows: Layout) -> np.ndarray:
        points, count = neighbours.scaled_points(rows, self._speed), min(self.order, len(rows))
        found = np.full((len(rows), count), -1)
        for _, members in groups(self.system, rows):
            found[members] = np.append(members, -1)[neighbours.nearest_earlier(points[members], count)]
        return found

    @cached_property
    def _passes(self) -> list[tuple[Tensor, Callable[[], Evaluator]]]:
        """Each row after its neighbours, (G, order + 1), and what makes their covariances."""
        layout = self.system.layout
        index = torch.cat(
            [torch.tensor(self._earlier(layout), device=layout.device), layout.row_numbers[:, None]], 1
        )
        # Rows with padding go together, so that the other passes need no mask.
        pieces = index[index.amin(1).clamp_max(0).argsort(stable=True)].split(
            max(1, _PASS_SIZE // index.shape[1] ** 2)
        )

        def maker(piece: Tensor) -> Callable[[], Evaluator]:
            if self._entries > _KEPT_SIZE:
                return lambda: self.system.take(piece).matrix()
            matrix = self.system.take(piece).matrix()
            return lambda: matrix

        return [(piece, maker(piece)) for piece in pieces]
