"""A Mercer effect on a complete grid, where each series of `series.py` is solved on its own."""

from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import GramEvaluator, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.mercer.series import InSeries
from torchst.algebra.terms.mercer import MercerTerm
from torchst.kernels.evaluate import Evaluator
from torchst.linalg.dense import Gram, cholesky, cholesky_gram, cholesky_solve, condensed
from torchst.parameters.parameter import Values


class Complete(InSeries):
    """Exact in O(L T^3), or O(L T) when nothing is correlated in time."""

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system, mercer)
        replicates, _, t = self.shape
        if self.missing or self.rest or replicates > 1:
            raise Unsupported("one complete grid, and other effects that are IID in space")
        self._diagonal = mercer.has_independent_weights and all(
            term.independent_in_time for term in self.local
        )
        series = mercer.rank + 1
        self.cost = series * (1000 * t if self._diagonal else t**3 + 100 * t**2)
        self.memory = 8 * series * (t if self._diagonal else t**2)

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        along, across = self._rotate(vectors)
        return self._diagonal_gram(along, across) if self._diagonal else self._dense_gram(along, across)

    def factor(self, values: Values) -> Factor:
        """Factorise the covariance of each series."""
        series, common = (
            self._variances(values) if self._diagonal else map(cholesky, self.covariances(values))
        )

        def solve(vectors: Tensor) -> Tensor:
            along, across = self._rotate(vectors)
            if self._diagonal:
                along = along / series[:, None]
                across = across / common[:, None, None]
            else:
                along = cholesky_solve(series, along.transpose(1, 2)).transpose(1, 2)
                across = cholesky_solve(common, across.flatten(1, 2)).unflatten(1, across.shape[1:3])
            return self.gather((self.functions @ along + across).unsqueeze(-3))

        return Factor(values, solve)

    def _diagonal_gram(self, along: Tensor, across: Tensor) -> GramEvaluator:
        """With independent times, the vectors' products are made once and then divided by variances."""
        n, rank = self.functions.shape
        products = torch.einsum("brclt,brdlt->bltcd", along, along)
        rest = torch.einsum("brcit,brdit->btcd", across, across)

        def evaluate(values: Values) -> Gram:
            series, common = self._variances(values)
            inner = (products / series[..., None, None]).sum((1, 2)) + (rest / common[..., None, None]).sum(1)
            return Gram(series.log().sum((1, 2)) + (n - rank) * common.log().sum(1), inner)

        return evaluate

    def _dense_gram(self, along: Tensor, across: Tensor) -> GramEvaluator:
        """Each function's series takes a Cholesky factor, and the other series share one."""
        n, rank = self.functions.shape
        along = condensed(along.movedim(3, 1))
        across = condensed(across.movedim(3, 2).flatten(1, 2))

        def evaluate(values: Values) -> Gram:
            series, common = self.covariances(values)
            batch = len(series)
            each = cholesky_gram(series.flatten(0, 1), along.expand(batch, *along.shape[1:]).flatten(0, 1))
            logdet, inner = (part.unflatten(0, (batch, rank)).sum(1) for part in each)
            if n == rank:
                return Gram(logdet, inner)
            others = cholesky_gram(common, across)
            return Gram(logdet + (n - rank) * others.logdet, inner + others.inner)

        return evaluate

    def _rotate(self, vectors: Tensor) -> tuple[Tensor, Tensor]:
        """`split` for vectors (..., N)."""
        return self.split(self.scatter(vectors).squeeze(-3))

    def _variances(self, values: Values) -> tuple[Tensor, Tensor]:
        """The diagonals (B, L, T) and (B, T) of the `covariances`."""
        common = sum((term.variance(values)[:, None] for term in self.local), self.noise(values))
        return self._weight_variances(values) + common[:, None], common

    @cached_property
    def _weight_variances(self) -> Evaluator:
        return self.mercer.weight_variances(self.times)
