"""The prior of a range whose decay is uniform."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchst.errors import ModelError
from torchst.kernels.parameter import as_double


class InverseUniform(TorchDistribution):
    """The law of 1 / phi for phi ~ Uniform(low, high): a lengthscale whose decay is uniform, as in
    spBayes.
    """

    arg_constraints: ClassVar[dict] = {}
    has_rsample = True

    def __init__(self, low: Any, high: Any, validate_args: bool | None = None) -> None:
        self.low, self.high = torch.broadcast_tensors(as_double(low), as_double(high))
        if not ((self.low > 0) & (self.low < self.high)).all():
            raise ModelError(f"InverseUniform needs 0 < low < high, not {low} and {high}.")
        super().__init__(self.low.shape, validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.interval(1 / self.high, 1 / self.low)

    def log_prob(self, value: Tensor) -> Tensor:
        density = -(self.high - self.low).log() - 2 * value.log()
        return density.masked_fill(~self.support.check(value), -torch.inf)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        uniform = torch.rand(self._extended_shape(sample_shape), dtype=self.low.dtype, device=self.low.device)
        return 1 / torch.lerp(self.low, self.high, uniform)
