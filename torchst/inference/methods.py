"""The inference methods, by name."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any

from torchst.errors import ModelError, unknown
from torchst.inference.hmc import fit_hmc
from torchst.inference.laplace import fit_laplace
from torchst.inference.mode import fit_map
from torchst.inference.pyro_methods import fit_nuts, fit_svi
from torchst.inference.target import Result

METHODS: dict[str, Callable[..., Result]] = {
    "map": fit_map,
    "laplace": fit_laplace,
    "svi": fit_svi,
    "hmc": fit_hmc,
    "nuts": fit_nuts,
}


def with_defaults(method: str, options: Mapping[str, Any]) -> dict[str, Any]:
    """Every option of a method, with its default where `options` has none."""
    if not isinstance(method, str) or method not in METHODS:
        raise ModelError(unknown("method", method, METHODS))
    defaults = inspect.getfullargspec(METHODS[method]).kwonlydefaults or {}
    for name in options.keys() - defaults:
        raise ModelError(unknown(f"option of {method}:", name, defaults))
    return defaults | dict(options)
