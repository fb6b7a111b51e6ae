"""A Markov field that is sampled, as under counts."""

import copy
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchst.data.layout import Layout
from torchst.inference.curvature import hessian_times
from torchst.kernels.parameter import Values
from torchst.linalg.dense import standard_normal
from torchst.linalg.lattice import LatticePrecision
from torchst.model.latent_blocks import WhitenedBlock
from torchst.model.space import Block
from torchst.solvers import fields
from torchst.solvers.markov_field import Extension, MarkovTerm

if TYPE_CHECKING:
    from torchst.model.latent import LatentProblem


class LatticeField(fields.Field):
    term: MarkovTerm

    def __init__(self, term: MarkovTerm, support: Layout) -> None:
        super().__init__(term, support)
        self.shape = (term.periods, len(self._copies), 1, term.size)

    @property
    def largest_matrices(self) -> int:
        return self.shape[0] * self.shape[3] ** 2

    def realise(self, values: Values, white: Tensor) -> Tensor:
        return _as_state(self.term.precision(values).draw(None, _as_lattice(white)))

    def entries(self, rows: Layout) -> Tensor | None:
        cell, size = self.term.cells(rows), self.term.size
        if cell is None or not torch.isin(rows.replicate, self._copies).all():
            return None
        copy = torch.searchsorted(self._copies, rows.replicate)
        return ((cell // size * self.shape[1] + copy) * size + cell % size)[:, None]

    def extension(self, rows: Layout) -> fields.Extension:
        extension = Extension(self.term, rows)
        copies, copy = torch.cat([self._copies, rows.replicate]).unique(return_inverse=True)

        def draw(values: Values, generator: torch.Generator) -> Tensor:
            lattice = _as_lattice(values[self.key])
            if len(copies) > self.shape[1]:
                white = standard_normal(
                    (len(lattice), len(copies) - self.shape[1], *lattice.shape[2:]), lattice, generator
                )
                lattice = torch.cat([lattice, self.term.precision(values).draw(None, white)], 1)
            return extension.draw(values, lattice, generator)[:, copy[self.shape[1] :], rows.row_numbers]

        return draw


class FittedLattice(WhitenedBlock):
    """Coordinates that are standard under a stand-in for the likelihood with one precision for each subsite.

    That posterior has the prior's form. It is only a change of variables: a poor stand-in is slow, not wrong.
    """

    adapts = True
    field: LatticeField

    def __init__(self, problem: "LatentProblem", field: LatticeField, earlier: list[str]) -> None:
        super().__init__(field)
        entries, zeros = field.entries(problem.support), problem.design.response.new_zeros
        assert entries is not None
        self._problem, self._earlier, self._entry = problem, earlier, entries[:, 0]
        self._precision, self._pull, self._row_pull = (
            zeros(1, field.shape[3]),
            zeros(1, self.size),
            zeros(len(entries)),
        )

    def constrain(self, free: Tensor, values: Values) -> tuple[dict[str, Tensor], Tensor]:
        prior, posterior, pull = self._frame(values)
        lattice = posterior.draw(pull, _as_lattice(free.view(-1, *self.field.shape)))
        log_prior = self.field.shape[1] * (prior.logdet - posterior.logdet) - (
            lattice * prior.times(lattice)
        ).sum((1, 2, 3))
        return {self.field.key: _as_state(lattice)}, log_prior / 2

    def refitted(self, free: Tensor, values: Values) -> tuple[Block, Tensor]:
        target, fitted = self._problem.likelihood_target(values, [self.field.key]), copy.copy(self)
        state, rows = target.start, self._entry.bincount(minlength=self.size)
        curvature = hessian_times(target, state, torch.ones_like(state)[None]).clamp_min(0)
        fitted._precision = curvature.view(-1, self.field.shape[3]).median(0, keepdim=True)[0]
        each = fitted._precision.expand(self.size // self.field.shape[3], -1).flatten()
        fitted._row_pull = (each / rows)[self._entry]
        fitted._pull = each * state + target.values_and_gradients(state[None])[1] + fitted._way(values)
        _, posterior, pull = fitted._frame(values)
        return fitted, _as_state(
            posterior.whiten(_as_lattice(values[self.field.key]) - posterior.solve(pull))
        ).flatten(1)

    def _frame(self, values: Values) -> tuple[LatticePrecision, LatticePrecision, Tensor]:
        prior, pull = self.field.term.precision(values), self._pull - self._way(values)
        return prior, prior.plus(self._precision), _as_lattice(pull.view(-1, *self.field.shape))

    def _way(self, values: Values) -> Tensor:
        """The pull that makes way for the terms before it, so that their sum stays near the data."""
        problem = self._problem
        before = problem.stack_coefficients(values) @ problem.design.matrix.mT
        before = sum((problem.contribution(name, values) for name in self._earlier), before)
        return before.new_zeros(len(before), self.size).index_add(1, self._entry, before * self._row_pull)


def _as_lattice(state: Tensor) -> Tensor:
    return state[:, :, :, 0].transpose(1, 2)


def _as_state(lattice: Tensor) -> Tensor:
    return lattice.transpose(1, 2)[:, :, :, None]
