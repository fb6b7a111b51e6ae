"""A model's parts, checked: all that the folders below `Model` know of it."""

import copy
import re
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from gpytorch.kernels import Kernel
from torch import Tensor
from torch.distributions import Distribution

from torchst.data.design.formula import Formula
from torchst.dynamics import Dynamics
from torchst.errors import ModelError
from torchst.likelihoods import Gaussian, Likelihood
from torchst.model.effects.effect import Effect
from torchst.model.effects.mean_function import NAME as MEAN
from torchst.model.effects.mean_function import MeanFunction
from torchst.model.effects.spec import EffectSpec
from torchst.model.problems.priors import checked_priors
from torchst.parameters.introspect import declared_priors

_RESERVED_NAMES = ("beta", "noise", MEAN)


@dataclass(frozen=True)
class ModelSpec:
    """The arguments of `Model`. `priors` also holds those that are registered on kernels and modules."""

    formula: Formula
    effects: Mapping[str, EffectSpec]
    likelihood: Likelihood
    priors: Mapping[str, Distribution | Tensor]
    dynamics: Dynamics | None = None
    mean: MeanFunction | None = None

    @classmethod
    def checked(
        cls,
        formula: str,
        effects: Mapping[str, Kernel | EffectSpec] | None,
        likelihood: Likelihood,
        priors: Mapping[str, Any] | None,
        dynamics: Dynamics | None,
        mean: MeanFunction | None,
    ) -> "ModelSpec":
        """Refuse parts that do not go together, and keep copies of the rest. The arguments are `Model`'s."""
        for role, given in (("effects", effects), ("priors", priors)):
            if not isinstance(given, Mapping | None):
                raise ModelError(f"{role} must be a dict keyed by name, not {type(given).__name__}.")
        parsed = Formula(formula)
        own_effects = {name: _own_effect(name, effect) for name, effect in (effects or {}).items()}
        if parsed.response.transform and likelihood.link != "identity":
            raise ModelError(
                f"The {type(likelihood).__name__} likelihood has its own link, so it takes an "
                "untransformed response."
            )
        if not isinstance(dynamics, Dynamics | None):
            raise ModelError(f"dynamics must come from torchst.dynamics, not {dynamics!r}.")
        if not isinstance(mean, MeanFunction | None):
            raise ModelError(f"mean must be st.MeanFunction(module, columns), not {type(mean).__name__}.")
        _check_random_terms(parsed, own_effects, dynamics)
        if dynamics:
            if any(effect.covariance_kernel is None for effect in own_effects.values()):
                raise ModelError("With dynamics, every effect must be a kernel.")
            dynamics.check_effects(own_effects)
        all_priors = checked_priors(_declared_priors(own_effects, dynamics, mean) | dict(priors or {}))
        return cls(parsed, own_effects, likelihood, all_priors, copy.deepcopy(dynamics), copy.deepcopy(mean))

    @property
    def is_linear(self) -> bool:
        """Whether the predictor is a sum of Gaussian effects, given the parameters."""
        return self.dynamics is None and all(effect.integrable for effect in self.effects.values())

    @property
    def can_integrate(self) -> bool:
        """Whether the rows are also independent given the predictor, as Laplace's method needs."""
        return self.is_linear and self.likelihood.pooled_by is None

    @property
    def is_gaussian(self) -> bool:
        """Whether the model is linear and its response normal, so that the effects integrate out exactly."""
        # A subclass may change the law, as a user's own likelihood would.
        return type(self.likelihood) is Gaussian and self.is_linear

    @property
    def kernels(self) -> dict[str, Kernel]:
        """The kernel of each effect that has one."""
        found = {name: effect.covariance_kernel for name, effect in self.effects.items()}
        return {name: kernel for name, kernel in found.items() if kernel is not None}

    @property
    def labelled_effects(self) -> dict[str, EffectSpec]:
        """The effects that label each row, with its process or its block."""
        return {name: effect for name, effect in self.effects.items() if effect.labeller}

    @property
    def columns(self) -> list[str]:
        """The columns that a row needs to be predicted, beside its place and time."""
        groupings = (self.likelihood.by, self.likelihood.pooled_by)
        needed = [
            *self.formula.all_columns,
            *(column for effect in self.effects.values() for column in effect.columns),
            *self.likelihood.columns.values(),
            *(self.mean.columns if self.mean else ()),
            *(column for column in groupings if column is not None and column not in ("site", "time")),
        ]
        return list(dict.fromkeys(needed))


def _own_effect(name: str, effect: Kernel | EffectSpec) -> EffectSpec:
    if not isinstance(name, str) or not re.fullmatch(r"[^\W\d][\w-]*", name) or name in _RESERVED_NAMES:
        raise ModelError(
            f"An effect's name must be one word other than 'beta', 'noise' and 'mean_function', not {name!r}."
        )
    return (effect if isinstance(effect, EffectSpec) else Effect(effect)).own_copy()


def _check_random_terms(
    formula: Formula, effects: Mapping[str, EffectSpec], dynamics: Dynamics | None
) -> None:
    """Refuse smooths and random effects that the rest of the model leaves no place for."""
    if dynamics and formula.random_names:
        raise ModelError(
            "With dynamics, the formula cannot have smooths or random effects. Use bs(x, df=5) or C(g)."
        )
    for name in formula.random_effects:
        owner = name.partition(".")[0]
        if owner in effects or owner in _RESERVED_NAMES:
            remedy = "that effect or the column" if owner in effects else "the column"
            raise ModelError(
                f"The random effect {name!r} takes its name from its column, but {owner!r} already names "
                f"other parameters. Rename {remedy}."
            )


def _declared_priors(
    effects: Mapping[str, EffectSpec], dynamics: Dynamics | None, mean: MeanFunction | None
) -> dict[str, Any]:
    """The priors that are registered on the effects, the mean function and the propagator, by full name."""
    by_owner = {name: effect.priors for name, effect in effects.items()}
    if mean:
        by_owner[MEAN] = declared_priors(mean.module)
    if dynamics and dynamics.propagator is not None:
        by_owner["propagator"] = declared_priors(dynamics.propagator)
    return {f"{owner}.{name}": prior for owner, own in by_owner.items() for name, prior in own.items()}
