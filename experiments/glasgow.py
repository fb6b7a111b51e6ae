"""CARBayesST's three models of respiratory admissions in Glasgow, under its priors.

If a folder of its posteriors (`glasgow_carar.json` and so on) is given, the fits are compared with them.
"""

import argparse
import json
from functools import partial
from pathlib import Path

import pandas as pd
import pyro.distributions as dist
from common import areal_data, fit_quietly, run_figures, show, timed

import torchst as st

FORMULA = "observed ~ jsa + price + pm10 + offset(log(expected))"
SLOPES = {f"beta[{name}]": f"beta[{name}]" for name in ("jsa", "price", "pm10")}
# For each model: its constructor, and CARBayesST's name of each parameter.
MODELS = {
    "carar": (
        st.models.car_ar,
        {"field.variance": "tau2", "field.space.rho": "rho.S", "field.time.rho": "rho.T"},
    ),
    "caranova": (
        st.models.car_anova,
        {"spatial.variance": "tau2.S", "temporal.variance": "tau2.T", "interaction.variance": "tau2.I"}
        | {"spatial.space.rho": "rho.S", "temporal.time.rho": "rho.T"},
    ),
    "carlinear": (
        lambda formula, **options: st.models.car_linear(formula, "trend", **options),
        {"level.variance": "tau2.int", "slope.variance": "tau2.slo", "beta[trend]": "alpha"}
        | {"level.space.rho": "rho.int", "slope.space.rho": "rho.slo"},
    ),
}


def prior(name: str, frame: pd.DataFrame) -> dist.Distribution:
    if name.startswith("beta"):
        sd = frame[name[5:-1]].std() if name in SLOPES else 1
        return dist.Normal(0.0, 1e5**0.5 / sd)
    return dist.InverseGamma(1.0, 0.01) if name.endswith("variance") else dist.Uniform(0.0, 1.0)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--models", nargs="+", choices=MODELS, default=list(MODELS))
    parser.add_argument("--method", choices=["hmc", "laplace"], default="hmc")
    parser.add_argument("--draws", type=int, help="in place of the method's default")
    parser.add_argument("--reference", type=Path)
    arguments = parser.parse_args()
    frame, graph = areal_data("glasgow_respiratory")
    data = st.Data(frame.assign(trend=(frame.year - 2009) / 5), time="year", site="region", graph=graph)
    options = {"draws": arguments.draws} if arguments.draws else {}
    for name in arguments.models:
        build, names = MODELS[name]
        names = {"beta[Intercept]": "beta[intercept]"} | SLOPES | names
        model = build(FORMULA, priors={own: prior(own, frame) for own in names})
        fit, seconds = timed(partial(fit_quietly, model, data, arguments.method, **options))
        table = fit.summary().drop(columns=["q2.5", "q50", "q97.5"])
        results = {"CPU s": seconds, **run_figures(fit), **st.evaluate.dic(fit), **st.evaluate.waic(fit)}
        if arguments.method == "hmc":
            results["least ESS per CPU s"] = table.ess_bulk.min() / seconds
        if arguments.reference:
            peer = json.loads((arguments.reference / f"glasgow_{name}.json").read_text())
            theirs = pd.DataFrame({own: peer["parameters"][other] for own, other in names.items()}).T
            table = table.assign(peer=theirs["mean"], gap_in_sds=(table["mean"] - theirs["mean"]) / theirs.sd)
            results["peer's DIC"] = peer["fit_criteria"]["DIC"]
            results["peer's least ESS per CPU s"] = peer["efficiency"]["min_ess_per_cpu_second"]
        show(name, table)
        show("", pd.Series(results))


if __name__ == "__main__":
    main()
