"""The independent noise of the observed rows."""

from dataclasses import dataclass, replace
from typing import Literal

import torch
from torch import Tensor

from torchst.data.design.layout import Layout
from torchst.linalg.dense import standard_normal
from torchst.parameters.parameter import Values

NOISE = "noise.variance"
# The name under which a solver finds the rows' variances, 1 / W, among the values.
WORKING_VARIANCE = "working variance"

VariesBy = Literal["site", "time", "row"] | None


@dataclass(frozen=True)
class Noise:
    """Row i has the precision weight[i] / values[key][group[i]].

    Attributes:
        shape: That of the rows, (..., N).
        varies_by: None if all rows are alike, or else the one axis along which they differ, or "row". A
            solver takes or declines the noise by this alone.
        group: Each row's entry in the parameter, if that is a vector.
        weight: Each row's known weight, if there are any.
        key: The parameter's name among the values.
        may_be_negative: Whether precisions may be below zero, as those of Laplace's method can be.
    """

    shape: torch.Size
    varies_by: VariesBy = None
    group: Tensor | None = None
    weight: Tensor | None = None
    key: str = NOISE
    may_be_negative: bool = False

    @classmethod
    def of(cls, rows: Layout, by: str | None, group: Tensor | None, weight: Tensor | None) -> "Noise":
        """The noise of a Gaussian likelihood.

        Args:
            rows: The N observed rows.
            by: "site", "time" or a column, if the parameter has an entry for each of its values.
            group: Each row's entry, (N,), if so.
            weight: Each row's known weight, (N,), if there are any.
        """
        return cls(rows.site.shape, _varies_by(rows, by, weight), group, weight)

    @classmethod
    def working(cls, rows: Layout, may_be_negative: bool) -> "Noise":
        """The noise of a Newton step, which gives each row a variance of its own.

        Args:
            rows: The N observed rows.
            may_be_negative: Whether the log likelihood may curve upwards.
        """
        return cls(rows.site.shape, "row", rows.row_numbers, None, WORKING_VARIANCE, may_be_negative)

    @property
    def is_working(self) -> bool:
        """Whether it stands for the curvature of another likelihood."""
        return self.key == WORKING_VARIANCE

    @property
    def labels(self) -> list[Tensor]:
        """What is known of each row. Rows that agree in all of it have the same noise."""
        return [label for label in (self.group, self.weight) if label is not None]

    def take(self, rows: Tensor) -> "Noise":
        """The noise of the rows at an index of any shape."""
        group = None if self.group is None else self.group[rows]
        weight = None if self.weight is None else self.weight[rows]
        return replace(self, shape=rows.shape, group=group, weight=weight)

    def one_for_each(self, line: Tensor) -> "Noise":
        """The noise of one row of each line, for each row's `line` (N,). A line's rows must be alike."""
        rows = torch.arange(len(line), device=line.device)
        return self.take(line.new_empty(int(line.max()) + 1).scatter_(0, line, rows))

    def common_variance(self, values: Values) -> Tensor:
        """The one variance (B,) of noise that does not vary."""
        return values[self.key]

    def is_absent(self, values: Values) -> bool:
        """Whether the variance is zero throughout, which only a rough effect allows."""
        return not values[self.key].any()

    def variance(self, values: Values) -> Tensor:
        """Each row's variance, (B, ..., N)."""
        parameter = values[self.key]
        if self.group is None:
            by_row = parameter.view(-1, *(1,) * len(self.shape)).expand(-1, *self.shape)
        else:
            by_row = parameter[:, self.group]
        return by_row if self.weight is None else by_row / self.weight

    def precision(self, values: Values) -> Tensor:
        """Each row's precision, (B, ..., N)."""
        return self.variance(values).reciprocal()

    def draw(self, values: Values, count: int, generator: torch.Generator) -> Tensor:
        """Normal draws of the noise, shape (B, count, N)."""
        sd = self.variance(values).sqrt()
        return sd[:, None] * standard_normal((len(sd), count, sd.shape[1]), sd, generator)


def is_constant_within(values: Tensor, groups: Tensor) -> bool:
    """Whether rows of the same group all have the same value. Both arguments are (N,)."""
    one_per_group = values.new_empty(int(groups.max()) + 1).scatter_(0, groups, values)
    return one_per_group[groups].equal(values)


def _varies_by(rows: Layout, by: str | None, weight: Tensor | None) -> VariesBy:
    """The one axis along which both the parameter and the weights change, or else "row"."""
    if by is None and weight is None:
        return None
    if by in (None, "site") and (weight is None or is_constant_within(weight, groups=rows.site)):
        return "site"
    if by in (None, "time") and (weight is None or is_constant_within(weight, groups=rows.time)):
        return "time"
    return "row"
