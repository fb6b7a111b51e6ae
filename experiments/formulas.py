"""Smooths and random effects beside mgcv, lme4 and glmmTMB, and what they add to the cost of a field.

    python experiments/formulas.py [--fixture tests/fixtures/r-formulas.json]

It needs Rscript with those packages and jsonlite. `--fixture` writes the simulated table and the peers'
results on it, for the tests.
"""

import argparse
import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from common import data_file, fit_quietly, markdown_table, timed

import torchst as st
from torchst import kernels as K

FAMILIES = {
    "gaussian": "gaussian",
    "poisson": "poisson",
    "bernoulli": "binomial",
    "negative_binomial": "nbinom2",
}


def smooth(formula: str, covariate: str, likelihood: str = "gaussian", r: str = "", **knots: list) -> dict:
    """A case for mgcv. `r` is the formula there, if it differs."""
    own = {"peer": "mgcv", "formula": formula, "likelihood": likelihood, "covariate": covariate}
    return own | {"r": r or formula, "family": FAMILIES[likelihood], "knots": knots}


def mixed(formula: str, names: list[str], likelihood: str = "gaussian") -> dict:
    """A case for lme4 or glmmTMB. `names` are those of the random terms' parameters, in the peer's order."""
    peer = "lme4" if likelihood == "gaussian" else "glmmTMB"
    own = {"peer": peer, "formula": formula, "likelihood": likelihood, "names": names}
    return own | {"r": formula, "family": FAMILIES[likelihood]}


WEEKS = np.linspace(0, 52, 10).tolist()
SIMULATED = [
    smooth("y ~ s(x)", "x"),
    smooth("y ~ s(x, bs='cr', k=7)", "x"),
    smooth("y ~ s(week, cyclic=52) + s(x)", "week", r="y ~ s(week, bs='cc') + s(x)", week=WEEKS),
    smooth("count ~ s(x) + (1 | g)", "x", "poisson", r="count ~ s(x) + s(g, bs='re')"),
    mixed("y ~ w + (w | g)", ["g.covariance"]),
    mixed("y ~ w + (1 | g) + (0 + w | g)", ["g.variance", "g.w.variance"]),
    mixed("y ~ w + (1 | g/h)", ["g:h.variance", "g.variance"]),
    mixed("count ~ w + (w | g) + (1 | h)", ["g.covariance", "h.variance"], "poisson"),
    mixed("count ~ w + (1 | g)", ["g.variance"], "negative_binomial"),
    mixed("present ~ w + (1 | g)", ["g.variance"], "bernoulli"),
]
COD = [
    smooth("present ~ s(depth_scaled)", "depth_scaled", "bernoulli"),
    mixed("present ~ depth_scaled + depth_scaled2 + (1 | year)", ["year.variance"], "bernoulli"),
]
OZONE = [
    smooth("ozone ~ s(max_temp) + s(humidity)", "max_temp"),
    mixed("ozone ~ wind_speed + (1 | date) + (1 | site)", ["date.variance", "site.variance"]),
]


def simulated_table(rows: int = 120) -> pd.DataFrame:
    """Two curves, 12 groups with their own intercepts and slopes, 4 subgroups, and three responses."""
    random = np.random.default_rng(0)
    x, week, w = random.uniform(0, 3, rows), random.integers(0, 52, rows), random.normal(size=rows)
    g, h = random.integers(0, 12, rows), random.integers(0, 4, rows)
    intercept, slope, crossed, nested = 0.5 * random.normal(size=(4, 48))
    mean = np.sin(2 * x) + 0.6 * np.cos(2 * np.pi * week / 52) + intercept[g] + slope[g] * w
    mean += crossed[h] + nested[4 * g + h]
    responses = {
        "y": mean + 0.3 * random.normal(size=rows),
        "count": random.poisson(np.exp(1 + mean)),
        "present": random.binomial(1, 1 / (1 + np.exp(-2 * mean))),
    }
    groups = {"g": [f"g{one}" for one in g], "h": [f"h{one}" for one in h]}
    return pd.DataFrame({"x": x, "week": week, "w": w, **groups, **responses}).round(3)


def by_peers(table: pd.DataFrame, cases: list[dict]) -> list[dict]:
    """The cases, each with its peer's results."""
    with tempfile.TemporaryDirectory() as folder:
        paths = [Path(folder, name) for name in ("table.csv", "cases.json", "results.json")]
        table.to_csv(paths[0], index=False)
        paths[1].write_text(json.dumps(cases))
        subprocess.run(["Rscript", Path(__file__).with_suffix(".R"), *paths], check=True)
        return [case | found for case, found in zip(cases, json.loads(paths[2].read_text()), strict=True)]


