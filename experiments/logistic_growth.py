"""The simulation of Banerjee, Carlin and Gelfand's Table 11.9: logistic growth at 44 sites over 30 periods.

Four sites are held out. Their latent curves are predicted by the growth model and by a separable GP.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import figure_path, fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

ROLES = {"time": "t", "site": "site", "coords": ["x", "y"]}
# The book's Matérn 3/2 has the decay phi = sqrt(3) / lengthscale, and its alpha is 1 / the time's.
TRUTH = {
    "initial.mean": -4.2,
    "initial.variance": 1.0,
    "initial.space.lengthscale": 3**0.5 / 0.7,
    "rate.mean": 0.24,
    "rate.variance": 0.08**2,
    "rate.space.lengthscale": 3**0.5 / 0.7,
    "rate.time.lengthscale": 1 / 0.6,
    "noise.variance": 0.05**2,
}


def simulate(model: st.Model, seed: int) -> pd.DataFrame:
    rng = np.random.default_rng(seed)
    sites = pd.DataFrame({"site": range(44), "x": rng.uniform(0, 10, 44), "y": rng.uniform(0, 10, 44)})
    grid = st.Data(sites.merge(pd.DataFrame({"t": range(1, 31)}), how="cross"), **ROLES)
    frame = model.simulate(grid, TRUTH | {"noise.variance": 1e-30}, seed=seed).frame
    return frame.assign(curve=frame.w, w=frame.w + 0.05 * rng.normal(size=len(frame)))


def draw(predictions: dict[str, pd.DataFrame]) -> None:
    figure, axes = plt.subplots(
        len(predictions), 4, figsize=(12, 5.5), sharex=True, sharey=True, layout="constrained"
    )
    for row, (name, table) in zip(axes, predictions.items(), strict=True):
        for ax, (site, one) in zip(row, table.groupby("site"), strict=True):
            ax.fill_between(one.t, one["q2.5"], one["q97.5"], alpha=0.25, label="95% interval")
            ax.plot(one.t, one["mean"], label="mean")
            ax.plot(one.t, one.curve, "k--", label="truth")
            ax.set_title(f"{name}, site {site}")
    axes[0, 0].legend(frameon=False)
    figure.supxlabel("period")
    figure.supylabel("share of capacity")
    figure.savefig(figure_path("logistic_growth.png"), dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--draws", type=int, default=700)
    arguments = parser.parse_args()
    growth = st.models.logistic_growth("w ~ 0")
    frame = simulate(growth, arguments.seed)
    data, held_out = st.Data(frame[frame.site < 40], **ROLES), frame[frame.site >= 40]
    models = {
        "growth": growth,
        "separable": st.Model("w ~ 1", {"field": K.Separable(K.Matern(1.5), K.Matern(0.5))}),
    }
    predictions, scores = {}, {}
    for name, model in models.items():
        fit, seconds = timed(
            lambda m=model: fit_quietly(
                m, data, "hmc", chains=4, warmup=200, draws=arguments.draws, seed=arguments.seed
            )
        )
        show(
            f"{name}: {float(fit.posterior['sample_stats']['n_steps'].mean()):.0f} steps for each draw",
            fit.summary().assign(truth=pd.Series(TRUTH if model is growth else {})),
        )
        table = predictions[name] = fit.predict(held_out, kind="latent", progress=False).to_frame()
        scores[name] = {
            "mse": np.mean((table["mean"] - table.curve) ** 2),
            "interval length": np.mean(table["q97.5"] - table["q2.5"]),
            "coverage95": st.scores.coverage(table.curve, table["q2.5"], table["q97.5"]),
            "CPU s": seconds,
        }
    show("The held-out sites' latent curves", pd.DataFrame(scores).T)
    draw(predictions)


if __name__ == "__main__":
    main()
