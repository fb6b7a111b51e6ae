"""Effects that are constant along one axis of a grid, added by Woodbury's identity.

An offset for each row, with the covariance F, and one for each column, with E, add U Λ U' to the grid's
covariance, where U = [I ⊗ 1, 1 ⊗ I] and Λ = blockdiag(F, E). With W the inverse without them, G = U'W U and
J = (I + G Λ)^-1,

    S^-1 = W - W U Λ J U'W    and    log det S = -log det W - log det J.

Λ is never inverted, so it may be singular. In the eigenbasis P ⊗ R of the grid, the offsets' directions are
e_k ⊗ beta and alpha ⊗ e_l, with alpha = P'1 and beta = R'1. So G needs no array of cells by
offsets.
"""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchst.linalg.dense import Gram, cholesky_solve
from torchst.linalg.gaps import Gaps
from torchst.linalg.pivoted import lu_factor


class Offsets:
    """What the data tell of r offsets with a normal prior. All of it is differentiable.

    Args:
        priors: The diagonal blocks of Λ, each of shape (B, r_i, r_i).
        gram: G, shape (B, r, r).

    Attributes:
        logdet: What the offsets add to log det S, shape (B,). It is NaN if the determinant is negative.
        shrinkage: J, shape (B, r, r).
        covariance: Λ J, their posterior covariance, shape (B, r, r).
    """

    def __init__(self, priors: Sequence[Tensor], gram: Tensor) -> None:
        sizes = [prior.shape[1] for prior in priors]
        identity = torch.eye(sum(sizes), dtype=gram.dtype, device=gram.device)
        products = [columns @ prior for columns, prior in zip(gram.split(sizes, 2), priors, strict=True)]
        factors, pivots = lu_factor(torch.cat(products, 2) + identity)
        diagonal = factors.diagonal(0, 1, 2)
        swapped = pivots != torch.arange(1, len(identity) + 1, device=gram.device)
        is_negative = (swapped ^ (diagonal < 0)).sum(1) % 2 == 1
        self.gram = gram
        self.logdet = diagonal.abs().log().sum(1).masked_fill(is_negative, torch.nan)
        self.shrinkage = torch.linalg.lu_solve(factors, pivots, identity.expand_as(gram))
        by_block = zip(priors, self.shrinkage.split(sizes, 1), strict=True)
        covariance = torch.cat([prior @ rows for prior, rows in by_block], 1)
        self.covariance = (covariance + covariance.mT) / 2

    def added_to(self, without: Gram, pulls: Tensor) -> Gram:
        """The `Gram` of c vectors Z, from that `without` the offsets and the pulls Z W U (B, c, r)."""
        return Gram(without.logdet + self.logdet, without.inner - pulls @ self.covariance @ pulls.mT)

    def explained(self, pulls: Tensor, loadings: Tensor) -> Tensor:
        """(k + U c)' S^-1 (k + U c) - k'W k for M new values, shape (B, M).

        Args:
            pulls: U'W k, for their covariance k with the data through the other effects, shape (B, M, r).
            loadings: c, their covariance with the offsets, shape (B, M, r).
        """
        gained = (loadings @ self.shrinkage) * (loadings @ self.gram).add_(pulls, alpha=2)
        return gained.addcmul_(pulls @ self.covariance, pulls, value=-1).sum(2)


class Margins:
    """The offsets of a grid's rows and columns in its eigenbasis, without gradients.

    Args:
        priors: F (B, n, n) and E (B, T, T). One may be None, and its offsets are then not among the r.
        bases: P (B, n, n) and R (B, T, T).
        weights: The complete grid's inverse Q in that basis, where it is diagonal, shape (B, n, T).
        gaps: The m missing cells, if any.
        gap_root: If so, the Cholesky factor of Q at those cells, shape (B, m, m).

    Attributes:
        profiles: alpha (B, n) and beta (B, T).
        offsets: Their law, in the eigenbasis.
        fill: With gaps, what stands in each missing cell for each direction, shape (B, r, m).
    """

    def __init__(
        self,
        priors: tuple[Tensor | None, Tensor | None],
        bases: tuple[Tensor, Tensor],
        weights: Tensor,
        gaps: Gaps | None,
        gap_root: Tensor | None,
    ) -> None:
        left, right = bases
        self._shape = n, t = weights.shape[1:]
        self._absent = (n if priors[0] is None else 0, t if priors[1] is None else 0)
        self._kept = slice(self._absent[0], n + t - self._absent[1])
        self._weights = weights
        self.profiles = alpha, beta = left.sum(1), right.sum(1)
        cross = weights * alpha[:, :, None] * beta[:, None]
        of_rows = torch.cat([(weights * beta[:, None].square()).sum(2).diag_embed(), cross], 2)
        of_columns = torch.cat([cross.mT, (weights * alpha[:, :, None].square()).sum(1).diag_embed()], 2)
        gram = torch.cat([of_rows, of_columns], 1)[:, self._kept, self._kept]
        if gaps and gap_root is not None:
            at_gaps = self.pulls(left[:, gaps.columns.across], right[:, gaps.rows.across]).mT
            self.fill = cholesky_solve(gap_root, at_gaps)
            gram = gram - self.fill @ at_gaps.mT
        given = [(prior, basis) for prior, basis in zip(priors, bases, strict=True) if prior is not None]
        self.offsets = Offsets([basis.mT @ prior @ basis for prior, basis in given], gram)

    def pulls(self, first: Tensor, second: Tensor) -> Tensor:
        """U'Q (x ⊗ y), shape (B, M, r), for M pairs of x (B, M, n) and y (B, M, T) in the eigenbasis."""
        alpha, beta = self.profiles
        on_rows = first * (second * beta[:, None] @ self._weights.mT)
        on_columns = second * (first * alpha[:, None] @ self._weights)
        return self.joined(on_rows, on_columns)

    def gather(self, rotated: Tensor) -> Tensor:
        """U'x: grids (B, c, n, T) in the eigenbasis give (B, c, r)."""
        alpha, beta = self.profiles
        on_rows = (rotated @ beta[:, None, :, None])[..., 0]
        on_columns = (alpha[:, None, None] @ rotated)[:, :, 0]
        return self.joined(on_rows, on_columns)

    def scatter(self, offsets: Tensor) -> Tensor:
        """The adjoint of `gather`: (B, c, r) gives (B, c, n, T)."""
        alpha, beta = self.profiles
        of_rows, of_columns = self.split(offsets)
        grids = of_rows[..., None] * beta[:, None, None]
        return grids.addcmul_(alpha[:, None, :, None], of_columns[:, :, None])

    def joined(self, of_rows: Tensor, of_columns: Tensor) -> Tensor:
        """Entries (..., n) and (..., T) as one for each offset, (..., r)."""
        return torch.cat([of_rows, of_columns], -1)[..., self._kept]

    def split(self, entries: Tensor) -> tuple[Tensor, ...]:
        """The reverse of `joined`, with zeros for an axis that has no offsets."""
        return pad(entries, self._absent).split(list(self._shape), -1)

    def blocks(self, matrix: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """A symmetric (B, r, r) as its blocks: rows by rows, rows by columns, and columns by columns."""
        of_rows, of_columns = self.split(matrix)
        rows_rows, columns_rows = self.split(of_rows.mT)
        return rows_rows, columns_rows, self.split(of_columns.mT)[1]
