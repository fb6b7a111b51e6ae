"""The simulations of Quick, Banerjee and Carlin (2013, section 6) on California's 58 counties.

"parameters" draws from the model, and "gradients" from sinusoids whose derivatives are known. Both run seeds
0, 1, ... for the given minutes. "size" fits one data set with the 216 months of their application.
The percentage of Hispanic residents stands in for their ozone, divided by 10 in the sinusoids. The
coefficients are those of their Table 2.
"""

import argparse
import itertools
import time

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from common import data_file, figure_path, fit_quietly, show, timed

import torchst as st

SLOPES = {"density": 0.60, "pct_hispanic": -0.18, "pct_black": 1.24, "pct_under_18": 1.12}
BETA = {"beta[Intercept]": 9.17} | {f"beta[{name}]": slope for name, slope in SLOPES.items()}
FIELD = {"field.variance": 18.0, "field.space.alpha": 0.9, "field.time.lengthscale": 3**0.5}
SHORT = {"chains": 4, "warmup": 100, "draws": 150}


class Studies:
    def __init__(self) -> None:
        self.graph = st.Graph.read(data_file("california_counties/adjacency.csv"))
        regions = pd.read_csv(data_file("california_counties/regions.csv"), dtype={"region": str})
        regions["density"] = regions.population_2000 / regions.land_area_sq_mi
        self.regions = regions.set_index("region").loc[list(self.graph.regions), list(SLOPES)]

    def data(self, frame: pd.DataFrame) -> st.Data:
        return st.Data(frame, time="t", site="region", graph=self.graph)

    def from_the_model(self, seed: int, months: int) -> tuple[st.Model, pd.DataFrame, dict]:
        """The model, a table with the true `field` beside `y`, and the true parameters."""
        model, rng = st.models.areal_process("y ~ " + " + ".join(SLOPES)), np.random.default_rng(seed)
        grid = _grid((self.regions - self.regions.mean()) / self.regions.std(), np.arange(1, months + 1))
        silent = dict.fromkeys(BETA, 0.0) | {"noise.variance": np.full(58, 1e-30)}
        frame = model.simulate(self.data(grid), FIELD | silent, seed=seed).frame.rename(
            columns={"y": "field"}
        )
        noise = pd.Series(3 / rng.gamma(4, size=58), index=self.regions.index)  # Inverse gamma with mean 1.
        frame["y"] = BETA["beta[Intercept]"] + frame[list(SLOPES)] @ pd.Series(SLOPES) + frame.field
        frame["y"] += rng.normal(0, frame.region.map(noise) ** 0.5)
        return model, frame, BETA | FIELD | {f"noise.variance[{k}]": v for k, v in noise.items()}

    def parameters(self, seed: int) -> dict[str, float]:
        model, frame, truth = self.from_the_model(seed, 50)
        fit = _fit(model, self.data(frame), seed)
        table = fit.summary().assign(truth=pd.Series(truth))
        covered = table.truth.between(table["q2.5"], table["q97.5"])
        field = fit.predict_effect(frame, draws=400, progress=False)
        return dict(covered[list(FIELD)]) | {
            "beta": covered[list(BETA)].mean(),
            "noise.variance": covered.filter(like="noise").mean(),
            "field": field.score(frame.field)["coverage95"],
            "largest R-hat": table.r_hat.max(),
        }

    def gradients(self, seed: int) -> dict[str, float]:
        rng = np.random.default_rng(seed)
        frame, middles = _grid(self.regions, np.arange(1, 51)), _grid(self.regions, np.arange(1.5, 50))
        frame["curve"] = (
            5 + frame.pct_black * np.sin(frame.t / 2) + frame.pct_hispanic / 10 * np.cos(frame.t / 2)
        )
        slope = middles.pct_black * np.cos(middles.t / 2) - middles.pct_hispanic / 10 * np.sin(middles.t / 2)
        frame["y"] = rng.normal(frame.curve, np.repeat(rng.uniform(0.5, 2, 58), 50) ** 0.5)
        fit = _fit(st.models.areal_process("y ~ 1"), self.data(frame), seed)
        gradient = fit.gradient(middles.assign(truth=slope / 2), draws=400)
        curve = fit.predict(frame.assign(truth=frame.curve), kind="latent", draws=400, progress=False)
        if seed == 0:
            _draw({"curve": curve, "gradient": gradient})
        return {
            "gradient": gradient.score(slope / 2)["coverage95"],
            "curve": curve.score(frame.curve)["coverage95"],
            "largest R-hat": fit.summary().r_hat.max(),
        }

    def size(self) -> None:
        model, frame, truth = self.from_the_model(0, 216)
        fit, seconds = timed(
            lambda: fit_quietly(model, self.data(frame), "hmc", chains=4, warmup=200, draws=1000)
        )
        table = fit.summary().assign(truth=pd.Series(truth))
        run = {"CPU s": seconds, "largest R-hat": table.r_hat.max(), "least ESS": table.ess_bulk.min()}
        show("58 counties and 216 months", pd.Series(run))
        show("", table.loc[[*BETA, *FIELD]])


def _grid(regions: pd.DataFrame, times: np.ndarray) -> pd.DataFrame:
    return regions.reset_index().merge(pd.DataFrame({"t": times}), how="cross")


def _fit(model: st.Model, data: st.Data, seed: int) -> st.Fit:
    return fit_quietly(model, data, "hmc", seed=seed, **SHORT)


def _draw(predictions: dict[str, st.Prediction]) -> None:
    figure, axes = plt.subplots(2, 1, figsize=(9, 5.5), sharex=True, layout="constrained")
    for ax, (name, prediction) in zip(axes, predictions.items(), strict=True):
        one = prediction.to_frame().query("region == '06037'")
        ax.fill_between(one.t, one["q2.5"], one["q97.5"], alpha=0.3, label="95% interval")
        ax.plot(one.t, one.truth, "k", linewidth=1, label="truth")
        ax.set_ylabel(name)
    axes[0].set_title("Los Angeles County")
    axes[1].set_xlabel("month")
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside right upper", frameon=False)
    figure.savefig(figure_path("quick_gradients.png"), dpi=100)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["parameters", "gradients", "size"])
    parser.add_argument("--minutes", type=float, default=15)
    arguments = parser.parse_args()
    if arguments.study == "size":
        return Studies().size()
    replicate, end = getattr(Studies(), arguments.study), time.monotonic() + 60 * arguments.minutes
    seeds = itertools.takewhile(lambda _: time.monotonic() < end, itertools.count())
    table = pd.DataFrame(map(replicate, seeds)).astype(float)
    show(f"Coverage of 95% intervals in {len(table)} data sets", table.agg(["mean", "sem", "min", "max"]).T)


if __name__ == "__main__":
    main()
