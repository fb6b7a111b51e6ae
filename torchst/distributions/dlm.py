"""The dynamic linear model as a distribution of whole series."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchst.linalg import state_space
from torchst.linalg.state_space import States, StateSpace


class DLM(TorchDistribution):
    """The law of y (T, n) under a `torchst.linalg.StateSpace`, with the states integrated out.

    NaN marks a missing value. `steps` is T; it can be left out if a system matrix has a time axis.
    """

    arg_constraints: ClassVar[dict] = {}
    support = constraints.independent(constraints.real, 2)
    has_rsample = True

    def __init__(self, system: StateSpace, steps: int | None = None) -> None:
        self.system = system
        steps = steps or max((part.shape[-3] for part in system[:4] if part.dim() > 2), default=1)
        batch = state_space.batch_shape(system, steps)
        super().__init__(batch, torch.Size([steps, system.design.shape[-2]]), validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        return state_space.kalman_log_likelihood(self.system, value)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        return state_space.simulate(self.system, self.event_shape[0], tuple(sample_shape))

    def filter(self, value: Tensor) -> States:
        """Each state's mean and covariance given the values up to its time."""
        return state_space.kalman_filter(self.system, value)

    def smooth(self, value: Tensor) -> States:
        """Each state's mean and covariance given all values. Append rows of NaN to forecast."""
        return state_space.kalman_smoother(self.system, value)

    def sample_states(self, value: Tensor, sample_shape: Any = ()) -> Tensor:
        """Joint draws (*sample_shape, ..., T, k) of the states given the values."""
        return state_space.kalman_sample(self.system, value, tuple(sample_shape))
