"""How names, seeds and data are shared out between the two parts of a hurdle model."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from torchst.data.data import Data
from torchst.data.tables.columns import numbers, refuse, require_columns
from torchst.errors import DataError, ModelError, TorchstError, check_count

PARTS = ("presence", "positive")


def part_column(response: str, part: str) -> str:
    """The column that holds a part's response."""
    return f"{response}_{part}"


def with_part_columns(data: Data, response: str, is_count: bool) -> Data:
    """The data with the parts' responses: 0 or 1, and the value itself where it is not zero."""
    if not isinstance(data, Data):
        raise DataError(f"Expected st.Data, not {type(data).__name__}. Wrap a table in st.Data(frame, ...).")
    table = data.rows.table
    require_columns(table, [response])
    y = numbers(table[response])
    impossible = (y < 0) | (is_count & (y % 1 > 0))
    takes = "whole numbers from 0 up" if is_count else "zeros and positive numbers"
    refuse(table[response], impossible, "which this hurdle model cannot produce", f"It takes {takes}.")
    if not (y > 0).any():
        raise DataError(f"Column {response!r} has no positive value, so a hurdle model cannot be fitted.")
    columns = {"presence": np.sign(y), "positive": np.where(y > 0, y, np.nan)}
    return Data(table.assign(**{part_column(response, part): columns[part] for part in PARTS}), **data.roles)


def part_seed(seed: int, part: str) -> int:
    """The parts are independent, so they must not share random numbers."""
    check_count("seed", seed, 0)
    return len(PARTS) * seed + PARTS.index(part)


def shuffled(draws: np.ndarray, seed: int) -> np.ndarray:
    """One part's draws (S, ...), in an order that is unrelated to the other's.

    Both parts' may come sorted by their parameters, and pairing those would tie the parts together.
    """
    return np.random.default_rng(seed).permutation(draws)


def prefixed(by_part: Mapping[str, Mapping[str, Any]]) -> dict[str, Any]:
    """The entries of both parts, as `presence.<name>` and `positive.<name>`."""
    return {f"{part}.{name}": value for part, own in by_part.items() for name, value in own.items()}


def by_part(named: Any, what: str, may_share: bool = False) -> dict[str, dict[str, Any]]:
    """The inverse of `prefixed`.

    Args:
        named: A user's dict.
        what: Its name, for messages.
        may_share: Whether a name with no prefix goes to both parts, unless one has its own of that name.
    """
    if not isinstance(named, Mapping):
        raise ModelError(f"{what} must be a dict keyed by name, not {type(named).__name__}.")
    shared = {}
    found: dict[str, dict[str, Any]] = {part: {} for part in PARTS}
    for name, value in named.items():
        part, _, rest = str(name).partition(".")
        if part in PARTS and rest:
            found[part][rest] = value
        elif may_share:
            shared[name] = value
        else:
            raise ModelError(
                f"In a hurdle model's {what}, each name starts with its part: write 'presence.{name}' or "
                f"'positive.{name}'."
            )
    return {part: shared | own for part, own in found.items()}


@contextmanager
def in_part(part: str) -> Iterator[None]:
    """Errors say which part they are about. An ordinary model's one part has no name."""
    try:
        yield
    except TorchstError as error:
        if not part:
            raise
        raise type(error)(f"In the {part} part: {error}") from error
