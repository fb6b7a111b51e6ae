"""How much memory a job may use."""

import math
import os
from contextlib import suppress
from pathlib import Path

import torch

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def room(device: torch.device) -> float:
    """The bytes of a GPU, or of the machine within any container's or process's limit.

    Infinite if unknown.
    """
    if device.type != "cpu":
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
