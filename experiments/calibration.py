"""Simulation-based calibration of HMC and of Laplace's method (Talts et al. 2018, Modrák et al. 2023).

Run it from the repository's root as `python -m experiments.calibration`.

Each replicate draws parameters from the prior and data from the model, and ranks the truth among thinned
posterior draws. If the fits are right, the ranks are uniform. A study is rejected if any of its quantities
fails at LEVEL, after Bonferroni's correction. Two studies are wrong on purpose.
"""

import argparse
import sys
import warnings
import zlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import NamedTuple

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy import stats

import torchst as st
from experiments.calibration_families import BY_LAPLACE, FAMILIES, Family, Separable, TooSmooth, Values
from experiments.common import figure_path, markdown_table, timed

LEVEL = 0.01
RANKS = 64
SAMPLER = {"chains": 16, "warmup": 80, "draws": 80, "surrogate": False}
LOG_LIKELIHOOD = "log likelihood"


class Draw(NamedTuple):
    """Parameters, with the linear predictor and a response at every row."""

    values: Values
    latent: np.ndarray
    y: np.ndarray


Inference = Callable[[Family, np.ndarray, np.random.Generator], tuple[list[Draw], dict[str, float]]]


def from_prior(family: Family, rng: np.random.Generator) -> Draw:
    values = family.draw_parameters(rng)
    latent = family.draw_latent(values, rng)
    return Draw(values, latent, family.draw_response(values, latent, rng))


def ignoring_data(family: Family, y: np.ndarray, rng: np.random.Generator) -> tuple[list[Draw], dict]:
    """The prior in place of the posterior. Only a quantity that involves the data can tell."""
    return [from_prior(family, rng) for _ in range(RANKS)], {}


def by_hmc(
    family: Family, y: np.ndarray, rng: np.random.Generator, sampler: Mapping[str, int] = SAMPLER
) -> tuple[list[Draw], dict[str, float]]:
    """Evenly spaced draws, and the diagnostics of all draws."""
    fit, draws = _fit_and_draw(family, y, rng, "hmc", **sampler)
    summary = fit.summary()
    diagnostics = {"r_hat": summary.r_hat.max(), "ess": summary.ess_bulk.min()}
    return draws, diagnostics | fit.diagnostics


def by_laplace(family: Family, y: np.ndarray, rng: np.random.Generator) -> tuple[list[Draw], dict]:
    """As `by_hmc`, at default options.

    The effects are drawn from a mixture over a few values of the parameters, so a draw of them does not
    belong to the parameters beside it. The log likelihood takes both, and so is right only where it depends
    on the effects alone.
    """
    fit, draws = _fit_and_draw(family, y, rng, "laplace")
    return draws, {"warned": bool(fit.warnings)} | fit.diagnostics


def _fit_and_draw(
    family: Family, y: np.ndarray, rng: np.random.Generator, method: str, **options: int
) -> tuple[st.Fit, list[Draw]]:
    fit_seed, latent_seed, response_seed = rng.integers(2**31, size=3).tolist()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.ConvergenceWarning)  # The table reports them.
        fit = family.model().fit(
            family.data(y), method, solver=family.solver, seed=fit_seed, progress=False, **options
        )
    # `predict` spaces its draws as `_thinned` does, so after HMC each belongs to the same parameters.
    latent, response = (
        fit.predict(family.rows, kind=kind, draws=RANKS, seed=seed, progress=False).draws
        for kind, seed in (("latent", latent_seed), ("observation", response_seed))
    )
    return fit, [Draw(*parts) for parts in zip(_thinned(fit), latent, response, strict=True)]


def _thinned(fit: st.Fit) -> list[Values]:
    posterior = fit.posterior["posterior"].to_dataset()
    flat = {name: array.to_numpy().reshape(-1, *array.shape[2:]) for name, array in posterior.items()}
    beta = flat.pop("beta")
    flat |= {f"beta[{name}]": beta[:, i] for i, name in enumerate(posterior.coefficient.to_numpy())}
    kept = np.arange(RANKS) * len(beta) // RANKS
    return [{name: draws[i] for name, draws in flat.items()} for i in kept]


