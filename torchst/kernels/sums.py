"""Weighted sums of kernels, which stay correlations."""

from collections.abc import Sequence
from typing import Any

from gpytorch.kernels import Kernel
from linear_operator import to_dense
from torch import Tensor, nn

from torchst.errors import ModelError
from torchst.kernels.base import Builtin, require_kernel
from torchst.kernels.separable import TwoFactors
from torchst.parameters.parameter import NON_NEGATIVE


class Sum(Builtin):
    """k = (terms[0] + weight_1 terms[1] + weight_2 terms[2] + ...) / (1 + weight_1 + weight_2 + ...).

    Args:
        terms: Two or more kernels, which all see the same inputs (..., N, d).
        options: The starting values `weight_1`, `weight_2` and so on, and GPyTorch's options.

    Example:
        >>> from torchst.kernels import IID, Constant
        >>> import torch
        >>> points = torch.tensor([[0.0], [1.0]])
        >>> round(Sum([IID(), Constant()], weight_1=3.0)(points).to_dense()[0, 1].item(), 3)
        0.75
    """

    def __init__(self, terms: Sequence[Kernel], **options: Any) -> None:
        if not isinstance(terms, Sequence) or len(terms) < 2:
            raise ModelError("Sum takes a list of two or more kernels.")
        for term in terms:
            require_kernel(term, "Each term of Sum")
        names = [f"weight_{index}" for index in range(1, len(terms))]
        weights = {name: (options.pop(name, None), 1.0, NON_NEGATIVE) for name in names}
        super().__init__(options, **weights)
        self.terms = nn.ModuleList(terms)

    def settings(self) -> dict[str, Any]:
        return {"terms": list(self.terms)}

    def to_random_module(self) -> Kernel:
        """A copy for Pyro's draws. GPyTorch skips a ModuleList, so the terms' would lose their gradients."""
        random = super().to_random_module()
        random.terms = nn.ModuleList(term.to_random_module() for term in random.terms)
        return random

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        weights = [self.scalar(name, x1, diag) for name in self.domains]
        first, *rest = (to_dense(term(x1, x2, diag=diag)) for term in self.terms)
        total = sum((weight * term for weight, term in zip(weights, rest, strict=True)), first)
        return total / (1 + sum(weights))


class ProductSum(TwoFactors):
    """k = (space time + space_weight space + time_weight time) / (1 + space_weight + time_weight).

    This is the product-sum model of De Cesare, Myers and Posa (2001).
    Inputs (..., N, d + 1) and (..., M, d + 1), with time last, give (..., N, M).

    Args:
        space: The kernel of the positions, which sees d columns.
        time: The kernel of the times, which sees one.
        space_weight: Its starting value, at least 0.
        time_weight: Its starting value, at least 0.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> import torch
        >>> from torchst.kernels import IID, Constant
        >>> points = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)  # A coordinate and a time.
        >>> round(ProductSum(IID(), Constant())(points).to_dense()[0, 1].item(), 4)
        0.3333
    """

    def __init__(
        self,
        space: Kernel,
        time: Kernel,
        *,
        space_weight: float | None = None,
        time_weight: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            space,
            time,
            options,
            space_weight=(space_weight, 1.0, NON_NEGATIVE),
            time_weight=(time_weight, 1.0, NON_NEGATIVE),
        )

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        space, time = (to_dense(kernel(a, b, diag=diag)) for kernel, a, b in self.factor_inputs(x1, x2))
        space_weight, time_weight = (self.scalar(name, x1, diag) for name in ("space_weight", "time_weight"))
        return (space * (time + space_weight) + time_weight * time) / (1 + space_weight + time_weight)
