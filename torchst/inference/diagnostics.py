"""Summaries of draws, and what they say about convergence."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

LEVELS = np.array([0.025, 0.5, 0.975])
QUANTILES = ["q2.5", "q50", "q97.5"]
CHAIN_METHODS = ("hmc", "nuts")

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_K_HAT = 0.7
_LEAST_IMPORTANCE_ESS = 100


def summarise(
    names: list[str], draws: np.ndarray, method: str, diagnostics: Mapping[str, Any]
) -> pd.DataFrame:
    """One row for each name, from draws (chains, draws, K). A diagnostic that does not apply is NaN."""
    pooled = draws.reshape(-1, len(names))
    varies = np.ptp(pooled, axis=0) > 0
    table = pd.DataFrame(index=pd.Index(names, name="parameter"))
    table["mean"] = np.where(varies, pooled.mean(0), pooled[0])
    table["sd"] = np.where(varies, pooled.std(0, ddof=1), 0) if varies.any() else 0.0
    table[QUANTILES] = np.quantile(pooled, LEVELS, axis=0).T
    table[["ess_bulk", "ess_tail", "r_hat"]] = np.nan
    if diagnostics.get("imputations", 1) > 1:  # A mixture of runs is no Markov chain.
        return table
    if method in CHAIN_METHODS and varies.any():
        chains = np.moveaxis(draws[..., varies], -1, 0)
        table.loc[varies, "ess_bulk"] = array_stats.ess(chains, method="bulk")
        table.loc[varies, "ess_tail"] = array_stats.ess(chains, method="tail", prob=(0.05, 0.95))
        if chains.shape[1] == 1:  # A lone chain is compared by halves.
            chains = chains[..., : chains.shape[2] // 2 * 2].reshape(len(chains), 2, -1)
        table.loc[varies, "r_hat"] = array_stats.rhat(chains)
    elif "importance_ess" in diagnostics:
        table.loc[varies, "ess_bulk"] = diagnostics["importance_ess"]
    return table


def describe(draws: np.ndarray) -> np.ndarray:
    """The mean, sd and quantiles (5, M) of draws (S, M), without a second array of that size."""
    chunks = np.array_split(draws, 1 + draws.size // 2**22, axis=1)
    return np.hstack(
        [np.vstack([c.mean(0), c.std(0, ddof=1), np.quantile(c, LEVELS, axis=0)]) for c in chunks]
    )


def tabulate(draws: np.ndarray) -> pd.DataFrame:
    """`describe` as a table with a row for each column of the draws. One draw gives only the mean."""
    with np.errstate(invalid="ignore"):
        table = describe(draws) if len(draws) > 1 else np.vstack([draws, *[draws * np.nan] * 4])
    return pd.DataFrame(table.T, columns=["mean", "sd", *QUANTILES])


def problems(summary: pd.DataFrame, method: str, diagnostics: Mapping[str, Any]) -> list[str]:
    """Each reason to doubt a fit, with its remedy."""
    found = ["Sampling was interrupted, so the fit may have fewer draws than were asked for."] * (
        "interrupted" in diagnostics
    )
    if not diagnostics.get("converged", True):
        found.append("The optimiser stopped short of the mode. Raise `steps`, or give other starting values.")
    if diagnostics.get("failed_solves"):
        found.append(
            f"{diagnostics['failed_solves']} solves did not converge, so the search avoided those "
            "parameters. Raise the solver's `max_iterations`."
        )
    if not diagnostics.get("k_hat", 0) <= _MOST_K_HAT:
        found.append(
            f"Pareto k-hat is {diagnostics['k_hat']:.2f}, above {_MOST_K_HAT}: the posterior is far from the "
            "normal approximation. Use method='hmc'."
        )
    elif diagnostics.get("importance_ess", np.inf) < _LEAST_IMPORTANCE_ESS:
        found.append(
            f"The importance weights leave an ESS of {diagnostics['importance_ess']:.0f}. "
            "Raise `draws`, or use method='hmc'."
        )
    if diagnostics.get("divergences"):
        found.append(
            f"{diagnostics['divergences']} transitions diverged, so the draws may be biased. "
            "Raise `target_accept` towards 0.99, or use tighter priors."
        )
    if diagnostics.get("r_hat", 1) > _MOST_R_HAT or diagnostics.get("ess", np.inf) < _LEAST_ESS:
        found.append(
            f"Within the stages of the fit, R-hat is up to {diagnostics['r_hat']:.3f} and the ESS is down to "
            f"{diagnostics['ess']:.0f}. Raise `warmup` and `draws`."
        )
    if method not in CHAIN_METHODS:
        return found
    r_hat, ess = summary["r_hat"], summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if r_hat.max() > _MOST_R_HAT:
        found.append(
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {_MOST_R_HAT}: the chains disagree. "
            "Raise `warmup` and `draws`."
        )
    if ess.min() < _LEAST_ESS:
        found.append(f"The ESS is {ess.min():.0f} for {ess.idxmin()}, below {_LEAST_ESS}. Raise `draws`.")
    return found
