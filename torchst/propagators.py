"""Propagators H for effects that evolve as w_t = H w_(t-1) + innovation.

The built-in ones follow section 11.6 of Banerjee, Carlin and Gelfand (BCG), Hierarchical Modeling and
Analysis for Spatial Data.
Any `torch.nn.Module` is a propagator if `forward(targets, nodes, time)` maps positions (n, d), the nodes
(m, d) and a time () to the weights (n, m) of the nodes' previous values in each target. Its nodes are its
attribute `nodes`, or else the observed sites. Its parameters are named and get priors as a kernel's do.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, LogNormal, Normal

from torchst.errors import ModelError, check_count, unknown
from torchst.kernels.base import distance
from torchst.limits import MOST_RECURSION_STEPS, MOST_TERMS, require_room
from torchst.parameters.declared import Declared
from torchst.parameters.parameter import POSITIVE, Domain, Parameter, Values, double, spacing_and_extent

__all__ = ["Diagonal", "Diffusion", "IntegroDifference"]

_PERSISTENCE = Domain(0.0, 1.0, "[]")
_DEFAULT_NODES = 64


class Propagator(Declared):
    """A built-in propagator. Its `adapt` sees the observed inputs (N, d + 1), with time last.

    Args:
        options: GPyTorch's `<name>_prior` and `<name>_constraint` for any parameter.
        parameters: For each name, the user's starting value or None, a placeholder, and the domain.
    """

    nodes: Tensor | None = None

    def __init__(self, options: dict[str, Any], **parameters: tuple[Any, Any, Domain]) -> None:
        super().__init__()
        self.declare(options, parameters)

    def prepare(self, targets: Tensor, times: Tensor) -> Callable[[Values], Tensor]:
        """A function from the parameters' values to H, shape (B, T or 1, n, m).

        Without nodes, it gives the diagonal of H, shape (B, 1, n).

        Args:
            targets: The positions that H gives values at, shape (n, d).
            times: The end of each step, shape (T,).
        """
        raise NotImplementedError


class Diagonal(Propagator):
    """w_t(s) = persistence(s) w_(t-1)(s) + innovation: an autoregression at each site.

    Each observed position has its own `persistence` in [0, 1]. A new position gets their mean.

    Args:
        options: GPyTorch's `persistence_prior` and `persistence_constraint`.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__(options, persistence=(None, 0.5, _PERSISTENCE))

    def adapt(self, x: Tensor) -> None:
        self._sites = x[:, :-1].unique(dim=0)

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        return replace(super().parameter(name, full_name, x), axes={"position": _labels(self._sites, 10)})

    def prepare(self, targets: Tensor, times: Tensor) -> Callable[[Values], Tensor]:
        gap, nearest = distance(targets, self._sites).min(1)
        index = nearest.masked_fill(gap > 0, -1)  # The last entry is the mean.

        def evaluate(values: Values) -> Tensor:
            own = values["persistence"]
            return torch.cat([own, own.mean(1, keepdim=True)], 1)[:, None, index]

        return evaluate


