"""Exact Gaussian algebra for a sum of Kronecker products, restricted to the observed cells of a grid:

    S = variance A ⊗ B + noise C ⊗ D + F ⊗ 1 1' + 1 1' ⊗ E.

C and D are usually identities, and F and E absent. With a basis P that makes both A and C diagonal, and a
basis R for B and D, the first two terms are diagonal in P ⊗ R, with the entries
variance a_k b_l + noise c_k d_l. That costs O(n^3 + T^3), and m missing cells add O(m^3).

Let Q be their inverse on the full grid and G select the missing cells. Padded with zeros, the inverse
of the observed block is Q - Q G (G'Q G)^-1 G'Q, and its log determinant is -log det Q + log det G'Q G.
The last two terms have low rank, and join as in `torchst.linalg.margins`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchst.linalg.dense import cholesky, cholesky_logdet, cholesky_solve
from torchst.linalg.eigen import eigh, pencil
from torchst.linalg.gaps import Gaps, sandwich
from torchst.linalg.margins import Margins


class GridCovariance(NamedTuple):
    """The parts of S.

    Attributes:
        first, second: A (B or 1, n, n) and B (B or 1, T, T).
        variance, noise: Each of shape (B,).
        first_base, second_base: C (B, n, n) and D (B, T, T), unless they are identities.
        by_row, by_column: F (B, n, n) and E (B, T, T), if there are any.
    """

    first: Tensor
    second: Tensor
    variance: Tensor
    noise: Tensor
    first_base: Tensor | None = None
    second_base: Tensor | None = None
    by_row: Tensor | None = None
    by_column: Tensor | None = None


class GridFactor:
    """The factorisation of S, without gradients.

    Args:
        covariance: The parts of S.
        gaps: The missing cells, if any.

    Attributes:
        left, right: The bases P and R. With no C or D, they are the orthogonal eigenvectors.
        left_values, right_values: a (B, n) and b (B, T).
        base_values: c (B, n) and d (B, T), each None for an identity.
        weights: Q in the basis P ⊗ R, shape (B, n, T).
        gap_root: With gaps, the Cholesky factor of G'Q G, shape (B, m, m).
        margins: The terms with F and E, if any.
        logdet: log det S, shape (B,).
    """

    def __init__(self, covariance: GridCovariance, gaps: Gaps | None) -> None:
        first, second, variance, noise, first_base, second_base, by_row, by_column = covariance
        n, t = first.shape[1], second.shape[1]
        self.left_values, left_base, self.left, left_logdet = _axis(first, first_base, len(noise))
        self.right_values, right_base, self.right, right_logdet = _axis(second, second_base, len(noise))
        self.base_values = (left_base, right_base)
        floor = noise.view(-1, 1, 1)
        if left_base is not None:
            floor = floor * left_base[:, :, None]
        if right_base is not None:
            floor = floor * right_base[:, None]
        scaled = (self.left_values * variance[:, None]).unsqueeze(2)
        spectrum = torch.addcmul(floor, scaled, self.right_values[:, None])
        self.logdet = spectrum.log().sum((1, 2))
        if first_base is not None or second_base is not None:
            self.logdet += t * left_logdet + n * right_logdet
        self.weights = spectrum.reciprocal_()
        self.gaps = gaps
        if gaps:
            self.gap_root = cholesky(gaps.block(self.left, self.right, self.weights))
            self.logdet += cholesky_logdet(self.gap_root)
        self.margins = None
        if by_row is not None or by_column is not None:
            gap_root = self.gap_root if gaps else None
            self.margins = Margins((by_row, by_column), (self.left, self.right), self.weights, gaps, gap_root)
            self.logdet += self.margins.offsets.logdet

    def rotate(self, grids: Tensor) -> Tensor:
        """P'X R, for grids X (B or 1, c, n, T)."""
        return sandwich(self.left.mT, grids, self.right.mT)

    def unrotate(self, rotated: Tensor) -> Tensor:
        """The adjoint of `rotate`."""
        return sandwich(self.left, rotated, self.right)

    def solve_rotated(self, rotated: Tensor) -> Tensor:
        """The middle step of S^-1 x, between `rotate` and `unrotate`. Both shapes are (B, c, n, T)."""
        weights = self.weights[:, None]
        solved = rotated * weights
        gaps, margins = self.gaps, self.margins
        if gaps:
            at_gaps = gaps.gather(self.left, solved, self.right)
            fill = cholesky_solve(self.gap_root, at_gaps)
        if margins:
            pulls = margins.gather(solved)
            if gaps:
                pulls -= at_gaps @ margins.fill.mT
            offsets = pulls @ margins.offsets.covariance
            if gaps:
                fill -= offsets @ margins.fill
            solved.addcmul_(margins.scatter(offsets), weights, value=-1)
        if gaps:
            solved.addcmul_(gaps.scatter(self.left, fill, self.right), weights, value=-1)
        return solved


def _axis(
    matrix: Tensor, base: Tensor | None, batch: int
) -> tuple[Tensor, Tensor | None, Tensor, Tensor | float]:
    """One axis's parts, as in a `Pencil`."""
    if base is not None:
        return pencil(matrix, base)
    values, vectors = eigh(matrix, batch)
    return values, None, vectors, 0.0
