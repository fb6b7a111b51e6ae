"""A lower-triangular square root of a covariance: full among its leading coordinates, and diagonal after."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True)
class Scaling:
    """R = blockdiag(lower (h, h), diag(rest (D - h,))). Its methods act on the last axis."""

    lower: Tensor
    rest: Tensor

    def times(self, x: Tensor) -> Tensor:
        """R x."""
        head, tail = self._split(x)
        return self._join(head @ self.lower.mT, tail * self.rest)

    def transposed_times(self, x: Tensor) -> Tensor:
        """R' x."""
        head, tail = self._split(x)
        return self._join(head @ self.lower, tail * self.rest)

    def solve(self, x: Tensor) -> Tensor:
        """R^-1 x, for x (S, D), or for only its first few coordinates."""
        head, tail = self._split(x)
        size = head.shape[-1]
        head = torch.linalg.solve_triangular(self.lower[:size, :size].mT, head, upper=True, left=False)
        return self._join(head, tail / self.rest[: tail.shape[-1]])

    def then(self, other: "Scaling") -> "Scaling":
        """R times another scaling, whose full block is no larger."""
        size, own = len(other.lower), len(self.lower)
        lower = torch.cat(
            [self.lower[:, :size] @ other.lower, self.lower[:, size:] * other.rest[: own - size]], dim=1
        )
        return Scaling(lower, self.rest * other.rest[own - size :])

    @property
    def logdet(self) -> Tensor:
        return self.lower.diagonal().abs().log().sum() + self.rest.log().sum()

    def _split(self, x: Tensor) -> tuple[Tensor, Tensor]:
        return x[..., : len(self.lower)], x[..., len(self.lower) :]

    def _join(self, head: Tensor, tail: Tensor) -> Tensor:
        return torch.cat([head, tail], dim=-1) if tail.shape[-1] else head
