"""A separable effect on a large map. Its products and draws go through the sparse precision."""

from dataclasses import dataclass

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.algebra.terms.term import Product, Sampler, Term
from torchst.data.design.layout import Layout
from torchst.kernels.areal import is_spectral
from torchst.kernels.evaluate import Evaluator, factors
from torchst.linalg.dense import matrix_root, standard_normal
from torchst.parameters.parameter import Values


def has_precision(kernel: Kernel) -> bool:
    """Whether it is separable, with a sparse precision in space."""
    return bool(factors(kernel)) and is_spectral(kernel.space) and kernel.space.form is not None


def on_large_map(kernel: Kernel) -> bool:
    """Whether it has a sparse precision in space, on a map so large that the precision should be used."""
    return has_precision(kernel) and kernel.space.sparse


def dependence(term: Term, like: Tensor) -> Evaluator:
    """From values to the spatial dependence c in the precision Q(c), shape (B or 1,).

    Args:
        term: An effect whose kernel `has_precision`.
        like: A tensor with the dtype and device to use if the kernel has no parameter, so that c is 1.
    """
    names = [f"{term.space_scope}.{name}" for name in term.kernel.space.domains]
    return lambda values: values[names[0]] if names else like.new_ones(1)


@dataclass(frozen=True)
class GraphTerm(Term):
    """An effect with the covariance variance * Q(c)^-1 ⊗ time, for a sparse precision Q between regions."""

    def sampler(self, rows: Layout) -> Sampler:
        """Draws (B, S, N) from the prior: independent maps, mixed by the root of the time factor."""
        rows = rows.compact()
        copies, copy = self._copies(rows.replicate)
        region = self._regions(rows)
        precision = self.kernel.space.on_map(rows.device)
        strength = dependence(self, rows.times)
        time = self.factor("time", rows.times[:, None], rows.times[:, None])

        def draw(values: Values, count: int, generator: torch.Generator) -> Tensor:
            root = matrix_root(time(values)) * self.variance(values).sqrt()[:, None, None]
            shape = (len(root), count, copies, len(rows.times), precision.size)
            white = standard_normal(shape, root, generator).flatten(1, 3)
            maps = precision.colour(strength(values).expand(len(root)), white).reshape(shape)
            return (root[:, None, None] @ maps)[:, :, copy, rows.time, region]

        return draw

    def workspace(self, rows: Layout) -> int:
        """About how many numbers one draw needs: two whole maps for each time and copy."""
        rows = rows.compact()
        copies, _ = self._copies(rows.replicate)
        return 2 * copies * len(rows.times) * len(self.kernel.space.graph)

    def sides(self, rows: Layout) -> Tensor:
        """The sides (2,) of dense matrices as large as the sparse factor and the time factor."""
        side = round(self.kernel.space.on_map(rows.device).dissection.memory ** 0.5)
        return torch.tensor([side, len(rows.compact().times)], device="cpu")

    def _cell_product(self, a: Layout, b: Layout, copy: Tensor) -> tuple[int, Tensor, Product]:
        time = self.factor("time", a.times[:, None], b.times[:, None])
        precision = self.kernel.space.on_map(a.device)
        strength = dependence(self, a.times)
        wanted, given = self._regions(a), self._regions(b)

        def multiply(values: Values, sums: Tensor) -> Tensor:
            scaled = time(values) * self.variance(values)[:, None, None]
            grids = scaled[:, None, None] @ sums.unflatten(3, (-1, precision.size))
            found = precision.covariance_times(strength(values).expand(len(grids)), grids.flatten(1, 3))
            return found.reshape(grids.shape)[:, :, copy, a.time, wanted]

        return len(b.times) * precision.size, b.time * precision.size + given, multiply

    def _regions(self, rows: Layout) -> Tensor:
        return self.kernel.space.index(rows.positions)[rows.site]
