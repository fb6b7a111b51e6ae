"""Effective ranges: the distance at which an effect's spatial correlation falls to a given level."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchst.algebra.terms.mixing import folded
from torchst.algebra.terms.term import Term
from torchst.errors import ModelError, check_share
from torchst.inference.diagnostics import tabulate
from torchst.kernels.evaluate import prepare
from torchst.model.problems.problem import Problem
from torchst.parameters.parameter import Values, spacing_and_extent
from torchst.parameters.values import batch_count, batches, entry_names

# Distances tried, as multiples of the sites' extent.
_DISTANCES = np.geomspace(1e-5, 1e3, 800)


@torch.no_grad()
def effective_ranges(problem: Problem, values: Values, effect: str, level: float) -> pd.DataFrame:
    """The table of `Fit.effective_range`, with a row for each period and covariate that has its own.

    Args:
        problem: The fitted model and its data.
        values: Draws of the parameters.
        effect: The effect's name.
        level: The correlation at which the range is read.
    """
    check_share("level", level)
    design = problem.design
    if design.data.graph is not None:
        raise ModelError("An effective range needs coordinates, but these data have a graph.")
    (term,) = problem.terms([effect])
    if effect not in problem.spec.kernels:
        raise ModelError(f"The effect {effect!r} has no kernel, and so no effective range.")
    layout = design.layout
    _, extent = spacing_and_extent(layout.positions)
    distances = layout.times.new_tensor(np.append(0, _DISTANCES)) * extent
    points = layout.inputs[:1].repeat(len(distances), 1)
    points[:, 0] += distances
    if design.data.blocks:
        points[:, -2] = 0  # Between points, and not between blocks.
    ranges = [
        _crossing(curves, distances, level).flatten(1) for curves in _correlations(term, points, values)
    ]
    axes = {}
    if term.mixing.periods is not None:
        axes["time"] = design.groups("time", design.observed)[0]
    if term.mixing.covariates:
        axes["covariate"] = list(term.mixing.covariates)
    table = tabulate(torch.cat(ranges).cpu().numpy())
    return table.set_axis(pd.Index(entry_names(effect, axes), name="effect"))


def _correlations(term: Term, points: Tensor, values: Values) -> Iterator[Tensor]:
    """The correlation of D points with the first, (B, periods, covariates, D), for a few draws at a time."""
    mixing = term.mixing
    periods = 1 if mixing.periods is None else len(mixing.periods)
    if term.separable:
        evaluate = prepare(term.kernel.space, points[:1, :-1], points[:, :-1])
    else:
        evaluate = prepare(term.kernel, points[:1], points)
    for some in batches(values, 20):
        own, lead = folded(mixing.kernel_values(some, term.kernel.space_name if term.separable else ""))
        components = evaluate(own).view(*lead, -1).expand(-1, -1, mixing.size, -1)
        covariances = (mixing.root(some).square() @ components)[:, :periods]
        yield (covariances / covariances[..., :1]).expand(batch_count(some), periods, -1, -1)


def _crossing(curves: Tensor, distances: Tensor, level: float) -> Tensor:
    """Where each curve (..., D) first falls to the level, by interpolation: (..., 1). Infinite if never."""
    after = (curves <= level).int().argmax(-1, keepdim=True).clamp_min(1)
    high = curves.gather(-1, after - 1)
    low = curves.gather(-1, after)
    crossing = torch.lerp(distances[after - 1], distances[after], (high - level) / (high - low))
    return crossing.masked_fill(low > level, torch.inf)
