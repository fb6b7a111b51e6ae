"""Batched, differentiable tensor functions. Results take device and dtype from the inputs."""

from torchst.linalg.kronecker import kron_logdet, kron_matmul, kron_sample, kron_solve

__all__ = ["kron_logdet", "kron_matmul", "kron_sample", "kron_solve"]
