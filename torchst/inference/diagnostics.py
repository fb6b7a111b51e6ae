"""Summaries of draws, and what they say about convergence.

R-hat and the bulk and tail effective sample sizes (ESS) are ArviZ's, which work on the ranks of split
chains (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from arviz_stats.base import array_stats

from torchst.inference.sparing import LEAST_SHARE

LEVELS = np.array([0.025, 0.5, 0.975])
QUANTILES = ["q2.5", "q50", "q97.5"]
CHAIN_METHODS = ("hmc", "nuts")

_MOST_R_HAT = 1.01
_LEAST_ESS = 400
_MOST_K_HAT = 0.7
_LEAST_IMPORTANCE_ESS = 100
_MOST_LAPLACE_SHIFT = 0.5
_CHUNK_ENTRIES = 2**22


def summarise(
    names: list[str], draws: np.ndarray, method: str, diagnostics: Mapping[str, Any]
) -> pd.DataFrame:
    """The mean, sd, quantiles, ESS and R-hat of each parameter. A diagnostic that does not apply is NaN.

    Args:
        names: The K parameters, which become the rows.
        draws: Shape (chains, draws, K).
        method: The name of the method that made the draws.
        diagnostics: That method's figures for the whole run.
    """
    pooled = draws.reshape(-1, len(names))
    # A fixed parameter shows its exact value, without the rounding of a mean.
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
        table.loc[varies, "r_hat"] = _r_hat(chains)
    elif "importance_ess" in diagnostics:
        table.loc[varies, "ess_bulk"] = diagnostics["importance_ess"]
    return table


def _r_hat(chains: np.ndarray) -> np.ndarray:
    """R-hat (K,) from draws (K, chains, draws). A lone chain is compared by halves."""
    n_parameters, n_chains, n_draws = chains.shape
    if n_chains == 1:
        half = n_draws // 2
        chains = chains[..., : 2 * half].reshape(n_parameters, 2, half)
    return array_stats.rhat(chains)


def describe(draws: np.ndarray) -> np.ndarray:
    """The mean, sd and quantiles (5, M) of draws (S, M), without a second array of that size."""
    described = []
    for chunk in np.array_split(draws, 1 + draws.size // _CHUNK_ENTRIES, axis=1):
        quantiles = np.quantile(chunk, LEVELS, axis=0)
        described.append(np.vstack([chunk.mean(0), chunk.std(0, ddof=1), quantiles]))
    return np.hstack(described)


def tabulate(draws: np.ndarray) -> pd.DataFrame:
    """`describe` as a table with a row for each column of the draws (S, M). One draw gives only the mean."""
    columns = ["mean", "sd", *QUANTILES]
    if len(draws) == 1:
        return pd.DataFrame({"mean": draws[0]}).reindex(columns=columns)
    with np.errstate(invalid="ignore"):
        return pd.DataFrame(describe(draws).T, columns=columns)


def problems(summary: pd.DataFrame, method: str, diagnostics: Mapping[str, Any]) -> list[str]:
    """Each reason to doubt a fit, with its remedy.

    Args:
        summary: The table from `summarise`.
        method: The name of the method that made the draws.
        diagnostics: That method's figures for the whole run.
    """
    found = list(_problems_of_run(diagnostics))
    if method in CHAIN_METHODS:
        # A chain can stick in a tail that its surrogate understates.
        other = " If that does not help, pass surrogate=False." if diagnostics.get("surrogate") else ""
        found += [problem + other for problem in _problems_of_chains(summary)]
    return found


def _problems_of_run(diagnostics: Mapping[str, Any]) -> Iterator[str]:
    if "interrupted" in diagnostics:
        yield "Sampling was interrupted, so the fit may have fewer draws than were asked for."
    if not diagnostics.get("converged", True):
        yield "The optimiser stopped short of the mode. Raise `steps`, or give other starting values."
    if diagnostics.get("failed_solves"):
        yield (
            f"{diagnostics['failed_solves']} solves did not converge, so the search avoided those "
            "parameters. Raise the solver's `max_iterations`."
        )
    if "importance_round" in diagnostics:  # From so few points, k-hat is too noisy to judge by.
        if diagnostics["importance_ess"] < LEAST_SHARE * diagnostics["importance_round"]:
            yield (
                f"The importance weights of {diagnostics['importance_points']} points leave an ESS of "
                f"{diagnostics['importance_ess']:.0f}, so the draws come from the normal approximation, "
                "which the posterior is far from. Use method='hmc'."
            )
    elif not diagnostics.get("k_hat", 0) <= _MOST_K_HAT:  # NaN is a problem too.
        yield (
            f"Pareto k-hat is {diagnostics['k_hat']:.2f}, above {_MOST_K_HAT}: the posterior is far from the "
            "normal approximation. Use method='hmc'."
        )
    elif diagnostics.get("importance_ess", np.inf) < _LEAST_IMPORTANCE_ESS:
        yield (
            f"The importance weights leave an ESS of {diagnostics['importance_ess']:.0f}. "
            "Raise `draws`, or use method='hmc'."
        )
    if not diagnostics.get("laplace_shift", 0) <= _MOST_LAPLACE_SHIFT:
        yield (
            "Laplace's method suits these data badly: the next term of its expansion moves a parameter by "
            f"{diagnostics['laplace_shift']:.1f} posterior sds. For the exact answer, use method='hmc'."
        )
    if diagnostics.get("divergences"):
        yield (
            f"{diagnostics['divergences']} transitions diverged, so the draws may be biased. "
            "Raise `target_accept` towards 0.99, or use tighter priors."
        )
    if diagnostics.get("r_hat", 1) > _MOST_R_HAT or diagnostics.get("ess", np.inf) < _LEAST_ESS:
        yield (
            f"Within the stages of the fit, R-hat is up to {diagnostics['r_hat']:.3f} and the ESS is down to "
            f"{diagnostics['ess']:.0f}. Raise `warmup` and `draws`."
        )


def _problems_of_chains(summary: pd.DataFrame) -> Iterator[str]:
    r_hat = summary["r_hat"]
    if r_hat.max() > _MOST_R_HAT:
        yield (
            f"R-hat is {r_hat.max():.3f} for {r_hat.idxmax()}, above {_MOST_R_HAT}: the chains disagree. "
            "Raise `warmup` and `draws`."
        )
    ess = summary[["ess_bulk", "ess_tail"]].min(axis=1)
    if ess.min() < _LEAST_ESS:
        yield f"The ESS is {ess.min():.0f} for {ess.idxmin()}, below {_LEAST_ESS}. Raise `draws`."
