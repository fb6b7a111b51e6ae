"""Observation models."""

from dataclasses import dataclass

from torchst.errors import ModelError, unknown

__all__ = ["Gaussian"]


@dataclass(frozen=True)
class Gaussian:
    """y = linear predictor + N(0, noise.variance).

    With `by="site"` or `by="time"`, `noise.variance` has one entry for each fitted site or time.
    A new site or time gets their mean.
    """

    by: str | None = None

    def __post_init__(self) -> None:
        if self.by not in (None, "site", "time"):
            raise ModelError(unknown("grouping of the noise:", self.by, ["site", "time"]))
