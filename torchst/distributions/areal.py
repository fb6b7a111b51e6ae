"""Zero-mean Gaussian Markov random fields on a graph, for your own Pyro models.

Values have the shape (..., n), in the order of `graph.regions`. `variance` multiplies the covariance of the
kernel of the same name in `torchst.kernels`. Parameters may have batch axes.
"""

import math
from typing import Any, ClassVar

import torch
from pyro.distributions import TorchDistribution
from torch import Tensor
from torch.distributions import Transform, biject_to, constraints, transform_to

from torchst import kernels
from torchst.data.graph import Graph
from torchst.errors import ModelError
from torchst.kernels.areal import GraphKernel
from torchst.kernels.parameter import POSITIVE, as_double
from torchst.linalg.dense import standard_normal


class _Spectral(TorchDistribution):
    arg_constraints: ClassVar[dict] = {}
    has_rsample = True

    def __init__(self, kernel: type[GraphKernel], graph: Graph, variance: Any, **parameter: Any) -> None:
        if not isinstance(graph, Graph):
            raise ModelError(f"graph must be an st.Graph, not {type(graph).__name__}.")
        with torch.device("cpu"):
            shape = kernel(graph)  # type: ignore[call-arg]
        values = {name: as_double(value) for name, value in {"variance": variance, **parameter}.items()}
        for (name, domain), given in zip(
            {"variance": POSITIVE, **shape.domains}.items(), (variance, *parameter.values()), strict=True
        ):
            # A sampler may round onto the boundary, where the density is then not finite.
            allowed = type(domain)(domain.lower, domain.upper, "[]") if isinstance(given, Tensor) else domain
            if not allowed.holds(values[name].nan_to_num(float(domain.lower))):
                raise ModelError(domain.refusal(name, values[name]))
        like = next(
            (
                given
                for given in (variance, *parameter.values())
                if isinstance(given, Tensor) and given.is_floating_point()
            ),
            values["variance"],
        )
        scale, *own = (value.to(like)[..., None] for value in values.values())
        vectors, eigenvalues = (part.to(scale) for part in shape.spectrum(graph))
        kept = eigenvalues > 0 if kernel is kernels.ICAR else torch.ones_like(eigenvalues, dtype=torch.bool)
        self._vectors, self._variances = vectors[:, kept], scale * shape.variances(eigenvalues[kept], *own)
        # The vectors are orthonormal, apart from a scale for each region.
        self._region_scale = vectors.square().sum(1)
        super().__init__(self._variances.shape[:-1], torch.Size([len(graph)]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def covariance_matrix(self) -> Tensor:
        return self._vectors * self._variances[..., None, :] @ self._vectors.mT

    @property
    def mean(self) -> Tensor:
        return self._vectors.new_zeros(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        return self._variances @ self._vectors.square().mT

    def log_prob(self, value: Tensor) -> Tensor:
        components = (value / self._region_scale).to(self._vectors) @ self._vectors
        terms = components.square() / self._variances + (2 * math.pi * self._variances).log()
        return -(terms.sum(-1) + self._region_scale.log().sum()) / 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        white = standard_normal((*sample_shape, *self._variances.shape), self._vectors, None)
        return white * self._variances.sqrt() @ self._vectors.mT


class CAR(_Spectral):
    """Precision (D - alpha W) / variance."""

    def __init__(self, graph: Graph, alpha: Any, variance: Any = 1.0) -> None:
        super().__init__(kernels.CAR, graph, variance, alpha=alpha)


class Leroux(_Spectral):
    """Precision (rho (D - W) + (1 - rho) I) / variance."""

    def __init__(self, graph: Graph, rho: Any, variance: Any = 1.0) -> None:
        super().__init__(kernels.Leroux, graph, variance, rho=rho)


class BYM2(_Spectral):
    """Covariance variance ((1 - rho) I + rho K), for K the scaled ICAR's and rho below 1."""

    def __init__(self, graph: Graph, rho: Any, variance: Any = 1.0) -> None:
        super().__init__(kernels.BYM2, graph, variance, rho=rho)


class ICAR(_Spectral):
    """Precision (D - W) / variance, on the vectors that sum to zero over each component.

    That subspace is its support, and its density is with respect to volume there. So Pyro's samplers and
    guides keep the constraint exactly.
    """

    def __init__(self, graph: Graph, variance: Any = 1.0) -> None:
        super().__init__(kernels.ICAR, graph, variance)

    @property
    def support(self) -> constraints.Constraint:
        return _Subspace(self._vectors)

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value).masked_fill(~self.support.check(value), -math.inf)


class _Subspace(constraints.Constraint):
    event_dim = 1

    def __init__(self, basis: Tensor) -> None:
        self.basis = basis

    def check(self, value: Tensor) -> Tensor:
        basis, rounding = self.basis.to(value), max(torch.finfo(x.dtype).eps for x in (value, self.basis))
        return (value - value @ basis @ basis.mT).norm(dim=-1) <= rounding**0.5 * value.norm(dim=-1)


class _Embedding(Transform):
    domain = constraints.real_vector
    bijective = True

    def __init__(self, subspace: _Subspace) -> None:
        super().__init__()
        self.codomain, self._basis = subspace, subspace.basis

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], self._basis.shape[0])

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], self._basis.shape[1])

    def _call(self, x: Tensor) -> Tensor:
        return x @ self._basis.to(x).mT

    def _inverse(self, y: Tensor) -> Tensor:
        return y @ self._basis.to(y)

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


for _registry in (biject_to, transform_to):
    _registry.register(_Subspace, _Embedding)
