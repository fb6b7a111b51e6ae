"""Marginal likelihoods beside glmmTMB's, at its estimates, for simulated data with a random intercept."""

import json
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import expit

import torchst as st

# glmmTMB's family and zero-inflation formula, and the true parameters.
CASES = {
    "tweedie": ("tweedie", "~0", {"dispersion": 2.0, "power": 1.4}),
    "beta": ("beta_family", "~0", {"precision": 6.0}),
    "zero_inflated_poisson": ("poisson", "~1", {"zero_probability": 0.3}),
    "zero_inflated_negative_binomial": ("nbinom2", "~1", {"concentration": 2.0, "zero_probability": 0.3}),
    "truncated_poisson": ("truncated_poisson", "~0", {}),
    "truncated_negative_binomial": ("truncated_nbinom2", "~0", {"concentration": 2.0}),
}


def simulated(likelihood: str, noise: dict[str, float]) -> tuple[st.Model, st.Data]:
    """400 rows in 20 groups."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": np.arange(400.0), "a": rng.normal(size=400), "g": np.arange(400) % 20})
    model = st.Model("y ~ a + (1 | g)", likelihood=likelihood)
    truth = {"beta[Intercept]": 0.7, "beta[a]": 0.4, "g.variance": 0.3}
    truth |= {f"noise.{name}": value for name, value in noise.items()}
    return model, model.simulate(st.Data(frame, coords=["x"]), truth)


def converted(peer: dict, noise: dict[str, float]) -> dict[str, float]:
    """glmmTMB's unconstrained estimates as parameters."""
    intercept, slope, *rest = peer["estimates"]
    own = dict(zip(peer["names"][2:], rest, strict=True))
    params = {"beta[Intercept]": intercept, "beta[a]": slope, "g.variance": np.exp(2 * own["theta"])}
    for name in noise:
        if name == "zero_probability":
            value = expit(own["betazi"])
        elif name == "power":
            value = 1 + expit(own.get("psi", own.get("thetaf")))
        else:
            value = np.exp(own.get("betad", own.get("betadisp")))
        params[f"noise.{name}"] = value
    return params


def main() -> None:
    """Print a row for each likelihood."""
    cases = {name: simulated(name, noise) for name, (_, _, noise) in CASES.items()}
    command = ["Rscript", str(Path(__file__).with_suffix(".R"))]
    with tempfile.TemporaryDirectory() as folder:
        for name, (_, data) in cases.items():
            data.frame.to_csv(f"{folder}/{name}.csv", index=False)
            command += [f"{folder}/{name}.csv", *CASES[name][:2]]
        peers = json.loads(subprocess.run(command, capture_output=True, check=True, text=True).stdout)
    for (name, (model, data)), peer in zip(cases.items(), peers, strict=True):
        found = float(model.log_likelihood(data, converted(peer, CASES[name][2])))
        print(f"{name:32} {found:12.6f} {found - peer['log_likelihood']:9.0e}")


if __name__ == "__main__":
    main()
