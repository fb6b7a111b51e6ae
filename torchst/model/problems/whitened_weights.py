"""The weights of a formula's smooths and random effects, in the coordinates that Laplace's method whitens.

A smooth reaches every row, so its weights w = A e come before the coefficients and the sparse unknowns, which
make way for them. With those integrated out, the data give w a precision G and a pull h. Then

    e = L'^-1 (L^-1 A' h + z),    L L' = I + A' G A.

The variances in A are poorly known, and no quadratic could follow the shrinkage that they cause. So L is
found anew for each gradient. G is held at the parameters' centre, and the caller interpolates h.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchst.algebra.fields.field import Field
from torchst.algebra.gaussian.low_rank_basis import LowRankBasis
from torchst.algebra.gaussian.regression import Coefficients
from torchst.algebra.gaussian.sparse_smoother import SparsePrior, Unknowns
from torchst.algebra.laplace.approximation import Approximation
from torchst.algebra.laplace.joint import Joint, OrthonormalRegression
from torchst.algebra.terms.low_rank import LowRankTerm
from torchst.linalg.dense import cholesky_logdet
from torchst.model.problems.nested import NestedProblem
from torchst.parameters.parameter import Values

# With more weights, their factorisation would take longer than the whitening saves.
MOST_WEIGHTS = 300


class WhitenedWeights:
    """The r weights of some low-rank fields. `prepare` comes before the other methods.

    Args:
        nested: The model with its effects integrated out.
        fields: The sampled smooths and random effects.

    Attributes:
        size: r.
        coefficient_root: R (p, p), where R R' is the covariance of all the coefficients given w.
        coefficient_answer: How their mean moves with each weight, (r, p).
    """

    def __init__(self, nested: NestedProblem, fields: Sequence[Field]) -> None:
        self._nested = nested
        self._fields = fields
        self._basis = LowRankBasis([cast(LowRankTerm, field.term) for field in fields], nested.design.layout)
        self.size = self._basis.rank

    def prepare(self, values: Values, found: Approximation) -> None:
        """Settle all that is taken from the approximation at the centre."""
        nested = self._nested
        precision = found.corrected[1].precision
        rest = [term for term in nested.terms() if not term.low_rank]
        effects = SparsePrior(cast(Unknowns, Unknowns.at(rest, nested.design.layout)), values)(precision)
        split = nested.split(values)
        others = Joint(effects, OrthonormalRegression(split.x_absent, split.sd))

        pulls = self._basis.fitted * precision
        self._gram = (pulls @ (self._basis.fitted - others.times(pulls)).mT)[None]
        # Each answer is a direction in the coefficients, as a column of their root is.
        directions = torch.cat([-others.coefficients(pulls.mT), others.coefficient_root], dim=1)
        directions = nested.completed(Coefficients(split.mean[None], directions[None]), values).root[0]
        self.coefficient_answer = directions[:, : self.size].mT
        self.coefficient_root = directions[:, self.size :]

    @property
    def moves(self) -> Tensor:
        """How each weight moves the linear predictor, with the coefficients' answer: (r, N)."""
        return self._basis.fitted + self.coefficient_answer @ self._nested.design.matrix.mT

    def mean(self, values: Values, found: Approximation) -> Tensor:
        """The corrected mean of w, (r,)."""
        white = self._basis.scale(values, self._residual(found)[None, :, None])
        return self._basis.scale(values, white, transposed=False)[0, :, 0]

    def effect(self, values: Values, found: Approximation) -> Tensor:
        """What that mean adds to the linear predictor, (N,)."""
        return self.mean(values, found) @ self._basis.fitted

    def pull(self, values: Values, found: Approximation) -> Tensor:
        """The h (r,) that gives that mean."""
        return self._gram[0] @ self.mean(values, found) + self._residual(found)

    def constrain(
        self, values: Values, pull: Tensor, free: Tensor
    ) -> tuple[Tensor, dict[str, Tensor], Tensor]:
        """From h and z (B, r): w (B, r), the fields' states, and the log prior density (B,) of z."""
        lower = self._basis.posterior_root(values, self._gram)
        centre = self._basis.whitened(values, lower, pull[..., None])
        white = torch.linalg.solve_triangular(lower.mT, centre + free[..., None], upper=True)
        weights = self._basis.scale(values, white, transposed=False)[..., 0]
        parts = weights.split([field.shape[2] * field.shape[3] for field in self._fields], dim=1)
        states = {
            field.key: part.unflatten(1, (-1, field.shape[2])).mT[:, None, None]
            for field, part in zip(self._fields, parts, strict=True)
        }
        return weights, states, -(white.square().sum((1, 2)) + cholesky_logdet(lower)) / 2

    def _residual(self, found: Approximation) -> Tensor:
        """The likelihood's slope in w at the corrected mean, (r,). The prior's slope balances it."""
        return self._basis.fitted @ found.corrected[0].weights