class _OnGrid(Propagator):
    """A propagator on a regular grid, whose coefficients may vary as a smooth function."""

    needs_coordinates = True

    def __init__(
        self,
        resolution: int | None,
        varying: str | None,
        basis: int,
        options: dict[str, Any],
        **parameters: Any,
    ) -> None:
        check_count("resolution", resolution or 2, 2)
        check_count("basis", basis, 2, MOST_TERMS)
        if varying not in (None, "space", "time"):
            raise ModelError(unknown("choice of varying:", varying, ["space", "time"]))
        if varying:
            parameters |= {
                f"{name}_shifts": (None, 0.0, Domain()) for name in parameters if name != "persistence"
            }
        super().__init__(options, **parameters)
        self.resolution, self.varying, self.basis = resolution, varying, basis

    def settings(self) -> dict[str, Any]:
        return {"resolution": self.resolution, "varying": self.varying, "basis": self.basis}

    def adapt(self, x: Tensor) -> None:
        sites = x[:, :-1].unique(dim=0)
        self.axes = [column.unique() for column in sites.mT]
        if sites.shape[1] > 2 or min(map(len, self.axes)) < 2:
            raise ModelError(
                f"{type(self).__name__} needs sites that spread over one or two planar coordinates."
            )
        even = all(torch.allclose(axis.diff(), axis.diff()[0], atol=0) for axis in self.axes)
        fills_lattice = even and math.prod(map(len, self.axes)) <= 2 * len(sites)
        if self.resolution or not fills_lattice:
            count = self.resolution or round(_DEFAULT_NODES ** (1 / len(self.axes)))
            require_room("This propagator", 8 * count ** (2 * len(self.axes)), "Lower its resolution.")
            self.axes = [_spread(axis, count) for axis in self.axes]
        self.nodes = _lattice(self.axes)
        varying_axes = [x[:, -1]] if self.varying == "time" else self.axes
        self._centres = [_spread(axis, self.basis) for axis in varying_axes]

    def parameter(self, name: str, full_name: str, x: Tensor) -> Parameter:
        parameter = super().parameter(name, full_name, x)
        if not name.endswith("_shifts"):
            return parameter
        axes = {f"{full_name}_centre": _labels(_lattice(self._centres), 6)}
        if name == "velocity_shifts":
            axes[f"{full_name}_axis"] = [str(axis) for axis in range(len(self.axes))]
        return replace(parameter, axes=axes)

    def default_prior(self, name: str, x: Tensor) -> Distribution:
        assert self.nodes is not None
        step = double(spacing_and_extent(self.nodes)[0], x.device)
        priors = {
            "diffusion": LogNormal((step**2 / 4).log(), torch.ones_like(step)),
            "diffusion_shifts": Normal(step * 0, torch.ones_like(step)),
            "velocity": Normal(step * 0, 2 * step),
            "velocity_shifts": Normal(step * 0, step),
        }
        return priors.get(name) or super().default_prior(name, x)

    def shifts(self, positions: Tensor, times: Tensor) -> Callable[[Values, str], Tensor | float]:
        """From the values and a coefficient's name to its shift (B, T or 1, n or 1, entries)."""
        if not self.varying:
            return lambda values, name: 0.0
        x = times[:, None, None] if self.varying == "time" else positions[None]
        widths = _spacing(self._centres).clamp_min(torch.finfo(x.dtype).tiny)
        offsets = (x[..., None, :] - _lattice(self._centres)) / widths
        weights = (-2 * offsets.square().sum(-1)).softmax(-1)

        def shift(values: Values, name: str) -> Tensor:
            return weights @ values[f"{name}_shifts"].reshape(len(values[name]), 1, weights.shape[-1], -1)

        return shift


class IntegroDifference(_OnGrid):
    """A field that drifts and spreads (BCG 11.31).

        w_t(s) = persistence * sum over nodes r of h(s, r) w_(t-1)(r) + innovation

    h is proportional to exp(-|s - velocity - r|^2 / (4 diffusion)) and sums to one over the nodes, so the
    field is stable. In one time unit it moves by `velocity` and spreads with variance 2 diffusion.

    Args:
        diffusion: A starting value, in squared distance per time unit.
        velocity: A starting value, with one entry for each coordinate.
        persistence: A starting value in [0, 1].
        resolution: Nodes along each axis of a grid over the sites. By default the nodes are the sites'
            own lattice if they fill one, or else a grid of 64.
        varying: "space" or "time" adds smooth shifts to the velocity and to the log diffusion. They are
            weighted means of the parameters `velocity_shifts` and `diffusion_shifts` at some centres.
        basis: The number of those centres along each axis.
        options: GPyTorch's `<name>_prior` and `<name>_constraint` for any parameter.

    Example:
        >>> import torchst as st
        >>> model = st.models.propagated_field("ozone ~ 1", IntegroDifference(resolution=4, varying="time"))
    """

    def __init__(
        self,
        *,
        diffusion: float | None = None,
        velocity: Sequence[float] | None = None,
        persistence: float | None = None,
        resolution: int | None = None,
        varying: str | None = None,
        basis: int = 3,
        **options: Any,
    ) -> None:
        velocity = None if velocity is None else double(velocity).flatten().tolist()
        super().__init__(
            resolution,
            varying,
            basis,
            options,
            diffusion=(diffusion, 1.0, POSITIVE),
            velocity=(velocity, [0.0] * len(velocity or [0]), Domain()),
            persistence=(persistence, 0.5, _PERSISTENCE),
        )

    def adapt(self, x: Tensor) -> None:
        super().adapt(x)
        if not self.has_start("velocity"):
            self.resize("velocity", len(self.axes))
        if self.velocity.shape[-1] != len(self.axes):
            raise ModelError(
                f"IntegroDifference's velocity needs {len(self.axes)} entries, one for each coordinate."
            )

    def prepare(self, targets: Tensor, times: Tensor) -> Callable[[Values], Tensor]:
        assert self.nodes is not None
        offsets = targets[:, None] - self.nodes
        shift = self.shifts(targets, times)

        def evaluate(values: Values) -> Tensor:
            count = len(values["diffusion"])
            velocity = values["velocity"].reshape(count, 1, 1, -1) + shift(values, "velocity")
            diffusion = (values["diffusion"].log().view(count, 1, 1, 1) + shift(values, "diffusion")).exp()
            squared_distances = (offsets - velocity[..., None, :]).square().sum(-1)
            weights = (squared_distances / (-4 * diffusion)).softmax(-1)
            return values["persistence"].view(count, 1, 1, 1) * weights

        return evaluate


