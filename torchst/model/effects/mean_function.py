"""A mean that is any torch module."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchst.data.data import Rows
from torchst.data.design.design import Design
from torchst.data.tables.columns import column_names, numbers, require_columns, require_complete
from torchst.errors import ModelError
from torchst.parameters import introspect
from torchst.parameters.parameter import Values
from torchst.parameters.values import members

NAME = "mean_function"


@dataclass(frozen=True, eq=False)
class MeanFunction:
    """Adds module(x) to the linear predictor.

    Its parameters are the model's `mean_function.<name>`. It runs in float64 and in evaluation mode.

    Args:
        module: Any torch module that maps x (N, k) to (N,) or (N, 1).
        columns: The k columns of the data that make up x.

    Example:
        >>> import torchst as st
        >>> from torch import nn
        >>> network = nn.Sequential(nn.Linear(2, 8), nn.Tanh(), nn.Linear(8, 1))
        >>> model = st.Model("ozone ~ 1", mean=st.MeanFunction(network, ["heat", "wind"]))
    """

    module: nn.Module
    columns: Sequence[str]

    def __post_init__(self) -> None:
        if not isinstance(self.module, nn.Module) or not self.columns:
            raise ModelError("A mean function takes a torch.nn.Module, and the columns that are its inputs.")
        object.__setattr__(self, "columns", column_names(self.columns))


class BoundMean:
    """A mean function on data, with its `parameters` and its `inputs` (N, k) at the fitted rows.

    Args:
        mean: The user's module and columns.
        design: The fitted rows.
    """

    def __init__(self, mean: MeanFunction, design: Design) -> None:
        self._columns = mean.columns
        self._design = design
        self.inputs = self.inputs_at(design.observed.rows)
        self._module = introspect.adapted_copy(mean.module, self.inputs).eval()
        self._slots = list(introspect.slots(self._module))
        self.parameters = introspect.parameters(self._module, self.inputs, NAME)
        try:
            shape = tuple(self._module(self.inputs).shape)
        except (RuntimeError, TypeError, AttributeError) as error:
            raise ModelError(
                f"The mean function fails on {len(self._columns)} float64 columns: {error}"
            ) from error
        if shape not in ((len(self.inputs),), (len(self.inputs), 1)):
            raise ModelError(f"The mean function must give one value for each row, not the shape {shape}.")

    def inputs_at(self, rows: Rows) -> Tensor:
        """The module's inputs (M, k) at some rows, none of which may be missing."""
        table = self._design.covariate_table(rows)
        require_columns(table, self._columns)
        for name in self._columns:
            require_complete(table[name])
        return self._design.tensor(np.column_stack([numbers(table[name]) for name in self._columns]))

    def __call__(self, values: Values, inputs: Tensor) -> Tensor:
        """The mean (B, M) at `inputs` (M, k), for each of B sets of values."""
        raws = {slot.path: slot.to_raw(values[f"{NAME}.{slot.name}"]) for slot in self._slots}
        means = [torch.func.functional_call(self._module, weights, (inputs,)) for weights in members(raws)]
        return torch.stack(means).reshape(len(means), -1)
