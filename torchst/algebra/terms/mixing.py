"""How an effect's parameters spread over covariates and periods."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchst.data.design.layout import Layout
from torchst.linalg.dense import cholesky, safe_root
from torchst.parameters.parameter import Values, scoped


@dataclass(frozen=True)
class Mixing:
    """An effect z(s, t)' A v(s, t): p covariates z, and p independent processes v with A A' its covariance.

    Attributes:
        name: The effect's name, with which the names of its values start.
        covariates: The names of z. With none, p is 1 and z is 1.
        correlated: Whether A A' is a full matrix, and not a diagonal one.
        by_period: The parameters that have a leading axis over the fitted periods.
        by_component: The parameters that then have an axis over the processes.
        periods: The times of the fitted periods, sorted.
    """

    name: str
    covariates: tuple[str, ...] = ()
    correlated: bool = True
    by_period: frozenset[str] = frozenset()
    by_component: frozenset[str] = frozenset()
    periods: Tensor | None = None

    @property
    def size(self) -> int:
        """The number p of coefficients."""
        return max(1, len(self.covariates))

    @property
    def scale_name(self) -> str:
        """The name of the parameter that holds A A', or its diagonal."""
        return "covariance" if self.size > 1 and self.correlated else "variance"

    def weights(self, rows: Layout) -> Tensor:
        """z, shape (..., N, p)."""
        return rows.covariates[self.name] if self.covariates else rows.times.new_ones(*rows.site.shape, 1)

    def covariance(self, values: Values) -> Tensor:
        """A A', shape (B, P, p, p). P is 1, or the periods and one more entry, their mean, for new times."""
        scale = self._with_periods(self.scale_name, values[f"{self.name}.{self.scale_name}"])
        if self.scale_name == "covariance":
            return scale
        return torch.diag_embed(scale.reshape(*scale.shape[:2], -1))

    def root(self, values: Values) -> Tensor:
        """A, lower triangular, shape (B, P, p, p)."""
        covariance = self.covariance(values)
        if self.scale_name == "covariance":
            return cholesky(covariance)
        return torch.diag_embed(safe_root(covariance.diagonal(0, 2, 3)))

    def kernel_values(self, values: Values, part: str = "") -> dict[str, Tensor]:
        """The values of the kernel or of one `part` of it, each (B, P, L, *shape). L is p or 1."""
        prefix = f"{part}." if part else ""
        found = {}
        for name, value in scoped(values, self.name).items():
            if name.startswith(prefix) and name != self.scale_name:
                value = self._with_periods(name, value)
                found[name.removeprefix(prefix)] = value if name in self.by_component else value.unsqueeze(2)
        shapes = [value.shape[:3] for value in found.values()]
        lead = [max(sizes) for sizes in zip(*shapes, strict=True)]
        return {name: value.expand(*lead, *value.shape[3:]) for name, value in found.items()}

    def period_index(self, times: Tensor, exact: bool) -> Tensor:
        """Each time's entry on the axis P. A time after the fitted periods gets the last, their mean.

        Args:
            times: Times of any shape.
            exact: Whether any other time that was not fitted also gets the mean, and not the next period.
        """
        if self.periods is None:
            return torch.zeros_like(times, dtype=torch.long)
        index = torch.searchsorted(self.periods, times.contiguous() - 1e-9)
        found = (self.periods[index.clamp_max(len(self.periods) - 1)] - times).abs() <= 1e-9
        return index.masked_fill(~found, len(self.periods)) if exact else index

    def _with_periods(self, name: str, value: Tensor) -> Tensor:
        if name in self.by_period:
            return torch.cat([value, value.mean(1, keepdim=True)], dim=1)
        return value.unsqueeze(1)


def folded(values: Values) -> tuple[dict[str, Tensor], tuple[int, ...]]:
    """Values (B, P, L, *shape) with one batch axis, and the three that it stands for."""
    lead = next((tuple(value.shape[:3]) for value in values.values()), (1, 1, 1))
    return {name: value.flatten(0, 2) for name, value in values.items()}, lead


def at_periods(x: Tensor, index: Tensor) -> Tensor:
    """(B, P, ...) at each time, (B, T, ...); or as it is if P is 1."""
    return x if x.shape[1] == 1 else x.index_select(1, index)


def same_period(a: Layout, b: Layout, shared: bool) -> Tensor:
    """Whether two rows have the same time and, unless the effect is `shared`, replicate: (..., N, M)."""
    together = a.times[a.time][..., :, None] == b.times[b.time][..., None, :]
    if not shared:
        together &= a.replicate[..., :, None] == b.replicate[..., None, :]
    return together
