"""Batched Kronecker products, beside a plain matrix product and linear_operator."""

from collections.abc import Iterator

import torch
from harness import Row, beside
from linear_operator.operators import KroneckerProductLinearOperator, ToeplitzLinearOperator

from torchst.linalg import Toeplitz, kron_matmul

ROUNDS = 15


def normal(device: str, *shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape))).to(
        device
    )


def beside_operator(work: str, ours: list, theirs: list, x: torch.Tensor, target: str) -> Row:
    operator, columns = KroneckerProductLinearOperator(*theirs), x.mT.contiguous()
    return beside(
        work, lambda: kron_matmul(ours, x), "linear_operator", lambda: (operator @ columns).mT, ROUNDS, target
    )


def dense(device: str) -> Iterator[Row]:
    factors, x = [normal(device, 200, 200), normal(device, 500, 500)], normal(device, 16, 100_000)
    left, right, work = (
        normal(device, 3200, 700),
        normal(device, 700, 500),
        "16 Kronecker products, 200 x 500",
    )
    peer = "A matrix product of equal flops"
    yield beside(work, lambda: kron_matmul(factors, x), peer, lambda: left @ right, ROUNDS, "0.9", rtol=None)
    yield beside_operator(work, factors, factors, x, "1")


def toeplitz(device: str) -> Iterator[Row]:
    space, column = normal(device, 50, 50), 0.99 ** torch.arange(20_000, dtype=torch.float64, device=device)
    ours, theirs = [space, Toeplitz(column)], [space, ToeplitzLinearOperator(column)]
    yield beside_operator(
        "4 products, 50 x 20,000, Toeplitz in time", ours, theirs, normal(device, 4, 1_000_000), "1.5"
    )
