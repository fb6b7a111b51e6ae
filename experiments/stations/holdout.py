"""`st.models.stations` on rows that played no part in its choice, beside day-by-day kriging.

The peer's figure is the best of its four ways on the very rows that are scored, which favours the peer.
"""

import argparse
from collections.abc import Iterator
from typing import NamedTuple

import pandas as pd

import torchst as st
from experiments.common import data_file, fit_quietly, markdown_table, timed
from experiments.stations.kriging import kriging_errors
from experiments.stations.networks import NETWORKS, ROLES, final_split, predicted, read_network, scored

# Those of Cameletti, Lindgren, Simpson and Rue (2013).
PIEMONTE_COVARIATES = (
    "elevation_m + x_km + y_km + wind_speed + temperature + mixing_height + precipitation + emissions"
)


class Case(NamedTuple):
    """The rows to fit, and those to score by the name of their task."""

    name: str
    formula: str
    transform: str
    training: pd.DataFrame
    tests: dict[str, pd.DataFrame]


def cases() -> Iterator[Case]:
    for name in NETWORKS:
        network = read_network(name)
        split = final_split(network.rows)
        tests = {"new stations": split.stations, "gaps": split.gaps}
        case = Case(name, network.formula, network.transform, split.training, tests)
        yield case
        if name == "Piemonte PM10":
            yield case._replace(name=f"{name}, with covariates", formula=f"log(y) ~ {PIEMONTE_COVARIATES}")
    yield chickenpox()


def chickenpox() -> Case:
    """Weekly counts as readings at the counties' centroids. The holdout is 2014 in four counties."""
    counts = pd.read_csv(data_file("hungary_chickenpox/observations.csv"), parse_dates=["date"])
    rows = counts.merge(pd.read_csv(data_file("hungary_chickenpox/regions.csv")))
    rows = rows.rename(columns={"region": "site", "cases": "y"})
    tests = {"holdout": rows[rows.holdout == 1]}
    return Case("Hungary chickenpox", "sqrt(y) ~ 1", "sqrt", rows[rows.holdout == 0], tests)


def results(case: Case) -> Iterator[dict[str, str]]:
    data = st.Data(case.training, **ROLES)
    fit, seconds = timed(lambda: fit_quietly(st.models.stations(case.formula), data, "map"))
    peer_errors = kriging_errors(case.training, pd.concat(case.tests.values()), case.transform)
    for task, rows in case.tests.items():
        scores = scored(predicted(fit, rows, case.transform))
        peer = peer_errors.loc[rows.index].pow(2).mean().pow(0.5)
        yield {
            "Data": case.name,
            "Rows": f"{task}: {len(rows):,} at {rows.site.nunique()} sites",
            "RMSE": f"{scores['rmse']:.4g}",
            "Kriging": f"{peer.min():.4g} ({peer.idxmin()})",
            "Ratio": f"{scores['rmse'] / peer.min():.3f}",
            "50%": f"{scores['cover50']:.1f}",
            "95%": f"{scores['cover95']:.1f}",
            "Fit": f"{seconds:.1f} s, {fit.solver}",
        }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", default="", help="A part of the data sets' names.")
    only = parser.parse_args().only
    table = []
    for case in cases():
        if only in case.name:
            rows = list(results(case))
            print(*rows, sep="\n", flush=True)
            table += rows
    print(markdown_table(table))


if __name__ == "__main__":
    main()