class Diffusion(_OnGrid):
    """dw/dt = div(diffusion(s) grad w) by explicit finite differences, times `persistence` (BCG 11.33).

    No flux crosses the grid's edge, and sites take the multilinear interpolation of the nodes.

    Args:
        diffusion: A starting value. The differences are stable up to substeps / (2 sum 1 / spacing^2), and
            values above that limit are refused.
        persistence: A starting value in [0, 1].
        substeps: The number of finite differences in one time unit.
        resolution, basis, options: As for `IntegroDifference`.
        varying: "space" or "time" adds smooth shifts to the logit of diffusion over its limit.

    Example:
        >>> import torchst as st
        >>> model = st.models.propagated_field("ozone ~ 1", Diffusion(resolution=4, substeps=32))
    """

    def __init__(
        self,
        *,
        diffusion: float | None = None,
        persistence: float | None = None,
        substeps: int = 16,
        resolution: int | None = None,
        varying: str | None = None,
        basis: int = 3,
        **options: Any,
    ) -> None:
        check_count("substeps", substeps, 1, MOST_RECURSION_STEPS)
        parameters = {
            "diffusion": (diffusion, 1.0, POSITIVE),
            "persistence": (persistence, 0.5, _PERSISTENCE),
        }
        super().__init__(resolution, varying, basis, options, **parameters)
        self.substeps = substeps

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"substeps": self.substeps}

    def adapt(self, x: Tensor) -> None:
        super().adapt(x)
        self._limit = self.substeps / sum(2 / float(axis[1] - axis[0]) ** 2 for axis in self.axes)
        self.narrow(
            "diffusion", 0, self._limit, "The finite differences are unstable above that: raise `substeps`."
        )

    def prepare(self, targets: Tensor, times: Tensor) -> Callable[[Values], Tensor]:
        assert self.nodes is not None
        shift = self.shifts(self.nodes, times)
        count = len(self.nodes)
        spacing = _spacing(self.axes)
        steps_apart = ((self.nodes[:, None] - self.nodes) / spacing).abs().round()
        adjacent = steps_apart.sum(-1) == 1
        # The share that crosses each face between two nodes in a substep, at a diffusion of 1.
        faces = adjacent * (steps_apart / spacing**2).sum(-1) / self.substeps
        inside = targets.clamp(self.nodes.amin(0), self.nodes.amax(0))
        interpolation = (1 - ((inside[:, None] - self.nodes) / spacing).abs()).clamp_min(0).prod(-1)

        def evaluate(values: Values) -> Tensor:
            logit = (values["diffusion"] / self._limit).view(-1, 1, 1, 1).logit() + shift(values, "diffusion")
            diffusion = self._limit * logit.sigmoid().expand(-1, -1, count, 1)
            flow = faces * (diffusion + diffusion.mT) / 2
            substep = flow + torch.diag_embed(1 - flow.sum(-1))
            step = torch.linalg.matrix_power(substep, self.substeps)
            return values["persistence"].view(-1, 1, 1, 1) * interpolation @ step

        return evaluate


def _spread(values: Tensor, count: int) -> Tensor:
    """Evenly spaced points over the range of `values`."""
    low, high = float(values.min()), float(values.max())
    return torch.linspace(low, high, count, dtype=values.dtype, device=values.device)


def _spacing(axes: Sequence[Tensor]) -> Tensor:
    return torch.stack([axis[1] - axis[0] for axis in axes])


def _labels(points: Tensor, digits: int) -> list[str]:
    return [" ".join(f"{value:.{digits}g}" for value in point) for point in points.tolist()]


def _lattice(axes: Sequence[Tensor]) -> Tensor:
    return torch.cartesian_prod(*axes).reshape(-1, len(axes))
