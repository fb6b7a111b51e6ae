"""Zero-mean Gaussian Markov random fields on a graph, for your own Pyro models.

Values have the shape (..., n), in the order of `graph.regions`. `variance` multiplies the covariance of the
kernel of the same name in `torchst.kernels`. Parameters may have batch axes.
"""

import math
from typing import Any, ClassVar

import numpy as np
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
        self._kernel, self._graph, self._scale, self._own = shape, graph, scale, own
        self._precision = shape.precision(scale.device) if shape.sparse else None
        batch = torch.broadcast_shapes(scale.shape, *(value.shape for value in own))[:-1]
        super().__init__(batch, torch.Size([len(graph)]), validate_args=False)

    @property
    def support(self) -> constraints.Constraint:
        return constraints.real_vector

    @property
    def covariance_matrix(self) -> Tensor:
        vectors, variances, _ = self._spectrum
        return vectors * variances[..., None, :] @ vectors.mT

    @property
    def mean(self) -> Tensor:
        return self._scale.new_zeros(self.batch_shape + self.event_shape)

    @property
    def variance(self) -> Tensor:
        if self._precision:
            unit = self._precision.variances(self._c.flatten()).view(*self._c.shape, -1)
            return self._scale * unit.to(self._scale)
        vectors, variances, _ = self._spectrum
        return variances @ vectors.square().mT

    def log_prob(self, value: Tensor) -> Tensor:
        if self._precision:
            c, scale = self._c, self._scale[..., 0]
            each, vectors = torch.broadcast_tensors(c[..., None], value.to(c))
            energy = self._precision.quadratic(
                each[..., 0].flatten(), vectors.reshape(-1, 1, len(self._graph))
            )
            deviance = energy.view(each.shape[:-1]) / scale - self._precision.logdet(c.flatten()).view(
                c.shape
            )
            return (deviance + self._precision.rank * (2 * math.pi * scale).log()).to(scale) / -2
        vectors, variances, region_scale = self._spectrum
        components = (value / region_scale).to(vectors) @ vectors
        terms = components.square() / variances + (2 * math.pi * variances).log()
        return -(terms.sum(-1) + region_scale.log().sum()) / 2

    def rsample(self, sample_shape: Any = ()) -> Tensor:
        if self._precision:
            c = self._c.expand(self.batch_shape).flatten()
            white = standard_normal((len(c), math.prod(sample_shape), len(self._graph)), c, None)
            draws = self._precision.colour(c, white).transpose(0, 1).to(self._scale)
            return draws.reshape(self.shape(torch.Size(sample_shape))) * self._scale.sqrt()
        vectors, variances, _ = self._spectrum
        return (
            standard_normal((*sample_shape, *variances.shape), vectors, None) * variances.sqrt() @ vectors.mT
        )

    @property
    def _c(self) -> Tensor:
        return (self._own[0][..., 0] if self._own else self._scale.new_ones(())).double()

    @property
    def _spectrum(self) -> tuple[Tensor, Tensor, Tensor]:
        """The vectors, their variances, and the scale for each region without which they are orthonormal."""
        vectors, eigenvalues = (part.to(self._scale) for part in self._kernel.spectrum(self._graph))
        kept = eigenvalues > 0 if self._kernel.form == "ICAR" else slice(None)
        variances = self._scale * self._kernel.variances(eigenvalues[kept], *self._own)
        return vectors[:, kept], variances, vectors.square().sum(1)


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
        return _Subspace(self._graph, self._scale)

    def log_prob(self, value: Tensor) -> Tensor:
        return super().log_prob(value).masked_fill(~self.support.check(value), -math.inf)


class _Subspace(constraints.Constraint):
    """A reflection swaps each component's mean with its first region. The other regions are then free."""

    event_dim = 1

    def __init__(self, graph: Graph, like: Tensor) -> None:
        counts = np.bincount(graph.components)[graph.components]
        first = np.isin(np.arange(len(graph)), np.unique(graph.components, return_index=True)[1]) & (
            counts > 1
        )
        normal = np.where(counts > 1, (counts**-0.5 + first) / np.sqrt(1 + counts**-0.5), 0)
        self.size, self._rounding = len(graph), torch.finfo(like.dtype).eps
        self._normal, self._component, self._fixed, self.free = (
            torch.tensor(array, device=like.device)
            for array in (normal, graph.components.astype(np.int64), *map(np.flatnonzero, (first, ~first)))
        )

    def reflected(self, x: Tensor) -> Tensor:
        normal = self._normal.to(x)
        return (
            x - normal * torch.zeros_like(x).index_add(-1, self._component, x * normal)[..., self._component]
        )

    def check(self, value: Tensor) -> Tensor:
        rounding = max(torch.finfo(value.dtype).eps, self._rounding)
        return self.reflected(value)[..., self._fixed].norm(dim=-1) <= rounding**0.5 * value.norm(dim=-1)


class _Embedding(Transform):
    domain = constraints.real_vector
    bijective = True

    def __init__(self, subspace: _Subspace) -> None:
        super().__init__()
        self.codomain = self._subspace = subspace

    def forward_shape(self, shape: Any) -> Any:
        return (*shape[:-1], self._subspace.size)

    def inverse_shape(self, shape: Any) -> Any:
        return (*shape[:-1], len(self._subspace.free))

    def _call(self, x: Tensor) -> Tensor:
        whole = x.new_zeros(self.forward_shape(x.shape)).index_copy(-1, self._subspace.free, x)
        return self._subspace.reflected(whole)

    def _inverse(self, y: Tensor) -> Tensor:
        return self._subspace.reflected(y)[..., self._subspace.free]

    def log_abs_det_jacobian(self, x: Tensor, y: Tensor) -> Tensor:
        return x.new_zeros(x.shape[:-1])


for _registry in (biject_to, transform_to):
    _registry.register(_Subspace, _Embedding)
