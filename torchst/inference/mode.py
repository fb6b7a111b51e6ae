"""The mode of a target, and the points from which samplers start.

The mode maximises log p(x) on the unconstrained scale. The search is SciPy's L-BFGS-B (Byrd, Lu and Nocedal
1995), without bounds. With g the gradient and H the negative Hessian where it stops, about

    g' H^-1 g / 2

nats are left to gain, and that decides whether it has converged.
"""

from collections.abc import Callable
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
from torchst.inference.neglect import MOST_PARAMETERS, neglected_shift, shift_figures
from torchst.inference.scaling import Scaling
from torchst.inference.target import Result, Run, Target
from torchst.linalg.dense import standard_normal

_STEPS = 1000
# A sampler needs only to start near the mode, which over many coordinates is slow to find exactly.
_LATENT_STEPS = 200
# The gain in nats that a converged search may leave.
_GAIN = 1e-4
# Where each gradient takes a search of its own: the gain that is no longer worth two more steps.
_COSTLY_GAIN = 1e-3
# On a stochastic target: that gain, and the evaluations for one line search.
_NOISY_GAIN = 0.5
_NOISY_TRIES = 6
# A search ends at this slope. After a pilot, that is the distance from the mode in posterior sds.
_SLOPE = 1e-4
_WHITENED_SLOPE = 0.05
# With more coordinates, a pilot's curvature costs more than it saves.
_PILOT_SIZE = 20
# The line search backs off from a value worse than the start's, but not from infinity.
_LOSS_OF_FAILURE = 1e3
_MOST_HALVINGS = 20
_STOPPED_BY_CALLBACK = 99


class Mode(NamedTuple):
    """Where a search ended (D,), the log density there, and how many gradients it took."""

    point: Tensor
    log_density: float
    converged: bool
    evaluations: int


def fit_map(target: Target, run: Run, *, steps: int = _STEPS) -> Result:
    """The posterior mode on the unconstrained scale.

    Args:
        target: The density to maximise.
        run: The seed, and whether to show progress.
        steps: The most iterations of L-BFGS.

    Returns:
        One point (1, 1, D), whether the search `converged`, and its number of `evaluations`.

    Example:
        >>> target = Target(lambda x: -(x - 3).square().sum(1) / 2, torch.zeros(2, dtype=torch.float64))
        >>> fit_map(target, Run.seeded(0, target.start.device)).points.round(decimals=3).tolist()
        [[[3.0, 3.0]]]
    """
    check_count("steps", steps)
    mode = find_mode(target, run, steps)
    diagnostics: dict[str, float] = {"converged": mode.converged, "evaluations": mode.evaluations}
    if target.neglected and len(mode.point) <= MOST_PARAMETERS:
        root = curvature_scaling(target, mode.point[None], run.generator)
        diagnostics |= shift_figures(neglected_shift(target, mode.point, root))
    return Result(mode.point[None, None], diagnostics=diagnostics)


def find_mode(target: Target, run: Run, steps: int = _STEPS) -> Mode:
    """Maximise the log density, from the target's start or from its pilot's mode.

    The arguments are those of `fit_map`.

    Raises:
        NumericalError: If the density or its gradient is not finite at the start.
    """
    if target.pilot and len(target.start) <= _PILOT_SIZE:
        rough = replace(target, log_density=target.pilot, pilot=None, stopwatch=None)
        centre = _search(rough, run, steps, _SLOPE).point
        root = curvature_scaling(rough, centre[None], run.generator)
        with suppress(NumericalError):  # The true density may fail at the pilot's mode.
            mode = _search(target.whitened(centre, root), run, steps, _WHITENED_SLOPE)
            return mode._replace(point=centre + root.times(mode.point))
    return _search(target, run, steps, _SLOPE)


