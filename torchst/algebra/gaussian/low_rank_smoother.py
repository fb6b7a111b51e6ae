"""Low-rank terms on top of any smoother, for Laplace's method.

With Sigma_0 the other effects' posterior covariance, and V = U - U W Sigma_0 the part of the basis that they
do not take up, the weights have the precision P = I + U W V', and

    Sigma = Sigma_0 + V' P^-1 V,    det(I + K W) = det(I + K_0 W) det P.
"""

import torch
from torch import Tensor

from torchst.algebra.gaussian.low_rank_basis import LowRankBasis
from torchst.algebra.gaussian.smoother import Smoothed
from torchst.errors import NumericalError
from torchst.linalg.dense import cholesky_logdet
from torchst.parameters.parameter import Values


class LowRankSmoothed(Smoothed):
    """The sum of some low-rank terms and the other effects, given the rows' precisions.

    Args:
        others: The other effects alone, given the same precisions.
        basis: The low-rank terms.
        values: One batch member.

    Raises:
        NumericalError: If negative precisions leave the weights without a law.
    """

    @torch.no_grad()
    def __init__(self, others: Smoothed, basis: LowRankBasis, values: Values) -> None:
        self.others = others
        self.precision = others.precision
        self._basis = basis
        self._values = values
        weighted = basis.fitted * self.precision
        left_over = basis.fitted - others.times(weighted)
        self._gram = (weighted @ left_over.mT)[None]
        self._lower = basis.posterior_root(values, self._gram)[0]
        if self._lower.isnan().any():
            raise NumericalError("The effects' posterior precision is not positive definite.")
        self._directions = self._whitened(left_over)

    @property
    def logdet(self) -> Tensor:  # type: ignore[override]
        return self.others.logdet + cholesky_logdet(self._lower)

    @torch.no_grad()
    def times(self, pulls: Tensor) -> Tensor:
        return self.others.times(pulls) + pulls @ self._directions.mT @ self._directions

    def variances(self) -> Tensor:
        return self.others.variances() + self._directions.square().sum(0)

    def slopes(self, pulls: Tensor) -> tuple[Tensor, Tensor]:
        count = len(pulls)
        with torch.no_grad():
            spread = self._whitened(self._basis.fitted * self.precision)
            # The other effects feel what is left of each pull once the weights have moved.
            felt = pulls - pulls @ self._directions.mT @ spread
            residuals = pulls - self.precision * self.times(pulls)
        logdet, inner = self.others.slopes(torch.cat([felt, spread]))
        # A change dK of the prior moves r' Sigma r by a' dK a, where a is the residual r - W Sigma r.
        along = self._basis.scale(self._values, (self._basis.fitted @ residuals.mT)[None])[0]
        own_logdet = cholesky_logdet(self._basis.posterior_root(self._values, self._gram))[0]
        return logdet - inner.diagonal()[count:].sum() + own_logdet, inner[:count, :count] + along.mT @ along

    def _whitened(self, vectors: Tensor) -> Tensor:
        """L^-1 A' X, for P = L L' and X (r, N)."""
        return self._basis.whitened(self._values, self._lower, vectors[None])[0]
