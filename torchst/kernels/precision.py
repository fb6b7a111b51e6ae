"""The sparse precision of a graph kernel, for maps too large for a dense matrix.

With weights W, it is Q(c) = diag((1 - c) base + c full) - c W, where c is the dependence:

    kernel    c        base    full
    CAR       alpha    D       D
    Leroux    rho      1       D
    ICAR      1        D       D

D holds W's row sums, but is 1 for an island of a CAR or an ICAR. Values of c are (B,), and vectors over the
n regions are (B or 1, k, n).

An ICAR's Q is singular. It is factorised with one region of each component tied to zero, and the result is
then centred in each component.
"""

import math
from dataclasses import replace
from functools import cached_property, lru_cache, partial
from typing import Literal

import numpy as np
import torch
from numpy.polynomial import Chebyshev
from scipy import sparse
from torch import Tensor

from torchst.data.graph import Graph
from torchst.kernels.forms import PrecisionForm
from torchst.linalg.dissection import Dissection
from torchst.linalg.sparse import SparseCholesky
from torchst.linalg.supernodal.pattern import SparsePattern
from torchst.parameters.parameter import Values

Form = Literal["CAR", "Leroux", "ICAR"]

# The interpolated log determinant covers c to within exp(-20) of its limits, and is linear in u beyond.
_WIDEST = 20.0
_DIGITS = 11
# Up to so many regions, eigenvalues found once are quicker than a factorisation for each value of c.
_MOST_EIGENVALUES = 800