def _search(target: Target, run: Run, steps: int, slope: float) -> Mode:
    start = target.start
    [start_value], [start_gradient] = target.values_and_gradients(start[None])
    if not start_value.isfinite():
        raise NumericalError(
            "The log density or its gradient is not finite at the starting values. Check that each kernel is "
            "positive definite and differentiable at distance zero, or give other starting values."
        )
    # Measuring the loss from the start makes the stopping rule the same in any units.
    baseline = float(start_value)

    def loss_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        bar.update()
        point = start.new_tensor(x)
        if point.equal(start):
            return 0.0, -start_gradient.cpu().numpy()
        [value], [gradient] = target.values_and_gradients(point[None])
        loss = baseline - float(value) if value.isfinite() else _LOSS_OF_FAILURE
        return loss, -gradient.cpu().numpy()

    options = {"maxiter": steps, "maxfun": 5 * steps + 20, "maxcor": 30, "ftol": 1e-11, "gtol": slope}
    enough = _NOISY_GAIN / 100 if target.stochastic else _COSTLY_GAIN
    if target.stochastic:
        options["maxls"] = _NOISY_TRIES
    # OpenBLAS threads left spinning after SciPy's tiny products would starve torch's own.
    scipy_threads = ThreadpoolController().select(prefix="libscipy_openblas")
    with run.bar("mode", None) as bar, scipy_threads.limit(limits=1):
        found = minimize(
            loss_and_gradient,
            start.cpu().numpy(),
            jac=True,
            method="L-BFGS-B",
            callback=_stop_when_settled(enough) if target.stochastic or target.budget else None,
            options=options,
        )
    # A line search can also stop at the limit of rounding; the gain that is left tells the two apart.
    gain_left = abs(found.jac @ found.hess_inv.matvec(found.jac)) / 2
    is_settled = target.budget is not None and found.status == _STOPPED_BY_CALLBACK
    converged = found.success or is_settled or gain_left < (_NOISY_GAIN if target.stochastic else _GAIN)
    return Mode(start.new_tensor(found.x), baseline - found.fun, bool(converged), found.nfev)


def _stop_when_settled(enough: float) -> Callable[[OptimizeResult], None]:
    """A callback that ends a search once two steps gain less than `enough` nats."""
    losses: list[float] = []

    def callback(intermediate_result: OptimizeResult) -> None:  # SciPy looks for this argument's name.
        losses.append(intermediate_result.fun)
        if len(losses) > 2 and losses[-3] - losses[-1] < enough:
            raise StopIteration

    return callback


def typical_point(target: Target, run: Run, steps: int = _STEPS, hold: bool = False) -> Tensor:
    """The mode (D,); or where that would mislead, the mode of the latent coordinates at typical parameters.

    The joint mode of whitened latent coordinates inflates the variances that multiply them, far beyond any
    typical draw. So for a `coupled` target the parameters stay at their start, and for a `partly_whitened`
    one they suit a random draw of the latent coordinates.

    Args:
        target: The density.
        run: The seed, and whether to show progress.
        steps: The most iterations of each search.
        hold: Keep the parameters at their start for any target that has latent coordinates.
    """
    mode_misleads = target.latent and (hold or target.coupled or target.partly_whitened)
    if not mode_misleads:
        return find_mode(target, run, steps).point
    leading, latent = target.start.tensor_split([target.leading])

    def log_density(*parts: Tensor) -> Tensor:
        """The target at a batch (B, .) of one part and a single value of the other."""
        batch = max(len(part) for part in parts)
        return target.log_density(torch.cat([part.expand(batch, -1) for part in parts], 1))

    if target.partly_whitened and not hold and len(leading):
        drawn = latent + standard_normal(latent.shape, latent, run.generator)
        given_draw = Target(lambda x: log_density(x, drawn[None]), leading)
        if given_draw.values(leading[None]).isfinite():
            leading = find_mode(given_draw, run, steps).point
    given_parameters = Target(lambda x: log_density(leading[None], x), latent)
    return torch.cat([leading, find_mode(given_parameters, run, steps).point])


def sampler_start(target: Target, run: Run) -> tuple[Tensor, Scaling]:
    """A typical point (D,) and the scaling that its curvature gives, which together whiten the target."""
    if target.is_white:
        leading, latent = torch.ones_like(target.start).tensor_split([target.leading])
        return target.start, Scaling(leading.diag(), latent)
    centre = typical_point(target, run, _LATENT_STEPS if target.latent else _STEPS)
    return centre, curvature_scaling(target, centre[None], run.generator)


def dispersed_starts(target: Target, chains: int, generator: torch.Generator) -> Tensor:
    """Points (C, D) with an sd of 1 + 1 / sqrt(D): wide enough for R-hat to tell whether chains mix.

    Args:
        target: A whitened density, about standard normal.
        chains: The number of points, C.
        generator: Their source.
    """
    size = len(target.start)
    points = (1 + 1 / size**0.5) * standard_normal((chains, size), target.start, generator)
    peak = target.values(target.start[None])
    for _ in range(_MOST_HALVINGS):
        # Far below what a normal density predicts, a chain would take all of the warm-up to come back.
        drop = peak - target.values(points)
        lost = drop > 10 + points.square().sum(1)
        if not lost.any():
            break
        points = torch.where(lost[:, None], points / 2, points)
    return points
