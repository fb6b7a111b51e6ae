"""How long a fit will take, said once and near its start.

The fit's own first gradients are timed, so the forecast costs nothing and changes no draw. How many a method
takes depends on the posterior's shape, so the forecast is a range.
"""

from collections.abc import Callable, Mapping
from typing import Any

from torchst.inference import laplace
from torchst.inference.batched_hmc import scouting_rounds
from torchst.inference.scouting import round_size
from torchst.inference.target import Target

# Gradients are timed for this many seconds, and a fit is long from this many on.
_WATCHED = 3.0
_LONG = 60.0
# What a value costs, in gradients.
_VALUE = 0.3
# The gradients of a path, at least and at most: over few coordinates, and over sampled effects.
_STEPS = (2, 12)
_LATENT_STEPS = (8, 60)
# The true gradients for each draw of a chain that follows a surrogate, at most.
_TRUE_STEPS = 0.2

Range = tuple[float, float]


class Forecast:
    """A `Target.stopwatch` that says how long a fit will take, if that is long.

    Args:
        target: The density.
        say: Shows the message.
        method, options: The method's name, and all its options.
        quicker: A method to name beside it, with its options, if there is one.
        is_same_target: Whether that method would work on this density too, so that its time is known.
    """

    def __init__(
        self,
        target: Target,
        say: Callable[[str], None],
        method: str,
        options: Mapping[str, Any],
        quicker: tuple[str, Mapping[str, Any]] | None,
        is_same_target: bool,
    ) -> None:
        self._target = target
        self._say = say
        self._method = method
        self._options = options
        self._quicker = quicker
        self._is_same_target = is_same_target
        self._seconds: list[float] = []  # For each point, in each batch so far.
        self._watched = 0.0
        self._is_done = False

    def __call__(self, points: int, seconds: float) -> None:
        """Note the time of one batch of gradients."""
        if self._is_done:
            return
        self._seconds.append(seconds / points)
        self._watched += seconds
        # The first gradient also prepares what the others reuse.
        if self._watched < _WATCHED or len(self._seconds) < 2:
            return
        self._is_done = True
        latest = sorted(self._seconds[1:][-5:])
        if message := self.message(latest[len(latest) // 2]):
            self._say(message)

    def message(self, seconds: float) -> str | None:
        """What to say if a gradient takes so many seconds, or None if the fit will be short."""
        least, most = gradients(self._target, self._method, self._options)
        if seconds * (least * most) ** 0.5 < _LONG:
            return None
        text = f"This fit by {self._method!r} should take {_span(seconds * least, seconds * most)}."
        if self._quicker is None:
            return text
        name, options = self._quicker
        what = "the mode alone" if name == "map" else "an approximation"
        if not self._is_same_target:
            return f"{text} method={name!r} is quicker, and gives {what}."
        least, most = gradients(self._target, name, options)
        return f"{text} method={name!r} gives {what} in {_span(seconds * least, seconds * most)}."


def gradients(target: Target, method: str, options: Mapping[str, Any]) -> Range:
    """About the least and the most work of a method, in gradients at single points."""
    size = min(len(target.start), 100)
    search = (3 + size, 30 + 6 * size)
    if method == "map":
        return search
    if method == "laplace":
        rest = _laplace(target, options["draws"])
    elif method == "svi":
        steps = options["steps"] * options["particles"]
        rest = (0.7 * steps, steps + _VALUE * options["draws"])
    else:
        rest = _chains(target, method, options)
    curvature = 2 * target.full
    return search[0] + curvature + rest[0], search[1] + curvature + rest[1]


def _laplace(target: Target, draws: int) -> Range:
    if target.budget is not None:
        return _VALUE * target.budget, 4 * target.budget
    if laplace.spares_values(target):
        return _VALUE * draws / 8, _VALUE * draws / 2 + _scouting(target, laplace.MOST_ROUNDS)
    return _VALUE * draws / 2, 2 * _VALUE * draws


def _chains(target: Target, method: str, options: Mapping[str, Any]) -> Range:
    draws = options["chains"] * options["draws"]
    warmup = options["chains"] * options["warmup"]
    iterations = draws + warmup
    rounds = method == "hmc" and scouting_rounds(target, options["surrogate"], warmup // options["groups"])
    if rounds:
        scouting = options["groups"] * _scouting(target, rounds)
        return _VALUE * draws / 2, (_VALUE + _TRUE_STEPS) * draws + scouting
    least, most = _LATENT_STEPS if target.latent and not target.is_white else _STEPS
    if method == "nuts":  # It doubles each path until that turns back.
        return 2 * least * iterations, 2 * most * iterations
    return min(least, options["max_steps"]) * iterations, min(most, options["max_steps"]) * iterations


def _scouting(target: Target, rounds: int) -> float:
    n_values, n_gradients = round_size(len(target.start))
    return rounds * (_VALUE * n_values + n_gradients)


def _span(least: float, most: float) -> str:
    """A range of seconds in words, such as '2 to 9 minutes'."""
    units = {"days": 86_400, "hours": 3600, "minutes": 60}
    unit, length = next(((unit, n) for unit, n in units.items() if most >= 3 * n), ("seconds", 1))
    low, high = (max(1, int(float(f"{round(seconds / length):.2g}"))) for seconds in (least, most))
    return f"{low:,} to {high:,} {unit}" if low < high else f"about {high:,} {unit}"
