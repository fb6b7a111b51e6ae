"""The covariance of the observed rows: a sum of effects, and noise."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchst.data.layout import Layout
from torchst.kernels.evaluate import Evaluator
from torchst.kernels.parameter import Values
from torchst.linalg.dense import standard_normal
from torchst.solvers.term import Sampler, Term

NOISE = "noise.variance"


@dataclass(frozen=True)
class System:
    """S = sum of the terms + diag(noise), at the rows of a layout.

    The noise variance is constant, or differs by "site", by "time" or by "row". `noise_group` (N,) is each
    row's entry in the parameter, if that is a vector, and `noise_weight` (N,) divides it.
    """

    terms: tuple[Term, ...]
    layout: Layout
    noise_by: str | None = None
    noise_group: Tensor | None = None
    noise_weight: Tensor | None = None

    def take(self, rows: Tensor) -> "System":
        """The system of some rows."""
        group = None if self.noise_group is None else self.noise_group[rows]
        weight = None if self.noise_weight is None else self.noise_weight[rows]
        return replace(self, layout=self.layout.take(rows), noise_group=group, noise_weight=weight)

    def noise(self, values: Values) -> Tensor:
        """Each row's noise variance, (B, ..., N)."""
        variance, shape = values[NOISE], self.layout.site.shape
        by_row = (
            variance.view(-1, *(1,) * len(shape)).expand(-1, *shape)
            if self.noise_group is None
            else variance[:, self.noise_group]
        )
        return by_row if self.noise_weight is None else by_row / self.noise_weight

    def matrix(self) -> Evaluator:
        """S, shape (B, ..., N, N)."""
        effects = summed([term.matrix(self.layout, self.layout) for term in self.terms])

        def evaluate(values: Values) -> Tensor:
            if not self.terms:
                return torch.diag_embed(self.noise(values))
            return _AddDiagonal.apply(effects(values), self.noise(values))

        return evaluate

    def sampler(self) -> Sampler:
        """Draws (B, S, N) from N(0, S)."""
        effects = [term.sampler(self.layout) for term in self.terms]
        return lambda values, count, generator: sum(
            (draw(values, count, generator) for draw in effects), self.draw_noise(values, count, generator)
        )

    def draw_noise(self, values: Values, count: int, generator: torch.Generator) -> Tensor:
        """Draws (B, S, N) of the noise."""
        sd = self.noise(values).sqrt()
        return sd[:, None] * standard_normal((len(sd), count, sd.shape[1]), sd, generator)


def summed(parts: Sequence[Evaluator]) -> Evaluator:
    """The sum of one or more evaluators."""
    return lambda values: sum((part(values) for part in parts[1:]), parts[0](values))


class _AddDiagonal(torch.autograd.Function):
    """Adds in place. Autograd's own in-place add on a view copies the whole matrix twice going back."""

    @staticmethod
    def forward(ctx: torch.autograd.function.FunctionCtx, matrix: Tensor, diagonal: Tensor) -> Tensor:
        matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        ctx.mark_dirty(matrix)
        return matrix

    @staticmethod
    def backward(ctx: torch.autograd.function.FunctionCtx, upstream: Tensor) -> tuple[Tensor, Tensor]:
        return upstream, upstream.diagonal(dim1=-2, dim2=-1)
