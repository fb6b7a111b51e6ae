"""Nonlinear recursions that turn a model's effects into its linear predictor.

A model with `dynamics` holds its effects on the grid of its sites and whole time steps, and samples them. The
recursions are differential equations in discrete time, from section 11.6 of Banerjee, Carlin and Gelfand
(BCG), Hierarchical Modeling and Analysis for Spatial Data.
"""

from collections.abc import Callable, Collection, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.distributions import Normal

from torchst.algebra.terms.propagation import Propagation
from torchst.errors import ModelError, listing
from torchst.parameters.parameter import Domain, Parameter, Values, double, scoped

__all__ = ["LogPropagation", "LogisticGrowth"]

# From values and each effect on the grid (B, T, copies, n) to the predictor, of that shape.
Recursion = Callable[[Values, Mapping[str, Tensor]], Tensor]


class Dynamics:
    """What a model needs of a recursion."""

    propagator: nn.Module | None = None
    by_site = False
    """Whether each site's path depends on the effects at that site alone."""

    def effect_names(self) -> list[str]:
        """The names of the effects that drive the recursion."""
        raise NotImplementedError

    def parameters(self, y: Tensor, steps: int) -> list[Parameter]:
        """The recursion's own parameters, with default priors on the data's scale.

        Args:
            y: The observed response less the offset, shape (N,).
            steps: The number of periods.
        """
        raise NotImplementedError

    def expected_variance(self, effect: str, y: Tensor, steps: int) -> Tensor:
        """The variance, shape (), that an effect's default prior is centred on.

        Args:
            effect: One of `effect_names`.
            y, steps: As for `parameters`.
        """
        raise NotImplementedError

    def prepare(
        self, positions: Tensor, steps: Tensor, nodes: Tensor | None, propagation: Propagation | None
    ) -> Recursion:
        """The recursion on a grid.

        Args:
            positions: The grid's sites, shape (n, d).
            steps: The grid's times, shape (T,).
            nodes: The places of the propagator's nodes among the sites, shape (m,), if it has any.
            propagation: What evaluates the propagator, if there is one.
        """
        raise NotImplementedError

    def check_effects(self, names: Collection[str]) -> None:
        """Refuse a model whose effects' `names` are not exactly those of `effect_names`."""
        if set(names) != set(self.effect_names()):
            raise ModelError(
                f"{type(self).__name__} needs the effects {listing(self.effect_names())}, not "
                f"{listing(names)}."
            )


@dataclass(frozen=True)
class LogisticGrowth(Dynamics):
    """Logistic growth at each site, from w_0 one step before the first period (BCG 11.38).

        w_t = w_(t-1) + r_t w_(t-1) (1 - w_(t-1) / K)

    log w_0 is `initial.mean` plus the effect `initial`, and r is `rate.mean` plus the effect `rate`.
    `torchst.models.logistic_growth` builds the whole model.

    Args:
        capacity: K. With None, log K is `capacity.mean` plus the effect `capacity`.

    Example:
        >>> LogisticGrowth(capacity=None).effect_names()
        ['initial', 'rate', 'capacity']
    """

    capacity: float | None = 1.0
    by_site = True

    def __post_init__(self) -> None:
        if self.capacity is not None and not (isinstance(self.capacity, int | float) and self.capacity > 0):
            raise ModelError(
                f"capacity must be a positive number, or None to estimate a field, not {self.capacity!r}."
            )

    def effect_names(self) -> list[str]:
        return ["initial", "rate", *(["capacity"] if self.capacity is None else [])]

    def parameters(self, y: Tensor, steps: int) -> list[Parameter]:
        capacity = y.abs().max() if self.capacity is None else double(self.capacity, y.device)
        log_capacity = capacity.clamp_min(1e-300).log()
        rate = double(min(0.5, 5 / steps), y.device)
        priors = {
            "initial": Normal(log_capacity - 3, torch.full_like(log_capacity, 3)),
            "rate": Normal(rate, 2 * rate),
            "capacity": Normal(log_capacity, torch.ones_like(log_capacity)),
        }
        return [Parameter(f"{name}.mean", Domain(), priors[name]) for name in self.effect_names()]

    def expected_variance(self, effect: str, y: Tensor, steps: int) -> Tensor:
        variances = {"initial": 0.5, "rate": min(0.2, 2 / steps) ** 2, "capacity": 0.05}
        return double(variances[effect], y.device)

    def prepare(
        self, positions: Tensor, steps: Tensor, nodes: Tensor | None, propagation: Propagation | None
    ) -> Recursion:
        def run(values: Values, effects: Mapping[str, Tensor]) -> Tensor:
            whole = {
                name: effect + values[f"{name}.mean"].view(-1, 1, 1, 1) for name, effect in effects.items()
            }
            capacity = whole["capacity"][:, :1].exp() if self.capacity is None else self.capacity
            start = whole["initial"][:, :1].exp() / capacity
            return capacity * _Logistic.apply(start[:, 0], whole["rate"])[:, 1:]

        return run


