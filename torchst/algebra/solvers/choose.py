"""The choice of a solver.

Each solver either declines a system, or estimates its own cost and memory. "auto" takes the cheapest exact
one that fits in memory. Only if that is out of reach does it take an approximation, with a warning. A
stochastic solver suits only some methods, so it is a candidate only if the caller allows it.
"""

import inspect
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from torchst.algebra.gaussian.solver import Solver, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.blocks import IndependentPeriods
from torchst.algebra.solvers.conditional import Conditional
from torchst.algebra.solvers.dense import Dense
from torchst.algebra.solvers.diagonal import Diagonal
from torchst.algebra.solvers.iterative import Iterative
from torchst.algebra.solvers.kalman import Kalman
from torchst.algebra.solvers.kronecker import Kronecker
from torchst.algebra.solvers.lagged import Lagged
from torchst.algebra.solvers.markov import Markov
from torchst.algebra.solvers.mercer.solver import MercerSolver
from torchst.algebra.solvers.precision import Precision
from torchst.algebra.solvers.replicates import replicated
from torchst.algebra.solvers.sparse import Sparse
from torchst.algebra.solvers.vecchia import Vecchia
from torchst.algebra.solvers.woodbury import Woodbury
from torchst.errors import ApproximationWarning, SolverError, listing, unknown, warn
from torchst.limits import gigabytes, room

# A name, or {"name": name, **options}. None means "auto".
SolverChoice = str | Mapping[str, Any] | None

SOLVERS: dict[str, type[Solver]] = {
    cls.name: cls
    for cls in (
        Diagonal,
        Kronecker,
        Markov,
        Sparse,
        MercerSolver,
        IndependentPeriods,
        Kalman,
        Conditional,
        Dense,
        Precision,
        Lagged,
        Vecchia,
        Iterative,
    )
}

# An approximation is chosen only if an exact gradient takes this many flops (several seconds), and
# only if it is this many times cheaper.
_EXACT_COST_LIMIT = 2e11
_LEAST_SAVING = 20
# With Newton's search before it, a gradient takes about this many times a solver's cost.
_NEWTON_PASSES = 4
# A stochastic solver approximates only the determinant, and not the model. So its cost counts for this share.
_STOCHASTIC_SHARE = 0.25


def choose_solver(system: System, choice: SolverChoice, stochastic: bool = False) -> Solver:
    """The chosen solver, or for "auto" the cheapest exact one unless that is out of reach.

    Args:
        system: The covariance to compute with.
        choice: A name, or {"name": name, **options}. None means "auto".
        stochastic: Whether "auto" may take a solver that estimates the log determinant.

    Raises:
        SolverError: If the solver or an option is unknown, or the solver does not apply or fit in memory.
    """
    options = dict(choice) if isinstance(choice, Mapping) else {"name": "auto" if choice is None else choice}
    name = options.pop("name", None)
    if name not in ("auto", *SOLVERS):
        # "latent" is settled before a system is made, and is given only as a plain name.
        sampling = ["latent"] if system.noise.is_working and isinstance(choice, str) else []
        raise SolverError(unknown("solver", name, ["auto", *SOLVERS, *sampling]))
    accepted = [] if name == "auto" else inspect.getfullargspec(SOLVERS[name]).kwonlyargs
    for key in options.keys() - set(accepted):
        raise SolverError(unknown(f"option of the {name} solver:", key, accepted))
    try:
        if name == "auto":
            solver = _with_warning(automatic(system, stochastic))
        else:
            solver = _build(SOLVERS[name], system, options)
    except Unsupported as reason:
        names = listing(one.name for one in _all_usable(system))
        raise SolverError(f"The {name} solver needs {reason}. These apply here: {names}.") from None
    if not _fits(solver):
        raise SolverError(
            f"The {solver.name} solver needs about {_size(solver)} for {len(system.layout):,} rows, "
            f"and there are {gigabytes(room(system.layout.device))}. {_alternatives(system)}"
        )
    return solver


