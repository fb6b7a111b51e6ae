"""What a model needs of an effect that is not a kernel."""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, Self

import torch
from torch import Tensor

from torchst.data.data import Data, Rows
from torchst.data.design import Design, Labeller
from torchst.data.layout import Layout
from torchst.kernels import IID
from torchst.kernels.parameter import Parameter
from torchst.model.space import Block
from torchst.solvers.term import Term

if TYPE_CHECKING:
    from torchst.model.problem import Problem

# A structure's term has this in place of a kernel: that of the white noise which it colours.
with torch.device("cpu"):
    WHITE_NOISE = IID()


class Structure(ABC):
    """An effect that brings its own density."""

    @property
    def columns(self) -> list[str]:
        """The columns that a row needs, beside its place and time."""
        return []

    @property
    def fixed(self) -> Mapping[str, Tensor]:
        """Values that it holds fixed, by their names within it."""
        return {}

    @abstractmethod
    def labeller(self, data: Data, fitted: Rows) -> Labeller:
        """What its term needs to know of each row."""

    @abstractmethod
    def bind(
        self, name: str, design: Design, support: Layout, share: Tensor, priors: Mapping[str, Any]
    ) -> tuple[Term, list[Parameter]]:
        """As `bind_effect`. `priors` are the model's."""

    @abstractmethod
    def block(self, problem: "Problem", term: Any, priors: Mapping[str, Any]) -> Block | None:
        """The coordinates and the prior of its `joint` parameters, if any are free."""

    @abstractmethod
    def to_table(self) -> tuple[dict[str, Any], list[str]]:
        """Plain lists for `from_table`, and the parts that are the user's own code."""

    @classmethod
    @abstractmethod
    def from_table(cls, table: Mapping[str, Any]) -> Self: ...
