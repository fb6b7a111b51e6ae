"""A likelihood at a set of rows."""

from collections.abc import Callable

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.distributions import Distribution

from torchst.data.data import Rows
from torchst.data.design.design import Design, Located
from torchst.data.tables.columns import LINE, flags, numbers, refuse, require_columns, require_complete
from torchst.data.tables.sentinels import warn_of_sentinels
from torchst.errors import DataError
from torchst.inference.target import seeded_from
from torchst.likelihoods.base import Likelihood
from torchst.likelihoods.pooling import Pools
from torchst.parameters.parameter import Values, scoped


class Observation:
    """The law of the transformed response at M rows, given linear predictors (B, ..., M).

    Args:
        likelihood: The family, and the columns that it needs.
        design: The fitted rows.
        located: The M rows, which may be the fitted ones.
    """

    def __init__(self, likelihood: Likelihood, design: Design, located: Located) -> None:
        self.likelihood = likelihood
        self.group: Tensor | None
        self.labels, self.group = design.groups(likelihood.by, located) if likelihood.by else ([], None)
        self.columns = {
            role: design.tensor(_read_column(located.rows, name, role))
            for role, name in likelihood.columns.items()
        }
        self._like = design.response
        self.pools = Pools(likelihood.pooled_by, design, located.rows) if likelihood.pooled_by else None
        self.suppressed: Tensor | None = None
        if likelihood.suppressed is not None and located is design.observed and not design.simulating:
            self.suppressed = design.tensor(np.flatnonzero(flags(located.rows.table[likelihood.suppressed])))
        self.sides = design.sides if located is design.observed else None
        if located is design.observed:
            self._settle_zero_exposure(design)

    def _settle_zero_exposure(self, design: Design) -> None:
        """An offset of -inf makes a count certain to be zero. For any other response it is an error."""
        if not design.formula.offsets:
            return
        can_be_zero = self.is_discrete and not self.likelihood.is_positive
        design.allows_no_exposure = self.likelihood.link == "log" and can_be_zero
        rows = design.data.rows
        positions = np.arange(len(design.data))
        if not design.allows_no_exposure:
            empty = np.isin(positions, design.unexposed.index)
            empty[design.observed.order] = np.isneginf(design.covariates.offset)  # When simulating.
            if empty.any():
                raise design.no_exposure_error(rows, empty)
            return

        impossible = np.isin(positions, design.unexposed.index[design.unexposed != 0])
        if self.pools and impossible.any():
            # An empty atom repeats its pool's total, which the other atoms can produce.
            pool = self.pools.groups(rows)
            impossible &= ~np.isin(pool, pool[design.observed.order])
        if not impossible.any():  # When simulating, there may be no such column.
            return
        refuse(
            rows.table[design.formula.response.column],
            impossible,
            f"but {' + '.join(design.formula.offsets)} is not finite there: a population or an expected "
            "count of zero can have no cases",
            "Correct the one or the other, or leave the count missing.",
        )

    def check(self, design: Design) -> None:
        """Refuse a response that the likelihood cannot produce."""
        if self.pools:
            self.pools.check(design)
        else:
            design.warn_of_copies()
        if self.sides is not None and self.sides.all():
            raise DataError(
                f"Column {design.formula.response.column!r} has only limits, and no measured value."
            )
        possible = self._typical_law().support.check(design.response)  # type: ignore[union-attr]
        possible = possible & self.likelihood.allows(design.response)
        if not possible.all():
            impossible = np.isin(np.arange(len(design.data)), design.observed.order[~possible.cpu().numpy()])
            refuse_responses(
                design.data.rows.table[design.formula.response.column], impossible, self.likelihood
            )

    @property
    def is_discrete(self) -> bool:
        """Whether the response takes whole numbers only."""
        return bool(self._typical_law().support.is_discrete)  # type: ignore[union-attr]

    def known(self, like: Tensor) -> Tensor:
        """The rows (N,) whose response is known exactly, with one for each pooled count."""
        known = self.pools.first.clone() if self.pools else torch.ones_like(like, dtype=torch.bool)
        if self.sides is not None:
            known &= self.sides == 0
        return known if self.suppressed is None else known.index_fill(0, self.suppressed, False)

    def bounds(self, response: Tensor) -> tuple[Tensor, Tensor]:
        """The least and the most (N,) that each fitted response can be. They are equal if it is known."""
        if self.sides is not None:
            return response.masked_fill(self.sides < 0, -torch.inf), response.masked_fill(
                self.sides > 0, torch.inf
            )
        if self.suppressed is None:
            return response, response
        least, most = self.likelihood.interval
        return response.index_fill(0, self.suppressed, least), response.index_fill(0, self.suppressed, most)

    def _typical_law(self) -> Distribution:
        """The law at a predictor of zero and the priors' medians, for asking about its support."""
        one = self._like.new_ones(())
        typical = {name: prior.icdf(one / 2) for name, prior in self.likelihood.priors(one).items()}
        return self.likelihood.distribution(torch.zeros_like(self._like), **typical, **self.columns)

    def on_link_scale(self, design: Design) -> Tensor:
        """A rough linear predictor for each fitted row."""
        rough = self.likelihood.on_link_scale(design.response, **self.columns)
        return rough + design.offset - self.pools.total(design.offset) if self.pools else rough

    def values(self, values: Values, axes: int = 2) -> dict[str, Tensor]:
        """The likelihood's parameters (B, ..., M or 1) and columns (M,).

        A new row's group, -1, picks the mean.
        """
        found = dict(self.columns)
        for name, value in scoped(values, "noise").items():
            if self.group is not None:
                value = torch.cat([value, value.mean(1, keepdim=True)], dim=1)[:, self.group]
            if value.is_inference():  # Laplace's method differentiates the density even in inference mode.
                value = value.clone()
            found[name] = value.view(len(value), *(1,) * (axes - 2), -1)
        return found

    def distribution(self, predictor: Tensor, values: Values) -> Distribution:
        """The law of each row's response, or of its pool's total."""
        predictor = self.pools.total(predictor) if self.pools else predictor
        return self.likelihood.distribution(predictor, **self.values(values, predictor.dim()))

    def log_prob(self, response: Tensor, predictor: Tensor, values: Values) -> Tensor:
        """Each row's log density. A pooled count has it in its first row, and zero in the others."""
        if self.pools:
            return self._log_prob(response, self.pools.total(predictor), values) * self.pools.first
        return self._log_prob(response, predictor, values)

    def density(self, response: Tensor, values: Values) -> Callable[[Tensor], Tensor]:
        """`log_prob` as a function of predictors (..., N), for one set of values and no pools."""
        constants = self.likelihood.constants(response, **self.values(values))
        return lambda predictor: self._log_prob(response, predictor[None], values, **constants)[0]

    def _log_prob(self, response: Tensor, predictor: Tensor, values: Values, **constants: Tensor) -> Tensor:
        """For a suppressed count, it is that of the whole interval."""
        own = self.values(values, predictor.dim())
        if self.sides is not None:
            own["side"] = self.sides
        rows = self.suppressed
        found = self.likelihood.log_prob(response, predictor, **own, **constants)
        if rows is None:
            return found
        own = {name: value if value.shape[-1] == 1 else value[..., rows] for name, value in own.items()}
        counts = self._hidden_counts(response).view(-1, *(1,) * predictor.dim())
        each = self.likelihood.log_prob(counts, predictor[..., rows], **own)
        most = own.get("total", self.likelihood.interval[1])
        return found.index_copy(-1, rows, each.masked_fill(counts > most, -torch.inf).logsumexp(0))

    def _hidden_counts(self, like: Tensor) -> Tensor:
        """The values that a suppressed count may have."""
        low, high = self.likelihood.interval
        return torch.arange(low, high + 1, dtype=like.dtype, device=like.device)

    def draw(self, predictor: Tensor, values: Values, generator: torch.Generator) -> Tensor:
        """One response for each linear predictor, in the same shape."""
        with seeded_from(generator):
            drawn = self.distribution(predictor, values).sample()
        return self.pools.shared(drawn) if self.pools else drawn

    def impute(self, response: Tensor, predictor: Tensor, generator: torch.Generator) -> Tensor:
        """The counts (B, S, N) of the atoms, given their totals."""
        assert self.pools
        totals = response.expand_as(predictor).clone()
        if self.suppressed is not None:
            counts = self._hidden_counts(response)
            pooled = self.pools.total(predictor)[..., self.suppressed, None]
            chances = self.likelihood.log_prob(counts, pooled).softmax(-1)
            drawn = torch.multinomial(chances.flatten(0, -2), 1, generator=generator)
            totals[..., self.suppressed] = counts[drawn].view(chances.shape[:-1])
        return self.pools.split(totals, predictor, generator)


def refuse_responses(column: pd.Series, impossible: np.ndarray, likelihood: Likelihood) -> None:
    """Raise if any of N responses is flagged as `impossible`, naming the first ten of those rows."""
    remedy = f"It takes {likelihood.takes}. " if likelihood.takes else ""
    if impossible.sum() > 1:
        rows = ", ".join(map(str, column.index[impossible][:10]))
        remedy += f"See {'lines' if column.index.name == LINE else 'rows'} {rows}."
    refuse(column, impossible, f"which the {type(likelihood).__name__} likelihood cannot produce", remedy)


def _read_column(rows: Rows, name: str, role: str) -> np.ndarray:
    """The checked values (M,) of a column that the likelihood needs, such as its weights or totals."""
    require_columns(rows.table, [name])
    column = rows.table[name]
    require_complete(column)
    found = numbers(column)
    # Weights and totals are skewed by nature, so only a negative value suggests a mark.
    if (found < 0).any():
        warn_of_sentinels(column, found)
    if role == "weight":
        refuse(column, found <= 0, "but a weight must be positive")
    if role == "total":
        refuse(column, (found < 0) | (found % 1 != 0), "but a total must be a count")
    return found
