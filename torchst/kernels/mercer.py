"""Lan's Mercer kernel, whose spatial eigenvalues change with time."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from gpytorch.kernels import Kernel
from gpytorch.priors import Prior
from linear_operator import to_dense
from torch import Tensor, nn
from torch.distributions import MultivariateNormal, Normal

from torchst.data.columns import label
from torchst.errors import ModelError, check_count
from torchst.kernels.base import Builtin, require_kernel, space_and_time
from torchst.kernels.basic import IID
from torchst.kernels.basis import Basis, checked_laplacian
from torchst.kernels.evaluate import prepare
from torchst.kernels.matern import Matern
from torchst.kernels.parameter import Domain, Parameter, Process, Values, double, scoped
from torchst.linalg.dense import cholesky

# The prior of u includes white noise of this variance, without which a smooth kernel's matrix is singular.
WHITE_VARIANCE = 1e-6


class Amplitudes(NamedTuple):
    """u at T times given its knots: the mean (..., L, T), and `half` (..., knots, T).

    The covariance of each u_l is its prior covariance less half' half.
    """

    mean: Tensor
    half: Tensor


class Mercer(Builtin):
    """k = time(t, t') sum_l lambda_l(t) lambda_l(t') phi_l(s) phi_l(s') (Lan 2020).

    Here lambda_l(t) = l^(-kappa / 2) u_l(t), and each u_l has a Gaussian-process prior.

    Args:
        basis: A spatial kernel, held fixed. The phi_l are the leading unit eigenvectors of its matrix at the
            sites, extended to new sites by Nyström's formula. The default is squared exponential.
        laplacian: Instead of `basis`, a graph Laplacian (n, n). Its rows belong to the positions in
            `sites`; without those, the one coordinate of the data is the row number.
        sites: Positions (n, d) on which to build the basis. The default is the observed ones.
        rank: L. The default is 10, or as many as the sites allow.
        time: The correlation in time: `IID()`, the default, as in Lan's model II, or smooth as in model I.
        amplitude: The kernel of the independent GP priors on the u_l. The default is squared exponential.
        knots: The parameter `u` (L, knots) holds the u_l at this many of the observed times, or at all if
            there are fewer. Elsewhere u_l(t) u_l(t') is its expectation under the GP conditional.

    Outside a model, the first inputs set the sites and knots. Inputs (..., N, d + 1) give (..., N, M).
    """

    is_joint = True
    stationary_in_time = False

    def __init__(
        self,
        basis: Kernel | None = None,
        *,
        laplacian: Any = None,
        sites: Any = None,
        rank: int | None = None,
        time: Kernel | None = None,
        amplitude: Kernel | None = None,
        kappa: float = 1.2,
        knots: int = 20,
        **options: Any,
    ) -> None:
        if basis is not None and laplacian is not None:
            raise ModelError("Mercer takes either a basis kernel or a laplacian, not both.")
        for role, kernel in (("basis", basis), ("time", time), ("amplitude", amplitude)):
            if kernel is not None:
                require_kernel(kernel, f"Mercer's {role}")
        check_count("rank", 1 if rank is None else rank)
        check_count("knots", knots)
        if not isinstance(kappa, int | float) or not kappa >= 0:
            raise ModelError(f"Mercer's kappa must be a number of at least 0, not {kappa!r}.")
        super().__init__(options)
        self.time, self.amplitude = time or IID(), amplitude or Matern(float("inf"))
        self.kappa = float(kappa)
        # In a dict, so that the basis kernel's parameters do not count as this kernel's.
        self._given: dict[str, Any] = {
            "basis": None if laplacian is not None else basis or Matern(float("inf")),
            "laplacian": None if laplacian is None else checked_laplacian(laplacian),
            "sites": None if sites is None else double(sites).reshape(len(sites), -1),
            "rank": rank,
            "knots": knots,
        }
        self.functions: Basis | None = None
        self.u = nn.Parameter(torch.ones(*self.batch_shape, 1, 1, dtype=torch.float64, device="cpu"))
        self.register_prior("u_prior", _OwnDensity(), _log_prior)

    def settings(self) -> dict[str, Any]:
        given = {
            key: value.tolist() if isinstance(value, Tensor) else value for key, value in self._given.items()
        }
        return given | {"time": self.time, "amplitude": self.amplitude, "kappa": self.kappa}

    def inputs_of(self, child: str, x: Tensor) -> Tensor:
        return space_and_time(x)[1]

    def adapt(self, x: Tensor) -> None:
        positions, times = space_and_time(x.detach().flatten(0, -2).double())
        given, sites = self._given, self._given["sites"]
        if given["laplacian"] is not None and sites is None:
            sites = torch.arange(len(given["laplacian"]), device=x.device)[:, None]
        sites = positions.unique(dim=0) if sites is None else sites.to(x.dtype).to(positions)
        if sites.shape[1] != positions.shape[1] or (
            given["basis"] is None and len(sites) != len(given["laplacian"])
        ):
            raise ModelError(
                f"Mercer's sites have shape {tuple(sites.shape)}, and the data have {positions.shape[1]} "
                "coordinates. Give `sites` one position for each row of the laplacian."
            )
        if given["basis"] is None:
            self.functions = Basis.of_laplacian(given["laplacian"].to(sites), sites, given["rank"])
        else:
            self.functions = Basis.of_kernel(given["basis"], sites, given["rank"])
        times = times.unique(dim=0)
        picks = torch.linspace(
            0, len(times) - 1, min(len(times), given["knots"]), dtype=torch.float64, device=x.device
        )
        self.knot_times = times[picks.round().long()]
        shape = (*self.batch_shape, self.functions.vectors.shape[1], len(picks))
        if self.u.shape != shape:
            self.u.data = self.u.new_ones(shape)

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        prefix, knots = full_name.rpartition(".")[0], self.knot_times
        covariance = self._prior_covariance(knots, knots)
        axes = {
            f"{prefix}.function": [str(index + 1) for index in range(len(self.u))],
            f"{prefix}.knot": [label(time) for time in knots.flatten().tolist()],
        }
        process = Process(lambda values: covariance(scoped(values, prefix)), sign_free=True)
        return Parameter(
            full_name, Domain(), Normal(double(1, x.device), double(1, x.device)), axes, process=process
        )

    def weighted_functions(self, positions: Tensor) -> Tensor:
        """l^(-kappa / 2) phi_l at positions (..., N, d), shape (..., N, L)."""
        assert self.functions is not None
        return self.functions.at(positions) * self.weights(positions)

    def weights(self, like: Tensor) -> Tensor:
        """l^(-kappa / 2), shape (L,)."""
        return torch.arange(1, self.u.shape[-2] + 1, dtype=like.dtype, device=like.device) ** (
            -self.kappa / 2
        )

    def amplitudes(self, times: Tensor, diagonal: bool) -> Callable[[Values], tuple[Tensor, Tensor]]:
        """From values to the mean (B, L, T) of u at times (T, 1), and its variance (B, T) or covariance."""
        knots = self.knot_times
        at_knots, cross = self._prior_covariance(knots, knots), self._prior_covariance(knots, times)
        prior = self._prior_covariance(*[times[:, None] if diagonal else times] * 2)

        def evaluate(values: Values) -> tuple[Tensor, Tensor]:
            mean, half = _condition(values["u"], cholesky(at_knots(values)), cross(values))
            return mean, prior(values).flatten(1) - half.square().sum(1) if diagonal else prior(
                values
            ) - half.mT @ half

        return evaluate

    def forward(self, x1: Tensor, x2: Tensor, diag: bool = False, **params: Any) -> Tensor:
        if self.functions is None:
            self.adapt(torch.cat([x1.flatten(0, -2), x2.flatten(0, -2)]))
        # The conditional of a smooth GP needs double precision.
        (s1, t1), (s2, t2) = space_and_time(x1.double()), space_and_time(x2.double())
        knots = self.knot_times.to(t1).expand(*t1.shape[:-2], -1, -1)
        root = cholesky(self._own_covariance(knots, knots))
        one, two = (_condition(self.u.to(t1), root, self._own_covariance(knots, t)) for t in (t1, t2))
        phi1, phi2 = self.weighted_functions(s1).mT, self.weighted_functions(s2).mT

        def inner(a: Tensor, b: Tensor) -> Tensor:
            return (a * b).sum(-2) if diag else a.mT @ b

        spread = self._own_covariance(t1, t2, diag) - inner(one.half, two.half)
        spatial = inner(phi1 * one.mean, phi2 * two.mean) + spread * inner(phi1, phi2)
        return spatial.to(x1) * to_dense(self.time(x1[..., -1:], x2[..., -1:], diag=diag))

    def _own_covariance(self, t1: Tensor, t2: Tensor, diag: bool = False) -> Tensor:
        """The prior covariance of u_l at the kernel's own parameters."""
        same = (t1 == t2)[..., 0] if diag else t1 == t2.mT
        return to_dense(self.amplitude(t1, t2, diag=diag)) + WHITE_VARIANCE * same.to(t1)

    def _prior_covariance(self, t1: Tensor, t2: Tensor) -> Callable[[Values], Tensor]:
        """The same, as a function of a batch of values."""
        smooth, white = prepare(self.amplitude, t1, t2), WHITE_VARIANCE * (t1 == t2.mT).to(t1)
        return lambda values: smooth(scoped(values, "amplitude")) + white


def _condition(u: Tensor, root: Tensor, cross: Tensor) -> Amplitudes:
    half = torch.linalg.solve_triangular(root, cross, upper=False)
    return Amplitudes(torch.linalg.solve_triangular(root.mT, u, upper=True, left=False) @ half, half)


def _log_prior(kernel: Mercer) -> Tensor:
    if kernel.functions is None:
        return kernel.u.new_zeros(())
    knots = kernel.knot_times.to(kernel.u)
    root = cholesky(kernel._own_covariance(knots, knots)).unsqueeze(-3)
    return MultivariateNormal(torch.zeros_like(kernel.u), scale_tril=root).log_prob(kernel.u).sum(-1)


class _OwnDensity(Prior):
    """Hands GPyTorch's marginal likelihood a log prior that depends on other parameters."""

    built_in = True

    def __init__(self) -> None:
        nn.Module.__init__(self)

    def log_prob(self, x: Tensor) -> Tensor:
        return x

    def __repr__(self) -> str:
        return "GaussianProcessPrior()"
