"""Exceptions and warnings."""

import difflib
import sys
import warnings
from collections.abc import Collection, Iterable
from typing import Any


class TorchstError(Exception):
    """Base of every error that torchst raises for bad input."""


class DataError(TorchstError, ValueError):
    """A table, a column or a value cannot be used."""


class ModelError(TorchstError, ValueError):
    """A formula, kernel, prior, parameter or option is invalid."""


class SolverError(ModelError):
    """The solver does not apply to this model and data."""


class NumericalError(TorchstError, ArithmeticError):
    """A computation has no finite result at these parameters."""


class DerivativeError(TorchstError, RuntimeError):
    """A higher derivative was asked of a computation that would get it wrong."""


class ConfigError(TorchstError, ValueError):
    """An experiment's config is invalid."""


class StorageError(TorchstError, OSError):
    """A file or folder cannot be read or written."""


class WorkerError(TorchstError, RuntimeError):
    """An executor or a cluster cannot run a task."""


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during sampling. `fit` is the `Fit` of the draws so far."""

    def __init__(self, fit: Any) -> None:
        super().__init__("The draws so far are in this exception's `fit`; at a prompt, sys.last_value.fit.")
        self.fit = fit


class TorchstWarning(UserWarning):
    """Base of every torchst warning."""


class ConvergenceWarning(TorchstWarning):
    """The diagnostics say that a fit should not be trusted yet."""


class ApproximationWarning(TorchstWarning):
    """An approximation ran that the caller did not ask for."""


class DataWarning(TorchstWarning):
    """The data are usable but look like a mistake."""


def warn(message: str, category: type[TorchstWarning]) -> None:
    """Warn at the first caller outside torchst."""
    level, frame = 1, sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").startswith("torchst."):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)


def listing(names: Iterable[object], most: int = 12) -> str:
    """Quote names for a message, and cut a long list short."""
    quoted = [repr(str(name)) for name in names]
    rest = f" and {len(quoted) - most} more" if len(quoted) > most else ""
    return ", ".join(quoted[:most]) + rest or "none"


def unknown(kind: str, name: object, choices: Iterable[object]) -> str:
    """The message for a name that is not among the choices, with the nearest one."""
    known = [str(choice) for choice in choices]
    by_case = {choice.lower(): choice for choice in known}
    near = difflib.get_close_matches(str(name).lower(), by_case, n=1)
    hint = f" Did you mean {by_case[near[0]]!r}?" if near else ""
    return f"Unknown {kind} {name!r}.{hint} Available: {listing(known, most=20)}."


def check_choice(
    kind: str, name: object, choices: Iterable[object], error: type[TorchstError] = ModelError
) -> None:
    """Refuse a name that is not among the choices. `kind` says in the message what it should have been."""
    known = list(choices)  # A table may give a list for a name, which a dict could not look up.
    if name not in known:
        raise error(unknown(kind, name, known))


def check_choices(
    kind: str, names: Iterable[object], choices: Collection[object], error: type[TorchstError] = ModelError
) -> None:
    """As `check_choice`, for each of several names."""
    for name in names:
        check_choice(kind, name, choices, error)


def check_count(name: str, value: object, least: int = 1, most: int | None = None) -> None:
    """Refuse an option that is not a whole number from `least` to `most`."""
    if isinstance(value, bool) or not hasattr(value, "__index__") or value.__index__() < least:
        raise ModelError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    if most is not None and value.__index__() > most:
        raise ModelError(f"{name} may be {most:,} at most, not {value!r}.")


def check_share(name: str, value: object) -> None:
    """Refuse an option that is not a number strictly between 0 and 1."""
    if not isinstance(value, float) or not 0 < value < 1:
        raise ModelError(f"{name} must lie in (0, 1), not {value!r}.")
