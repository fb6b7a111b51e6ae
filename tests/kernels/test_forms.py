"""Kernels that a user writes reach the fast solvers by what they declare, and are held to it."""

import math
from dataclasses import replace

import gpytorch
import numpy as np
import pandas as pd
import pytest
import torch
from scipy import sparse

import torchst as st
from torchst import kernels as K
from torchst.kernels import forms
from torchst.kernels.forms import PrecisionForm, StateSpaceForm, first_order_form
from torchst.testing import KernelCheckError, check_kernel


class Own(gpytorch.kernels.Kernel):
    """Its parameters are positive, and `matrix` is its formula."""

    names = ()

    def __init__(self):
        super().__init__()
        for name in self.names:
            self.register_parameter(f"raw_{name}", torch.nn.Parameter(torch.full((1, 1), 3.3)))
            self.register_constraint(f"raw_{name}", gpytorch.constraints.Positive())

    def forward(self, x1, x2, diag=False, **params):
        values = [torch.nn.functional.softplus(getattr(self, f"raw_{name}")) for name in self.names]
        matrix = self.matrix(x1, x2.mT, *values)
        return matrix.diagonal(dim1=-2, dim2=-1) if diag else matrix


class Growing(Own):
    """First order, and not stationary."""

    names = ("memory",)

    def matrix(self, s, t, memory):
        return (2 + s.sin()) * (2 + t.sin()) * torch.exp(-(s - t).abs() / memory)

    def state_space(self, times):
        return first_order_form(self, times)


def cycle_steps(times, memory, period):
    gaps = times.diff(prepend=times[:1])
    decay = torch.exp(-gaps / memory[:, None])
    angle = 2 * math.pi * gaps / period[:, None]
    turn = torch.stack([angle.cos(), angle.sin(), -angle.sin(), angle.cos()], -1).unflatten(-1, (2, 2))
    fresh = torch.where(gaps > 0, 1 - decay**2, 1)
    return decay[..., None, None] * turn, fresh[..., None, None] * torch.eye(2)


class Cycle(Own):
    names = ("memory", "period")
    stationary_in_time = True

    def matrix(self, s, t, memory, period):
        return torch.exp(-(s - t).abs() / memory) * torch.cos(2 * math.pi * (s - t) / period)

    def state_space(self, times):
        return StateSpaceForm(2, lambda values: cycle_steps(times, values["memory"], values["period"]))


class Harmonics(Cycle):
    """A cycle plus its overtone. The state of size 4 is changed so that their sum comes first."""

    def matrix(self, s, t, memory, period):
        return super().matrix(s, t, memory, period) + super().matrix(s, t, memory, period / 2)

    def state_space(self, times):
        change = torch.eye(4).to(times)
        change[0, 2] = 1

        def steps(values):
            low, high = (cycle_steps(times, values["memory"], values["period"] / k) for k in (1, 2))
            pad = torch.nn.functional.pad
            moves, innovations = (
                pad(a, (0, 2, 0, 2)) + pad(b, (2, 0, 2, 0)) for a, b in zip(low, high, strict=True)
            )
            return change @ moves @ change.inverse(), change @ innovations @ change.mT

        return StateSpaceForm(4, steps)


class Leaky(Own):
    """The precision is D - W + leak I."""

    names = ("leak",)

    def use_graph(self, graph):
        self.weights = graph.weights

    def matrix(self, s, t, leak):
        weights = s.new_tensor(self.weights.toarray())
        return torch.linalg.inv((weights.sum(1) + leak[0]).diag() - weights)[s.long(), t.long()]

    def precision(self, x):
        upper = sparse.triu(self.weights).tocoo()
        degrees = x.new_tensor(self.weights.sum(1))

        def entries(values):
            return degrees + values["leak"][:, None], -x.new_tensor(upper.data)[None]

        return PrecisionForm(len(degrees), np.stack([upper.row, upper.col]), entries, x[:, 0].long())


class White(Own):
    independent = True

    def matrix(self, s, t):
        return (s == t).to(s)


class Flat(Own):
    constant = True

    def matrix(self, s, t):
        return torch.ones_like(s - t)


class Brownian(Growing):
    names = ()
    unit_moves = True

    def matrix(self, s, t):
        return torch.minimum(s, t)


def lattice(side):
    cells = np.arange(side**2).reshape(side, side)
    edges = [(cell, cell + side) for cell in cells[:-1].flat] + [
        (cell, cell + 1) for cell in cells[:, :-1].flat
    ]
    return st.Graph.from_edges(edges, range(side**2))


