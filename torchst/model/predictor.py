"""Predictive draws and moments at a set of rows, in chunks of bounded memory."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchst.data.columns import require_columns
from torchst.data.response import Response
from torchst.errors import ApproximationWarning, warn
from torchst.inference.diagnostics import LEVELS
from torchst.inference.target import Run
from torchst.kernels.parameter import Values
from torchst.linalg.dense import standard_normal
from torchst.model.problem import Problem
from torchst.model.values import select
from torchst.solvers.kriging import BUDGET, Kriging
from torchst.solvers.system import NOISE

KINDS = ("observation", "mean", "latent")

# Joint draws factorise a matrix over the new sites, times or rows. These are limits on its side.
_JOINT_LIMIT = 3000
_BLOCK_LIMIT = 400


class Predictor:
    """Predicts one `kind` at M rows; for the kind "effect", the sum of the named `effects` alone.

    Results are arrays in the order of the user's rows.
    """

    def __init__(
        self, problem: Problem, rows: Any, kind: str, joint: bool | None, effects: Sequence[str] | None = None
    ) -> None:
        design = problem.design
        self._problem, self.kind, self._terms = problem, kind, problem.terms(effects)
        self.rows = design.data._new_rows(rows)
        if design.data.replicate is not None and not all(term.shared for term in self._terms):
            require_columns(self.rows.table, [design.data.replicate])
        located = design.locate(self.rows)
        self._layout, self._restore = located.layout, np.argsort(located.order)
        if kind == "effect":
            self._x = design.matrix.new_zeros(len(self._layout), design.matrix.shape[1])
            self._offset = design.offset.new_zeros(len(self._layout))
        else:
            self._x, self._offset = design.encode(located.rows)
        self._group = design.groups(by, located)[1] if (by := problem.system.noise_by) else None
        self._blocks = self._plan(joint)
        self.joint = len(self._blocks) <= 1

    @torch.no_grad()
    def draws(self, values: Values, count: int, run: Run) -> np.ndarray:
        """`count` joint draws for each of B sets of values, (B * count, M)."""
        problem, design, total = self._problem, self._problem.design, len(values[NOISE])
        fixed = problem.solver.memory + max((kriging.memory[0] for _, kriging in self._blocks), default=0)
        each = max((kriging.memory[1] for _, kriging in self._blocks), default=0) + 3 * len(self._layout)
        batch_size, step = max(1, int(BUDGET // (fixed + each * count))), max(1, BUDGET // each)
        found, done = np.empty((total * count, len(self._layout))), 0
        with run.bar("predicting", len(found), delay=2) as bar:
            for members in torch.arange(total, device=problem.device).split(batch_size):
                some = select(values, members)
                factor = problem.solver.factor(some) if self._blocks else None
                # Only a batch of one is ever split along its draws, so the draws stay in order.
                for beta in problem.coefficients(some).draw(count, run.generator).split(step, dim=1):
                    latent = self._offset + beta @ self._x.mT
                    residual = design.response - design.offset - beta @ design.matrix.mT
                    for rows, kriging in self._blocks:
                        assert factor is not None
                        latent[..., rows] += kriging.draw(factor, residual, run.generator)
                    chunk = self._finish(
                        problem.require_finite(latent), self._noise(some)[:, None], run.generator
                    )
                    found[done : done + len(chunk)] = chunk[:, self._restore]
                    done += len(chunk)
                    bar.update(len(chunk))
        return found

    @torch.no_grad()
    def moments(self, values: Values) -> tuple[np.ndarray, ...]:
        """The exact mean (M,), sd (M,) and quantiles (3, M) at one set of values."""
        problem, design = self._problem, self._problem.design
        beta, root = problem.coefficients(values)
        # The prediction is linear in beta: one vector gives its mean, and the others its spread.
        directions = torch.cat([beta[:, None], root.mT], dim=1)
        found, residuals = directions @ self._x.mT, -directions @ design.matrix.mT
        found[:, 0] += self._offset
        residuals[:, 0] += design.response - design.offset
        variance = torch.zeros_like(found[:, 0])
        if self._blocks:
            factor = problem.solver.factor(values)
            for rows, kriging in self._blocks:
                found[..., rows] += kriging.mean(factor, residuals)
                variance[:, rows] = kriging.variance(factor)
        # A variance of zero, as at a site measured without noise, can round to just below it.
        variance = problem.require_finite(variance + found[:, 1:].square().sum(1)).clamp_min(0)
        mean, spread, noise = (x[0].cpu().numpy() for x in (found[:, 0], variance, self._noise(values)))
        response = design.formula.response
        if self.kind == "observation":
            moments = response.back_normal(mean, spread + noise, 0.0, LEVELS)
        else:
            response = response if self.kind == "mean" else Response(response.column)
            moments = response.back_normal(mean, spread, noise, LEVELS)
        return tuple(part[..., self._restore] for part in moments)

    def _finish(self, latent: Tensor, noise: Tensor, generator: torch.Generator) -> np.ndarray:
        """From the linear predictor (B, S, M) to the kind that was asked for, (B * S, M)."""
        back = self._problem.design.formula.response.back
        if self.kind == "observation":
            found = back(
                (latent + noise.sqrt() * standard_normal(latent.shape, latent, generator)).cpu().numpy()
            )
        else:
            found = (
                back(latent.cpu().numpy(), noise.cpu().numpy())
                if self.kind == "mean"
                else latent.cpu().numpy()
            )
        return found.reshape(-1, latent.shape[-1])

    def _noise(self, values: Values) -> Tensor:
        """The noise variance of each row, (B, M) or (B, 1). The group -1 of new rows picks the mean."""
        variance = values[NOISE]
        if self._group is None:
            return variance[:, None]
        return torch.cat([variance, variance.mean(1, keepdim=True)], dim=1)[:, self._group]

    def _plan(self, joint: bool | None) -> list[tuple[Tensor, Kriging]]:
        if not self._terms:
            return []
        everything = self._layout.row_numbers
        whole = self._problem.solver.kriging(self._terms, self._layout)
        if joint or (joint is None and whole.side <= _JOINT_LIMIT):
            return [(everything, whole)]
        if joint is None:
            warn(
                f"Joint draws at these {len(everything):,} rows would need a matrix of side "
                f"{whole.side:,}. Each row's "
                "distribution is unaffected, but draws are joint only within blocks of nearby rows. Pass "
                "joint=False to accept that, or joint=True to spend the time and memory.",
                ApproximationWarning,
            )
        return list(self._split(everything))

    def _split(self, rows: Tensor) -> Iterator[tuple[Tensor, Kriging]]:
        """Halve the rows, in time or across their widest direction, until each block is small."""
        block = self._layout.take(rows).compact()
        kriging = self._problem.solver.kriging(self._terms, block)
        if kriging.side <= _BLOCK_LIMIT:
            yield rows, kriging
            return
        widest = (block.positions.amax(0) - block.positions.amin(0)).argmax()
        key = block.time if len(block.times) > len(block.positions) else block.positions[block.site, widest]
        for half in rows[key.argsort(stable=True)].tensor_split(2):
            yield from self._split(half)