def _alternatives(system: System) -> str:
    """The sentence that names the solvers that fit in memory, cheapest first."""
    fitting = sorted(filter(_fits, _all_usable(system)), key=lambda one: one.cost)
    options = [f"{one.name!r} ({'exact' if one.exact else 'approximate'}, {_size(one)})" for one in fitting]
    if not options and system.noise.is_working:
        return "No solver fits: use fewer sites or times, or kernels with sparse precisions."
    if not options:
        return "No solver fits: use fewer sites or times, knots, or 'vecchia' with a low order."
    return f"These solvers would fit: {', '.join(options)}."


def cheapest_exact(system: System) -> Solver:
    """The exact solver of least cost among those that fit in memory, or else the smallest."""
    candidates = [one for one in usable(system, exact=True) if system.noise.is_working or not one.is_fragile]
    best, *others = sorted(candidates, key=lambda one: one.least_cost)
    for other in others:
        # Finding a solver's true cost can take an analysis, which is spared where it cannot win.
        if not (_fits(best) and best.cost <= other.least_cost):
            best = min(best, other, key=_rank)
    return best


def _rank(solver: Solver) -> tuple[bool, float]:
    """Solvers that fit come first, by cost, and then the others, by memory."""
    return (False, solver.cost) if _fits(solver) else (True, solver.memory)


class Automatic(NamedTuple):
    """The solver that "auto" takes, and the cheapest exact one, which may be the same."""

    chosen: Solver
    exact: Solver


def automatic(system: System, stochastic: bool) -> Automatic:
    """What "auto" takes, with no warning. The arguments are those of `choose_solver`."""
    exact = cheapest_exact(system)
    passes = _NEWTON_PASSES if system.noise.is_working else 1
    if passes * exact.cost <= _EXACT_COST_LIMIT and _fits(exact):
        return Automatic(exact, exact)
    candidates = [one for one in usable(system, exact=False) if stochastic or not one.stochastic]
    rough = min(filter(_fits, candidates), key=_weighted_cost, default=exact)
    saves_little = exact.cost < _LEAST_SAVING * _weighted_cost(rough)
    return Automatic(exact if saves_little and _fits(exact) else rough, exact)


def _weighted_cost(solver: Solver) -> float:
    return solver.cost * (_STOCHASTIC_SHARE if solver.stochastic else 1)


def _with_warning(found: Automatic) -> Solver:
    """The chosen solver. If it is an approximation, a warning says so."""
    rough, exact = found
    if rough is exact:
        return exact
    if _fits(exact):
        reason = (
            f"would cost about {exact.cost / rough.cost:,.0f} times as much. Pass solver={rough.name!r} to "
            f"accept that, or solver={exact.name!r} to be exact."
        )
    else:
        reason = f"would need about {_size(exact)}. Pass solver={rough.name!r} to accept that."
    what = ", which estimates the log determinant from random probes" if rough.stochastic else ""
    warn(
        f"The {rough.name} solver runs here, and it is an approximation{what}: the exact {exact.name} solver "
        f"{reason}",
        ApproximationWarning,
    )
    return rough


def usable(system: System, exact: bool) -> list[Solver]:
    """The solvers that apply to a system, with their default options, whether or not they fit in memory.

    Args:
        system: The covariance to compute with.
        exact: Whether to give the exact solvers, or the approximate ones.
    """
    found = []
    for cls in SOLVERS.values():
        if cls.exact == exact:
            with suppress(Unsupported):
                found.append(_build(cls, system, {}))
    return found


def _all_usable(system: System) -> list[Solver]:
    return usable(system, exact=True) + usable(system, exact=False)


def _build(cls: type[Solver], system: System, options: Mapping[str, Any]) -> Solver:
    """A solver of this class. An exact one takes the replicates one pattern at a time, where it can."""
    if outside := cls.low_rank_outside(system):
        return Woodbury(system, outside, lambda rest: _build(cls, rest, options))
    noise = system.noise
    stays_whole = noise.may_be_negative or (noise.is_working and cls.smooths_replicates)
    if cls.exact and system.terms and system.layout.replicate.any() and not stays_whole:
        return replicated(cls, system) or cls(system)
    return cls(system, **options)


def _fits(solver: Solver) -> bool:
    return 8 * solver.memory <= room(solver.system.layout.device)


def _size(solver: Solver) -> str:
    """Its memory in words, at 8 bytes for each number."""
    return gigabytes(8 * solver.memory)
