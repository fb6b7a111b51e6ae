"""The choice of a solver."""

import os

from torchst.errors import SolverError, listing, unknown
from torchst.solvers.base import Solver, Unsupported
from torchst.solvers.dense import Dense
from torchst.solvers.diagonal import Diagonal
from torchst.solvers.kronecker import Kronecker
from torchst.solvers.replicates import replicated
from torchst.solvers.system import System

SOLVERS: dict[str, type[Solver]] = {cls.name: cls for cls in (Diagonal, Kronecker, Dense)}


def choose_solver(system: System, name: str | None) -> Solver:
    """The named solver, or for None and "auto" the one with the lowest estimated cost."""
    if name not in (None, "auto", *SOLVERS):
        raise SolverError(unknown("solver", name, ["auto", *SOLVERS]))
    usable, needs = {}, {}
    for key, cls in SOLVERS.items():
        try:
            usable[key] = _build(cls, system)
        except Unsupported as reason:
            needs[key] = reason
    if name in needs:
        raise SolverError(f"The {name} solver needs {needs[name]}. These apply here: {listing(usable)}.")
    solver = usable[name] if name in usable else min(usable.values(), key=lambda solver: solver.cost)
    if system.layout.device.type == "cpu" and 8 * solver.memory > _memory_bytes():
        raise SolverError(
            f"The {solver.name} solver needs about {8 * solver.memory / 1e9:,.0f} GB for "
            f"{len(system.layout):,} rows, "
            f"and this machine has {_memory_bytes() / 1e9:.0f}. Use one Separable effect on a grid with few "
            "gaps, or fewer rows."
        )
    return solver


def _build(cls: type[Solver], system: System) -> Solver:
    if not (system.terms and system.layout.replicate.any()):
        return cls(system)
    return replicated(cls, system) or cls(system)


def _memory_bytes() -> float:
    return (
        os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") if hasattr(os, "sysconf") else float("inf")
    )
