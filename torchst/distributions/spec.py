"""Priors as plain tables, the form that configs and saved fits share."""

from collections.abc import Mapping
from typing import Any

import pyro.distributions
from torch import Tensor
from torch.distributions import Distribution

from torchst import distributions
from torchst.errors import ModelError, check_choice, check_choices
from torchst.parameters.parameter import double

_ARGUMENTS = {
    "Beta": ("concentration1", "concentration0"),
    "Cauchy": ("loc", "scale"),
    "Chi2": ("df",),
    "Exponential": ("rate",),
    "Gamma": ("concentration", "rate"),
    "Gumbel": ("loc", "scale"),
    "HalfCauchy": ("scale",),
    "HalfNormal": ("scale",),
    "InverseGamma": ("concentration", "rate"),
    "InverseUniform": ("low", "high"),
    "InverseWishart": ("df", "scale"),
    "LKJCovariance": ("size", "variances", "concentration"),
    "Kumaraswamy": ("concentration1", "concentration0"),
    "Laplace": ("loc", "scale"),
    "LogNormal": ("loc", "scale"),
    "Logistic": ("loc", "scale"),
    "Normal": ("loc", "scale"),
    "Pareto": ("scale", "alpha"),
    "PCCorrelation0": ("threshold", "probability"),
    "PCCorrelation1": ("threshold", "probability"),
    "PCMixing": ("threshold", "probability"),
    "PCRange": ("threshold", "probability", "dimension"),
    "PCVariance": ("threshold", "probability"),
    "StudentT": ("df", "loc", "scale"),
    "Uniform": ("low", "high"),
    "Weibull": ("scale", "concentration"),
}


def build(spec: Any) -> Any:
    """The prior that `{"distribution": name, **arguments}` describes. A fixed value stays as it is."""
    if not isinstance(spec, Mapping):
        return spec
    arguments = dict(spec)
    name = arguments.pop("distribution", None)
    check_choice("distribution", name, _ARGUMENTS)
    check_choices(f"argument of {name}:", arguments, _ARGUMENTS[name])
    try:
        cls = getattr(distributions if name in distributions.__all__ else pyro.distributions, name)
        return cls(
            **{k: build(v) if isinstance(v, Mapping) else double(v) for k, v in arguments.items()},
            validate_args=True,
        )
    except (TypeError, ValueError, RuntimeError, OverflowError) as error:
        raise ModelError(f"Cannot build the prior {dict(spec)}: {error}") from error


def describe(prior: Distribution | Tensor) -> Any:
    """What `build` takes to make this prior again, or None if it is not a listed distribution."""
    if isinstance(prior, Tensor):
        return prior.tolist()
    name = family(prior)
    if name not in _ARGUMENTS:
        return None
    parts = {key: getattr(prior, key) for key in _ARGUMENTS[name]}
    tables = {key: part if isinstance(part, int) else describe(part) for key, part in parts.items()}
    return None if any(table is None for table in tables.values()) else {"distribution": name} | tables


def family(prior: Distribution) -> str | None:
    """The distribution's name in torch, Pyro or GPyTorch. A user's subclass has none."""
    cls = type(prior)
    is_stock = cls.__module__.partition(".")[0] in ("torch", "pyro", "gpytorch", "torchst")
    if not is_stock or getattr(prior, "_transform", None):
        return None
    return cls.__name__.removesuffix("Prior")
