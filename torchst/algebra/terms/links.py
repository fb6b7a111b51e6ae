"""Who neighbours whom in a Markov field of several processes, and how strongly.

A subsite is one process at one site. On the standardised scale u = G x, the precision is
I ⊗ (I - S) - P ⊗ R, where P links each period to the next. S, within a period, and R, between periods, are
symmetric, and linear in the dependence parameters eta. See Daniels, Zhou and Zou (2006), 3.1.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.errors import DataError
from torchst.kernels.base import distance
from torchst.linalg.dense import cholesky
from torchst.parameters.parameter import Values
from torchst.parameters.values import batch_count

KINDS = ("space", "time", "cross", "lagged_space", "lagged_cross")


class Places(NamedTuple):
    """Subsites: each one's process, site and position, and its entry in the lattice or -1.

    All are (..., p) but the positions. Sites past the named ones are new.
    """

    process: Tensor
    site: Tensor
    position: Tensor
    entry: Tensor


@dataclass(frozen=True, eq=False)
class Links:
    """The links of the effect `name`, whose values are keyed `<name>.<kind>.eta` and `<name>.variance`.

    Attributes:
        fitted: The p subsites of the lattice.
        cutoff: The distance beyond which sites are not neighbours in space.
        kinds: Those of `KINDS` that the field has.
        dependence: "common" for one eta of each kind, "site" for one at each subsite, or else by process.
        variance: "matrix" if the processes have a covariance matrix, in place of variances.
        graphs: For each process, weights between the named sites with NaN for those that it lacks; or None
            for the inverse distance, over that of the process's nearest pair.
        across: Weights between named sites that link different processes, beside a shared position.
        quality: Whether a subsite's precision grows with the sum of its spatial weights (their 4.4).
    """

    name: str
    fitted: Places
    graphs: list[Tensor | None]
    across: Tensor | None
    cutoff: float
    quality: bool
    kinds: tuple[str, ...]
    dependence: str
    variance: str

    def key(self, kind: str) -> str:
        """The name of a kind's parameter among the values."""
        return f"{self.name}.{kind}.eta"

    def entries(self, kind: str) -> Tensor:
        """The processes, pairs of them (k K + l) or subsites that have a link of a kind, so a parameter."""
        linked = self._weights(kind, self.fitted, self.fitted) != 0
        if kind.endswith("cross"):
            return self._pair(self.fitted, self.fitted)[linked].unique()
        owner = self.fitted.entry if self.dependence == "site" else self.fitted.process
        return owner[linked.any(1)].unique()

    def matrices(self, a: Places, b: Places) -> Callable[[Values], tuple[Tensor, Tensor]]:
        """S and R between two sets of subsites, (B, ..., pa, pb)."""
        parts = [(kind, self._weights(kind, a, b), self._strength(kind, a, b)) for kind in self.kinds]
        zero = torch.zeros_like(distance(a.position, b.position))

        def evaluate(values: Values) -> tuple[Tensor, Tensor]:
            same = lagged = zero.expand(batch_count(values), *zero.shape)
            for kind, weights, strength in parts:
                eta = strength(values[self.key(kind)])
                if kind in ("space", "cross"):
                    same = torch.addcmul(same, weights, eta)
                else:
                    lagged = torch.addcmul(lagged, weights, eta)
            return same, lagged

        return evaluate

    def scaling(self, a: Places, inverse: bool) -> Callable[[Values], Tensor]:
        """G, or its `inverse`: a diagonal (B, ..., p), or for a variance "matrix" (B, ..., p, p)."""
        counts = self._counts(a).sqrt()
        same_site = _same(a.site, a.site)

        def evaluate(values: Values) -> Tensor:
            if self.variance != "matrix":
                variance = values[f"{self.name}.variance"]
                column = a.process if variance.dim() > 1 else torch.zeros_like(a.process)
                sd = variance.reshape(len(variance), -1).sqrt()[:, column] / counts
                return sd if inverse else sd.reciprocal()
            root = cholesky(values[f"{self.name}.covariance"])
            row, column = a.process[..., :, None], a.process[..., None, :]
            if inverse:
                return root[:, row, column] * same_site * (1 / counts[..., None, :])
            return root.inverse()[:, row, column] * same_site * counts[..., None]

        return evaluate

    def _strength(self, kind: str, a: Places, b: Places) -> Callable[[Tensor], Tensor]:
        """From a kind's parameter to its value for each pair."""
        entries = self.entries(kind)
        if self.dependence == "common" or len(self.graphs) == len(entries) == 1:
            return lambda eta: eta.reshape(-1, *(1,) * a.position.dim())
        if kind.endswith("cross"):
            pair = (self._pair(a, b)[..., None] == entries).to(a.position)
            return lambda eta: torch.einsum("...k,bk->b...", pair, eta)

        def shares(own: Places) -> Tensor:
            if self.dependence != "site":
                return (own.process[..., None] == entries).to(own.position)
            # A new subsite gets the mean of its process.
            like = (own.process[..., None] == self.fitted.process[entries]).to(own.position)
            mean = like / like.sum(-1, keepdim=True).clamp_min(1)
            return torch.where(own.entry[..., None] < 0, mean, own.entry[..., None] == entries)

        # A pair gets the mean of its two ends, which keeps the matrix symmetric.
        left = shares(a)[..., :, None, :] / 2
        right = shares(b)[..., None, :, :] / 2
        return lambda eta: (left @ eta.mT + right @ eta.mT).movedim(-1, 0)

    def _pair(self, a: Places, b: Places) -> Tensor:
        """The number k K + l of each pair's processes, with k <= l."""
        one, other = a.process[..., :, None], b.process[..., None, :]
        return one.minimum(other) * len(self.graphs) + one.maximum(other)

    def _weights(self, kind: str, a: Places, b: Places) -> Tensor:
        """What multiplies a kind's eta for each pair, (..., pa, pb)."""
        same_process = _same(a.process, b.process)
        if kind == "time":
            return (same_process & _same(a.site, b.site)).to(a.position)
        if kind.endswith("space"):
            counts = self._counts(a)[..., :, None] * self._counts(b)[..., None, :]
            return self._spatial(a, b) / counts.sqrt()
        together = (distance(a.position, b.position) == 0).to(a.position)
        if self.across is not None:
            together = torch.where(together == 0, _between(self.across, a, b).nan_to_num(0), together)
        return together * ~same_process

    def _spatial(self, a: Places, b: Places) -> Tensor:
        """The weights between different sites of one process, (..., pa, pb)."""
        apart = distance(a.position, b.position)
        found = torch.zeros_like(apart)
        for process, (graph, nearest) in enumerate(zip(self.graphs, self._nearest, strict=True)):
            own = (a.process[..., :, None] == process) & (b.process[..., None, :] == process)
            weights = (nearest / apart).clamp_max(1) if graph is None else _between(graph, a, b)
            found = torch.where(own & ~_same(a.site, b.site), weights, found)
        if found.isnan().any():
            raise DataError(
                f"Every site of the effect {self.name!r} must be named in its graph of neighbours."
            )
        return found * (apart <= self.cutoff)

    def _counts(self, a: Places) -> Tensor:
        """What multiplies each subsite's precision: under `quality`, the sum of its spatial weights."""
        if not self.quality:
            return torch.ones_like(a.position[..., 0])
        sums = self._spatial(a, self.fitted).sum(-1)
        return sums.masked_fill(sums == 0, 1)

    @cached_property
    def _nearest(self) -> list[float]:
        """The least positive distance between two sites of each process."""
        apart = (torch.pdist(self.fitted.position[self.fitted.process == k]) for k in range(len(self.graphs)))
        return [float(one[one > 0].min()) if one.any() else 1.0 for one in apart]


def _between(weights: Tensor, a: Places, b: Places) -> Tensor:
    """The last row and column stand for all sites without a known name."""
    last = len(weights) - 1
    return weights[a.site.clamp_max(last)[..., :, None], b.site.clamp_max(last)[..., None, :]]


def _same(left: Tensor, right: Tensor) -> Tensor:
    return left[..., :, None] == right[..., None, :]
