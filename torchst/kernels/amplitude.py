"""Kernels built on functions of time u_l(t) that have Gaussian-process priors.

u is a parameter only at knots. With C the prior's kernel and R the Cholesky factor of C(knots, knots), let
half = R^-1 C(knots, t). Then u(t) has the mean u R'^-1 half and the covariance C(t, t') - half' half.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal

from torchst.data.tables.columns import label
from torchst.errors import ModelError, check_count
from torchst.kernels.base import Builtin, all_points, require_kernel
from torchst.kernels.evaluate import Evaluator, prepare
from torchst.kernels.temporal import AR1
from torchst.linalg.dense import cholesky
from torchst.parameters.parameter import Domain, Parameter, Process, Values, double, scoped

# The prior of u includes white noise of this variance, without which a smooth kernel's matrix is singular.
WHITE_VARIANCE = 1e-6


class Given(NamedTuple):
    """u at T times given its knots: the mean (..., L, T), and `half` (..., knots, T).

    The covariance of each u_l is its prior covariance less half' half.
    """

    mean: Tensor
    half: Tensor


class WithAmplitudes(Builtin):
    """Holds the parameter `u` (L, knots): L independent processes at knots in time.

    Args:
        amplitude: The kernel of their prior.
        knots: The most knots, or None for one at each observed time.
        options: As for `Builtin`.
    """

    stationary_in_time = False

    def __init__(self, amplitude: Kernel, knots: int | None, options: dict[str, Any]) -> None:
        require_kernel(amplitude, f"{type(self).__name__}'s amplitude")
        check_count("knots", 1 if knots is None else knots)
        super().__init__(options)
        self.amplitude = amplitude
        self.knots = knots
        self.knot_times: Tensor | None = None
        self.u = nn.Parameter(torch.ones(*self.batch_shape, 1, 1, dtype=torch.float64, device="cpu"))
        self.register_prior("u_prior", _OwnDensity(), WithAmplitudes.log_prior)

    def settings(self) -> dict[str, Any]:
        return {"amplitude": self.amplitude, "knots": self.knots}

    def place_knots(self, times: Tensor, functions: int) -> None:
        """Spread the knots over the distinct times (N, 1), and size `u`."""
        times = times.unique(dim=0)
        count = min(len(times), self.knots or len(times))
        places = torch.linspace(0, len(times) - 1, count, dtype=torch.float64, device=times.device)
        self.knot_times = times[places.round().long()]
        shape = (*self.batch_shape, functions, count)
        if self.u.shape != shape:
            self.u.data = self.u.new_ones(shape)

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        prefix = full_name.rpartition(".")[0]
        knots = self._knots()
        covariance = self._prior_covariance(knots, knots)
        axes = {
            f"{prefix}.function": [str(index + 1) for index in range(len(self.u))],
            f"{prefix}.knot": [label(time) for time in knots.flatten().tolist()],
        }
        process = Process(lambda values: covariance(scoped(values, prefix)), sign_free=True)
        default = Normal(double(1, x.device), double(1, x.device))
        return Parameter(full_name, Domain(), default, axes, process=process)

    def amplitudes(self, times: Tensor, diagonal: bool) -> Callable[[Values], tuple[Tensor, Tensor]]:
        """The function from values to the mean (B, L, T) of u, and its covariance (B, T, T).

        Args:
            times: Where u is wanted, (T, 1).
            diagonal: Whether to give only the variances (B, T).
        """
        knots = self._knots()
        at_knots = self._prior_covariance(knots, knots)
        cross = self._prior_covariance(knots, times)
        points = times[:, None] if diagonal else times
        prior = self._prior_covariance(points, points)

        def evaluate(values: Values) -> tuple[Tensor, Tensor]:
            mean, half = _condition(values["u"], cholesky(at_knots(values)), cross(values))
            covariance = prior(values).flatten(1) if diagonal else prior(values)
            return mean, covariance - (half.square().sum(1) if diagonal else half.mT @ half)

        return evaluate

    def moments(self, t1: Tensor, t2: Tensor) -> Callable[[Values], tuple[Tensor, Tensor, Tensor]]:
        """As `own_moments`, from a batch of values: each result has a first axis of B."""
        knots = self._knots()
        at_knots = self._prior_covariance(knots, knots)
        prior = self._prior_covariance(t1, t2)
        crosses = [self._prior_covariance(knots.expand(*t.shape[:-2], -1, -1), t) for t in (t1, t2)]
        input_axes = (1,) * (t1.dim() - 2)

        def evaluate(values: Values) -> tuple[Tensor, Tensor, Tensor]:
            u, root = (
                x.view(-1, *input_axes, *x.shape[1:]) for x in (values["u"], cholesky(at_knots(values)))
            )
            one, two = (_condition(u, root, cross(values)) for cross in crosses)
            return one.mean, two.mean, prior(values) - one.half.mT @ two.half

        return evaluate

    def own_moments(self, t1: Tensor, t2: Tensor, diag: bool) -> tuple[Tensor, Tensor, Tensor]:
        """At the kernel's own parameters: u's means (..., L, N) and (..., L, M), and their covariance.

        Args:
            t1: Times (..., N, 1).
            t2: Times (..., M, 1).
            diag: Whether the covariance is only its diagonal (..., N), and not (..., N, M).
        """
        # The conditional of a smooth GP needs double precision.
        t1, t2 = t1.double(), t2.double()
        knots = self._knots().to(t1).expand(*t1.shape[:-2], -1, -1)
        root = cholesky(self._own_covariance(knots, knots))
        one, two = (_condition(self.u.to(t1), root, self._own_covariance(knots, t)) for t in (t1, t2))
        return one.mean, two.mean, self._own_covariance(t1, t2, diag) - inner(one.half, two.half, diag)

    def log_prior(self) -> Tensor:
        """The log density of `u` under its process, at the kernel's own parameters."""
        if self.knot_times is None:
            return self.u.new_zeros(())
        knots = self.knot_times.to(self.u)
        root = cholesky(self._own_covariance(knots, knots)).unsqueeze(-3)
        return MultivariateNormal(torch.zeros_like(self.u), scale_tril=root).log_prob(self.u).sum(-1)

    def _knots(self) -> Tensor:
        assert self.knot_times is not None
        return self.knot_times

    def _own_covariance(self, t1: Tensor, t2: Tensor, diag: bool = False) -> Tensor:
        same = (t1 == t2)[..., 0] if diag else t1 == t2.mT
        return to_dense(self.amplitude(t1, t2, diag=diag)) + WHITE_VARIANCE * same.to(t1)

    def _prior_covariance(self, t1: Tensor, t2: Tensor) -> Evaluator:
        smooth = prepare(self.amplitude, t1, t2)
        white = WHITE_VARIANCE * (t1 == t2.mT).to(t1)
        return lambda values: smooth(scoped(values, "amplitude")) + white


