"""Kernels of processes in one dimension: the random walk, and autoregressions of order 1 and 2.

Inputs are a column of times: (..., N, 1) and (..., M, 1) give (..., N, M).
"""

import math
from collections.abc import Callable
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, PowerTransform, TransformedDistribution, Uniform
from torch.nn.functional import pad

from torchst.errors import DataError, DataWarning, ModelError, check_choice, warn
from torchst.kernels.base import Correlation
from torchst.kernels.forms import PrecisionForm, StateSpaceForm, first_order_form
from torchst.limits import MOST_RECURSION_STEPS, require_room
from torchst.parameters.parameter import Domain, Values, double, spacing_and_extent

# At this spacing, the smallest float as rho still leaves neighbours a correlation of 0.03.
_LEAST_SPACING = 0.005
_STARTS = ("stationary", "innovation")
NEGATIVE_RHO = (
    "A recursion with a negative rho has only whole times. Use those, or give rho a prior on (0, 1)."
)


class _Process(Correlation):
    """A process that may start from zero at an origin."""

    def __init__(self, origin: float | None, options: dict[str, Any], **parameters: Any) -> None:
        if not isinstance(origin, Real | None):
            raise ModelError(
                f"origin is a number, in time steps from the first date if times are dates, not {origin!r}."
            )
        super().__init__(options, **parameters)
        self.origin = origin
        self._origin = 0.0 if origin is None else float(origin)

    def settings(self) -> dict[str, Any]:
        return {"origin": self.origin}

    def adapt(self, x: Tensor) -> None:
        """Unless it was given, put the origin one time unit before the first of the times x (N, 1)."""
        if self.origin is None:
            self._origin = float(self._times(x).min()) - 1

    def reaches_origin(self, times: Tensor) -> bool:
        """Whether any of the times (N,) is not after the process's start, where it has no variance."""
        return not self.stationary_in_time and bool((times <= self._origin).any())

    def _times(self, x: Tensor) -> Tensor:
        if x.shape[-1] != 1:
            raise ModelError(
                f"{type(self).__name__} takes one column of times, not {x.shape[-1]}. "
                "Use it as the time factor of Separable."
            )
        return x

    def _lags(self, x1: Tensor, x2: Tensor) -> Tensor:
        """|t - t'|, shape (..., N, M)."""
        return (self._times(x1) - self._times(x2).mT).abs()

    def _elapsed(self, x1: Tensor, x2: Tensor) -> Tensor:
        """min(t, t') - origin, shape (..., N, M)."""
        elapsed = torch.minimum(self._times(x1), self._times(x2).mT) - self._origin
        if (elapsed < 0).any():
            raise DataError(
                f"{type(self).__name__} starts one time unit before the first period, and a time lies "
                f"{-float(elapsed.min()):g} before that start. Drop the earlier rows, or set the kernel's "
                "`origin`."
            )
        return elapsed


class _Autoregression(_Process):
    """A process that is stationary, or else starts from zero and has innovations of unit variance."""

    def __init__(self, start: str, origin: float | None, options: dict[str, Any], **parameters: Any) -> None:
        check_choice(f"start of {type(self).__name__}:", start, _STARTS)
        super().__init__(origin, options, **parameters)
        self.start = start
        self.stationary_in_time = start == "stationary"

    def settings(self) -> dict[str, Any]:
        return {"start": self.start, "origin": self.origin}


