"""In the spatial basis, a complete grid splits into one series for each function (Lan 2020).

The Mercer effect's covariance is sum_l K_l(t, t') phi_l(s) phi_l(s'), for L functions that are orthonormal
over the n sites. The noise and any effects that are IID in space have the covariance I ⊗ C, which is the same
in every orthonormal basis. So the data's coefficients of phi_l are a series with the covariance K_l + C, and
what the functions leave is n - L series with the covariance C. All these series are independent.
"""

from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.noise import Noise
from torchst.algebra.gaussian.solver import Exact, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.mercer import MercerTerm
from torchst.algebra.terms.term import Term
from torchst.data.design.layout import distinct_rows
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.forms import is_independent
from torchst.parameters.parameter import Values


class InSeries(Exact):
    """A route that places the rows on a grid of replicates, the basis's sites and times.

    Args:
        system: As for `Solver`.
        mercer: Its Mercer effect.

    Attributes:
        local: The effects that are IID in space.
        rest: The other effects, which a subclass must take or decline.
        sites, times: The grid's positions (n, d) and times (T, 1).
        functions: The basis at the sites, (n, L).
        shape: (R, n, T).
        cell: Each row's place in the flattened grid, (N,).
        missing: The number m of cells that have no row.
    """

    name = "mercer"
    takes_noise_by = ("time",)

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system)
        others = [term for term in system.terms if term is not mercer]
        if not all(term.separable and term.plain for term in others):
            raise Unsupported("other effects that are Separable, with no other options")
        self.mercer = mercer
        self.local = [term for term in others if is_independent(term.kernel.space)]
        self.rest = [term for term in others if not is_independent(term.kernel.space)]

        rows = self._rows = system.layout.compact()
        basis = mercer.kernel.functions
        n_sites = len(basis.sites)
        self.sites, site = distinct_rows(torch.cat([basis.sites, rows.positions]))
        if not len(self.sites) == len(site[:n_sites].unique()) == n_sites:
            raise Unsupported("observations at the sites of its basis")
        self.times = rows.times[:, None]
        self.functions = basis.at(self.sites)
        replicates, replicate = rows.replicate.unique(return_inverse=True)
        self.shape = torch.Size((len(replicates), n_sites, len(self.times)))
        self.cell = (replicate * n_sites + site[n_sites:][rows.site]) * len(self.times) + rows.time
        if len(self.cell.unique()) < len(rows):
            raise Unsupported("at most one observation at each site and time")
        self.missing = self.shape.numel() - len(rows)

    def scatter(self, vectors: Tensor) -> Tensor:
        """Vectors (..., N) as grids (..., R, n, T), with zeros in the gaps."""
        grids = vectors.new_zeros(*vectors.shape[:-1], self.shape.numel())
        return grids.index_copy(-1, self.cell, vectors).unflatten(-1, self.shape)

    def gather(self, grids: Tensor) -> Tensor:
        """The reverse of `scatter`."""
        return grids.flatten(-3).index_select(-1, self.cell)

    def split(self, grids: Tensor) -> tuple[Tensor, Tensor]:
        """Grids (..., n, T) as coefficients of the functions (..., L, T), and what is left (..., n, T)."""
        along = self.functions.mT @ grids
        return along, grids - self.functions @ along

    def noise(self, values: Values) -> Tensor:
        """The noise variance at each time, (B, T)."""
        return self._noise_by_time.variance(values)

    def covariances(self, values: Values, shared_gain: float = 1) -> tuple[Tensor, Tensor]:
        """K_l + C, shape (B, L, T, T), and C, shape (B, T, T).

        Args:
            values: The parameters' values.
            shared_gain: What multiplies the variance of the effects that replicates share.
        """

        def gained(term: Term, covariance: Tensor) -> Tensor:
            return covariance * shared_gain if term.shared and shared_gain != 1 else covariance

        common = torch.diag_embed(self.noise(values))
        for term, correlation in zip(self.local, self._in_time, strict=True):
            common = common + gained(term, term.variance(values))[:, None, None] * correlation(values)
        return common[:, None] + gained(self.mercer, self._of_weights(values)), common

    @cached_property
    def _noise_by_time(self) -> Noise:
        return self.system.noise.one_for_each(self._rows.time)

    @cached_property
    def _of_weights(self) -> Evaluator:
        return self.mercer.weight_covariances(self.times)

    @cached_property
    def _in_time(self) -> list[Evaluator]:
        return [term.factor("time", self.times, self.times) for term in self.local]