def quantities(family: Family, draw: Draw, names: Sequence[str], y: np.ndarray) -> dict[str, float]:
    """Each entry of the named parameters, and three quantities that depend on the data `y` or its gaps."""
    found, values = {}, family.identified(draw.values)
    for name in names:
        for index, entry in np.ndenumerate(values[name]):
            if not (name.endswith("covariance") and index[0] < index[1]):
                found[name + (str(list(index)) if index else "")] = entry
    gaps = np.flatnonzero(~family.observed)
    return found | {
        LOG_LIKELIHOOD: family.log_likelihood(draw.values, draw.latent, y),
        "latent value": draw.latent[gaps[0]],
        "held-out response": draw.y[gaps[-1]],
    }


def ranks_among(truth: np.ndarray, draws: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """How many draws (S, Q) are below the truth (Q,). Ties, as between counts, are split at random."""
    return (draws < truth).sum(0) + rng.integers((draws == truth).sum(0) + 1)


def uniformity_p_value(ranks: np.ndarray, size: int = RANKS) -> float:
    """The exact simultaneous test of the ECDF of ranks in range(size), after Säilynoja et al. (2022).

    Its statistic is the least binomial tail probability of the ECDF at any rank. The ECDF's counts are a
    Markov chain, so one pass gives the chance that uniform ranks stray as far.
    """
    total, steps = len(ranks), np.arange(1, size)
    counts, law = np.arange(total + 1), stats.binom(total, steps[:, None] / size)
    tails = np.minimum(law.cdf(counts), law.sf(counts - 1))
    least = tails[steps - 1, (ranks < steps[:, None]).sum(1)].min()
    inside, strayed = (counts == 0).astype(float), 0.0
    for step, outside in zip(steps, tails <= least * (1 + 1e-9), strict=True):
        inside = inside @ stats.binom.pmf(
            counts - counts[:, None], total - counts[:, None], 1 / (size - step + 1)
        )
        strayed += inside[outside].sum()
        inside[outside] = 0
    return min(strayed, 1.0)


def corrected_p_values(ranks: pd.DataFrame) -> pd.Series:
    """For each column, the lesser p of the ranks and of their distance from the middle, times the number
    of tests. The first has most power against a shift, and the second against a wrong spread.
    """
    least = {
        name: min(uniformity_p_value(own), uniformity_p_value(np.minimum(own, RANKS - 1 - own), RANKS // 2))
        for name, own in zip(ranks, ranks.to_numpy().T, strict=True)
    }
    return pd.Series(least) * 2 * len(least)


@dataclass
class Study:
    """A row of `ranks` and of `diagnostics` for each replicate."""

    name: str
    ranks: pd.DataFrame
    diagnostics: pd.DataFrame

    def __post_init__(self) -> None:
        self.p_values = corrected_p_values(self.ranks)
        self.rejected = bool(self.p_values.min() < LEVEL)

    def row(self) -> dict[str, str]:
        found = self.diagnostics
        row = {
            "Study": self.name,
            "Replicates": str(len(self.ranks)),
            "Quantities": str(len(self.p_values)),
            "Worst quantity": f"`{self.p_values.idxmin()}`",
            "Corrected p": f"{min(self.p_values.min(), 1):.2g}",
            "Result": "rejected" if self.rejected else "passes",
        }
        if found.empty:
            return row
        if "laplace_shift" in found:
            shift = found.laplace_shift
            return row | {
                "`laplace_shift`: median, worst": f"{shift.median():.2f}, {shift.max():.2f}",
                "Fits that warned": str(found.warned.sum()),
            }
        return row | {
            "R-hat: median, worst": f"{found.r_hat.median():.2f}, {found.r_hat.max():.2f}",
            "ESS: median, worst": f"{found.ess.median():.0f}, {found.ess.min():.0f}",
            "Divergences (fits)": f"{found.divergences.sum()} ({(found.divergences > 0).sum()})",
        }


def calibrate(family: Family, replicates: int, infer: Inference = by_hmc, name: str | None = None) -> Study:
    """A replicate's seed is the study's name and its number, so a longer run extends a shorter one."""
    name, ranks, diagnostics = name or family.name, [], []
    for replicate in range(replicates):
        rng = np.random.default_rng([zlib.crc32(name.encode()), replicate])
        truth = from_prior(family, rng)
        draws, found = infer(family, truth.y, rng)
        # Among RANKS - 1 draws there are RANKS places.
        table = pd.DataFrame(
            [quantities(family, one, list(truth.values), truth.y) for one in [truth, *draws[1:]]]
        )
        values = np.asarray_chkfinite(table)
        ranks.append(dict(zip(table, ranks_among(values[0], values[1:], rng), strict=True)))
        diagnostics.append(found)
    return Study(name, pd.DataFrame(ranks), pd.DataFrame(diagnostics))


def plot(studies: Sequence[Study], path: Path) -> None:
    """The band is pointwise at 99%, so a right fit leaves it now and then. The table's test decides."""
    rows, steps = -(-len(studies) // 3), np.arange(RANKS + 1)
    figure, panels = plt.subplots(rows, 3, figsize=(12, 3 * rows + 0.6), layout="constrained")
    shares = steps / RANKS
    for panel, study in zip(panels.flat, studies, strict=False):
        total = len(study.ranks)
        low, high = np.array(stats.binom.interval(0.99, total, shares[1:-1])) / total - shares[1:-1]
        panel.fill_between(shares[1:-1], low, high, color="0.9", label="pointwise 99% band")
        for name, ranks in study.ranks.items():
            difference = (ranks.to_numpy() < steps[:, None]).mean(1) - shares
            color = {LOG_LIKELIHOOD: "C3", "latent value": "C0", "held-out response": "C2"}.get(name)
            style = {"color": color, "label": name} if color else {"color": "0.5", "label": "a parameter"}
            panel.plot(shares, difference, linewidth=1.5 if color else 0.7, **style)
        panel.set_title(f"{study.name}: {study.row()['Result']}", fontsize=11)
    for panel in panels.flat[len(studies) :]:
        panel.remove()
    entries = {label: line for line, label in zip(*panels.flat[0].get_legend_handles_labels(), strict=True)}
    figure.legend(entries.values(), entries, loc="outside upper center", ncols=len(entries), frameon=False)
    figure.supxlabel("Rank of the truth, as a share of the draws")
    figure.supylabel("ECDF minus uniform")
    figure.savefig(path, dpi=130)
    plt.close(figure)


def main() -> None:
    plans = {family.name: (family, by_hmc) for family in (*FAMILIES, TooSmooth)}
    plans |= {family.name: (family, by_laplace) for family in BY_LAPLACE}
    plans["Separable, by a surrogate"] = (Separable, partial(by_hmc, sampler=SAMPLER | {"surrogate": True}))
    plans["Separable, data ignored"] = (Separable, ignoring_data)
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--replicates", type=int, default=100)
    parser.add_argument("--studies", nargs="+", choices=plans, default=list(plans), metavar="NAME")
    arguments, studies = parser.parse_args(), []
    if arguments.replicates < 1:
        parser.error("--replicates must be at least 1.")
    for name in arguments.studies:
        family, infer = plans[name]
        study, seconds = timed(partial(calibrate, family(), arguments.replicates, infer, name))
        studies.append(study)
        print(f"{name}: {study.row()['Result']}, {seconds:.0f} CPU seconds", file=sys.stderr, flush=True)
        ranks = {one.name: one.ranks.join(one.diagnostics) for one in studies}
        pd.concat(ranks, names=["study", "replicate"]).to_csv(figure_path("calibration.csv"))
    print(markdown_table([study.row() for study in studies]))
    plot(studies, figure_path("calibration.png"))


if __name__ == "__main__":
    main()
