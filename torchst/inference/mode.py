"""The mode of a target, and its curvature there."""

from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchst.errors import NumericalError, check_count
from torchst.inference.target import Result, Run, Target

_DIFFERENCE_STEP = 1e-4
# No direction counts as more than ten times wider than the target's own scale.
_LEAST_CURVATURE = 1e-2


class Mode(NamedTuple):
    point: Tensor
    log_density: float
    converged: bool
    evaluations: int


def fit_map(target: Target, run: Run, *, steps: int = 1000) -> Result:
    """The posterior mode on the unconstrained scale, by at most `steps` iterations of L-BFGS."""
    check_count("steps", steps)
    mode = find_mode(target, run, steps)
    diagnostics = {"converged": mode.converged, "evaluations": mode.evaluations}
    return Result(mode.point[None, None], diagnostics=diagnostics)


def find_mode(target: Target, run: Run, steps: int = 1000) -> Mode:
    """Maximise the log density from the target's start."""
    like = target.start
    start_value, start_gradient = (part[0] for part in target.values_and_gradients(like[None]))
    if not start_value.isfinite():
        raise NumericalError(
            "The log density or its gradient is not finite at the starting values. Check that each kernel is "
            "positive definite and differentiable at distance zero, or give other starting values."
        )
    first = float(start_value)
    # OpenBLAS threads left spinning after SciPy's tiny products would starve torch's own.
    scipy_threads = ThreadpoolController().select(prefix="libscipy_openblas")
    with run.bar("mode", None) as bar, scipy_threads.limit(limits=1):

        def objective(x: np.ndarray) -> tuple[float, np.ndarray]:
            bar.update()
            point = like.new_tensor(x)
            if point.equal(like):
                return 0.0, -start_gradient.cpu().numpy()
            value, gradient = target.values_and_gradients(point[None])
            # The line search backs off from a value worse than the start's, but not from infinity.
            # Measuring from the start also makes the stopping rule the same in any units.
            return first - float(value) if value.isfinite() else 1e3, -gradient[0].cpu().numpy()

        options = {"maxiter": steps, "maxfun": 5 * steps + 20, "maxcor": 30, "ftol": 1e-11, "gtol": 1e-4}
        found = minimize(objective, like.cpu().numpy(), jac=True, method="L-BFGS-B", options=options)
    # A line search can also stop at the limit of rounding; the gain that is left tells the two apart.
    gain_left = abs(found.jac @ found.hess_inv.matvec(found.jac)) / 2
    return Mode(
        like.new_tensor(found.x), first - found.fun, bool(found.success or gain_left < 1e-4), found.nfev
    )


def curvature_root(target: Target, point: Tensor) -> Tensor:
    """R (D, D) with R R' the inverse of the negative Hessian, from differences of the gradient.

    Flat or wrongly curved directions get a finite width: R only scales a sampler or a proposal.
    """
    shifts = _DIFFERENCE_STEP * torch.eye(len(point), dtype=point.dtype, device=point.device)
    _, gradients = target.values_and_gradients(torch.cat([point - shifts, point + shifts]))
    hessian = (gradients[: len(point)] - gradients[len(point) :]) / (2 * _DIFFERENCE_STEP)
    curvatures, axes = torch.linalg.eigh((hessian + hessian.mT) / 2)
    return axes * curvatures.abs().clamp_min(_LEAST_CURVATURE).rsqrt() @ axes.mT


def whiten(target: Target, run: Run) -> tuple[Target, Tensor, Tensor]:
    """The target in coordinates where its Laplace approximation is N(0, I), with their centre and root."""
    centre = find_mode(target, run).point
    root = curvature_root(target, centre)
    return target.whitened(centre, root), centre, root
