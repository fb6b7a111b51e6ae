"""A likelihood at a set of rows."""

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchst.data.columns import flags, numbers, refuse, require_columns, require_complete
from torchst.data.design import Design, Located
from torchst.inference.target import seeded_from
from torchst.kernels.parameter import Values, scoped
from torchst.likelihoods import Gamma, Likelihood


class Observation:
    """The law of the transformed response at M rows, given linear predictors (B, ..., M)."""

    def __init__(self, likelihood: Likelihood, design: Design, located: Located) -> None:
        self.likelihood = likelihood
        self.group: Tensor | None
        self.labels, self.group = design.groups(likelihood.by, located) if likelihood.by else ([], None)
        self.columns: dict[str, Tensor] = {}
        for role, name in likelihood.columns.items():
            table = located.rows.table
            require_columns(table, [name])
            require_complete(table[name])
            found = numbers(table[name])
            refuse(table[name], (found <= 0) & (role == "weight"), "but a weight must be positive")
            refuse(
                table[name],
                ((found < 0) | (found % 1 != 0)) & (role == "total"),
                "but a total must be a count",
            )
            self.columns[role] = design.tensor(found)
        self.suppressed: Tensor | None = None
        if likelihood.suppressed is not None and located is design.observed and not design.simulating:
            self.suppressed = design.tensor(np.flatnonzero(flags(located.rows.table[likelihood.suppressed])))

    def check(self, design: Design, variance: Tensor) -> None:
        """Refuse a response that the likelihood cannot produce."""
        typical = {
            name: prior.icdf(variance.new_tensor(0.5))
            for name, prior in self.likelihood.priors(variance).items()
        }
        law, y = (
            self.likelihood.distribution(torch.zeros_like(design.response), **typical, **self.columns),
            design.response,
        )
        possible = law.support.check(y) & ((y > 0) | (not isinstance(self.likelihood, Gamma)))  # type: ignore[union-attr]
        if not possible.all():
            column = design.observed.rows.table[design.formula.response.column]
            refuse(
                column,
                ~possible.cpu().numpy(),
                f"which the {type(self.likelihood).__name__} likelihood cannot produce",
            )

    def values(self, values: Values, axes: int = 2) -> dict[str, Tensor]:
        """The likelihood's parameters (B, ..., M or 1) and columns (M,).

        A new row's group, -1, picks the mean.
        """
        found = dict(self.columns)
        for name, value in scoped(values, "noise").items():
            if self.group is not None:
                value = torch.cat([value, value.mean(1, keepdim=True)], dim=1)[:, self.group]
            found[name] = value.view(len(value), *(1,) * (axes - 2), -1)
        return found

    def distribution(self, predictor: Tensor, values: Values) -> Distribution:
        return self.likelihood.distribution(predictor, **self.values(values, predictor.dim()))

    def log_prob(self, response: Tensor, predictor: Tensor, values: Values) -> Tensor:
        """Each row's log density. For a suppressed count, that of its whole interval."""
        own, rows = self.values(values, predictor.dim()), self.suppressed
        found = self.likelihood.log_prob(response, predictor, **own)
        if rows is None:
            return found
        own = {name: value if value.shape[-1] == 1 else value[..., rows] for name, value in own.items()}
        low, high = self.likelihood.interval
        counts = torch.arange(low, high + 1, dtype=response.dtype, device=response.device).view(
            -1, *(1,) * predictor.dim()
        )
        each = self.likelihood.log_prob(counts, predictor[..., rows], **own)
        return found.index_copy(
            -1, rows, each.masked_fill(counts > own.get("total", high), -torch.inf).logsumexp(0)
        )

    def draw(self, predictor: Tensor, values: Values, generator: torch.Generator) -> Tensor:
        with seeded_from(generator):
            return self.distribution(predictor, values).sample()
