"""What each form of the iterative solver gains, on simulated grids, at default options.

Each row times one likelihood with its gradient, or the draws, once. Only the solver's own options and forms
differ between the two sides.
"""

from collections.abc import Iterator
from unittest.mock import patch

import numpy as np
import pandas as pd
import torch
from harness import Row, duration, timed
from maps import random_map

import torchst as st
from torchst import kernels as K
from torchst.algebra.solvers.choose import cheapest_exact
from torchst.algebra.solvers.iterative import solver as iterative
from torchst.algebra.solvers.iterative.covariance import CovarianceForm

# Each effect's kernels in space and in time, and their parameters.
FIELDS = {
    "smooth": (lambda: K.Separable(K.Matern(1.5), K.Matern(1.5)), {"time.lengthscale": 5.0}),
    "AR(1)": (lambda: K.Separable(K.Matern(1.5), K.AR1()), {"time.rho": 0.8}),
    "map": (lambda: K.Separable(K.Leroux(), K.AR1()), {"space.rho": 0.9, "time.rho": 0.8}),
}


def simulated(
    field: str, sites: int, times: int, missing: float, likelihood: str
) -> tuple[st.Model, st.Data, dict]:
    rng, (places, graph) = np.random.default_rng(0), random_map(sites)
    kernel, own = FIELDS[field]
    truth = {"field.variance": 0.6} | {f"field.{name}": value for name, value in own.items()}
    if field != "map":
        places = places.assign(x=rng.uniform(size=sites), y=rng.uniform(size=sites))
        truth["field.space.lengthscale"] = 0.15
    if likelihood == "gaussian":
        truth["noise.variance"] = 0.1
    frame = places.merge(pd.DataFrame({"t": range(times)}), how="cross")
    roles = {"graph": graph} if field == "map" else {"coords": ["x", "y"]}
    rows = st.Data(frame[rng.random(len(frame)) >= missing], time="t", site="region", **roles)
    model = st.Model("z ~ 1", {"field": kernel()}, likelihood)
    return model, model.simulate(rows, truth | {"beta[Intercept]": 0.5}), truth


def gradient(model: st.Model, data: st.Data, truth: dict, solver: str, device: str) -> tuple[float, float]:
    """The log likelihood, and the seconds for it and its gradient."""
    model = st.Model(model.formula, model.effects, model.likelihood)
    params = {
        name: torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)
        for name, value in truth.items()
    }
    print(solver, f"{model.bind(data, solver, params['field.variance'].device).solver.cost:.2g} flops")

    def job() -> float:
        value = model.log_likelihood(data, params, solver=solver)
        print([f"{float(slope):.1f}" for slope in torch.autograd.grad(value, list(params.values()))])
        return value.item()

    return timed(job)


def beside_exact(
    field: str, sites: int, times: int, missing: float, likelihood: str, device: str
) -> Iterator[Row]:
    problem = model, data, _ = simulated(field, sites, times, missing, likelihood)
    exact = cheapest_exact(model.bind(data, "dense", device).system).name
    (estimate, own), (value, other) = (gradient(*problem, solver, device) for solver in ("iterative", exact))
    yield Row(
        f"{likelihood.title()}, {field}, {sites:,} x {times:,}, {missing:.0%} missing",
        f"{duration(own)}, off by {abs(estimate - value):.1f} in {abs(value):,.0f}",
        f"`{exact}`, {duration(other)}",
        other / own,
    )


def toeplitz(device: str) -> Iterator[Row]:
    problem = simulated("smooth", 10, 3000, 0.1, "gaussian")
    _, own = gradient(*problem, "iterative", device)
    with patch.object(iterative, "FORMS", (CovarianceForm,)):
        _, other = gradient(*problem, "iterative", device)
    work = "Gaussian, smooth, 10 x 3,000, 10% missing"
    yield Row(work, duration(own), f"With dense factors, {duration(other)}", other / own)


def draws(device: str) -> Iterator[Row]:
    model, data, truth = simulated("smooth", 100, 200, 0.2, "gaussian")
    params = {name: torch.tensor(value, dtype=torch.float64, device=device) for name, value in truth.items()}
    fit, rows = model.condition(data, params, solver="iterative"), data.frame.head(100)
    found, own = timed(lambda: fit.predict(rows, draws=300, progress=False))
    with patch.object(CovarianceForm, "is_worth_factorising", return_value=False):
        expected, other = timed(lambda: fit.predict(rows, draws=300, progress=False))
    np.testing.assert_allclose(found.draws, expected.draws, atol=1e-3)
    work = "300 draws, smooth, 100 x 200, 20% missing"
    yield Row(work, duration(own), f"Iterating for each, {duration(other)}", other / own)
