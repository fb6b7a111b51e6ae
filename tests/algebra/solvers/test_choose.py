import pytest

import torchst as st
from tests import examples
from tests.algebra import cases, sum_cases
from torchst.algebra.solvers import choose


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("complete", "kronecker"),
        ("gaps", "kronecker"),
        ("shared replicates", "kronecker"),
        ("separable at scattered points", "dense"),
        ("additive", "kronecker"),
        ("no effects", "diagonal"),
    ],
)
def test_automatic_choice(name, solver):
    case = cases.ALL[name]()
    fit = case.model.condition(case.data, case.params)
    assert (fit.solver, fit.exact) == (solver, True)


def test_a_solver_that_does_not_apply_says_why():
    case = sum_cases.sum_of("field wide", examples.table())
    with pytest.raises(st.SolverError, match="kronecker solver needs Separable effects.*one field.*'dense'"):
        case.model.log_likelihood(case.data, case.params, solver="kronecker")
    with pytest.raises(st.SolverError, match="Did you mean 'kronecker'"):
        case.model.log_likelihood(case.data, case.params, solver="kroneker")


def test_a_job_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(choose, "room", lambda device: 4e4)
    with pytest.raises(
        st.SolverError, match=r"dense solver needs about .* GB for 42 rows.*would fit: 'kronecker' \(exact"
    ):
        examples.model().log_likelihood(
            st.Data(examples.table(), **examples.ROLES), examples.PARAMS, solver="dense"
        )


def test_the_choice_passes_over_a_solver_that_would_not_fit(monkeypatch):
    case = cases.additive()
    system = case.model.bind(case.data, None, "cpu").system
    candidates = [solver for solver in choose.usable(system, exact=True) if not solver.is_fragile]
    first, second, *_ = sorted(candidates, key=lambda solver: solver.cost)
    monkeypatch.setattr(choose, "_fits", lambda solver: solver.name != first.name)
    assert choose.choose_solver(system, None).name == second.name


def test_draws_beyond_the_memory_are_refused_at_once():
    with pytest.raises(st.ModelError, match=r"draws of 4 numbers would need about [\d,]+ GB.*fewer"):
        examples.model().fit(examples.simulated(), draws=10**12)


def test_sampled_effects_beyond_the_memory_are_refused(monkeypatch):
    monkeypatch.setattr("torchst.limits.room", lambda device: 1e4)
    with pytest.raises(st.ModelError, match="Sampling these effects would need about .* GB"):
        examples.model(likelihood="student_t").fit(examples.simulated())