def series(length):
    """Two sites at uneven times with one gap, and new rows before, between and after them."""
    rng = np.random.default_rng(0)
    times = 1 + rng.uniform(0.3, 1.5, length).cumsum()
    frame = pd.DataFrame({"t": np.tile(times, 2), "x": np.repeat([0.0, 1.0], length)})
    frame["y"] = rng.normal(size=len(frame))
    new = pd.DataFrame({"t": [0.7, times[3], times[5] + 0.1, times[-1] + 2], "x": [0.0, 0.0, 0.4, 1.0]})
    return st.Data(frame.drop(index=3), time="t", coords=["x"]), new


def on_map(side):
    """Two periods, in which one region has no data and another has a gap."""
    frame = pd.DataFrame({"region": np.tile(np.arange(1, side**2), 2), "t": np.repeat([1, 2], side**2 - 1)})
    frame["y"] = np.random.default_rng(0).normal(size=len(frame))
    new = pd.DataFrame({"region": [0, 3, 5], "t": [1, 1, 3]})
    return st.Data(frame.drop(index=2), time="t", site="region", graph=lattice(side)), new


def model_of(*kernels):
    """With an effect for each kernel, and a batch of two values for each parameter."""
    model = st.Model("y ~ 1", {f"f{index}": kernel for index, kernel in enumerate(kernels)})
    names = ["noise.variance"]
    for index, kernel in enumerate(kernels):
        own = [name.replace("raw_", "") for name, _ in kernel.named_parameters()]
        names += [f"f{index}.{name}" for name in ["variance", *own]]
    return model, {name: [0.6 + index, 0.9 + 2 * index] for index, name in enumerate(names)}


def answers(model, data, new, params, solver):
    """The value, its gradient, and the predictive mean and sd."""
    values = {name: torch.tensor(pair, dtype=torch.float64).requires_grad_() for name, pair in params.items()}
    value = model.log_likelihood(data, values, solver=solver)
    gradient = torch.stack(torch.autograd.grad(value.sum(), list(values.values())))
    fit = model.condition(data, {name: pair[0] for name, pair in params.items()}, solver=solver)
    prediction = fit.predict(new, draws=2).to_frame()
    return [value.detach(), gradient, prediction["mean"], prediction["sd"]]


def assert_agrees_with_dense(model, data, new, params, solver):
    found = answers(model, data, new, params, solver)
    for own, expected in zip(found, answers(model, data, new, params, "dense"), strict=True):
        np.testing.assert_allclose(own, expected, rtol=1e-7, atol=1e-9)


def chosen(model, data):
    return model.bind(data, None, "cpu").solver.name


@pytest.mark.parametrize("time", [Growing, Brownian, Cycle, Harmonics])
def test_a_state_space_form_reaches_the_markov_solver(time):
    check_kernel(time(), columns=1, trials=2)
    model, params = model_of(K.Separable(K.Matern(1.5), time()))
    assert chosen(model, series(3000)[0]) == "markov"
    assert chosen(model, series(12)[0]) != "markov"
    assert_agrees_with_dense(model, *series(25), params, "markov")


@pytest.mark.parametrize("other", [Growing, Brownian, White, Flat])
def test_first_order_kernels_reach_the_kalman_solver(other):
    check_kernel(other(), columns=1, trials=2)
    model, params = model_of(K.Separable(K.Matern(1.5), Brownian()), K.Separable(K.Matern(0.5), other()))
    assert chosen(model, series(1500)[0]) == ("markov" if other in (White, Flat) else "kalman")
    assert_agrees_with_dense(model, *series(12), params, "kalman")


def test_a_precision_reaches_the_sparse_solvers(monkeypatch):
    check_kernel(Leaky(), graph=lattice(4), trials=2)
    model, params = model_of(K.Separable(Leaky(), K.Matern(0.5)))
    assert_agrees_with_dense(model, *on_map(7), params, "sparse")
    assert_agrees_with_dense(model, *on_map(7), params, "precision")
    # The choice does not depend on the matrix, and the true one is slow on a large map.
    monkeypatch.setattr(Leaky, "matrix", lambda _, s, t, leak: (s == t).to(s))
    assert chosen(model, on_map(40)[0]) == "precision"


def test_the_likelihood_of_a_declared_kernel_needs_no_matrix():
    class Unwritten(Cycle):
        def matrix(self, s, t, memory, period):
            assert s.shape[-2] < 100
            return super().matrix(s, t, memory, period)

    model, params = model_of(K.Separable(K.Matern(1.5), Unwritten()))
    assert model.log_likelihood(series(3000)[0], params).isfinite().all()


