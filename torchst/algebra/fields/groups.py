"""A smooth or a random effect as explicit weights."""

from dataclasses import replace

import torch
from torch import Tensor

from torchst.algebra.fields.field import Extender, Field, Reader
from torchst.algebra.terms.low_rank import LowRankTerm
from torchst.data.design.layout import Layout
from torchst.parameters.parameter import Values


class GroupField(Field):
    """Its state (B, 1, 1, p, G) holds the p weights A u of each fitted group."""

    term: LowRankTerm

    def __init__(self, term: LowRankTerm, support: Layout) -> None:
        super().__init__(term, support)
        self.shape = (1, 1, self.mixing.size, term.group_count(support))

    @property
    def largest_matrices(self) -> int:
        """A matrix (p, p) for each group."""
        return self.shape[2] ** 2 * self.shape[3]

    def realise(self, values: Values, white: Tensor) -> Tensor:
        """The state, from white noise of its shape."""
        return self.term.root(values)[:, None, None] @ white

    def entries(self, rows: Layout) -> Tensor | None:
        """Each row's entries (M, p) in the flat state, or None if some row is in a new group."""
        _, _, size, count = self.shape
        group = self.term.groups(rows)
        return (
            None
            if (group >= count).any()
            else group[:, None] + count * torch.arange(size, device=rows.device)
        )

    def reader(self, rows: Layout) -> Reader | None:
        """From states to the effect (B, M). With one group, that is one product."""
        read = super().reader(rows)
        if read is None or self.shape[3] > 1:
            return read
        columns = self.mixing.weights(rows).mT.contiguous()
        return lambda state: state.flatten(1) @ columns

    def extension(self, rows: Layout) -> Extender:
        """Draws (B, M) at any rows: from the state in fitted groups, and from the prior in new ones."""
        name = self.term.name
        is_new = (self.term.groups(rows) >= self.shape[3])[:, None]
        read = self.reader(replace(rows, covariates={name: rows.covariates[name] * ~is_new}))
        assert read is not None
        if not is_new.any():
            return lambda values, generator: read(values[self.key])
        sampler = self.term.sampler(replace(rows, covariates={name: rows.covariates[name] * is_new}))
        return lambda values, generator: read(values[self.key]) + sampler(values, 1, generator)[:, 0]