def peer_estimates(case: dict) -> dict:
    """A mixed model's estimates, under torchst's names."""
    params = {f"beta[{name.strip('()')}]": value for name, value in case["beta"].items()}
    params |= dict(zip(case["names"], case["covariances"], strict=True))
    if case["likelihood"] == "gaussian":
        params["noise.variance"] = case["sigma"] ** 2
    if case["likelihood"] == "negative_binomial":
        params["noise.concentration"] = case["sigma"]
    return params


def compare(table: pd.DataFrame, case: dict) -> dict[str, str]:
    """A "map" fit at default options, beside the peer's."""
    data = st.Data(table.assign(place=range(len(table))), coords=["place"])
    model = st.Model(case["formula"], likelihood=case["likelihood"])
    fit, seconds = timed(lambda: fit_quietly(model, data, "map"))
    row = {"Formula": f"`{case['formula']}`".replace("|", r"\|"), "Likelihood": case["likelihood"]}
    row |= {"Peer": case["peer"], "CPU s, ours and the peer's": f"{seconds:.2f}, {case['seconds']:.2f}"}
    if case["peer"] == "mgcv":
        curve = fit.partial_effect(case["covariate"], case["values"], draws=2)
        gap = np.abs((curve.mean - case["mean"]) / case["sd"]).max()
        ratio = curve.sd / case["sd"]
        return row | {
            "Largest gap, in se": f"{gap:.2f}",
            "Ratio of se": f"{ratio.min():.2f} to {ratio.max():.2f}",
        }
    difference = float(model.log_likelihood(data, peer_estimates(case))) - case["log_likelihood"]
    shortfall = case["log_likelihood"] - fit.log_marginal_likelihood
    return row | {
        "Difference at its estimates": f"{abs(difference):.0e}",
        "Below its maximum": f"{shortfall:.2f}",
    }


def costs() -> list[dict[str, str]]:
    """One gradient of a separable field on the Midwest ozone data, with each term beside it."""
    table = st.datasets.load("midwest_ozone")
    random = np.random.default_rng(0)
    table = table.assign(x=random.uniform(size=len(table)), g=random.integers(0, 20, len(table)))
    data = st.Data(table, time="date", site="site", coords=["x_km", "y_km"])
    field = {"field": K.Separable(K.Matern(1.5), K.AR1())}
    rows, plain = [], None
    for terms in (
        "1",
        "s(x)",
        "s(x) + s(date, cyclic=7)",
        "(1 | g)",
        "(1 | date)",
        "(1 | site)",
        "(x | site)",
    ):
        problem = st.Model(f"sqrt(ozone) ~ {terms}", field).bind(data, None, "cpu")
        target = problem.target(problem.space())
        seconds = min(timed(lambda t=target: t.values_and_gradients(t.start[None]))[1] for _ in range(7))
        plain = plain or seconds
        written = f"`{terms}`".replace("|", r"\|")
        rows.append(
            {"Terms": written, "Solver": problem.solver_name, "Times the field": f"{seconds / plain:.1f}"}
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--fixture", type=Path)
    fixture = parser.parse_args().fixture
    table = simulated_table()
    simulated = by_peers(table, SIMULATED)
    if fixture:
        cases = [case | {"params": peer_estimates(case)} if "beta" in case else case for case in simulated]
        kept = ("peer", "formula", "likelihood", "covariate", "values", "mean", "sd")
        kept += ("params", "log_likelihood", "latent")
        cases = [{key: case[key] for key in kept if key in case} for case in cases]
        fixture.write_text(json.dumps({"table": table.to_dict("list"), "cases": cases}) + "\n")
        return
    rows = [{"Data": "simulated"} | compare(table, case) for case in simulated]
    for name, cases in (("pcod", COD), ("ny_ozone", OZONE)):
        table = pd.read_csv(data_file(f"{name}/observations.csv")).dropna()
        rows += [{"Data": name} | compare(table, case) for case in by_peers(table, cases)]
    smooths = [row for row in rows if row["Peer"] == "mgcv"]
    for part in (smooths, [row for row in rows if row not in smooths], costs()):
        print(markdown_table(part), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
