"""Smooths and random effects at rows: each row's group, and the covariates that its weights multiply."""

from abc import ABC, abstractmethod
from collections.abc import Collection

import numpy as np
import pandas as pd

from torchst.data.design.bases import STRAIGHT, warn_if_beyond
from torchst.data.design.covariate_columns import CovariateColumns
from torchst.data.design.covariates import Covariates
from torchst.data.design.formula import Formula, RandomEffect, Terms
from torchst.data.design.random_terms import Smooth
from torchst.data.design.smooth_basis import DEFAULT_SIZE, SmoothBasis
from torchst.data.tables.columns import labels, require_columns, require_complete
from torchst.errors import DataError
from torchst.limits import require_room


class RandomDesign(ABC):
    """What a random term has learnt from the fitted rows.

    Attributes:
        names: Those of the p covariates.
        group_columns: The columns whose values make the groups. With none, there is one group.
    """

    names: list[str]
    group_columns: tuple[str, ...]

    @abstractmethod
    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's group and then its covariates, (M, 1 + p). New groups are numbered after the fitted."""


def random_designs(
    formula: Formula, frame: pd.DataFrame, label_columns: Collection[str | None]
) -> dict[str, RandomDesign]:
    """The design of each smooth and random effect, by name. The arguments are those of `Covariates`."""
    smooths = {name: SmoothDesign(one, frame, label_columns) for name, one in formula.smooths.items()}
    grouped = {name: GroupDesign(one, frame, label_columns) for name, one in formula.random_effects.items()}
    return {**smooths, **grouped}


class GroupDesign(RandomDesign):
    """The groups and the covariates of a term `(x | g)`.

    Example:
        >>> effect = Formula("y ~ (x | g)").random_effects["g"]
        >>> design = GroupDesign(effect, pd.DataFrame({"g": ["a", "b"], "x": [1.0, 2.0]}), ())
        >>> design.encode(pd.DataFrame({"g": ["new", "b"], "x": [5.0, 6.0]}))
        array([[2., 1., 5.],
               [1., 1., 6.]])
    """

    def __init__(
        self, effect: RandomEffect, frame: pd.DataFrame, label_columns: Collection[str | None]
    ) -> None:
        self.group_columns = effect.groups
        self._covariates = Covariates(effect.covariates, frame, label_columns)
        self._known = self._keys(frame).unique().sort_values()
        self.names = self._covariates.names
        if not self._covariates.matrix.any(0).all():
            raise DataError(f"The random effect ({effect.text}) needs covariates that are not all zero.")

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        return np.column_stack([self.groups(frame), self._covariates.encode(frame)[0]])

    def groups(self, frame: pd.DataFrame) -> np.ndarray:
        """Each row's group, (M,)."""
        keys = self._keys(frame)
        group = self._known.get_indexer(keys)
        is_new = group < 0
        if is_new.any():
            group[is_new] = len(self._known) + keys[is_new].factorize()[0]
        return group

    def _keys(self, frame: pd.DataFrame) -> pd.MultiIndex:
        require_columns(frame, self.group_columns)
        for name in self.group_columns:
            require_complete(
                frame[name], "Each row needs a group. For one that is not known, make up a name."
            )
        return pd.MultiIndex.from_arrays([labels(frame[name]) for name in self.group_columns])


class SmoothDesign(RandomDesign):
    """The curved part of a term `s(x)`. With a factor as `by`, each of its levels is a group."""

    def __init__(self, smooth: Smooth, frame: pd.DataFrame, label_columns: Collection[str | None]) -> None:
        self._smooth = smooth
        self._covariate = _numeric_covariate(smooth, frame, label_columns)
        x = self._covariate.matrix[:, 0]
        self._range = x.min(), x.max()
        size = _size(smooth, distinct=len(np.unique(x)))
        require_room(f"{smooth.name} at {len(x):,} rows", 32 * len(x) * size, "Lower k.", error=DataError)
        self._basis = SmoothBasis(x, size, smooth.period, smooth.on_knots)
        if self._basis.is_flat:
            raise DataError(f"The values in {smooth.name} all lie at the same point of their cycle.")
        self._by = CovariateColumns({smooth.by: False} if smooth.by else {}, frame, label_columns, ())
        self.names = [str(number + 1) for number in range(size - 2)]
        self.group_columns = tuple(name for name, levels in self._by.levels.items() if levels)

    def encode(self, frame: pd.DataFrame) -> np.ndarray:
        x = self._covariate.encode(frame)[0][:, 0]
        if self._smooth.period is None:
            warn_if_beyond(self._smooth.name, x, *self._range, STRAIGHT)
        group, columns = np.zeros(len(x)), self._basis(x)
        for by in self._by.read(frame).values():
            if isinstance(by.dtype, pd.CategoricalDtype):
                group = by.cat.codes.to_numpy()
            else:
                columns = columns * by.to_numpy()[:, None]
        return np.column_stack([group, columns])


def _numeric_covariate(
    smooth: Smooth, frame: pd.DataFrame, label_columns: Collection[str | None]
) -> Covariates:
    covariate = Covariates(Terms(f"0 + {{{smooth.covariate}}}"), frame, label_columns)
    if covariate.names != [smooth.covariate]:
        raise DataError(
            f"{smooth.name} needs one number in each row. For a factor, write (1 | {smooth.columns[0]})."
        )
    return covariate


def _size(smooth: Smooth, distinct: int) -> int:
    """k. The default gives way where the covariate has few values."""
    if smooth.period:
        return smooth.size or DEFAULT_SIZE
    size = smooth.size or max(3, min(DEFAULT_SIZE, distinct))
    if distinct < size:
        remedy = "Lower k." if distinct >= 3 else "Use it as a plain term."
        raise DataError(
            f"{smooth.name} needs {size} distinct values, and the fitted rows have {distinct}. {remedy}"
        )
    return size
