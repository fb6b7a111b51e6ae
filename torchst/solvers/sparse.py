"""The sparse solver: one CAR or Leroux effect, with no dense matrix over the regions."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from torchst.data.layout import Layout
from torchst.kernels.parameter import Values
from torchst.linalg.series import Pairing
from torchst.linalg.sparse import SparseCholesky
from torchst.solvers.base import Unsupported
from torchst.solvers.graph_term import GraphTerm, dependence, has_precision
from torchst.solvers.rotated import PASS_SIZE, Lines, Rotated
from torchst.solvers.system import System


class Sparse(Rotated):
    """The eigenvectors in time give independent maps, each with the sparse precision Q + a W.

    Exact in about O(T n^1.5 + T^3 + n T m (m + log n)), for n regions, T times and m missing cells.
    """

    name = "sparse"
    turned = "time"
    bulk = 4

    def __init__(self, system: System) -> None:
        super().__init__(system)
        if not has_precision(self.term.kernel) or self.term.kernel.space.form == "ICAR":
            raise Unsupported("CAR or Leroux in space")
        self.term: GraphTerm = GraphTerm(self.term.name, self.term.kernel, self.term.shared, self.term.gain)
        self._precision = self.term.kernel.space.precision(self.grid.device)
        (_, t), n, vectors, plan = (
            self.shape,
            self._precision.size,
            2 + self.missing,
            self._precision.dissection,
        )
        each = 4 * plan.flops + 800 * plan.memory + n * vectors * (8000 + 12 * vectors + 6 * t)
        self.cost = 12 * t**3 + (t + 1) * each + 2e8
        together = max(1, min(t, PASS_SIZE // (self.bulk * n * vectors)))
        self.memory = 8 * t**2 + n * vectors * (6 * t + 100 * together) + 4 * (together + 1) * plan.memory

    def lines(self) -> Callable[[Values], Lines]:
        return self._maps(self.term.kernel.space.index(self.grid.positions))

    def longer_lines(self, rows: Layout) -> tuple[Callable[[Values], Lines], Tensor, Tensor]:
        index, everywhere = (
            self.term.kernel.space.index,
            torch.arange(self._precision.size, device=rows.device),
        )
        return self._maps(everywhere), index(self.grid.positions), index(rows.positions)[rows.site]

    def _maps(self, region: Tensor) -> Callable[[Values], Lines]:
        """With an entry for each of the regions (L,), which may repeat."""
        precision, c = self._precision, dependence(self.term, self.grid.times)

        def by_region(x: Tensor) -> Tensor:
            return x.new_zeros(*x.shape[:-1], precision.size).index_add(-1, region, x)

        def gram(
            law: Sequence[Tensor], scales: Tensor, weights: Tensor, vectors: Tensor, pair: Pairing
        ) -> tuple[Tensor, Tensor]:
            (diagonal, off, prior_logdet), (batch, count) = law, scales.shape
            held = diagonal[:, None] + scales[..., None] * by_region(weights.expand(-1, -1, len(region)))
            factor = SparseCholesky(
                precision.dissection.levels, held.flatten(0, 1), off.repeat_interleave(count, 0)
            )
            weighted = vectors * weights[:, None]
            half = factor.whiten(by_region(weighted).transpose(1, 2).flatten(0, 1))
            half = half.unflatten(0, (batch, count)).transpose(1, 2)
            inner = pair(vectors, weighted) - pair(half, half * scales[:, None, :, None])
            return factor.logdet.view(batch, count) - prior_logdet[:, None], inner

        return lambda values: Lines(
            (*precision.entries(c(values)), precision.logdet(c(values))), gram, len(region)
        )
