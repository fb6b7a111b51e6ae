"""What a block of coordinates may ask of a problem, in order to suit itself to the data."""

from collections.abc import Mapping, Sequence
from typing import Protocol

from torch import Tensor

from torchst.algebra.fields.field import Field
from torchst.data.design.design import Design
from torchst.data.design.layout import Layout
from torchst.distributions.restricted import Restricted
from torchst.inference.target import Target
from torchst.parameters.parameter import Parameter, Values


class Evidence(Protocol):
    """Any problem. `Problem` explains each member."""

    design: Design
    coefficient_names: list[str]
    parameters: dict[str, Parameter]
    fixed: dict[str, Tensor]
    normal: dict[str, Restricted]
    least_squares: Tensor
    residual_variance: Tensor

    @property
    def states(self) -> Mapping[str, tuple[int, ...]]: ...

    def normal_priors(self, names: Sequence[str]) -> tuple[Tensor, Tensor, Tensor]: ...

    def stack_coefficients(self, values: Values) -> Tensor: ...

    def likelihood_target(self, values: Values, names: Sequence[str]) -> Target: ...


class FieldEvidence(Evidence, Protocol):
    """A problem that samples its effects. `SampledProblem` explains each member."""

    support: Layout
    fields: dict[str, Field]

    def contribution(self, effect: str, values: Values) -> Tensor: ...

    def row_slopes(self, values: Values) -> tuple[Tensor, Tensor]: ...

    def adds_plainly(self, effect: str) -> bool: ...

    def prior_variance(self, effect: str, values: Values) -> Tensor: ...
