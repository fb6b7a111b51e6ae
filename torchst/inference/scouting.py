"""Where to evaluate a density, so that a surrogate learns it from few values and fewer gradients.

Each round draws points from the latest surrogate and evaluates the true density there. Each point is pulled
along one coordinate, so that the rounds reach into every tail. The surrogate has not seen those points, so
its errors e at them judge it. The typical ones give its

    agreement = the mean over pairs of points of exp(-|e_i - e_j|),

which is 1 for a perfect one, and 0.43 if the errors are normal with an sd of one nat. The gradient is then
taken where the errors are worst, and the surrogate is fitted again to all that has been seen. The first one
is the normal approximation. A round can miss a thin tail, so they go on until two in a row find it good.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.inference import hamiltonian
from torchst.inference.adaptation import StepSize
from torchst.inference.surrogate import Seen, Surrogate
from torchst.inference.target import Run, Target

MOST_COORDINATES = 20
# The values and the gradients of a round, for each coordinate and two more.
_VALUES = 12
_GRADIENTS = 2
# A surrogate is good with this agreement, if it is nowhere too low by this many nats.
_GOOD_AGREEMENT = 0.75
_MOST_SHORTFALL = 1.5
# Where it is too low, a chain gets stuck. Where it is too high, a move is only wasted, which counts for less.
_EXCESS_WEIGHT = 1 / 3
# The strongest pull would move a normal law by this many sds.
_PULL = 3.0
# A point is plausible up to this many nats, and one for each coordinate, below the best.
_PLAUSIBLE_DROP = 6
# The normal part is this much wider than the plausible points, since it alone shapes the far tails.
_WIDENING = 1.5
# The transitions of chains that wander on a surrogate, their length in sds, and the most steps in each.
_WALKS = 20
_PATH = 1.5
_MOST_STEPS = 24


class Scouted(NamedTuple):
    """A surrogate, with its verdict on points that it had not seen, and plausible points (S, D)."""

    surrogate: Surrogate
    agreement: float
    is_good: bool
    plausible: Tensor


def round_size(coordinates: int) -> tuple[int, int]:
    """How many values and gradients one round takes."""
    return _VALUES * (coordinates + 2), _GRADIENTS * (coordinates + 2)


def scout(target: Target, normal: Surrogate, run: Run, most_rounds: int) -> Scouted:
    """Learn a surrogate from the `normal` approximation, in so many rounds at most."""
    size = len(target.start)
    n_values, n_gradients = round_size(size)
    surrogate = normal
    plausible = normal.centre[None]
    rounds: list[Seen] = []
    was_good = False
    with run.bar("surrogate", None, delay=2) as bar:
        while True:
            points = wander(surrogate, plausible, _pulls(surrogate, n_values, run.generator), run.generator)
            values = target.values(points, bar.update)
            if 2 * values.isfinite().sum() < n_values:
                return Scouted(surrogate, 0.0, False, plausible)
            agreement, faults = _judge(values, surrogate.target().values(points), size)
            is_close = agreement >= _GOOD_AGREEMENT and bool(faults.max() < _MOST_SHORTFALL)
            # However close the normal approximation is, its tails are too light to be kept.
            is_good = is_close and surrogate is not normal
            if (is_good and was_good) or len(rounds) + 1 == most_rounds:
                return Scouted(surrogate, agreement, is_good, plausible)
            was_good = is_good

            rounds.append(_seen(target, points, values, points[faults.topk(n_gradients).indices]))
            seen = Seen(*map(torch.cat, zip(*rounds, strict=True)))
            plausible = seen.points[seen.log_density > _least_plausible(seen.log_density, size)]
            surrogate = _recentred(surrogate, plausible).fitted(seen, run)


def wander(surrogate: Surrogate, starts: Tensor, pulls: Tensor, generator: torch.Generator) -> Tensor:
    """About one draw from q(x) exp(pull' x) for each of the pulls (W, D), by chains from `starts` (S, D)."""
    pulled = surrogate.target(pulls)
    chosen = torch.randint(len(starts), (len(pulls),), generator=generator, device=starts.device)
    state = hamiltonian.init(pulled, starts[chosen])
    step_size = StepSize(0.3, target_accept=0.8)
    for _ in range(_WALKS):
        steps = min(math.ceil(_PATH / step_size.value), _MOST_STEPS)
        state, move = hamiltonian.step(pulled, state, surrogate.root, step_size.value, steps, generator)
        step_size.update(move.acceptance)
    return state.points


def _pulls(surrogate: Surrogate, count: int, generator: torch.Generator) -> Tensor:
    """Slopes (count, D) of random strength, along each coordinate in turn and in both senses."""
    one_sd = surrogate.lower.norm(dim=1).reciprocal().diag()
    axes = torch.cat([one_sd, -one_sd])
    turns = torch.arange(count, device=axes.device) % len(axes)
    strengths = torch.rand(count, 1, generator=generator, dtype=axes.dtype, device=axes.device)
    return _PULL * strengths * axes[turns]


def _judge(values: Tensor, rough: Tensor, size: int) -> tuple[float, Tensor]:
    """The agreement of a surrogate's `rough` values (S,) with the true ones, and its fault (S,) at each."""
    typical = values.topk(len(values) // 2).indices
    constant = (values - rough)[typical].quantile(0.5)
    # It does not matter how implausible a point is, as long as both densities say that it is.
    floor = _least_plausible(values, size)
    errors = values.clamp_min(floor) - (rough + constant).clamp_min(floor)
    closeness = (-(errors[typical, None] - errors[typical]).abs()).exp()
    agreement = float(closeness.triu(1).sum()) / math.comb(len(typical), 2)
    return agreement, torch.maximum(errors, -_EXCESS_WEIGHT * errors)


def _least_plausible(values: Tensor, size: int) -> Tensor:
    return values.max() - size - _PLAUSIBLE_DROP


def _seen(target: Target, points: Tensor, values: Tensor, worst: Tensor) -> Seen:
    """The values (S,) at points (S, D) and the gradients at the `worst`, less any that failed."""
    worst_values, gradients = target.values_and_gradients(worst)
    has_value = values.isfinite()
    has_gradient = worst_values.isfinite()
    return Seen(points[has_value], values[has_value], worst[has_gradient], gradients[has_gradient])


def _recentred(surrogate: Surrogate, points: Tensor) -> Surrogate:
    """With a normal part that covers the points (S, D). The present one counts as much as D more of them."""
    mean = points.mean(0)
    deviations = torch.cat([points - mean, len(mean) ** 0.5 * surrogate.lower.mT])
    covariance = deviations.mT @ deviations / len(deviations)
    return surrogate.rebased(mean, _WIDENING * torch.linalg.cholesky(covariance))
