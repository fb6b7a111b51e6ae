"""A smoother for a covariance that is dense within blocks of rows, and zero between them.

With W = D J D, for D positive and J the signs, everything follows from B = J + D K D, which is well
conditioned even where K is singular or W is tiny (Rasmussen and Williams 2006, section 3.4):

    (K + W^-1)^-1 = D B^-1 D,    Sigma = K D B^-1 J D^-1,    det(I + K W) = det(J) det(B).

None of these takes a difference of large numbers, so they keep their digits for counts in the millions too.
"""

from collections.abc import Sequence
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchst.algebra.gaussian.smoother import Smoothed
from torchst.errors import NumericalError
from torchst.linalg.dense import cholesky, cholesky_logdet, cholesky_solve
from torchst.linalg.pivoted import lu_factor


class BlockSmoothed(Smoothed):
    """The effects, by one dense factorisation for each block. Rows in no block have no effect.

    Args:
        batches: For blocks of like size: their rows (G, k), padded with -1, and their covariances (G, k, k).
        precision: W, (N,). Its entries may be negative, but not zero.

    Raises:
        NumericalError: If K^-1 + W is not positive definite.

    Example:
        An effect of variance 1 that two rows share, each with a precision of 2:

        >>> smoothed = BlockSmoothed([(torch.tensor([[0, 1]]), torch.ones(1, 2, 2))], torch.full((2,), 2.0))
        >>> smoothed.variances()
        tensor([0.2000, 0.2000])
    """

    def __init__(self, batches: Sequence[tuple[Tensor, Tensor]], precision: Tensor) -> None:
        self.precision = precision
        self._batches = [_Batch(rows, matrices, _at(rows, precision)) for rows, matrices in batches]
        self.logdet = sum((batch.logdet for batch in self._batches), precision.new_zeros(()))

    def times(self, pulls: Tensor) -> Tensor:
        found = torch.zeros_like(pad(pulls, (0, 1)))  # The padding writes to the extra last place.
        for batch in self._batches:
            found[:, batch.rows] = (batch.weights(pulls) @ batch.held).transpose(0, 1)
        return found[:, :-1]

    def variances(self) -> Tensor:
        found = torch.zeros_like(pad(self.precision, (0, 1)))
        for batch in self._batches:
            found[batch.rows] = batch.variances()
        return found[:-1]

    def slopes(self, pulls: Tensor) -> tuple[Tensor, Tensor]:
        logdet = pulls.new_zeros(())
        inner = pulls.new_zeros(len(pulls), len(pulls))
        for batch in self._batches:
            weights = batch.weights(pulls)
            logdet = logdet + (batch.inverse * batch.matrices).sum()
            inner = inner + (weights @ batch.matrices @ weights.mT).sum(0)
        return logdet, inner


class _Batch:
    """G blocks of k rows, with B factorised: by Cholesky's method, or by LU if any precision is negative."""

    def __init__(self, rows: Tensor, matrices: Tensor, precision: Tensor) -> None:
        self.rows = rows
        self.matrices = matrices
        self.held = matrices.detach()
        self._precision = precision
        self._root = precision.abs().sqrt()
        is_negative = precision < 0
        signs = torch.ones_like(precision).masked_fill(is_negative, -1)
        self._signed_root = (signs * self._root).masked_fill(rows < 0, 1)
        scaled = (self.held * self._root[:, :, None]).mul_(self._root[:, None, :])
        scaled.diagonal(0, 1, 2).add_(signs)
        self._is_definite = not is_negative.any()
        if self._is_definite:
            self._lower = cholesky(scaled)
            self.logdet = cholesky_logdet(self._lower).sum()
            has_law = True
        else:
            self._lu, self._pivots = lu_factor(scaled)
            self.logdet = self._lu.diagonal(0, 1, 2).abs().log().sum()
            has_law = self._inverse_is_negative_at(is_negative)
        if not (has_law and self.logdet.isfinite()):
            raise NumericalError("The effects' posterior precision is not positive definite.")

    def weights(self, pulls: Tensor) -> Tensor:
        """K^-1 Sigma r, which is D B^-1 J D^-1 r: (c, N) gives (G, c, k)."""
        local = _at(self.rows, pulls).transpose(0, 1)
        return self._root[:, None] * self._solve(local / self._signed_root[:, None])

    @cached_property
    def inverse(self) -> Tensor:
        """(K + W^-1)^-1, (G, k, k)."""
        if self._is_definite:
            inverse = torch.cholesky_inverse(self._lower)
        else:
            inverse = self._solve(torch.diag_embed(torch.ones_like(self._root)))
        return inverse.mul_(self._root[:, :, None]).mul_(self._root[:, None, :])

    def variances(self) -> Tensor:
        """(G, k), from Sigma = K (K + W^-1)^-1 W^-1, which takes no difference of large numbers."""
        return (self.held * self.inverse).sum(2) / self._precision

    def _inverse_is_negative_at(self, is_negative: Tensor) -> bool:
        """Whether B^-1 is negative definite on the marked rows (G, k), which is when K^-1 + W is positive.

        The determinant's sign would not do: it misses a saddle with two directions that curve upwards.
        """
        most = int(is_negative.sum(1).max())
        is_marked, places = is_negative.to(self._root).topk(most, dim=1)
        units = self._root.new_zeros(*places.shape, is_negative.shape[1])
        units.scatter_(2, places[..., None], is_marked[..., None])
        # Blocks with fewer marked rows are filled up with the identity.
        negated = torch.diag_embed(1 - is_marked) - self._solve(units) @ units.mT
        return bool(cholesky(negated).isfinite().all())

    def _solve(self, vectors: Tensor) -> Tensor:
        """B^-1 x, for vectors (G, c, k)."""
        if self._is_definite:
            return cholesky_solve(self._lower, vectors)
        return torch.linalg.lu_solve(self._lu, self._pivots, vectors.mT).mT


def _at(rows: Tensor, vectors: Tensor) -> Tensor:
    """(..., N) at rows (G, k), with zero for the padding."""
    return vectors[..., rows] * (rows >= 0)