class Amplitude(WithAmplitudes):
    """k = u(t) u(t'), for a function u with a GP prior. `Separable(space, Amplitude())` is u(t) w(s).

    The parameter `u` (1, knots) holds the function at the knots. Elsewhere u(t) u(t') is its expectation
    under the GP conditional. Inputs (..., N, 1) and (..., M, 1) give (..., N, M).

    Args:
        amplitude: The prior's kernel. The default is `AR1()`.
        knots: How many of the observed times are knots. The default is all.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.
    """

    def __init__(self, amplitude: Kernel | None = None, *, knots: int | None = None, **options: Any) -> None:
        super().__init__(amplitude or AR1(), knots, options)

    def adapt(self, x: Tensor) -> None:
        if x.shape[-1] != 1:
            raise ModelError("Amplitude takes one column of times. Use it as the time factor of Separable.")
        self.place_knots(x.detach().flatten(0, -2).double(), 1)

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if self.knot_times is None:
            self.adapt(all_points(x1, x2))
        one, two, spread = self.own_moments(x1, x2, diag)
        return (inner(one, two, diag) + spread).to(x1)


def inner(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    """a' b for (..., L, N) and (..., L, M), or only its diagonal."""
    return (a * b).sum(-2) if diag else a.mT @ b


def _condition(u: Tensor, root: Tensor, cross: Tensor) -> Given:
    half = torch.linalg.solve_triangular(root, cross, upper=False)
    return Given(torch.linalg.solve_triangular(root.mT, u, upper=True, left=False) @ half, half)


class _OwnDensity(Prior):
    """Hands GPyTorch's marginal likelihood a log prior that depends on other parameters."""

    built_in = True

    def __init__(self) -> None:
        nn.Module.__init__(self)

    def log_prob(self, x: Tensor) -> Tensor:
        return x

    def __repr__(self) -> str:
        return "GaussianProcessPrior()"
