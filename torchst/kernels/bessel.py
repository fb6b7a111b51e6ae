"""The Matérn correlation at any smoothness, differentiable in distance and in smoothness.

M(r) = (r / 2)^nu / Gamma(nu) * integral of exp(nu t - r cosh t) over the real line. The trapezoid
rule gives that on a grid in log r, and quintic interpolation carries it to the distances, so the cost
for each distance is a few multiplications. The error is below 1e-9 for nu from 0.05 to 100.
"""

import math

import torch
from torch import Tensor

_GRID_STEP = 1 / 32
_NODES = 160
_STENCIL = 6
# The integrand is cut where it is exp(-_DEPTH) of its peak.
_DEPTH = 40
# M is 1 or 0 to working precision beyond these values of log r.
_LOG_RANGE = (-300.0, 12.0)


def matern_at(r: Tensor, nu: Tensor) -> Tensor:
    """M(r), for r >= 0 and a nu that broadcasts against it."""
    zero = r == 0
    safe = r.masked_fill(zero, 1)
    x = safe.log().clamp(*_LOG_RANGE) / _GRID_STEP
    interval = x.detach().nan_to_num().floor()
    if not interval.numel():
        return r * nu
    first, last = int(interval.min()), int(interval.max())
    stencil = torch.arange(_STENCIL, dtype=r.dtype, device=r.device) - (_STENCIL // 2 - 1)
    grid = (
        torch.arange(last - first + _STENCIL, dtype=r.dtype, device=r.device) + first + stencil[0]
    ) * _GRID_STEP
    table = _log_scaled(grid.exp(), nu.reshape(-1, 1))
    coefficients = table.unfold(1, _STENCIL, 1) @ torch.linalg.vander(stencil).inverse().mT
    member = torch.arange(nu.numel(), device=r.device).view(nu.shape)
    index = interval.long() - first + member * coefficients.shape[1]
    fraction = x - interval
    *lower, value = (column.take(index) for column in coefficients.flatten(0, 1).mT.contiguous())
    for coefficient in reversed(lower):
        value = torch.addcmul(coefficient, value, fraction)
    return (value - safe).exp().masked_fill(zero, 1)


def _log_scaled(r: Tensor, nu: Tensor) -> Tensor:
    """log M(r) + r, which is smooth in log r: r (G,) and nu (B, 1) give (B, G)."""
    with torch.no_grad():
        peak = torch.asinh(nu / r)
        right = torch.acosh(1 + _DEPTH / torch.hypot(r, nu))
        left = torch.minimum(_DEPTH / nu + (2 * _DEPTH / nu).sqrt(), 2 * peak + right)
        step = (left + right) / (_NODES - 1)
        t = (peak - left)[..., None] + step[..., None] * torch.arange(_NODES, dtype=r.dtype, device=r.device)
        decay = 2 * r[:, None] * torch.sinh(t / 2).square()
    return (nu[..., None] * t - decay).logsumexp(-1) + step.log() + nu * (r.log() - math.log(2)) - nu.lgamma()
