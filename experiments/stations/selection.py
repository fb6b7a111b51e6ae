"""Which sum of effects serves monitoring networks: cross-validation within the training rows.

Each candidate is fitted once to each network, by "map". At those parameters it then predicts each fifth of
the training stations from the others, and further outages from the rest. The test rows are never read.
"""

import argparse

import pandas as pd

import torchst as st
from experiments.common import fit_quietly, show, timed
from experiments.stations import networks
from experiments.stations.networks import NETWORKS, ROLES, Network, predicted, scored
from torchst import kernels as K

FOLDS = 5
MOST_ROWS = 5000
EFFECTS = {
    "field": K.Separable(K.Matern(0.5), K.AR1()),
    # Two like kernels would start alike, and stay so.
    "two_ranges": K.Separable(K.Sum([K.Matern(0.5), K.Matern(1.5)]), K.AR1()),
    "level": K.Separable(K.IID(), K.Constant()),
    "smooth_level": K.Separable(K.Matern(0.5), K.Constant()),
    "local": K.Separable(K.IID(), K.AR1()),
    "common": K.Separable(K.Constant(), K.AR1()),
    "daily": K.Separable(K.Matern(0.5), K.IID()),
}
# The effects, and after a slash what the noise varies by. The last five build on the best of the rest.
CANDIDATES = [
    "field",
    "field+level",
    "field+local",
    "field+level+local",
    "field+level+local+smooth_level",
    "field+level+local+common",
    "two_ranges+level+local",
    "field+level+local/time",
    "field+level+daily/site",
    "field+level+smooth_level",
    "field+local+smooth_level",
    "two_ranges+level+local+smooth_level+common",
    "field+level+local+smooth_level/time",
    "field+level+daily+smooth_level/site",
]


def candidate(name: str, formula: str) -> st.Model:
    effects, _, noise_by = name.partition("/")
    likelihood = st.likelihoods.Gaussian(by=noise_by or None)
    return st.Model(formula, {effect: EFFECTS[effect] for effect in effects.split("+")}, likelihood)


def first_days(rows: pd.DataFrame) -> pd.DataFrame:
    """The days that hold the first 5,000 rows, which keeps the study to minutes."""
    return rows[rows.date <= rows.date.nsmallest(MOST_ROWS).max()]


def cross_validate(model: st.Model, network: Network) -> dict[tuple[str, str], float]:
    rows = network.rows
    fit, seconds = timed(lambda: fit_quietly(model, st.Data(rows, **ROLES), "map"))
    params = {name: value for name, value in fit.params.items() if not name.startswith("beta")}
    column = {"site": "site", "time": "date"}.get(model.likelihood.by)

    def left_out(marked: pd.Series) -> pd.DataFrame:
        kept = dict(params)
        if column:
            variances = pd.Series(params["noise.variance"], sorted(rows[column].unique()))
            kept["noise.variance"] = variances[sorted(rows[~marked][column].unique())].to_numpy()
        conditioned = model.condition(st.Data(rows[~marked], **ROLES), kept)
        return predicted(conditioned, rows[marked], network.transform)

    folds = networks.station_folds(rows, FOLDS)
    errors = {
        "stations": pd.concat(left_out(folds == fold) for fold in range(FOLDS)),
        "gaps": left_out(networks.outages(rows, seed=1)),
    }
    scores = {(task, name): value for task in errors for name, value in scored(errors[task]).items()}
    return scores | {("fit", "seconds"): seconds}


def summarised(scores: pd.DataFrame) -> pd.DataFrame:
    """Means over the networks. RMSE and log density are relative to the first candidate's.

    Coverage is the points by which it is off.
    """
    relative = scores.copy()
    for task in ("stations", "gaps"):
        first = scores[task].groupby(level="network").transform("first")
        relative[task, "rmse"] /= first.rmse
        relative[task, "log_density"] -= first.log_density
        for level in (50, 95):
            relative[task, f"cover{level}"] = (scores[task, f"cover{level}"] - level).abs()
    return relative.groupby(level="candidate", sort=False).mean()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--candidates", nargs="+", default=CANDIDATES)
    chosen = parser.parse_args().candidates
    tables = {}
    for name in NETWORKS:
        whole = networks.read_network(name)
        network = whole._replace(rows=first_days(networks.final_split(whole.rows).training))
        found = {one: cross_validate(candidate(one, network.formula), network) for one in chosen}
        tables[name] = pd.DataFrame(found).T
        show(name, tables[name])
    show("Over all networks", summarised(pd.concat(tables, names=["network", "candidate"])))


if __name__ == "__main__":
    main()
