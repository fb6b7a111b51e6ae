"""The mode of a target."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from scipy.optimize import OptimizeResult, minimize
from threadpoolctl import ThreadpoolController
from torch import Tensor

from torchst.errors import NumericalError, check_count
from torchst.inference.curvature import curvature_scaling
from torchst.inference.scaling import Scaling
from torchst.inference.target import Result, Run, Target
from torchst.linalg.dense import standard_normal

# A sampler needs only to start near the mode, which over many coordinates is slow to find exactly.
_LATENT_STEPS = 200
# On a stochastic target: the gain in nats that may be left, and the evaluations for one line search.
_NOISY_GAIN = 0.5
_NOISY_TRIES = 6
# A search ends at this slope. After a pilot, that is the distance from the mode in posterior sds.
_SLOPE = 1e-4
_WHITENED_SLOPE = 0.05
# With more coordinates, a pilot's curvature costs more than it saves.
_PILOT_SIZE = 20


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
    """Maximise the log density, from the target's start or from its pilot's mode."""
    if target.pilot and len(target.start) <= _PILOT_SIZE:
        rough = replace(target, log_density=target.pilot, pilot=None)
        centre = _search(rough, run, steps, _SLOPE).point
        root = curvature_scaling(rough, centre[None], run.generator)
        with suppress(NumericalError):
            mode = _search(target.whitened(centre, root), run, steps, _WHITENED_SLOPE)
            return mode._replace(point=centre + root.times(mode.point))
    return _search(target, run, steps, _SLOPE)


def _search(target: Target, run: Run, steps: int, slope: float) -> Mode:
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

        options = {"maxiter": steps, "maxfun": 5 * steps + 20, "maxcor": 30, "ftol": 1e-11, "gtol": slope}
        settled = _Settled() if target.stochastic else None
        found = minimize(
            objective,
            like.cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            callback=settled,
            options=options | ({"maxls": _NOISY_TRIES} if settled else {}),
        )
    # A line search can also stop at the limit of rounding; the gain that is left tells the two apart.
    gain_left = abs(found.jac @ found.hess_inv.matvec(found.jac)) / 2
    converged = found.success or gain_left < (_NOISY_GAIN if settled else 1e-4)
    return Mode(like.new_tensor(found.x), first - found.fun, bool(converged), found.nfev)


class _Settled:
    """Stops a search once two steps together gain less than the error of a stochastic target."""

    def __init__(self) -> None:
        self._values: list[float] = []

    def __call__(self, intermediate_result: OptimizeResult) -> None:
        self._values.append(intermediate_result.fun)
        if len(self._values) > 2 and self._values[-3] - self._values[-1] < _NOISY_GAIN / 100:
            raise StopIteration


def typical_point(target: Target, run: Run, steps: int = 1000, hold: bool = False) -> Tensor:
    """The mode; or where that would mislead, the mode of the latent coordinates at typical parameters.

    The joint mode of whitened latent coordinates inflates the variances that multiply them, far beyond any
    typical draw. So with `hold`, or for a coupled target, the parameters stay at their start; and for a
    `partly_whitened` one they suit a random draw of the latent coordinates.
    """
    if not (target.latent and (hold or target.coupled or target.partly_whitened)):
        return find_mode(target, run, steps).point
    leading, latent = target.start.tensor_split([target.leading])
    if target.partly_whitened and not hold and len(leading):
        drawn = latent + standard_normal(latent.shape, latent, run.generator)
        given_draw = Target(
            lambda x: target.log_density(torch.cat([x, drawn.expand(len(x), -1)], 1)), leading
        )
        if given_draw.values(leading[None]).isfinite():
            leading = find_mode(given_draw, run, steps).point
    held = Target(lambda x: target.log_density(torch.cat([leading.expand(len(x), -1), x], 1)), latent)
    return torch.cat([leading, find_mode(held, run, steps).point])


def sampler_start(target: Target, run: Run) -> tuple[Tensor, Scaling]:
    """A centre and a scaling to begin from."""
    centre = typical_point(target, run, _LATENT_STEPS if target.latent else 1000)
    return centre, curvature_scaling(target, centre[None], run.generator)


def approximate(target: Target, run: Run) -> tuple[Mode, Scaling]:
    """The Laplace approximation: the mode, and the root of the covariance that its curvature gives."""
    mode = find_mode(target, run)
    return mode, curvature_scaling(target, mode.point[None], run.generator)


def dispersed_starts(target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """Points (C, D) somewhat wider than a whitened target, so that R-hat can tell if chains mix."""
    size = len(target.start)
    points = (1 + 1 / size**0.5) * standard_normal((chains, size), target.start, generator)
    peak = target.values(target.start[None])
    for _ in range(20):
        # Far below what a normal density predicts, a chain would take all of the warm-up to come back.
        lost = peak - target.values(points) > 10 + points.square().sum(1)
        if not lost.any():
            break
        points = torch.where(lost[:, None], points / 2, points)
    return points