class AR1(_Autoregression):
    """k = rho^|t - t'|, with rho in (-1, 1) at whole lags and in (0, 1) otherwise.

    To predict between whole times, a negative rho takes the continuous form |rho|^u cos(pi u) at the lag u.

    Args:
        rho: Its starting value. It is the correlation over one time unit.
        start: "stationary", or "innovation" for a process that is zero at `origin` and has innovations of
            unit variance. k is then multiplied by (1 - rho^(2 s)) / (1 - rho^2), for s = min(t, t') - origin.
        origin: As for `RandomWalk`.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> times = torch.tensor([[1.0], [2.0], [4.0]], dtype=torch.float64)
        >>> AR1(rho=0.5)(times).to_dense()[0].round(decimals=3).tolist()
        [1.0, 0.5, 0.125]
    """

    def __init__(
        self,
        *,
        rho: float | None = None,
        start: str = "stationary",
        origin: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(start, origin, options, rho=(rho, 0.5, Domain(-1.0, 1.0)))

    def adapt(self, x: Tensor) -> None:
        """Keep rho positive unless the times x (N, 1) are whole units apart, and refuse tiny spacings."""
        super().adapt(x)
        _, whole = _snap(x - x.min())
        if not whole:
            self.narrow("rho", 0.0, 1.0)
        spacing, _ = spacing_and_extent(x)
        if spacing < _LEAST_SPACING:
            raise ModelError(
                f"These times are {spacing:.2g} time units apart, so AR1's rho, the correlation over a "
                "whole unit, would be too small for a float. Use Matern(0.5), the same process, or count "
                "time in a smaller unit: for dates, give Data a time_unit."
            )

    def default_prior(self, name: str, x: Tensor) -> Distribution:
        """Uniform on (-1, 1) if the times x are mostly one whole unit apart, and otherwise positive."""
        steps, whole = _snap(x.flatten().unique().diff())
        if whole and (len(steps) == 0 or steps.median() == 1):
            return Uniform(double(-1, x.device), double(1, x.device))
        # The correlation between neighbouring times is uniform, whatever the unit of time.
        neighbours = Uniform(double(0, x.device), double(1, x.device))
        spacing, _ = spacing_and_extent(x)
        return TransformedDistribution(neighbours, [PowerTransform(1 / double(spacing, x.device))])

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        """From rho to the matrix (..., N, M) between the times x1 (..., N, 1) and x2 (..., M, 1)."""
        lag, whole = _snap(self._lags(x1, x2))
        elapsed = None if self.stationary_in_time else self._elapsed(x1, x2)
        power = _powers_at(lag, whole)

        def evaluate(rho: Tensor) -> Tensor:
            if not whole and (rho < 0).any():
                if elapsed is not None:
                    raise ModelError(NEGATIVE_RHO)
                return rho.abs() ** lag * torch.where(rho < 0, (math.pi * lag).cos(), 1)
            if elapsed is None:
                return power(rho)
            return power(rho) * (1 - rho.square() ** elapsed) / (1 - rho.square())

        return evaluate

    def rough_in_time(self, values: Values) -> bool:
        """Always, however near 1 rho is."""
        return True

    def state_space(self, times: Tensor) -> StateSpaceForm:
        """Moves of rho^gap, at sorted times (T,). A negative rho needs whole gaps."""
        form = first_order_form(self, times)
        if torch.allclose(times.diff(), times.diff().round()):
            return form

        def steps(values: Values) -> tuple[Tensor, Tensor]:
            if (values["rho"] < 0).any():
                raise ModelError(NEGATIVE_RHO)
            return form.steps(values)

        return StateSpaceForm(1, steps, always_valid=bool(self.domains["rho"].lower >= 0))


class RandomWalk(_Process):
    """k = min(t, t') - origin: a walk from zero, whose steps over one time unit have a variance of 1.

    Args:
        origin: The time at which it is zero. Earlier times are refused. In a model, the default is one time
            unit before the first observed period; elsewhere it is 0.
        options: `batch_shape` and `active_dims`, as in GPyTorch.

    Example:
        >>> RandomWalk()(torch.tensor([[1.0], [3.0]])).to_dense().tolist()
        [[1.0, 1.0], [1.0, 3.0]]
    """

    stationary_in_time = False
    unit_moves = True

    def __init__(self, *, origin: float | None = None, **options: Any) -> None:
        super().__init__(origin, options)

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        """The matrix (..., N, M) between the times x1 (..., N, 1) and x2 (..., M, 1). It has no parameter."""
        elapsed = self._elapsed(x1, x2)
        return lambda: elapsed

    def state_space(self, times: Tensor) -> StateSpaceForm:
        """Moves of 1, and innovations as large as the gaps between the sorted times (T,)."""
        return first_order_form(self, times)


class AR2(_Autoregression):
    """x_t = rho1 x_(t-1) + rho2 x_(t-2) + innovation, at whole times.

    Its parameters are the partial autocorrelations, each in (-1, 1), which keep it stationary:
    rho1 = partial1 (1 - partial2) and rho2 = partial2.

    Args:
        partial1: The starting value of the correlation at lag 1.
        partial2: The starting value of the partial autocorrelation at lag 2.
        start: "stationary" for a variance of 1, or "innovation" for a process that is zero up to `origin`
            and has innovations of unit variance.
        origin: As for `RandomWalk`.
        options: `batch_shape`, `active_dims`, `<name>_prior` and `<name>_constraint`, as in GPyTorch.

    Example:
        >>> times = torch.tensor([[1.0], [2.0], [3.0]], dtype=torch.float64)
        >>> AR2(partial1=0.5, partial2=-0.6)(times).to_dense()[0].round(decimals=3).tolist()
        [1.0, 0.5, -0.2]
    """

    broadcasts = False

    def __init__(
        self,
        *,
        partial1: float | None = None,
        partial2: float | None = None,
        start: str = "stationary",
        origin: float | None = None,
        **options: Any,
    ) -> None:
        super().__init__(
            start,
            origin,
            options,
            partial1=(partial1, 0.5, Domain(-1.0, 1.0)),
            partial2=(partial2, 0.0, Domain(-1.0, 1.0)),
        )

    def adapt(self, x: Tensor) -> None:
        """Warn if the times x (N, 1) skip units, so that lags of 1 and 2 are not lags in periods."""
        super().adapt(x)
        gaps, whole = _snap(x.flatten().unique().diff())
        step = math.gcd(*gaps.round().long().tolist()) if whole else 1
        # A span that is too long for the recursion is refused later, with the same advice.
        if step > 1 and gaps.sum() <= MOST_RECURSION_STEPS:
            warn(
                f"AR2's lags are 1 and 2 time units, but these times are multiples of {step} apart. Count "
                "time in periods: for dates, give Data a time_unit such as 'quarters' or '6 hours'.",
                DataWarning,
            )

    def prepare(self, x1: Tensor, x2: Tensor) -> Callable[..., Tensor]:
        """From the parameters to the matrix (..., N, M) between the times x1 and x2, by recursion."""
        lag, whole = _snap(self._lags(x1, x2).detach())
        elapsed = torch.zeros_like(lag) if self.stationary_in_time else self._elapsed(x1, x2).detach()
        elapsed, started = _snap(elapsed)
        if not (whole and started):
            raise DataError("AR2 has values only at times that are whole units apart.")
        lag, elapsed = lag.long(), elapsed.long()
        length = int((lag + elapsed).max()) + 2 if lag.numel() else 2
        if length > MOST_RECURSION_STEPS:
            raise DataError(f"AR2 would take {length:,} steps of one time unit. Count time in periods.")
        if not self.stationary_in_time:
            require_room("AR2 from innovations", 16 * length**2, "Count time in periods.")

        def evaluate(partial1: Tensor, partial2: Tensor) -> Tensor:
            member = torch.arange(partial1.numel(), device=lag.device).view(partial1.shape)
            rho1 = (partial1 * (1 - partial2)).flatten()
            rho2 = partial2.flatten()
            if self.stationary_in_time:
                correlations = _recursion(rho1, rho2, partial1.flatten(), length - 1)
                return correlations[member, lag]
            # With the responses psi to one innovation, k is the sum of psi_j psi_(j + lag) over j < elapsed.
            responses = _recursion(rho1, rho2, rho1, 2 * length - 1)
            sums = (responses.unfold(1, length, 1) * responses[:, None, :length]).cumsum(2)
            return pad(sums, (1, 0))[member, lag, elapsed]

        return evaluate

    def precision(self, x: Tensor) -> PrecisionForm | None:
        """Q = B' D^-1 B, where B x holds the innovations and D their variances.

        It has a node for every whole time up to the last of x (N, 1). It is None at other times.
        """
        first = x.min() if self.stationary_in_time else self._origin + 1
        steps, whole = _snap((self._times(x) - first).abs().detach()[:, 0])
        size = max(3, int(steps.max().round()) + 1)
        if not whole or x.min() < first or size > MOST_RECURSION_STEPS:
            return None
        place = torch.arange(size, device=x.device)
        edges = torch.cat([torch.stack([place[:-lag], place[lag:]]) for lag in (1, 2)], dim=1)

        def entries(values: Values) -> tuple[Tensor, Tensor]:
            partial1, partial2 = values["partial1"][:, None], values["partial2"][:, None]
            # Each time's weights on the two before it, and the precision of its innovation.
            near = (partial1 * (1 - partial2)).expand(-1, size)
            far = partial2.expand(-1, size)
            weight = torch.ones_like(near)
            if self.stationary_in_time:
                # The first two times have fewer times before them, and so larger innovations.
                near = torch.where(place == 1, partial1, near)
                left_by_first = torch.where(place >= 1, 1 - partial1.square(), 1)
                left_by_second = torch.where(place >= 2, 1 - partial2.square(), 1)
                weight = 1 / (left_by_first * left_by_second)
            from_next = pad((weight * near.square())[:, 1:], (0, 1))
            from_second_next = pad((weight * far.square())[:, 2:], (0, 2))
            at_lag1 = pad((weight * near * far)[:, 2:], (0, 1)) - (weight * near)[:, 1:]
            at_lag2 = -(weight * far)[:, 2:]
            return weight + from_next + from_second_next, torch.cat([at_lag1, at_lag2], dim=1)

        return PrecisionForm(size, edges, entries, steps.round().long())


def _snap(lag: Tensor) -> tuple[Tensor, bool]:
    """The lags, rounded if all are whole up to rounding error (as in 1.1 - 0.1), and whether they are."""
    error = (lag.round() - lag).detach()
    whole = bool((error.abs() <= 1e-9 * lag.detach()).all())
    return (lag + error if whole else lag), whole


def _powers_at(lag: Tensor, whole: bool) -> Callable[[Tensor], Tensor]:
    """From rho to rho^lag. A power costs far more than a look-up, and `whole` lags take few values."""
    if not whole or lag.requires_grad or not lag.numel():
        return lambda rho: rho**lag
    longest = int(lag.max())
    if longest >= lag.numel() // 8:
        return _whole_powers(lag)
    steps = lag.long().flatten()
    at_each_lag = _whole_powers(torch.arange(longest + 1, dtype=lag.dtype, device=lag.device))

    def look_up(rho: Tensor) -> Tensor:
        differs_by_row = rho.shape[-lag.dim() :].numel() > 1
        if differs_by_row:
            return _whole_powers(lag)(rho)
        powers = at_each_lag(rho.reshape(-1, 1))
        return powers.index_select(1, steps).view(*rho.shape[: -lag.dim()], *lag.shape)

    return look_up


def _whole_powers(exponent: Tensor) -> Callable[[Tensor], Tensor]:
    """From base to base^exponent, for exponents 0, 1, 2, ... Torch's own has a curvature of NaN at zero."""
    is_low = exponent < 2
    high = exponent.clamp_min(2)
    constant = 1 - exponent
    return lambda base: torch.where(is_low, torch.addcmul(constant, base, exponent), base**high)


def _recursion(rho1: Tensor, rho2: Tensor, second: Tensor, length: int) -> Tensor:
    """The series (B, max(2, length)) that starts 1, `second` and goes on as rho1 a_(j-1) + rho2 a_(j-2)."""
    terms = [torch.ones_like(rho1), second]
    while len(terms) < length:
        terms.append(rho1 * terms[-1] + rho2 * terms[-2])
    return torch.stack(terms, 1)
