"""The dynamic linear model as a distribution of whole series."""

from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import constraints

from torchst.linalg import state_space
from torchst.linalg.state_space import States, StateSpace


class DLM(TorchDistribution):
    """The law of y (T, n) under y_t = F_t x_t + noise and x_t = G_t x_(t-1) + innovation.

    The states x are integrated out. In every method, `value` is y (..., T, n), with NaN where it is missing.

    Args:
        system: The matrices, as a `torchst.linalg.StateSpace`.
        steps: T. It can be left out if a system matrix has a time axis.

    Example:
        >>> one = torch.ones(1, 1)
        >>> noisy_walk = DLM(StateSpace(one, one, one, one, torch.zeros(1), 0 * one), steps=2)
        >>> noisy_walk.smooth(torch.tensor([[2.0], [6.0]])).mean.flatten()
        tensor([2., 4.])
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
        """log p(y), shape (...), by the Kalman filter. It has a first derivative only."""
        return state_space.kalman_log_likelihood(self.system, value)

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        """Reparametrised draws of y, shape (*sample_shape, ..., T, n)."""
        return state_space.simulate(self.system, self.event_shape[0], tuple(sample_shape))

    def filter(self, value: Tensor) -> States:
        """Each state's mean and covariance given the values up to its time.

        Args:
            value: y, shape (..., T, n). The means are (..., T, k), and the covariances (..., T, k, k).
        """
        return state_space.kalman_filter(self.system, value)

    def smooth(self, value: Tensor) -> States:
        """Each state's mean and covariance given all values. Append rows of NaN to forecast.

        Args:
            value: y, shape (..., T, n). The result has the shapes of `filter`'s.
        """
        return state_space.kalman_smoother(self.system, value)

    def sample_states(self, value: Tensor, sample_shape: Any = ()) -> Tensor:
        """Joint draws (*sample_shape, ..., T, k) of the states given the values."""
        return state_space.kalman_sample(self.system, value, tuple(sample_shape))
