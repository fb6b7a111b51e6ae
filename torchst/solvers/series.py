"""A separable effect whose time factor is a state-space model. Its products and draws are linear in time."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.data.layout import Layout
from torchst.kernels import AR1, Matern, RandomWalk
from torchst.kernels.parameter import Values
from torchst.linalg.dense import matrix_root, standard_normal
from torchst.linalg.series import Recursion
from torchst.solvers.chain import Chain
from torchst.solvers.mixing import Mixing
from torchst.solvers.term import Product, Sampler, Term

# For the process and its scaled derivatives: the drift plus I, which is nilpotent, and the stationary
# covariance.
_SMOOTH = {
    1.5: ([[1, 1], [-1, -1]], [[1, 0], [0, 1]]),
    2.5: ([[1, 1, 0], [0, 1, 1], [-1, -3, -2]], [[1, 0, -1 / 3], [0, 1 / 3, 0], [-1 / 3, 0, 1]]),
}


def state_size(time: Kernel) -> int | None:
    """How many numbers screen the past off from the future, if that is few."""
    if time.active_dims is not None:
        return None
    if type(time) is Matern and "nu" not in time.domains:
        return {0.5: 1, 1.5: 2, 2.5: 3}.get(time.nu)
    return 1 if type(time) in (AR1, RandomWalk) else None


@dataclass(frozen=True)
class SeriesTerm(Term):
    def recursion(self, times: Tensor) -> Callable[[Values], Recursion]:
        """At sorted times (T,)."""
        if state_size(self.kernel.time) == 1:
            temporal = Chain(self.kernel, Mixing(self.name)).temporal(times)
            return lambda values: Recursion(*(part[:, None, None, None] for part in temporal(values)))
        nu, later = self.kernel.time.nu, (times > times[0])[:, None, None]
        (drift, stationary), gaps = map(times.new_tensor, _SMOOTH[nu]), times.diff(prepend=times[:1])

        def evaluate(values: Values) -> Recursion:
            r = (math.sqrt(2 * nu) * gaps / values[f"{self.name}.time.lengthscale"][:, None])[..., None, None]
            moves = (
                later
                * r.neg().exp()
                * (torch.ones_like(drift[0]).diag() + r * (drift + r / 2 * (drift @ drift)))
            )
            return Recursion(
                *(x.movedim(1, 3)[:, :, :, None] for x in (moves, stationary - moves @ stationary @ moves.mT))
            )

        return evaluate

    def sampler(self, rows: Layout) -> Sampler:
        rows = rows.compact()
        (copies, copy), recursion = self._copies(rows.replicate), self.recursion(rows.times)
        space, size = self.factor("space", rows.positions, rows.positions), state_size(self.kernel.time) or 1

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            root = matrix_root(space(values)) * self.variance(values).sqrt()[:, None, None]
            white = standard_normal(
                (len(root), count * copies, size, len(rows.positions), len(rows.times)), root, generator
            )
            grids = torch.einsum("bij,bcjt->bcit", root, recursion(values).colour(white))
            return grids.unflatten(1, (count, copies))[:, :, copy, rows.site, rows.time]

        return draw

    def workspace(self, rows: Layout) -> int:
        return 4 * (state_size(self.kernel.time) or 1) ** 2 * super().workspace(rows)

    def sides(self, rows: Layout) -> Tensor:
        return super().sides(rows)[:1]

    def _cell_product(self, a: Layout, b: Layout, copy: Tensor) -> tuple[int, Tensor, Product]:
        times, step = torch.cat([a.times, b.times]).unique(return_inverse=True)
        space, recursion, (wanted, given) = (
            self.factor("space", a.positions, b.positions),
            self.recursion(times),
            step.split([len(a.times), len(b.times)]),
        )

        def multiply(values: Values, sums: Tensor) -> Tensor:
            grids = recursion(values).covariance_times(
                sums.flatten(1, 2).unflatten(2, (len(b.positions), -1))
            )
            grids = torch.einsum(
                "bij,bcjt->bcit", space(values) * self.variance(values)[:, None, None], grids[..., wanted]
            )
            return grids.unflatten(1, sums.shape[1:3])[:, :, copy, a.site, a.time]

        return len(b.positions) * len(times), b.site * len(times) + given[b.time], multiply
