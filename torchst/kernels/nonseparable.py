"""Nonseparable space-time correlations with closed forms.

Each takes inputs (..., N, d + 1) and (..., M, d + 1) with time last, and gives (..., N, M).
Below, h is the distance in space and u the absolute lag in time. The families follow Banerjee, Carlin and
Gelfand, Hierarchical Modeling and Analysis for Spatial Data, sections 11.1 to 11.3.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchst.errors import ModelError, check_count
from torchst.kernels.base import Correlation, distance, space_and_time
from torchst.kernels.matern import WithSmoothness, matern
from torchst.parameters.parameter import POSITIVE, Domain, Values


def distance_and_lag(x1: Tensor, x2: Tensor) -> tuple[Tensor, Tensor]:
    """h and u, each (..., N, M), between points (..., N, d + 1) and (..., M, d + 1)."""
    (s1, t1), (s2, t2) = space_and_time(x1), space_and_time(x2)
    return distance(s1, s2), (t1 - t2.mT).abs()


def scales(lengthscale: float | None, timescale: float | None) -> dict[str, Any]:
    """The declarations of the two scales that every joint kernel has."""
    return {"lengthscale": (lengthscale, 1.0, POSITIVE), "timescale": (timescale, 1.0, POSITIVE)}


class Gneiting(WithSmoothness):
    """k = ((1 - nugget) Matern_nu(h / psi^(interaction / 2)) + nugget [h = 0]) / psi (Gneiting 2002).

    Here psi = 1 + (u / timescale)^(2 alpha).

    Args:
        nu: The Matérn smoothness, which is positive or `math.inf`.
        lengthscale: Its starting value, in units of distance. The default is the data's scale.
        timescale: Its starting value, in units of time. The default is the data's scale.
        alpha: The starting value of the smoothness in time, in (0, 1].
        interaction: Its starting value, in [0, min(1, 2 / d)]. At 0 the kernel is separable.
        nugget: True or a starting value makes it a parameter. False omits it.
        estimate_nu: Whether nu is a parameter, which starts from `nu`.
        dimension: d. A model takes it from its data. Elsewhere, give it if above 2.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> import torch
        >>> points = torch.tensor([[0.0, 0.0, 0.0], [1.0, 0.0, 1.0]])
        >>> kernel = Gneiting(lengthscale=1.0, timescale=1.0, interaction=1.0)
        >>> round(kernel(points).to_dense()[0, 1].item(), 3)
        0.247
    """

    is_joint = True

    def __init__(
        self,
        nu: float = 0.5,
        *,
        lengthscale: float | None = None,
        timescale: float | None = None,
        alpha: float | None = None,
        interaction: float | None = None,
        nugget: float | bool = False,
        estimate_nu: bool = False,
        dimension: int = 2,
        **options: Any,
    ) -> None:
        check_count("dimension", dimension)
        parameters = scales(lengthscale, timescale) | {
            "alpha": (alpha, 0.5, Domain(0.0, 1.0, "(]")),
            "interaction": (interaction, min(0.5, 1 / dimension), _interactions(dimension)),
        }
        if nugget is not False:
            parameters["nugget"] = (None if nugget is True else nugget, 0.1, Domain(0.0, 1.0, "[]"))
        super().__init__(nu, estimate_nu, options, **parameters)
        self.dimension = dimension

    def settings(self) -> dict[str, Any]:
        return super().settings() | {"nugget": "nugget" in self.domains, "dimension": self.dimension}

    def adapt(self, x: Tensor) -> None:
        dimension = space_and_time(x)[0].shape[-1]
        valid = _interactions(dimension)
        self.narrow("interaction", valid.lower, valid.upper)
        self.dimension = max(self.dimension, dimension)

    def rough_in_time(self, values: Values) -> bool:
        """Whether any alpha (B,) is below 1, however slightly."""
        return bool((values["alpha"] < 1).any())

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        h, u = distance_and_lag(x1, x2)
        d = x1.shape[-1] - 1
        same_time = u == 0
        same_place = h == 0
        # The logarithm of a zero lag would turn the gradient into NaN.
        log_u = u.masked_fill(same_time, 1).log()

        def evaluate(
            lengthscale: Tensor,
            timescale: Tensor,
            alpha: Tensor,
            interaction: Tensor,
            nugget: Tensor | None = None,
            nu: Tensor | None = None,
        ) -> Tensor:
            if d > self.dimension and (interaction > 2 / d).any():
                raise ModelError(
                    f"In {d} dimensions Gneiting needs interaction <= {2 / d:.4g}. Give dimension={d}."
                )
            log_psi = (2 * alpha * (log_u - timescale.log())).exp().masked_fill(same_time, 0).log1p()
            shrunk = h * (log_psi * (interaction / -2)).exp()
            margin = matern(shrunk, lengthscale, self.nu if nu is None else nu)
            if nugget is not None:
                margin = margin * (1 - nugget * ~same_place)
            return margin * log_psi.neg().exp()

        return evaluate


class Metric(WithSmoothness):
    """k = Matern_nu(sqrt((h / lengthscale)^2 + (u / timescale)^2)): time as one more coordinate.

    Args:
        nu: The Matérn smoothness, which is positive or `math.inf`.
        lengthscale: Its starting value, in units of distance. The default is the data's scale.
        timescale: Its starting value, in units of time. The default is the data's scale.
        estimate_nu: Whether nu is a parameter, which starts from `nu`.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> import torch
        >>> points = torch.tensor([[0.0, 0.0, 0.0], [1.0, 0.0, 1.0]])
        >>> round(Metric(0.5, lengthscale=1.0, timescale=1.0)(points).to_dense()[0, 1].item(), 3)
        0.243
    """

    is_joint = True

    def __init__(
        self,
        nu: float = 2.5,
        *,
        lengthscale: float | None = None,
        timescale: float | None = None,
        estimate_nu: bool = False,
        **options: Any,
    ) -> None:
        super().__init__(nu, estimate_nu, options, **scales(lengthscale, timescale))

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        h2, u2 = (part.square() for part in distance_and_lag(x1, x2))
        one = h2.new_ones(())
        # The root of zero would turn the gradient into NaN.
        tiny = torch.finfo(h2.dtype).tiny

        def evaluate(lengthscale: Tensor, timescale: Tensor, nu: Tensor | None = None) -> Tensor:
            r = torch.addcmul(h2 * lengthscale**-2, u2, timescale**-2).add_(tiny).sqrt_()
            return matern(r, one, self.nu if nu is None else nu)

        return evaluate


class DeIaco(Correlation):
    """k = (1 + (h / lengthscale + u / timescale) / concentration)^-concentration (De Iaco et al. 2002).

    It is the mean of exp(-g h / lengthscale) exp(-g u / timescale) over a gamma variable g with mean 1,
    so it becomes separable as the concentration grows.

    Args:
        lengthscale: Its starting value, in units of distance. The default is the data's scale.
        timescale: Its starting value, in units of time. The default is the data's scale.
        concentration: The starting value of that variable's shape.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> points = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)  # A coordinate and a time.
        >>> round(DeIaco(concentration=1.0)(points).to_dense()[0, 1].item(), 4)
        0.3333
    """

    is_joint = True

    def __init__(
        self,
        *,
        lengthscale: float | None = None,
        timescale: float | None = None,
        concentration: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            options, **scales(lengthscale, timescale), concentration=(concentration, 1.0, POSITIVE)
        )

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        h, u = distance_and_lag(x1, x2)

        def evaluate(lengthscale: Tensor, timescale: Tensor, concentration: Tensor) -> Tensor:
            separation = h / (lengthscale * concentration) + u / (timescale * concentration)
            return (separation.log1p() * -concentration).exp()

        return evaluate


class CressieHuang(Correlation):
    """k = a / (a^2 + (h / lengthscale)^2)^((d + 1) / 2), with a = 1 + (u / timescale)^2.

    This is Cressie and Huang's (1999) model with the spatial spectrum exp(-a |w|) at lag u. It is not in
    Gneiting's class, because a^2 is not a Bernstein function of u^2.

    Args:
        lengthscale: Its starting value, in units of distance. The default is the data's scale.
        timescale: Its starting value, in units of time. The default is the data's scale.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> points = torch.tensor([[0.0, 0.0], [1.0, 1.0]], dtype=torch.float64)  # A coordinate and a time.
        >>> round(CressieHuang(lengthscale=1.0, timescale=1.0)(points).to_dense()[0, 1].item(), 4)
        0.4
    """

    is_joint = True

    def __init__(
        self, *, lengthscale: float | None = None, timescale: float | None = None, **options: Any
    ) -> None:
        super().__init__(options, **scales(lengthscale, timescale))

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        h, u = distance_and_lag(x1, x2)

        def evaluate(lengthscale: Tensor, timescale: Tensor) -> Tensor:
            a = 1 + (u / timescale).square()
            return a * (a.square() + (h / lengthscale).square()) ** (-x1.shape[-1] / 2)

        return evaluate


def _interactions(dimension: int) -> Domain:
    return Domain(0.0, min(1.0, 2 / dimension), "[]")
