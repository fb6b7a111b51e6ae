"""A separable effect whose time factor is a state-space model. Its products and draws are linear in time."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchst.algebra.terms.term import Product, Sampler, Term
from torchst.data.design.layout import Layout
from torchst.kernels.forms import state_size, state_space
from torchst.linalg.dense import matrix_root, standard_normal
from torchst.linalg.series import Recursion
from torchst.parameters.parameter import Values, scoped


@dataclass(frozen=True)
class SeriesTerm(Term):
    """An effect with the covariance variance * space ⊗ time, whose time factor is never built as a matrix."""

    def series(self, times: Tensor) -> Callable[[Values], Recursion]:
        """The time factor's recursion at sorted times (T,)."""
        form = state_space(self.kernel.time, times)
        assert form is not None

        def evaluate(values: Values) -> Recursion:
            parts = form.steps(scoped(values, f"{self.name}.time"))
            return Recursion(*(part.movedim(1, 3)[:, :, :, None] for part in parts))

        return evaluate

    def sampler(self, rows: Layout) -> Sampler:
        """Draws (B, S, N) from the prior: independent series, mixed by the root of the space factor."""
        rows = self._collapsed(rows)
        copies, copy = self._copies(rows.replicate)
        recursion = self.series(rows.times)
        space = self.factor("space", rows.positions, rows.positions)
        shape = (state_size(self.kernel.time) or 1, len(rows.positions), len(rows.times))

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            root = matrix_root(space(values)) * self.variance(values).sqrt()[:, None, None]
            white = standard_normal((len(root), count * copies, *shape), root, generator)
            grids = torch.einsum("bij,bcjt->bcit", root, recursion(values).colour(white))
            return grids.unflatten(1, (count, copies))[:, :, copy, rows.site, rows.time]

        return draw

    def workspace(self, rows: Layout) -> int:
        """About how many numbers one draw needs: a few of the state's matrices for each cell."""
        return 4 * (state_size(self.kernel.time) or 1) ** 2 * super().workspace(rows)

    def sides(self, rows: Layout) -> Tensor:
        """The number of sites, shape (1,). Nothing is factorised in time."""
        return super().sides(rows)[:1]

    def _cell_product(self, a: Layout, b: Layout, copy: Tensor) -> tuple[int, Tensor, Product]:
        times, step = torch.cat([a.times, b.times]).unique(return_inverse=True)
        wanted, given = step.split([len(a.times), len(b.times)])
        space = self.factor("space", a.positions, b.positions)
        recursion = self.series(times)

        def multiply(values: Values, sums: Tensor) -> Tensor:
            grids = sums.flatten(1, 2).unflatten(2, (len(b.positions), -1))
            grids = recursion(values).covariance_times(grids)
            scaled = space(values) * self.variance(values)[:, None, None]
            grids = torch.einsum("bij,bcjt->bcit", scaled, grids[..., wanted])
            return grids.unflatten(1, sums.shape[1:3])[:, :, copy, a.site, a.time]

        return len(b.positions) * len(times), b.site * len(times) + given[b.time], multiply


def in_series(term: Term) -> SeriesTerm:
    """A separable term with no other options, by the state-space form of its time factor."""
    return SeriesTerm(term.name, term.kernel, term.shared, term.gain)


def reaches(term: Term, times: Tensor) -> bool:
    """Whether the term's time factor has a recursion at sorted times (T,), whatever its parameters.

    Between whole times a negative rho has none, and the priors do not tell whether one will come.
    """
    form = state_space(term.kernel.time, times)
    return form is not None and form.always_valid