class Precision:
    """Q(c) on one graph: its determinant, solves and draws.

    Args:
        graph: The regions and their weights.
        form: The kernel whose precision it is.
        device: Where its tensors live.

    Attributes:
        size: The number n of regions.
        intrinsic: Whether it is an ICAR's.
        rank: How many of its eigenvalues are nonzero.
    """

    def __init__(self, graph: Graph, form: Form, device: torch.device) -> None:
        self.size = len(graph)
        self.intrinsic = form == "ICAR"
        self._form = form
        tensor = partial(torch.tensor, device=device)

        upper = sparse.triu(graph.weights).tocoo()
        self._edges = tensor(np.stack([upper.row, upper.col]).astype(np.int64))
        self._weights = tensor(upper.data)
        degrees = graph.weights.sum(1)
        if form == "Leroux":
            self._base = tensor(np.ones(self.size))
            self._full = tensor(degrees)
            # Q(c) is positive definite for all c between -offset and 1.
            self._offset = 1 / max(1.0, 2 * degrees.max())
        else:
            self._base = self._full = tensor(np.where(degrees > 0, degrees, 1))
            self._offset = 1.0

        self._component = tensor(graph.components.astype(np.int64))
        _, first_regions, counts = np.unique(graph.components, return_index=True, return_counts=True)
        sums_to_zero = (counts > 1) & self.intrinsic
        self.rank = self.size - int(sums_to_zero.sum())
        # A region's share in the mean that `centred` takes from its component.
        self._shares = tensor(sums_to_zero / counts)
        anchors = first_regions[sums_to_zero]
        ties = np.zeros(self.size)
        ties[anchors] = degrees[anchors]
        self._ties = tensor(ties)
        # By the matrix-tree theorem, this takes the tied determinant to that of the nonzero eigenvalues.
        self._untied = float(np.log(counts[sums_to_zero]).sum() - np.log(ties[anchors]).sum())

    @cached_property
    def dissection(self) -> Dissection:
        """The order in which a factorisation eliminates the regions."""
        return Dissection(self.size, self._edges.cpu().numpy(), self._edges.device)

    def as_form(self, regions: Tensor, parameter: str | None) -> PrecisionForm:
        """Q as a kernel declares it.

        Args:
            regions: The region of each input, (N,).
            parameter: The name of c among the kernel's values. None fixes c at 1.
        """

        def entries(values: Values) -> tuple[Tensor, Tensor]:
            c = self._full.new_ones(1) if parameter is None else values[parameter]
            return self.diagonal(c), c[:, None] * -self._weights

        is_constrained = self._shares > 0
        group = (is_constrained.cumsum(0) - 1).masked_fill(~is_constrained, -1)
        groups = group[self._component] if is_constrained.any() else None
        form = PrecisionForm(self.size, self._edges, entries, regions, groups)
        if parameter is None or self.size > _MOST_EIGENVALUES:
            return form
        return replace(form, logdet=lambda values: self._logdet_by_eigenvalues(values[parameter]))

    def _logdet_by_eigenvalues(self, c: Tensor) -> Tensor:
        """Q is linear in c, so det Q(c) = det Q(0) prod(1 + c eigenvalue)."""
        return self._base.log().sum() + (c[:, None] * self._eigenvalues).log1p().sum(1)

    @cached_property
    @torch.inference_mode(False)
    def _eigenvalues(self) -> Tensor:
        """Of Q's slope in c, between factors of base^-1/2."""
        weights = self._upper.to_dense()
        scale = self._base.rsqrt()
        slope = (self._full - self._base).diag() - weights - weights.mT
        return torch.linalg.eigvalsh(scale[:, None] * slope * scale)

    @cached_property
    @torch.inference_mode(False)
    def typical_variances(self) -> Tensor:
        """For an ICAR: the geometric mean of the variances in each region's component, (n,)."""
        diagonal, off = self.entries(self._full.new_ones(1))
        tied = SparsePattern(self.size, self._edges).factor(diagonal[0], off[0])
        with_mean = tied.solve(self._shares[self._component])
        variances = self._centred_variances(tied.selected_inverse()[0], with_mean)
        return self.means(variances.log()).exp()

    def scaled_form(self, regions: Tensor) -> PrecisionForm:
        """An ICAR's form for inputs at `regions` (N,), scaled to `typical_variances` of 1."""
        form = self.as_form(regions, None)

        def entries(values: Values) -> tuple[Tensor, Tensor]:
            diagonal, off = form.entries(values)
            return diagonal * self.typical_variances, off * self.typical_variances[self._edges[0]]

        return replace(form, entries=entries)

    def diagonal(self, c: Tensor) -> Tensor:
        """Q's diagonal, (B, n)."""
        return torch.lerp(self._base, self._full, c[:, None])

    def entries(self, c: Tensor) -> tuple[Tensor, Tensor]:
        """The diagonal (B, n) and the edges' entries (B, E) of the matrix that is factorised."""
        return self.diagonal(c) + self._ties, c[:, None] * -self._weights

    def factor(self, c: Tensor) -> SparseCholesky:
        """The Cholesky factor of Q, which for an ICAR is tied."""
        return SparseCholesky(self.dissection.levels, *self.entries(c))

    def logdet(self, c: Tensor) -> Tensor:
        """The log of the product of the nonzero eigenvalues, (B,)."""
        return self.factor(c).logdet + self._untied

    def interpolated_logdet(self, c: Tensor) -> Tensor:
        """A CAR's or Leroux's `logdet` to about 11 digits, with no factorisation after the first call.

        In u = log((c + offset) / (1 - c)) it is analytic within pi of the real axis, so a Chebyshev series
        converges geometrically.
        """
        (low, high), coefficients, slopes = self._series
        u = (c + self._offset).log() - c.neg().log1p()
        x = (2 * u - low - high) / (high - low)
        inside = x.clamp(-1 + 1e-9, 1 - 1e-9)
        beyond = (x - inside) * torch.where(x > 0, slopes[1], slopes[0])
        orders = torch.arange(len(coefficients), device=c.device)
        polynomials = (inside.acos()[:, None] * orders).cos()
        return polynomials @ coefficients + beyond

    def quadratic(self, c: Tensor, vectors: Tensor) -> Tensor:
        """x' Q x for each of the vectors, shape (B, k)."""
        columns = vectors.flatten(0, 1).mT.contiguous()
        linked = (columns * torch.sparse.mm(self._upper, columns)).sum(0).view(vectors.shape[:2])
        own = (vectors.square() @ self.diagonal(c)[..., None])[..., 0]
        return own - 2 * c[:, None] * linked

    def means(self, vectors: Tensor) -> Tensor:
        """What `centred` takes away: for an ICAR, each component's mean, (..., n)."""
        sums = vectors.new_zeros(*vectors.shape[:-1], len(self._shares))
        means = sums.index_add(-1, self._component, vectors) * self._shares
        return means.index_select(-1, self._component)

    def centred(self, vectors: Tensor) -> Tensor:
        """Vectors (..., n), which for an ICAR are moved to a sum of zero in each component."""
        return vectors - self.means(vectors) if self.intrinsic else vectors

    def covariance_times(self, c: Tensor, vectors: Tensor) -> Tensor:
        """The covariance times each of the vectors, (B, k, n)."""
        return self.centred(self.factor(c).solve(self.centred(vectors)))

    def colour(self, c: Tensor, white: Tensor) -> Tensor:
        """Draws (B, k, n) with the precision Q, from standard normal ones."""
        return self.centred(self.factor(c).colour(white))

    def variances(self, c: Tensor) -> Tensor:
        """The covariance's diagonal (B, n), which is the log determinant's slope in the precision's."""
        levels = self.dissection.levels
        diagonal, off = self.entries(c)
        found = torch.func.grad(lambda varied: SparseCholesky(levels, varied, off).logdet.sum())(diagonal)
        if not self.intrinsic:
            return found
        with_mean = self.factor(c).solve(self._shares[self._component][None, None])[:, 0]
        return self._centred_variances(found, with_mean)

    def _centred_variances(self, variances: Tensor, with_mean: Tensor) -> Tensor:
        """Var(x - m) = Var(x) - 2 Cov(x, m) + Var(m), for the tied process x and its component's mean m."""
        return variances - 2 * with_mean + self.means(with_mean)

    @cached_property
    @torch.inference_mode(False)
    def _upper(self) -> Tensor:
        """W above its diagonal, as a sparse matrix."""
        shape = (self.size, self.size)
        return torch.sparse_coo_tensor(
            self._edges, self._weights, shape, device=self._edges.device, check_invariants=True
        ).coalesce()

    @cached_property
    @torch.inference_mode(False)
    def _series(self) -> tuple[tuple[float, float], Tensor, Tensor]:
        """For `interpolated_logdet`: the range of u, the coefficients, and the slopes at both ends."""
        low = -_WIDEST if self._form == "CAR" else math.log(self._offset) - 0.5
        degree = math.ceil(_DIGITS * math.log(10) / math.asinh(2 * math.pi / (_WIDEST - low)))
        pattern = SparsePattern(self.size, self._edges)

        def exact(u: np.ndarray) -> np.ndarray:
            c = self._full.new_tensor((np.exp(u) - self._offset) / (np.exp(u) + 1))
            matrices = (self.entries(one) for one in c.split(1))
            return np.array([float(pattern.factor(diagonal[0], off[0]).logdet) for diagonal, off in matrices])

        series = Chebyshev(Chebyshev.interpolate(exact, degree, [low, _WIDEST]).coef)
        slopes = (series([-0.95, 1]) - series([-1, 0.95])) / 0.05
        return (low, _WIDEST), self._full.new_tensor(series.coef), self._full.new_tensor(slopes)


@lru_cache(maxsize=8)
@torch.inference_mode(False)
def precision_of(graph: Graph, form: Form, device: torch.device) -> Precision:
    """The `Precision` of a graph, made once and shared by all the kernels that use it."""
    return Precision(graph, form, device)
