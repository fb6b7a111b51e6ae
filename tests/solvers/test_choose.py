import pytest

import torchst as st
from tests import examples
from tests.solvers import cases
from torchst.solvers import choose


@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("complete", "kronecker"),
        ("gaps", "kronecker"),
        ("shared replicates", "kronecker"),
        ("separable at scattered points", "dense"),
        ("additive", "dense"),
        ("no effects", "diagonal"),
    ],
)
def test_automatic_choice(name, solver):
    case = cases.ALL[name]()
    fit = case.model.condition(case.data, case.params)
    assert (fit.solver, fit.exact) == (solver, True)


def test_a_solver_that_does_not_apply_says_why():
    case = cases.additive()
    with pytest.raises(st.SolverError, match="kronecker solver needs exactly one effect.*'dense'"):
        case.model.log_likelihood(case.data, case.params, solver="kronecker")
    with pytest.raises(st.SolverError, match="Did you mean 'kronecker'"):
        case.model.log_likelihood(case.data, case.params, solver="kroneker")


def test_a_job_beyond_the_memory_is_refused(monkeypatch):
    monkeypatch.setattr(choose, "_memory_bytes", lambda: 1e4)
    with pytest.raises(st.SolverError, match="dense solver needs about .* GB for 42 rows"):
        examples.model().log_likelihood(
            st.Data(examples.table(), **examples.ROLES), examples.PARAMS, solver="dense"
        )
