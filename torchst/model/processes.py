"""Parameters with Gaussian-process priors: their coordinates for inference, and their signs.

A row u has the prior N(0, R R'), and enters the likelihood as a = sd * u, where sd is its effect's.
Sampling u itself makes a funnel where the data are weak, and sampling R^-1 u makes a curved ridge where
they are strong. So the coordinates are those of its posterior under a quadratic stand-in for the log
likelihood, pull' a - a' precision a / 2. This is only a change of variables, with its Jacobian: a poor
stand-in makes inference slower, and never wrong.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from pyro.distributions import MultivariateNormal
from torch import Tensor

from torchst.inference.target import Target
from torchst.kernels.parameter import Parameter, Values
from torchst.linalg.dense import cholesky, cholesky_logdet

_DIFFERENCE_STEP = 1e-4


@dataclass(frozen=True)
class Coordinates:
    """The coordinates of one parameter (K, M), with `precision` (K, M, M) and `pull` (K, M)."""

    parameter: Parameter
    precision: Tensor
    pull: Tensor

    @classmethod
    def whitened(cls, parameter: Parameter, like: Tensor) -> "Coordinates":
        return cls(
            parameter, like.new_zeros(*parameter.shape, parameter.shape[1]), like.new_zeros(parameter.shape)
        )

    def constrain(self, free: Tensor, values: Values) -> tuple[Tensor, Tensor]:
        """u (B, K, M) from coordinates of that shape, and its log prior density (B,) in them."""
        root, lower, shift = self._frame(values)
        white = torch.linalg.solve_triangular(lower.mT, shift + free[..., None], upper=True)
        log_prior = -(white.square().sum((1, 2, 3)) + cholesky_logdet(lower).sum(1)) / 2
        return (root @ white)[..., 0], log_prior

    def unconstrain(self, values: Values) -> Tensor:
        """The inverse of `constrain`."""
        root, lower, shift = self._frame(values)
        white = torch.linalg.solve_triangular(root, values[self.parameter.name][..., None], upper=False)
        return (lower.mT @ white - shift)[..., 0]

    def refitted(
        self, values: Values, log_likelihood: Callable[[Values], Tensor], batch_size: int
    ) -> "Coordinates":
        """The coordinates whose stand-in is the log likelihood's own expansion at one set of values."""
        name, (rows, size) = self.parameter.name, self.parameter.shape

        def at(points: Tensor) -> Tensor:
            others = {key: value.expand(len(points), *value.shape[1:]) for key, value in values.items()}
            return log_likelihood(others | {name: points.view(-1, rows, size)})

        u, sd = values[name].flatten(1), self._sd(values)
        shifts = _DIFFERENCE_STEP * torch.eye(rows * size, dtype=u.dtype, device=u.device)
        _, gradients = Target(at, u[0], batch_size).values_and_gradients(torch.cat([u - shifts, u + shifts]))
        below, above = gradients.view(2, rows, size, rows, size).diagonal(dim1=1, dim2=3).movedim(-1, 1)
        hessian = (below - above) / (2 * _DIFFERENCE_STEP)
        curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
        precision = axes * curvatures.clamp_min(0)[:, None] @ axes.mT
        pull = (precision @ u.view(rows, size, 1))[..., 0] + (below + above).mean(1) / 2
        return replace(self, precision=precision / sd.square(), pull=pull / sd)

    def _sd(self, values: Values) -> Tensor:
        return values[f"{self.parameter.name.partition('.')[0]}.variance"].sqrt()

    def _frame(self, values: Values) -> tuple[Tensor, Tensor, Tensor]:
        """R (B, 1, M, M); and for R^-1 u, its precision's Cholesky factor L and L' times its mean."""
        root = _root(self.parameter, values)[:, None]
        scaled = root * self._sd(values).view(-1, 1, 1, 1)
        identity = torch.eye(root.shape[-1], dtype=root.dtype, device=root.device)
        lower = cholesky(identity + scaled.mT @ self.precision @ scaled)
        return (
            root,
            lower,
            torch.linalg.solve_triangular(lower, scaled.mT @ self.pull[..., None], upper=False),
        )


def process_prior(parameter: Parameter, values: Values, batch: tuple[int, ...]) -> MultivariateNormal:
    """The parameter's prior given the other values, as a Pyro distribution with that batch shape."""
    root = _root(parameter, values)
    root = root.view(*(batch if len(root) > 1 else ()), 1, *root.shape[1:])
    return MultivariateNormal(root.new_zeros(parameter.shape), scale_tril=root, validate_args=False).to_event(
        1
    )


def align_signs(draws: Tensor) -> Tensor:
    """Flip each row of each draw (S, K, M) to the side of that row's main direction whose sum is positive.

    The posterior has a mirror image for each row. Left alone, chains in different images would look
    unconverged, and summaries would average towards zero.
    """
    direction = torch.linalg.eigh(torch.einsum("ski,skj->kij", draws, draws))[1][..., -1]
    direction = torch.where(direction.sum(1, keepdim=True) < 0, -direction, direction)
    return torch.where((draws * direction).sum(2, keepdim=True) < 0, -draws, draws)


def _root(parameter: Parameter, values: Values) -> Tensor:
    assert parameter.process is not None
    return cholesky(parameter.process.covariance(values))
