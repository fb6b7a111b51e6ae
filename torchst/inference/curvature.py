"""The scale of a target, from differences of its gradient."""

import torch
from torch import Tensor

from torchst.inference.scaling import Scaling
from torchst.inference.target import Target

_DIFFERENCE_STEP = 1e-4
_PROBES = 48
# No direction counts as more than ten times wider than the target's own scale. The latent coordinates
# are built to have a curvature near 1 or more, so a low estimate there is noise.
_LEAST_CURVATURE = 1e-2
_LEAST_LATENT_CURVATURE = 0.5


def curvature_scaling(target: Target, points: Tensor, generator: torch.Generator) -> Scaling:
    """R with R R' the inverse of the negative Hessian, averaged over points (C, D).

    Beyond the target's `full` coordinates only the diagonal is estimated, from random probes. Flat or
    wrongly curved directions get a finite width: R only scales a sampler or a proposal.
    """
    size, full = points.shape[1], target.full
    directions = torch.eye(full, size, dtype=points.dtype, device=points.device)
    hessian = torch.stack([hessian_times(target, point, directions)[:, :full] for point in points]).mean(0)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    least = _LEAST_LATENT_CURVATURE if target.coupled else _LEAST_CURVATURE
    lower = torch.linalg.qr((axes * curvatures.abs().clamp_min(least).rsqrt()).mT, mode="r")[1].mT
    if full == size:
        return Scaling(lower, points.new_zeros(0))
    signs = torch.randint(2, (_PROBES, size), generator=generator, device=points.device).to(points) * 2 - 1
    signs[:, :full] = 0
    diagonal = (signs * hessian_times(target, points[0], signs)).mean(0)[full:]
    return Scaling(lower, diagonal.clamp_min(_LEAST_LATENT_CURVATURE).rsqrt())


def hessian_times(target: Target, point: Tensor, directions: Tensor) -> Tensor:
    """The negative Hessian at a point (D,) times directions (K, D), by central differences."""
    _, gradients = target.values_and_gradients(
        torch.cat([point - _DIFFERENCE_STEP * directions, point + _DIFFERENCE_STEP * directions])
    )
    return (gradients[: len(directions)] - gradients[len(directions) :]) / (2 * _DIFFERENCE_STEP)
