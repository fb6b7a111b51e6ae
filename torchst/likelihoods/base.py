"""What a likelihood is."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    AffineTransform,
    Distribution,
    LogNormal,
    Normal,
    SigmoidTransform,
    TransformedDistribution,
)

from torchst.errors import ModelError

_WIDEST_INTERVAL = 1000


class Likelihood:
    """The law of a response given its linear predictor.

    To add your own, subclass it and write `distribution`, and `priors` if it has parameters.

    Attributes:
        link: "identity", "log" or "logit". It sets starting values, default priors and `kind="risk"`.
            Any other name only labels the predictor; then write `on_link_scale` for good starting values.
        by: "site", "time" or a column gives each parameter an entry for each fitted value. New values get
            the mean.
        suppressed: A 0/1 column that marks counts known only to lie in `interval`. Their response may be
            missing.
        interval: The least and the greatest count that a suppressed row may have.
        pooled_by: A column. Rows with the same time and the same value of it all hold their total count.
        shared_prior: Whether the default prior of the entries `by` group learns their common size.
        is_positive: Whether a response of zero is impossible, although the law's `support` holds it.
        has_exact_zeros: Whether zero has a probability of its own, although the rest is continuous.
        is_censored: Whether the response may hold limits such as "<4". For the fitted rows, `log_prob` then
            gets each one's `side`: -1 below its limit, 1 above it, or 0 if it was measured.
        takes: The responses that it can produce, in words, for the error about any other.
        is_log_concave: Whether the log density curves downwards in the predictor everywhere. More solvers
            then apply.
        is_canonical: Whether it is the normal, Poisson or binomial law that goes with its `link`.
            `explore.Panel` can then give deviance residuals.

    Example:
        >>> class Exponential(Likelihood):
        ...     link = "log"
        ...
        ...     def distribution(self, predictor):
        ...         return torch.distributions.Exponential(rate=(-predictor).exp())
        >>> Exponential().log_prob(torch.tensor(2.0), predictor=torch.tensor(0.0)).item()
        -2.0
    """

    link = "identity"
    by: str | None = None
    suppressed: str | None = None
    interval: Sequence[int] = (1, 4)
    pooled_by: str | None = None
    shared_prior = False
    is_positive = False
    has_exact_zeros = False
    is_censored = False
    takes = ""
    is_log_concave = False
    is_canonical = False

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        # A subclass that rewrites the law inherits no claim about its shape.
        if {"distribution", "log_prob"} & vars(cls).keys():
            cls.is_log_concave = vars(cls).get("is_log_concave", False)
            cls.is_canonical = vars(cls).get("is_canonical", False)

    @property
    def columns(self) -> Mapping[str, str]:
        """The data columns that `distribution` needs, by the keyword under which it gets each."""
        return {}

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """The default prior of each parameter, which is reported as `noise.<name>`. Each needs an `icdf`.

        Args:
            variance: A typical variance on the scale of the linear predictor, shape ().
        """
        return {}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The response's law in each row.

        Args:
            predictor: The linear predictor, shape (..., N).
            values: The parameters and the `columns`, each shaped to broadcast against it.
        """
        raise NotImplementedError

    def log_prob(self, response: Tensor, predictor: Tensor, **values: Tensor) -> Tensor:
        """The log density (..., N) of each response (N,), under `distribution`.

        Args:
            response: The observed values.
            predictor, values: As for `distribution`.
        """
        return self.distribution(predictor, **values).log_prob(response)

    def constants(self, response: Tensor, **values: Tensor) -> Mapping[str, Tensor]:
        """Costly parts (..., N) of `log_prob` that do not involve the predictor.

        A search for the effects' mode computes them once, and passes them to `log_prob` among its `values`.
        Other callers do not, so `log_prob` must be able to do without.

        Args:
            response, values: As for `log_prob`.
        """
        return {}

    def allows(self, response: Tensor) -> Tensor:
        """Which responses (N,) are possible, of those that the law's `support` holds."""
        return response > 0 if self.is_positive else torch.ones_like(response, dtype=torch.bool)

    def on_link_scale(self, response: Tensor, **columns: Tensor) -> Tensor:
        """A rough linear predictor (N,) for each response (N,), given the `columns`.

        Half a count keeps the link finite.
        """
        if self.link == "logit":
            share = (response + 0.5) / (columns.get("total", 1) + 1)
            return share.logit()
        if self.link == "log":
            return (response + 0.5 * (response <= 0).any()).log()
        return response

    def __post_init__(self) -> None:
        """Check the fields of a subclass that is a dataclass."""
        for option in ("by", "pooled_by"):
            if not isinstance(getattr(self, option), str | None):
                raise ModelError(f"A likelihood's `{option}` must be a name, not {getattr(self, option)!r}.")
        ends = tuple(self.interval) if isinstance(self.interval, list | tuple) else ()
        are_two_integers = len(ends) == 2 and all(isinstance(end, int) for end in ends)
        if not (are_two_integers and 0 <= ends[0] <= ends[1] <= ends[0] + _WIDEST_INTERVAL):
            raise ModelError(
                f"interval must be two counts at most {_WIDEST_INTERVAL} apart, such as (1, 4), not "
                f"{self.interval!r}."
            )
        object.__setattr__(self, "interval", ends)


def log_normal(median: Tensor, spread: float) -> Distribution:
    """The log-normal law with this median, whose log has the standard deviation `spread`."""
    return LogNormal(median.log(), torch.full_like(median, spread))


def logit_normal(median: Tensor, spread: float, start: float = 0) -> Distribution:
    """The law of `start` plus a share with this median, whose logit has the standard deviation `spread`."""
    logit = Normal(median.logit(), torch.full_like(median, spread))
    return TransformedDistribution(logit, [SigmoidTransform(), AffineTransform(start, 1)])