def test_once_set_up_the_sparse_likelihood_needs_no_matrix(monkeypatch):
    model, params = model_of(K.Separable(Leaky(), K.Matern(0.5)))
    data = on_map(7)[0]
    model.bind(data, "sparse", "cpu")
    monkeypatch.setattr(Leaky, "matrix", None)
    assert model.log_likelihood(data, params, solver="sparse").isfinite().all()


def test_a_form_for_whole_times_only_predicts_between_them_and_explains_a_refusal():
    class Whole(Cycle):
        def state_space(self, times):
            return super().state_space(times) if times.equal(times.round()) else None

    model, params = model_of(K.Separable(K.Matern(1.5), Whole()))
    uneven, new = series(10)
    whole = st.Data(uneven.frame.assign(t=uneven.frame["t"].rank(method="dense")), time="t", coords=["x"])
    assert_agrees_with_dense(model, whole, new, params, "markov")
    with pytest.raises(st.ModelError, match="None at these"):
        model.log_likelihood(uneven, params, solver="markov")


ISLANDS = st.Graph.from_edges([(0, 1), (1, 2), (2, 0), (2, 3), (5, 6)], range(7))


@pytest.mark.parametrize(
    "kernel",
    [
        K.IID(),
        K.Constant(),
        K.RandomWalk(),
        K.AR1(),
        K.AR1(start="innovation"),
        *map(K.Matern, [0.5, 1.5, 2.5]),
    ],
)
def test_built_in_state_space_forms_pass(kernel):
    assert forms.state_size(kernel)
    check_kernel(kernel, columns=1, trials=3)
    check_kernel(kernel, torch.tensor([1.0, 1.3, 2.9, 3.0, 7.5]), trials=3)


@pytest.mark.parametrize("kind", [K.CAR, K.Leroux, K.ICAR])
def test_built_in_precisions_pass(kind):
    assert forms.precision_forms(kind(ISLANDS), torch.zeros(1, 1, dtype=torch.float64))
    check_kernel(kind(), graph=ISLANDS, trials=3)


def test_precisions_add_up_with_their_scales():
    class Twice(Leaky):
        def matrix(self, s, t, leak):
            return (1 + leak**2) * super().matrix(s, t, leak)

        def precision(self, x):
            form = super().precision(x)
            return [form, replace(form, scale=lambda values: values["leak"])]

    check_kernel(Twice(), graph=ISLANDS, trials=2)


def with_members(parent, **members):
    return type("Wrong", (parent,), members)()


def with_steps(steps, size=2):
    """A cycle whose steps come from `steps(kernel, times, memory, period)`."""

    def state_space(self, times):
        return StateSpaceForm(size, lambda values: steps(self, times, values["memory"], values["period"]))

    return with_members(Cycle, state_space=state_space)


def own_memory(kernel):
    return torch.nn.functional.softplus(kernel.raw_memory)[0]


def changed(change):
    return with_steps(lambda _, *arguments: change(*cycle_steps(*arguments)))


@pytest.mark.parametrize(
    ("kernel", "message"),
    [
        (with_members(Cycle, independent=True), "independent, which does not give its own matrix"),
        (with_members(Cycle, constant=True), "constant, which does not give its own matrix"),
        (with_members(Growing, unit_moves=True), "unit_moves, which does not give its own matrix"),
        (with_members(Brownian, state_space=None), "unit_moves, but no state_space"),
        (with_members(Growing, stationary_in_time=True), "claims to be stationary"),
        (with_members(Cycle, state_space=Growing.state_space), "state_space, which does not give"),
        (changed(lambda f, q: (f, 2 * q)), "state_space, which does not give"),
        (changed(lambda f, q: (f, -q)), "innovations are not symmetric and positive"),
        (changed(lambda f, q: (f[0], q)), r"moves in the shape \(B or 1, 30, 2, 2\), not \(30, 2, 2\)"),
        (changed(lambda f, q: (f, q[:, 1:])), r"innovations in the shape .* not \(1, 29, 2, 2\)"),
        (changed(lambda f, q: f), "two tensors: its moves and its innovations"),
        (changed(lambda f, q: (f[:1], q[:1])), "batch of parameter values"),
        (changed(lambda f, q: (f.detach(), q)), "state_space, which has the slope"),
        (with_steps(lambda _, *rest: cycle_steps(*rest), size=3), r"\(B or 1, 30, 3, 3\)"),
        (with_steps(lambda _, t, *rest: cycle_steps(torch.ones_like(t).cumsum(0), *rest)), "uneven choice"),
        (
            with_steps(lambda k, t, _, period: cycle_steps(t, own_memory(k).expand_as(period), period)),
            "`self`",
        ),
        (with_members(Cycle, state_space=lambda _, times: (1, 2)), "StateSpaceForm or None, not tuple"),
        (
            with_members(Cycle, state_space=lambda _, t: StateSpaceForm(2, lambda v: v["raw_period"])),
            r"asks for 'raw_period', but the values are \['memory', 'period'\]",
        ),
    ],
)
def test_wrong_declarations_in_time_are_named(kernel, message):
    with pytest.raises(KernelCheckError, match=message):
        check_kernel(kernel, columns=1, trials=1)


