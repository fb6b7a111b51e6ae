"""Products of a kernel in space and a kernel in time."""

import copy
from typing import Any

import torch
from gpytorch.kernels import Kernel
from linear_operator import LinearOperator, to_dense, to_linear_operator
from linear_operator.operators import KroneckerProductLinearOperator
from torch import Tensor

from torchst.errors import ModelError
from torchst.kernels.base import Builtin, require_kernel, space_and_time


class TwoFactors(Builtin):
    """A kernel made of a kernel in `space` and a kernel in `time`."""

    is_joint = True

    def __init__(self, space: Kernel, time: Kernel, options: dict[str, Any], **parameters: Any) -> None:
        for role, kernel in (("space", space), ("time", time)):
            require_kernel(kernel, f"{type(self).__name__}'s {role}")
            if any(getattr(part, "is_joint", False) for part in kernel.modules()):
                raise ModelError(f"{type(self).__name__}'s {role} cannot be a space-time kernel.")
        super().__init__(options, **parameters)
        # One object in both factors would tie a length in space to one in time.
        shares_a_part = not _kernels_in(space).isdisjoint(_kernels_in(time))
        self.space = space
        self.time = copy.deepcopy(time) if shares_a_part else time

    def settings(self) -> dict[str, Any]:
        return {"space": self.space, "time": self.time}

    def inputs_of(self, child: str, x: Tensor) -> Tensor:
        positions, times = space_and_time(x)
        return times if child == "time" else positions

    def factor_inputs(self, x1: Tensor, x2: Tensor) -> list[tuple[Kernel, Tensor, Tensor]]:
        """Each factor with its columns of the inputs (..., N, d + 1) and (..., M, d + 1)."""
        return list(zip((self.space, self.time), space_and_time(x1), space_and_time(x2), strict=True))


class Separable(TwoFactors):
    """k((s, t), (s', t')) = space(s, s') time(t, t'), for any two GPyTorch kernels.

    Inputs (..., N, d + 1) and (..., M, d + 1), with time last, give (..., N, M). The result is a
    Kronecker operator when the rows list a full grid, either site by site or time by time.

    Args:
        space: The kernel of the positions, which sees d columns.
        time: The kernel of the times, which sees one.
        options: `batch_shape` and `active_dims`, as in GPyTorch.

    Example:
        >>> from torchst.kernels import AR1, Matern
        >>> kernel = Separable(Matern(0.5, lengthscale=1.0), AR1(rho=0.5))
        >>> points = torch.tensor([[0.0, 0.0], [1.0, 1.0]])
        >>> round(kernel(points).to_dense()[0, 1].item(), 3)
        0.184
    """

    # What the names of the space factor's parameters start with.
    space_name = "space"

    def __init__(self, space: Kernel, time: Kernel, **options: Any) -> None:
        super().__init__(space, time, options)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor | LinearOperator:
        factors = self.factor_inputs(x1, x2)
        # Equal rows would share one entry of a factor, and so lose their own gradients.
        if not (diag or x1.requires_grad or x2.requires_grad):
            # Down the rows of a grid, one factor's inputs change slowly and the other's quickly.
            for (slow, slow1, slow2), (fast, fast1, fast2) in (factors, factors[::-1]):
                run1, run2 = _grid_run(slow1, fast1), _grid_run(slow2, fast2)
                if run1 and run2:
                    outer = to_dense(slow(slow1[..., ::run1, :], slow2[..., ::run2, :]))
                    inner = to_dense(fast(fast1[..., :run1, :], fast2[..., :run2, :]))
                    return _ScalableKronecker(self.batched(outer, diag), inner)
        space, time = (to_dense(kernel(a, b, diag=diag)) for kernel, a, b in factors)
        return self.batched(space * time, diag)


class _ScalableKronecker(KroneckerProductLinearOperator):
    """Stays a Kronecker product under `ScaleKernel`, which GPyTorch's own operator does not."""

    def _mul_constant(self, other: Tensor) -> LinearOperator:
        first, *rest = self.linear_ops
        return type(self)(to_linear_operator(first.to_dense() * other[..., None, None]), *rest)

    def _mul_matrix(self, other: Tensor | LinearOperator) -> LinearOperator:
        # The inherited product goes through roots, which are approximate for a large or singular factor.
        return to_linear_operator(self.to_dense() * to_dense(other))


def _kernels_in(kernel: Kernel) -> set[Kernel]:
    return {part for part in kernel.modules() if isinstance(part, Kernel)}


def _grid_run(slow: Tensor, fast: Tensor) -> int:
    """How many rows share each value of `slow`, if the rows are a grid of two or more each way, else 0."""
    rows = slow.shape[-2]
    if not rows:
        return 0
    is_like_first = (slow == slow[..., :1, :]).all(-1).reshape(-1, rows).all(0)
    run = int(is_like_first.cumprod(0).sum())
    if run < 2 or run == rows or rows % run:
        return 0
    slow, fast = slow.unflatten(-2, (-1, run)), fast.unflatten(-2, (-1, run))
    steady_within_runs = torch.equal(slow, slow[..., :1, :].expand_as(slow))
    return run if steady_within_runs and torch.equal(fast, fast[..., :1, :, :].expand_as(fast)) else 0
