"""Observation models."""

from collections.abc import Mapping
from dataclasses import dataclass

from torch import Tensor
from torch.distributions import Distribution, Normal

from torchst.errors import ModelError, unknown
from torchst.kernels.parameter import variance_prior

__all__ = ["Gaussian", "Likelihood"]


class Likelihood:
    """The law of a response given its linear predictor."""

    by: str | None = None
    """"site" or "time" gives each parameter one entry for each fitted site or time.

    New ones get their mean.
    """

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        """The default prior of each parameter, which is reported as `noise.<name>`.

        `variance` is a typical variance on the scale of the linear predictor.
        """
        return {}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        """The response's law. `values` are the parameters, shaped to broadcast against the predictor."""
        raise NotImplementedError


@dataclass(frozen=True)
class Gaussian(Likelihood):
    """y = linear predictor + N(0, noise.variance)."""

    by: str | None = None

    def __post_init__(self) -> None:
        if self.by not in (None, "site", "time"):
            raise ModelError(unknown("grouping of the noise:", self.by, ["site", "time"]))

    def priors(self, variance: Tensor) -> Mapping[str, Distribution]:
        return {"variance": variance_prior(variance)}

    def distribution(self, predictor: Tensor, **values: Tensor) -> Distribution:
        return Normal(predictor, values["variance"].sqrt(), validate_args=False)
