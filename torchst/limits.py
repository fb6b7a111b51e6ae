"""Limits on the size of inputs and jobs. `docs/limits.md` states them. They lie far above real use."""

import math
import os
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from torchst.errors import ModelError, TorchstError

if TYPE_CHECKING:  # A bad config should not wait for torch's import.
    import torch

MOST_NESTING = 40
MOST_CONFIG_BYTES = 50_000_000
MOST_FORMULA_LENGTH = 100_000
MOST_TERMS = 10_000
MOST_CONSTANT = 1e300
MOST_SHEET_CELLS = 100_000_000
MOST_RECURSION_STEPS = 1_000_000
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def room(device: "torch.device | None" = None) -> float:
    """The bytes of a GPU, or of the machine within any container's or process's limit.

    Infinite if unknown.
    """
    if device is not None and device.type != "cpu":
        import torch

        return torch.cuda.get_device_properties(device).total_memory if device.type == "cuda" else math.inf
    limits = [math.inf]
    with suppress(AttributeError, ValueError, ImportError):  # Windows has neither.
        import resource

        limits += [
            os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"),
            resource.getrlimit(resource.RLIMIT_AS)[0],
        ]
    for name in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limit for limit in limits if limit > 0)


def gigabytes(size: float) -> str:
    return f"{size / 1e9:,.{int(size < 1e10)}f} GB"


def require_room(
    what: str,
    size: float,
    remedy: str,
    device: "torch.device | None" = None,
    error: type[TorchstError] = ModelError,
) -> None:
    """Refuse a job that needs `size` bytes, if they are not there."""
    if size > (available := room(device)):
        raise error(
            f"{what} would need about {gigabytes(size)} of memory, and there are {gigabytes(available)}. "
            f"{remedy}"
        )


def require_shallow(value: Any, what: str, error: type[TorchstError]) -> None:
    """Refuse lists and tables that are nested too deeply for the code that builds things from them."""
    level = [value]
    for _ in range(MOST_NESTING + 1):
        nested = (
            one.values() if isinstance(one, dict) else one for one in level if isinstance(one, dict | list)
        )
        level = [entry for entries in nested for entry in entries if isinstance(entry, dict | list)]
    if level:
        raise error(too_deep(what))


def too_deep(what: str) -> str:
    return f"{what} is nested more than {MOST_NESTING} levels deep."