def test_the_factors_of_a_separable_kernel_are_held_to_their_declarations():
    with pytest.raises(KernelCheckError, match="time factor that declares a state_space"):
        check_kernel(K.Separable(K.Matern(), changed(lambda f, q: (f, 2 * q))), trials=1)


def with_entries(form, change):
    return replace(form, entries=lambda values: change(*form.entries(values)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda f: with_entries(f, lambda d, e: (d, -e)), "precision, which does not give its own matrix"),
        (lambda f: with_entries(f, lambda d, e: (-d, e)), "not positive definite"),
        (lambda f: with_entries(f, lambda d, e: (d, e[0])), r"edge entries in the shape \(B or 1, 5\)"),
        (lambda f: with_entries(f, lambda d, e: (d[:, 1:], e)), r"diagonal in the shape \(B or 1, 7\)"),
        (lambda f: with_entries(f, lambda d, e: (d.detach(), e)), "precision, which has the slope"),
        (lambda f: replace(f, edges=f.edges.T), r"edges of the shape \(2, E\), not \(5, 2\)"),
        (lambda f: replace(f, edges=np.hstack([f.edges, f.edges[::-1]])), "each edge once"),
        (lambda f: replace(f, edges=f.edges + 1), "edges that are integers from 0 to 6"),
        (lambda f: replace(f, nodes=f.nodes.double()), "nodes that are integers"),
        (lambda f: replace(f, nodes=torch.arange(7)), "one for each input"),
        (lambda f: replace(f, groups=torch.zeros(3).long()), "one for each node"),
        (lambda f: replace(f, groups=torch.zeros(7).long()), "does not give its own matrix"),
        (lambda f: replace(f, scale=lambda values: values["leak"]), "does not give its own matrix"),
        (lambda f: replace(f, scale=lambda values: torch.ones(1, 1)), "scale must have the shape"),
        (lambda f: torch.eye(7), "must return a PrecisionForm"),
    ],
)
def test_wrong_precisions_are_named(change, message):
    kernel = with_members(Leaky, precision=lambda self, x: change(Leaky.precision(self, x)))
    with pytest.raises(KernelCheckError, match=message):
        check_kernel(kernel, graph=ISLANDS, trials=1)


def test_a_model_names_a_wrong_shape_too():
    model, params = model_of(K.Separable(K.Matern(), changed(lambda f, q: (f[0], q))))
    with pytest.raises(st.ModelError, match="moves in the shape"):
        model.log_likelihood(series(10)[0], params, solver="markov")


def declarations(kernel):
    if hasattr(kernel, "use_graph"):
        kernel.use_graph(ISLANDS)
    return [
        forms.state_size(kernel),
        forms.precision_forms(kernel, torch.zeros(1, 1, dtype=torch.float64)),
        forms.is_independent(kernel),
        forms.is_constant(kernel),
        forms.has_unit_moves(kernel),
        forms.is_stationary_in_time(kernel),
    ]


@pytest.mark.parametrize(
    "parent", [Cycle, Leaky, White, Flat, Brownian, K.AR1, K.Matern, K.IID, K.Constant, K.RandomWalk, K.CAR]
)
def test_a_subclass_that_rewrites_forward_inherits_no_declaration(parent):
    assert any(declarations(with_members(parent)))
    assert not any(declarations(with_members(parent, forward=lambda *_, **__: None)))


def test_a_subclass_may_withdraw_a_claim_and_a_constructor_may_make_one():
    assert not forms.is_stationary_in_time(with_members(Cycle, stationary_in_time=False))
    kernel = Own()
    kernel.independent = True
    assert forms.is_independent(kernel)


@pytest.mark.parametrize(
    "kernel",
    [
        gpytorch.kernels.ConstantKernel(),
        with_members(Own, constant=2.0, precision=property(lambda _: torch.ones(1, 1))),
        with_members(Own, precision=lambda self: torch.eye(3)),
    ],
)
def test_a_member_that_only_shares_a_name_declares_nothing(kernel):
    assert not any(declarations(kernel)[:5])
