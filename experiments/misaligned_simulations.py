"""Simulations of BCG 11.7.2 to 11.7.4, each from its own model.

"grids" has 64 square regions for three years, and then 80 after the northern ones are split. "atoms" also
cuts each region into two or three atoms. "exposure" has 6 monitors, 12 regions and 25 days, and compares
the three ways of treating the exposure's uncertainty on seeds 0, 1, ...
"""

import argparse
import itertools
import time
import warnings

import geopandas
import numpy as np
import pandas as pd
import shapely
from common import fit_quietly, show, timed

import torchst as st
from torchst import kernels as K

YEARS, SLOPES = range(6), np.linspace(0.4, 0.15, 6)
EXPOSURE = {
    "beta[Intercept]": 0.0,
    "field.variance": 1.0,
    "field.space.lengthscale": 2.0,
    "field.time.rho": 0.5,
    "noise.variance": 0.1,
}
COEFFICIENT = 0.3


def squares(columns: int, rows: int, split_from: float = np.inf) -> geopandas.GeoDataFrame:
    shapes = {}
    for x, y in itertools.product(range(columns), range(rows)):
        halves = {"a": (0, 0.5), "b": (0.5, 1)} if y >= split_from else {"": (0, 1)}
        shapes |= {f"{x}-{y}{half}": shapely.box(x + a, y, x + b, y + 1) for half, (a, b) in halves.items()}
    return geopandas.GeoDataFrame({"region": list(shapes)}, geometry=list(shapes.values()))


def regions(with_atoms: bool) -> None:
    graphs = {
        0: st.Graph.from_polygons(squares(8, 8), "region"),
        3: st.Graph.from_polygons(squares(8, 8, 6), "region"),
    }
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        [(r, t) for t in YEARS for r in graphs[3 * (t >= 3)].regions], columns=["region", "year"]
    )
    frame["expected"] = rng.uniform(20, 80, len(frame))
    if with_atoms:
        frame = frame.loc[frame.index.repeat(rng.integers(2, 4, len(frame)))].reset_index(drop=True)
        frame["area"] = rng.uniform(1, 3, len(frame))
        frame["expected"] = st.areal.interpolate(frame, "expected", "area", ["region", "year"])
    frame["traffic"] = rng.normal(size=len(frame))
    formula, roles = "cases ~ offset(log(expected))", {"time": "year", "site": "region", "graph": graphs}
    slopes = {f"beta[C(year)[{t}]:traffic]": slope for t, slope in zip(YEARS, SLOPES, strict=True)}
    levels = {"beta[Intercept]": 0.0} | {f"beta[C(year)[T.{t}]]": -0.05 * t for t in YEARS[1:]}
    truth = slopes | levels | {"clustering.variance": 0.1, "heterogeneity.variance": 0.02}
    frame = (
        st.models.misaligned_car(formula, "year", by_period="traffic")
        .simulate(st.Data(frame, **roles), truth)
        .frame
    )
    frame["atom"], frame["cases"] = frame.cases, frame.groupby(["region", "year"]).cases.transform("sum")
    model = st.models.misaligned_car(
        formula, "year", by_period="traffic", atoms_of="region" if with_atoms else None
    )
    fit, seconds = timed(lambda: fit_quietly(model, st.Data(frame, **roles), "hmc", chains=4, draws=800))
    table = fit.summary().assign(truth=pd.Series(slopes | levels))
    show(f"{len(frame)} rows, {seconds:.0f} CPU s, largest R-hat {table.r_hat.max():.3f}", table.dropna())
    if with_atoms:
        by_area = st.areal.interpolate(frame, "cases", "area", ["region", "year"])
        scores = fit.impute_counts(progress=False).score(frame.atom)
        show(
            "The atoms' counts",
            pd.Series(scores | {"rmse of shares by area": st.scores.rmse(frame.atom, by_area)}),
        )


def known_share(fit: st.Fit) -> float:
    """The share of the imputed exposure's variance over the rows that is the same in all imputations."""
    imputed = np.unique(fit.predict_effect(fit.data, "ozone", draws=100).draws, axis=0)
    centred = imputed - imputed.mean(1, keepdims=True)
    return 1 - centred.var(0, ddof=1).mean() / centred.var()


def exposure(seed: int, chosen: list[str]) -> pd.DataFrame:
    rng, blocks = (
        np.random.default_rng(seed),
        st.Blocks.from_polygons(squares(4, 3), "region", coords=["x", "y"], points=4),
    )
    field = st.Model("ozone ~ 1", {"field": K.Separable(K.Matern(0.5), K.AR1())})
    sites = pd.DataFrame({"x": rng.uniform(0, 4, 6), "y": rng.uniform(0, 3, 6)})
    days, roles = pd.DataFrame({"day": range(25)}), {"time": "day", "coords": ["x", "y"]}
    # The truth is drawn at the monitors and at the regions' points together, with no part of the
    # exposure's code.
    points = pd.concat([sites, blocks.points[["x", "y"]]]).merge(days, how="cross")
    true = field.simulate(
        st.Data(points, **roles), EXPOSURE | {"noise.variance": 1e-30}, seed=seed
    ).frame.ozone
    at_monitors, at_points = np.split(true.to_numpy().reshape(-1, 25), [6])
    readings = at_monitors.ravel() + rng.normal(0, EXPOSURE["noise.variance"] ** 0.5, at_monitors.size)
    monitors = st.Data(sites.merge(days, how="cross").assign(ozone=readings), **roles)
    counts = rng.poisson(20 * np.exp(COEFFICIENT * blocks.average(at_points)[:, :-1]))
    frame = pd.DataFrame({"region": blocks.names}).merge(days[1:], how="cross").assign(visits=counts.ravel())
    data, found = st.Data(frame, time="day", site="region", blocks=blocks), {}
    ways = {
        "joint": ("hmc", {"chains": 4, "warmup": 100, "draws": 150}),
        "imputation": ("laplace", {}),
        "ignore": ("laplace", {}),
    }
    for way in chosen:
        method, options = ways[way]
        exposures = {"ozone": st.Exposure(field, monitors, blocks, lag=1, uncertainty=way)}
        model = st.models.exposure_regression("visits ~ 1", exposures, regions="none")
        fit, seconds = timed(
            lambda m=model, a=method, o=options: m.fit(data, a, seed=seed, progress=False, **o)
        )
        row = fit.summary().loc["ozone.coefficient"]
        found[way] = {
            "mean": row["mean"],
            "sd": row.sd,
            "coverage95": row["q2.5"] <= COEFFICIENT <= row["q97.5"],
            "R-hat": row.r_hat,
            "CPU s": seconds,
        }
        if way == "imputation":
            found[way]["mean that shrinkage predicts"] = COEFFICIENT * known_share(fit)
    return pd.DataFrame(found).T.astype(float)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("study", choices=["grids", "atoms", "exposure"])
    parser.add_argument("--minutes", type=float, default=15)
    parser.add_argument("--ways", nargs="+", default=["joint", "imputation", "ignore"])
    arguments = parser.parse_args()
    if arguments.study != "exposure":
        return regions(arguments.study == "atoms")
    warnings.simplefilter("ignore", st.ConvergenceWarning)
    end = time.monotonic() + 60 * arguments.minutes
    tables = [
        exposure(seed, arguments.ways)
        for seed in itertools.takewhile(lambda _: time.monotonic() < end, itertools.count())
    ]
    table = pd.concat(tables).groupby(level=0, sort=False).agg(["mean", "sem"])
    show(f"The coefficient {COEFFICIENT} in {len(tables)} data sets", table)


if __name__ == "__main__":
    main()
