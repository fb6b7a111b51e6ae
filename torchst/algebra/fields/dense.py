"""Any effect as explicit values at its distinct rows."""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.fields.field import KernelField, regression_gain
from torchst.algebra.terms.roots import along_space
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.kernels.evaluate import Evaluator
from torchst.linalg.dense import symmetric_root
from torchst.parameters.parameter import Values


class DenseField(KernelField):
    """Any effect at its distinct rows, through the root of their whole covariance."""

    def __init__(self, term: Term, support: Layout) -> None:
        super().__init__(term, support)
        cells, _ = support.join(support).cells()  # Joining merges the sites that share a position.
        self.shape = (1, len(self._copies), self.mixing.size, len(cells))
        _, cell, replicate, covariates = self._label_entries()
        self.cells = replace(cells.take(cell), replicate=replicate, covariates=covariates)
        self._one_copy = self.cells.take(self.cells.row_numbers[: self.mixing.size * len(cells)])

    @cached_property
    @torch.inference_mode(False)  # Gradients use it later.
    def _matrix(self) -> Evaluator:
        return self.term.matrix(self._one_copy, self._one_copy)

    def prior_draw(self, values: Values, count: int, generator: torch.Generator) -> Tensor:
        """By the term's own weights if it has them, which spares the root."""
        if not self.term.is_expansion:
            return super().prior_draw(values, count, generator)
        return self.term.sampler(self.cells)(values, 1, generator).view(count, *self.shape)

    def realise(self, values: Values, white: Tensor) -> Tensor:
        """The state: the covariance's symmetric root times each copy's white noise (B, 1, copies, p, n)."""
        root = symmetric_root(self._matrix(values))
        return along_space(root, white.flatten(3)[:, :, :, None]).view(white.shape)

    def side(self, rows: Layout) -> int:
        """At least the number of cells, even if the term has a shorter way to its own draws."""
        return max(super().side(rows), len(rows.cells()[0]))

    def _carry(self, rows: Layout) -> Callable[[Values, Tensor], Tensor]:
        # All copies have the same weights, so those of the first will do.
        in_first_copy = replace(rows, replicate=self._copies[:1].expand(len(rows)))
        gain = regression_gain(self.term.matrix(in_first_copy, self._one_copy), self._matrix)
        own_copy = (self._copies[:, None] == self._replicates(rows)).to(rows.times)
        return lambda values, state: (state.flatten(3)[:, 0] @ gain(values).mT * own_copy).sum(1)
