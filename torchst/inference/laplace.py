"""The Laplace approximation, corrected by importance sampling.

At the mode x* of p, let H be the negative Hessian of log p. The proposal is

    q = 3/4 N(x*, H^-1) + 1/4 N(x*, c^2 H^-1),    c = 1 + 2 / sqrt(D),

whose wider part tames the weights of skewed tails. Draws from q are resampled by the weights p / q, after
Pareto smoothing (`importance.py`; Vehtari, Simpson, Gelman, Yao and Gabry 2024). A target with a `budget`
gets fewer points, as `sparing.py` explains, and is tilted by the term that it leaves out (`neglect.py`).

A costly target also starts with one round of few points. Uneven weights there mean that p is far from normal,
and q is then a surrogate that is fitted to it (`scouting.py`).
"""

import math

import torch
from torch import Tensor

from torchst.errors import check_count
from torchst.inference.curvature import curvature_scaling
from torchst.inference.importance import LEAST_DRAWS, resample, smoothed_weights
from torchst.inference.mode import Mode, find_mode
from torchst.inference.neglect import neglected_shift, shift_figures
from torchst.inference.proposal import Proposal
from torchst.inference.scaling import Scaling
from torchst.inference.scouting import MOST_COORDINATES, scout, wander
from torchst.inference.sparing import ENOUGH, sample_sparingly
from torchst.inference.surrogate import Surrogate
from torchst.inference.target import Result, Run, Target
from torchst.linalg.dense import standard_normal

# The most rounds of scouting for a surrogate.
MOST_ROUNDS = 5
# A costly target is evaluated at one point for so many draws: in the first round, and from a surrogate.
_DRAWS_FOR_FIRST = 8
_DRAWS_FOR_SURROGATE = 4
_LEAST_POINTS = 128


def fit_laplace(target: Target, run: Run, *, draws: int = 1000) -> Result:
    """Propose points from about the Gaussian at the mode, and resample them by smoothed weights.

    Args:
        target: The density to approximate.
        run: The seed, and whether to show progress.
        draws: How many points to return. Each costs one value of the density, unless those are costly.

    Returns:
        Points (1, draws, D), some of them repeated. The diagnostics say whether the search `converged`, and
        give the `k_hat` of the weights w and their `importance_ess`, 1 / sum(w^2).

    Example:
        >>> target = Target(lambda x: -(x - 3).square().sum(1) / 2, torch.zeros(2, dtype=torch.float64))
        >>> result = fit_laplace(target, Run.seeded(0, target.start.device))
        >>> round(float(result.points.mean())), result.diagnostics["k_hat"] < 0.7
        (3, True)
    """
    check_count("draws", draws, LEAST_DRAWS)
    mode = find_mode(target, run)
    root = curvature_scaling(target, mode.point[None], run.generator)
    if target.budget is not None:
        return _from_few_points(target, run, mode, root, target.budget, draws)
    if spares_values(target):
        return _from_costly(target, run, mode, root, draws)
    proposal = Proposal.standard(target.start)
    white = proposal.colour(standard_normal((draws, len(target.start)), target.start, run.generator))
    return _resampled(target, run, mode, mode.point + root.times(white), proposal.log_density(white), draws)


def spares_values(target: Target) -> bool:
    """Whether the target is costly, and small enough for few points to serve."""
    return target.is_costly and len(target.start) <= MOST_COORDINATES


def _resampled(
    target: Target, run: Run, mode: Mode, points: Tensor, log_proposal: Tensor, draws: int
) -> Result:
    """Draws from among the points (S, D), at which their proposal has the log density (S,)."""
    with run.bar("importance sampling", len(points)) as bar:
        log_density = target.values(points, bar.update)
    weights, k_hat = smoothed_weights(log_density - log_proposal)
    chosen = resample(weights, run.generator, draws)
    diagnostics = {
        "converged": mode.converged,
        "k_hat": k_hat,
        "importance_ess": float(1 / weights.square().sum()),
    }
    return Result(points[chosen][None], {"lp": log_density[chosen][None]}, diagnostics)


def _from_costly(target: Target, run: Run, mode: Mode, root: Scaling, draws: int) -> Result:
    # Sobol points are balanced in powers of two.
    count = max(_LEAST_POINTS, 2 ** round(math.log2(draws / _DRAWS_FOR_FIRST)))
    white, figures = sample_sparingly(target.whitened(mode.point, root), run, count, draws, rounds=1)
    if figures["importance_ess"] >= ENOUGH * count:
        return Result((mode.point + root.times(white))[None], {}, {"converged": mode.converged} | figures)
    scouted = scout(target, Surrogate.normal(mode.point, root.lower), run, MOST_ROUNDS)
    count = max(_LEAST_POINTS, draws // _DRAWS_FOR_SURROGATE)
    no_pulls = mode.point.new_zeros(count, len(mode.point))
    points = wander(scouted.surrogate, scouted.plausible, no_pulls, run.generator)
    return _resampled(target, run, mode, points, scouted.surrogate.target().values(points), draws)


def _from_few_points(target: Target, run: Run, mode: Mode, root: Scaling, count: int, draws: int) -> Result:
    shift = neglected_shift(target, mode.point, root)
    slope = torch.zeros_like(mode.point) if shift is None else shift.correction
    centre = mode.point + root.times(slope)
    white, figures = sample_sparingly(target.whitened(centre, root).tilted(slope), run, count, draws)
    diagnostics = {"converged": mode.converged} | figures | shift_figures(shift)
    return Result((centre + root.times(white))[None], {}, diagnostics)
