"""Polynomial and spline bases, and how they go on beyond the range that they were fitted on."""

import inspect
from typing import Any

import numpy as np
from formulaic.materializers.types import FactorValues

from torchst.data.design.expression import FUNCTIONS, Call, Node
from torchst.errors import DataError, DataWarning, warn
from torchst.limits import MOST_TERMS, require_room

STRAIGHT = "The curve goes on as a straight line there, which the data do not check."
# What each basis does beyond its range.
BASES = {
    "bs": STRAIGHT,
    "cr": STRAIGHT,
    "cc": "The curve repeats with that range as its cycle. lower_bound and upper_bound set another.",
    "poly": "The polynomial goes on there, and may soon run far from the data.",
}
_SIGNATURES = {name: inspect.signature(FUNCTIONS[name]) for name in BASES}
# The share of a range by which rounding alone may pass its ends.
_ROUNDING = 1e-6


def basis(call: Call, arguments: list[Any], options: dict[str, Any], learnt: dict[str, Any]) -> Any:
    """The columns of `poly`, `bs`, `cr` or `cc`, with a warning for values beyond the fitted range.

    Args:
        call: The call in the formula.
        arguments, options: The values of its arguments. The first is the covariate, shape (N,).
        learnt: The knots and the range. If it is empty, these rows are the fitted ones and fill it.
    """
    options = dict(_SIGNATURES[call.function].bind(*arguments, **options).arguments)
    x = options.pop("x")
    _require_modest_size(call, np.size(x), options)
    function = FUNCTIONS[call.function]
    if not learnt:
        columns = function(x, **options, _state=learnt)
        learnt["range"] = (learnt.get("lower_bound", np.min(x)), learnt.get("upper_bound", np.max(x)))
        return columns

    if not _has_own_rule(call.function, options):
        low, high = learnt["range"]
        warn_if_beyond(call.text, np.asarray(x, dtype=float), low, high, BASES[call.function])
        if call.function == "bs":
            return _straight_beyond_ends(np.asarray(x, dtype=float), options, learnt)
    return function(x, **options, _state=learnt)


def as_spanning_intercept(node: Node, value: Any) -> Any:
    """A factor's value. A free `cr` or `cc` is marked to lose its first column beside an intercept.

    The columns of such a spline add up to one, as those of a factor's levels do.
    """
    is_cubic = isinstance(node, Call) and node.function in ("cr", "cc")
    if is_cubic and np.allclose(sum(value.values()), 1):
        return FactorValues(value, spans_intercept=True, drop_field=next(iter(value)))
    return value


def _require_modest_size(call: Call, n_rows: int, options: dict[str, Any]) -> None:
    width = max(options.get("df") or 1, options.get("degree") or 1)
    if width > MOST_TERMS:
        raise DataError(f"{call.function} may have up to {MOST_TERMS:,} columns.")
    require_room(f"{call.text} at {n_rows:,} rows", 8 * n_rows * width, "Use fewer columns.", error=DataError)


def _has_own_rule(function: str, options: dict[str, Any]) -> bool:
    """Whether the formula itself says what happens beyond the range."""
    if function == "poly":
        return options.get("degree", 1) == 1
    has_cycle = function == "cc" and None not in (options.get("lower_bound"), options.get("upper_bound"))
    return has_cycle or "extrapolation" in options


def warn_if_beyond(term: str, x: np.ndarray, low: float, high: float, outcome: str) -> None:
    """Warn of values (N,) outside a term's fitted range. `outcome` says what its curve does there."""
    distance = np.abs(x - x.clip(low, high))
    beyond = distance > _ROUNDING * (float(high) - float(low))
    if beyond.any():
        furthest = x[beyond][distance[beyond].argmax()]
        warn(
            f"{term} was fitted on the range {low:g} to {high:g}, and is extrapolated beyond it to "
            f"{furthest:g}, in {beyond.sum():,} of {x.size:,} rows. {outcome}",
            DataWarning,
        )


def _straight_beyond_ends(x: np.ndarray, options: dict[str, Any], learnt: dict[str, Any]) -> Any:
    """B-splines that keep their slope at each end. Their own cubic pieces would soon swing wildly."""
    low, high = learnt["range"]
    columns = FUNCTIONS["bs"](x.clip(low, high), **options, _state=learnt)
    degree = options.get("degree", 3)
    knots = learnt["knots"]
    last = len(knots) - degree - 2

    # At an end only the two outermost splines have a slope: plus and minus degree / (the end interval).
    ends = [
        (0, 1, np.maximum(low - x, 0), knots[degree + 1] - low),
        (last, last - 1, np.maximum(x - high, 0), high - knots[last]),
    ]
    for outer, inner, distance, interval in ends:
        change = distance * degree / interval if interval > 0 else 0.0
        for index, sign in ((outer, 1), (inner, -1)):
            if index in columns:
                columns[index] = columns[index] + sign * change
    return columns
