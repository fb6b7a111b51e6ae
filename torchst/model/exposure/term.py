"""An exposure as a term: the blocks and times at which the model of the monitors is read."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from torchst.algebra.terms.term import Term
from torchst.data.design.layout import Layout
from torchst.kernels.evaluate import Evaluator
from torchst.parameters.parameter import Values


@dataclass(frozen=True)
class ExposureTerm(Term):
    """Rows carry their block and their times of exposure as its covariates. `problem` is the monitors'."""

    problem: Any = field(kw_only=True)

    @property
    def local(self) -> bool:
        return False

    def targets(self, keys: Tensor) -> tuple[Layout, Callable[[Values, Tensor], Tensor]]:
        """For blocks and times (K, 2): their layout, and the exposure (B, K) from the effects' sum on it."""
        design = self.problem.design
        data = design.data
        block, steps = keys.cpu().numpy().T
        block = block.astype(int)
        names = np.array(data.blocks.names, dtype=object)
        table = data.with_times(pd.DataFrame({data.site: names[block]}), design.axis.stamps(steps))
        located = design.locate(data.new_rows(table))
        matrix, offset = self._regressors(block, steps)
        restore = design.tensor(np.argsort(located.order))

        def exposure(values: Values, effects: Tensor) -> Tensor:
            fixed = offset + self.problem.stack_coefficients(values) @ matrix.mT
            # The sum of no effects is a scalar.
            return fixed + effects[:, restore] if effects.dim() else fixed

        return design.with_covariates(located, design.effect_covariates), exposure

    def _regressors(self, block: np.ndarray, steps: np.ndarray) -> tuple[Tensor, Tensor]:
        """The design matrix (K, p) and the offset (K,), each averaged over a block's points.

        The formula is applied at the points first, because it need not be linear in its covariates.
        """
        design = self.problem.design
        blocks = design.data.blocks
        rows = pd.DataFrame({"block": block}).reset_index(names="row")
        members = pd.DataFrame({"block": blocks.members}).reset_index(names="point")
        pairs = rows.merge(members)
        points = blocks.points.drop(columns=blocks.id).iloc[pairs.point]
        points = design.data.with_times(points, design.axis.stamps(steps[pairs.row]))
        encoded = torch.column_stack(design.encode(design.data.new_rows(points)))
        weighted = encoded * design.tensor(blocks.weights[pairs.point, None])
        sums = weighted.new_zeros(len(block), weighted.shape[1])
        sums.index_add_(0, design.tensor(pairs.row.to_numpy()), weighted)
        return sums[:, :-1], sums[:, -1]

    def keys(self, rows: Layout) -> Tensor:
        """Each row's block and time, for each lag: (M, lags, 2)."""
        labels = rows.covariates[self.name]
        return torch.stack(torch.broadcast_tensors(labels[:, :1], labels[:, 1:]), 2)

    def diagonal(self, rows: Layout) -> Evaluator:
        """Zero: the coefficient is not random given the values, and the monitors have told the rest."""
        return lambda values: rows.times.new_zeros(1, len(rows))

    def sides(self, rows: Layout) -> Tensor:
        """The side of its largest matrix, which is the number of points in the blocks."""
        return torch.tensor([len(self.problem.design.data.blocks.points)], device="cpu")