@dataclass(frozen=True, eq=False)
class LogPropagation(Dynamics):
    """A positive field w that a propagator H moves, with multiplicative shocks (BCG, section 11.6).

        log w_t = log(H w_(t-1)) + `field.mean` + the effect `field`

    The linear predictor is log w, and at the first period it is `initial.mean` plus the effect `initial`.
    `torchst.models.propagated_field(..., log=True)` builds the whole model. `field.mean` is the log growth in
    a step, so there a built-in propagator's persistence is held at 1.

    Args:
        propagator: The source of H. It must have nodes and non-negative weights.

    Example:
        >>> from torchst.propagators import Diffusion
        >>> LogPropagation(Diffusion()).effect_names()
        ['initial', 'field']
    """

    propagator: nn.Module

    def __post_init__(self) -> None:
        if not isinstance(self.propagator, nn.Module):
            raise ModelError(f"A propagator must be a torch.nn.Module, not {self.propagator!r}.")

    def effect_names(self) -> list[str]:
        return ["initial", "field"]

    def parameters(self, y: Tensor, steps: int) -> list[Parameter]:
        priors = {
            "initial": Normal(y.mean(), 2 + y.std(correction=0)),
            "field": Normal(y.new_zeros(()), y.new_tensor(0.5)),
        }
        return [Parameter(f"{name}.mean", Domain(), prior) for name, prior in priors.items()]

    def expected_variance(self, effect: str, y: Tensor, steps: int) -> Tensor:
        return (0.01 + y.var(correction=0)) / (1 if effect == "initial" else 4)

    def prepare(
        self, positions: Tensor, steps: Tensor, nodes: Tensor | None, propagation: Propagation | None
    ) -> Recursion:
        if propagation is None or nodes is None:
            raise ModelError(
                "LogPropagation needs a propagator that mixes nodes; a diagonal one is linear in log w."
            )
        propagate = propagation.prepare(positions, steps)

        def run(values: Values, effects: Mapping[str, Tensor]) -> Tensor:
            weights = propagate(scoped(values, "propagator")).expand(-1, len(steps), -1, -1).unbind(1)
            states = [effects["initial"][:, 0] + values["initial.mean"].view(-1, 1, 1)]
            shocks = (effects["field"] + values["field.mean"].view(-1, 1, 1, 1)).unbind(1)
            for weight, shock in zip(weights[1:], shocks[1:], strict=True):
                before = states[-1].index_select(-1, nodes)
                # The peak prevents overflow. It cancels exactly, so no derivative needs it.
                peak = before.detach().amax(-1, keepdim=True)
                moved = (before - peak).exp() @ weight.mT
                states.append(moved.log() + peak + shock)
            return torch.stack(states, 1)

        return run


class _Logistic(torch.autograd.Function):
    """The path (B, T + 1, ...) in shares of the capacity, from its start (B, ...) and rates (B, T, ...).

    A tape of its many tiny steps would cost more than all the rest. The backward pass uses only the rates and
    the output, so autograd can differentiate it again.
    """

    @staticmethod
    def forward(ctx: Any, start: Tensor, rates: Tensor) -> Tensor:
        shares = [start.expand_as(rates[:, 0])]
        for rate in rates.unbind(1):
            share = shares[-1]
            room_to_grow = torch.addcmul(share, share, share, value=-1)
            shares.append(torch.addcmul(share, rate, room_to_grow))
        path = torch.stack(shares, 1)
        ctx.save_for_backward(path, rates)
        return path

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, Tensor]:
        path, rates = ctx.saved_tensors
        before = path[:, :-1]
        slopes = 1 + rates * (1 - 2 * before)  # Of each share in the one before it.
        *direct, adjoint = upstream.unbind(1)
        adjoints = []
        for own, slope in zip(direct[::-1], slopes.unbind(1)[::-1], strict=True):
            adjoints.append(adjoint)
            adjoint = own + adjoint * slope
        return adjoint, torch.stack(adjoints[::-1], 1) * before * (1 - before)
