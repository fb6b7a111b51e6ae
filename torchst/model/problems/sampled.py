"""A model whose effects stay among the unknowns.

Given the effects' states the rows are independent, so the log likelihood is a plain sum, and the effects'
priors belong to the blocks of the space. This serves "hmc" and "nuts" under a likelihood that is not
Gaussian, `solver="latent"`, and every model whose effects cannot be integrated out.
"""

import copy
import math
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import cast

import torch
from torch import Tensor

from torchst.algebra.fields.field import Field
from torchst.algebra.fields.grid import GridField
from torchst.algebra.reparam.coefficients import CoefficientBlock
from torchst.algebra.reparam.conditioned_fields import ConditionedFields
from torchst.algebra.reparam.space import Block, Space
from torchst.algebra.reparam.whitened import WhitenedBlock
from torchst.algebra.solvers.choose import SolverChoice
from torchst.algebra.terms.propagation import whole_steps
from torchst.algebra.terms.term import Term
from torchst.data.design.design import Design
from torchst.data.design.layout import Layout
from torchst.errors import SolverError, TorchstWarning
from torchst.inference.diagnostics import CHAIN_METHODS
from torchst.inference.target import Target
from torchst.kernels.forms import is_independent
from torchst.limits import BUDGET, require_room
from torchst.model.effects.binding import bind_propagator
from torchst.model.effects.measurement import Measurement
from torchst.model.problems.model_spec import ModelSpec
from torchst.model.problems.nested import NestedProblem
from torchst.model.problems.problem import EffectLaw, Problem, Seen
from torchst.parameters.parameter import Parameter, Values
from torchst.parameters.values import batch_count, batches

# Up to this many coordinates, whitened fields get a full mass matrix.
_FULL_LIMIT = 2500

# From the values and each effect at its support, to the effects' part of the linear predictor (B, M).
Combine = Callable[[Values, Mapping[str, Tensor]], Tensor]


class SampledProblem(Problem):
    """Each draw holds every effect's state, under `<effect>.state`, and every coefficient.

    Args:
        spec, design: As for `Problem`.
        solver: None or "auto"; or "latent", which also forbids an `approximation` to guide the sampler.

    Attributes:
        fields: Each effect as explicit values, by name.
    """

    solver_name = "latent"

    def __init__(self, spec: ModelSpec, design: Design, solver: SolverChoice = None) -> None:
        if solver not in (None, "auto", self.solver_name):
            raise SolverError(f"This model samples its effects, so it takes no solver, not {solver!r}.")
        self.design = design
        self._dynamics = spec.dynamics
        if spec.dynamics:
            design.data.require_time(type(spec.dynamics).__name__)
        self._may_whiten = solver != self.solver_name
        self._propagation = None
        self._moving_parameters: list[Parameter] = []
        if self._dynamics and self._dynamics.propagator is not None:
            inputs = design.layout.margins().inputs
            self._propagation, self._moving_parameters = bind_propagator(
                self._dynamics.propagator, inputs, "propagator", design
            )
        support, self._combine = self._arrange(design.layout)
        super().__init__(spec, design, support)
        self.fields = {name: effect.field(support) for name, effect in self.effects.items()}
        if not design.simulating:
            remedy = (
                "Use Separable kernels on fewer sites. On a large map, CAR, Leroux and ICAR need no dense "
                "matrix."
            )
            require_room("Sampling these effects", 8 * self._numbers_for_each, remedy, self.device)
        self._readers = {name: field.reader(support) for name, field in self.fields.items()}
        for name, measurement in self._measurements.items():
            measurement.attach(self.fields[name])

    def expected_variance(self, effect: str, share: Tensor) -> Tensor:
        if self._dynamics:
            return self._dynamics.expected_variance(effect, *self._for_dynamics)
        return super().expected_variance(effect, share)

    @cached_property
    def _measurements(self) -> dict[str, Measurement]:
        return {name: effect.measurement for name, effect in self.effects.items() if effect.measurement}

    def own_parameters(self) -> list[Parameter]:
        found = []
        for measurement in self._measurements.values():
            found += measurement.parameters(self.predictor_variance)
        if self._dynamics:
            found += self._dynamics.parameters(*self._for_dynamics)
        return found + self._moving_parameters

    @property
    def states(self) -> Mapping[str, tuple[int, ...]]:
        return {field.key: field.shape for field in self.fields.values()}

    @cached_property
    def batch_size(self) -> int:  # type: ignore[override]
        return min(64, max(1, 2 * BUDGET // self._numbers_for_each))

    @property
    def _numbers_for_each(self) -> int:
        """Roughly how many numbers a gradient holds for one set of values."""
        fields = (30 * math.prod(field.shape) + 10 * field.largest_matrices for field in self.fields.values())
        return sum(fields, 10 * len(self.design.layout))

    def predictor(self, values: Values) -> Tensor:
        """The linear predictor at the data, (B, N)."""
        effects = {name: self.contribution(name, values) for name in self.fields}
        return self.fixed_part(values) + self._combine(values, effects)

    def log_likelihood(self, values: Values) -> Tensor:
        responses = self.observation.log_prob(self.design.response, self.predictor(values), values).sum(1)
        return sum((measurement.log_prob(values) for measurement in self._measurements.values()), responses)

    def contribution(self, effect: str, values: Values) -> Tensor:
        """What one effect adds at the `support`, (B, N)."""
        read = self._readers[effect]
        assert read is not None
        return self.effects[effect].enter(read(values[self.fields[effect].key]), values)

    def row_slopes(self, values: Values) -> tuple[Tensor, Tensor]:
        """The log likelihood's slope in each row's predictor, and a rough curvature that is not negative.

        Both are (N,), for one set of values. A difference of slopes serves likelihoods that are not smooth.
        """
        step = 0.2 * self.predictor_variance.sqrt()
        centre = self.predictor(values).detach()
        with torch.enable_grad():
            around = [(centre + side * step).requires_grad_() for side in (-1, 0, 1)]
            total = sum(self.observation.log_prob(self.design.response, one, values).sum() for one in around)
            below, slope, above = torch.autograd.grad(cast(Tensor, total), around)
        curvature = (below - above)[0] / (2 * step)
        return slope[0].nan_to_num(0, 0, 0), curvature.nan_to_num(0, 0, 0).clamp_min(0)

    def adds_plainly(self, effect: str) -> bool:
        """Whether the linear predictor is the effect plus the rest."""
        bound = self.effects[effect]
        return bound.adds_plainly and not (self._dynamics or bound.term.mixing.covariates)

    def prior_variance(self, effect: str, values: Values) -> Tensor:
        """The effect's mean variance at some of the rows."""
        stride = max(1, len(self.support) // 97)
        some = self.support.take(self.support.row_numbers[::stride])
        return self.fields[effect].term.diagonal(some)(values).mean() * self.effects[effect].adds_plainly

    def blocks(self) -> list[Block]:
        blocks = super().blocks()
        if self.normal:
            blocks.append(CoefficientBlock(self))
        if self._dynamics:
            return blocks + self._blocks_for_dynamics(self._dynamics.by_site)
        # Coarse effects first, and one that is independent everywhere last, where it takes up what is left.
        order = sorted(
            self.fields,
            key=lambda name: (
                not self.effects[name].comes_first,
                math.prod(self.fields[name].shape),
                _is_white(self.fields[name]),
            ),
        )
        for place, name in enumerate(order):
            field = self.fields[name]
            if field.key not in self.fixed:
                blocks.append(self.effects[name].state_block(field, self, order[:place], order[place + 1 :]))
        return blocks

    def approximation(self) -> Problem | None:
        is_suited = self.spec.is_linear and self.likelihood.is_log_concave and not self.likelihood.pooled_by
        if not (self._may_whiten and is_suited):
            return None
        # This problem has given any warnings about the data.
        with torch.no_grad(), warnings.catch_warnings(action="ignore", category=TorchstWarning):
            return NestedProblem(self.spec, self.design, "precision")

    def doubts(self, method: str) -> list[str]:
        found = [doubt for name, effect in self.spec.effects.items() for doubt in effect.doubts(name)]
        if method in CHAIN_METHODS or all(field.has_standard_noise for field in self.fields.values()):
            return found
        return [
            *found,
            f"On a large map, {method!r} misjudges how much neighbours depend on each other. Use "
            "method='hmc'.",
        ]

    def given(self, values: Values) -> "SampledProblem":
        """The problem with some exposures fixed: their parameters and their states."""
        held = copy.copy(self)
        held.fixed = self.fixed | dict(values)
        held._joint_blocks = {
            name: b for name, b in self._joint_blocks.items() if self.fields[name].key not in values
        }
        return held

    def target(self, space: Space, seen: Seen | None = None) -> Target:
        latent = sum(block.size for block in space.blocks if block.latent)
        whitened = any(block.couples for block in space.blocks)
        return replace(
            super().target(space),
            latent=latent,
            coupled=whitened and len(space.start) <= _FULL_LIMIT,
            partly_whitened=self._noise_can_collapse or any(block.partly_whitened for block in space.blocks),
        )

    @cached_property
    def _noise_can_collapse(self) -> bool:
        """Whether the joint mode may have effects that equal the responses, and a density with no spread."""
        has_spread = any(name.startswith("noise.") for name in self.free)
        return self.spec.can_integrate and has_spread and not self.observation.is_discrete

    def conditional(self, terms: Sequence[Term] | None, rows: Layout, joint: bool | None) -> "_Extended":
        if terms is None:
            support, combine = self._arrange(rows)
            show = {name: effect.enter for name, effect in self.effects.items()}
        else:
            support, combine = rows, _add(rows)
            # Asked for by name, a covariate lacks its coefficient.
            show = {term.name: self.effects[term.name].alone for term in terms}

        def finish(values: Values, effects: Mapping[str, Tensor]) -> Tensor:
            return combine(values, {name: show[name](effect, values) for name, effect in effects.items()})

        return _Extended(self, [self.fields[name] for name in show], support, finish)

    def draw_effects(self, values: Values, generator: torch.Generator) -> tuple[Tensor, dict[str, Tensor]]:
        count = batch_count(values)
        states = {field.key: field.prior_draw(values, count, generator) for field in self.fields.values()}
        values = {**values, **states}
        columns = {one.column: one.draw(values, generator) for one in self._measurements.values()}
        effects = {name: self.contribution(name, values) for name in self.fields}
        return self._combine(values, effects), columns

    def _blocks_for_dynamics(self, by_site: bool) -> list[Block]:
        fields = list(self.fields.values())
        sites = len(self.support.positions)
        grids = [
            cast(GridField, field)
            for field in fields
            if field.has_roots and field.has_standard_noise and field.shape[2:] == (1, sites)
        ]
        if not by_site or len(grids) < len(fields):
            return [WhitenedBlock(field) for field in fields]
        given = [*self.coefficient_names, *(parameter.name for parameter in self.own_parameters())]
        return [ConditionedFields(self, grids, given)]

    @property
    def _for_dynamics(self) -> tuple[Tensor, int]:
        """What dynamics scale their default priors by: a rough predictor (N,), and the number of steps."""
        return self.working_response - self.design.offset, len(self.support.times)

    def _arrange(self, rows: Layout) -> tuple[Layout, Combine]:
        """The rows at which the effects are needed, and how their values there give the predictor at `rows`.

        Dynamics need them on a full grid: every step since the first time, by replicate, by position.
        """
        if not self._dynamics:
            return rows, _add(rows)
        rows = rows.compact()
        steps, step = whole_steps(self.design.layout.times[0], rows.times, type(self._dynamics).__name__)
        if self._propagation and self._propagation.nodes is not None:
            positions, place, nodes = self._propagation.with_nodes(rows.positions)
        else:
            positions, place = rows.positions.unique(dim=0, return_inverse=True)
            nodes = None
        replicates, which = rows.replicate.unique(return_inverse=True)
        shape = (len(steps), len(replicates), len(positions))
        time, replicate, site = torch.ones(shape, device=rows.device).nonzero().unbind(1)
        run = self._dynamics.prepare(positions, steps, nodes, self._propagation)
        # Each row's place in the flattened grid.
        cell = (step[rows.time] * len(replicates) + which) * len(positions) + place[rows.site]

        def combine(values: Values, effects: Mapping[str, Tensor]) -> Tensor:
            on_grid = {name: effect.view(-1, *shape) for name, effect in effects.items()}
            return run(values, on_grid).flatten(1).index_select(1, cell)

        return Layout(positions, steps, site, time, replicates[replicate]), combine


class _Extended(EffectLaw):
    """Fields at new rows: each draw's states, carried there."""

    joint = True

    def __init__(self, problem: SampledProblem, fields: list[Field], rows: Layout, combine: Combine) -> None:
        self._problem = problem
        self._combine = combine
        self._extensions = {field.term.name: field.extension(rows) for field in fields}
        # A field that does not hold these rows among its own is kriged to them.
        kriged = [field for field in fields if field.entries(rows) is None]
        side = max((field.side(problem.support.join(rows)) for field in kriged), default=0)
        numbers_for_each = 20 * len(rows) + 8 * side**2
        self._batch_size = max(1, min(problem.batch_size, BUDGET // numbers_for_each))

    def chunks(
        self, values: Values, count: int, generator: torch.Generator
    ) -> Iterator[tuple[Values, Tensor, Tensor]]:
        if count > 1:
            values = {name: value.expand(count, *value.shape[1:]) for name, value in values.items()}
        for some in batches(values, self._batch_size):
            beta = self._problem.stack_coefficients(some)
            extended = {name: extend(some, generator) for name, extend in self._extensions.items()}
            effects = self._combine(some, extended)
            yield some, beta[:, None], effects.expand(len(beta), -1)[:, None]


def _is_white(field: Field) -> bool:
    return field.term.independent_in_time and is_independent(field.term.kernel.space)


def _add(rows: Layout) -> Combine:
    """The effects' plain sum at these rows, which is zero if there are none."""

    def add(values: Values, effects: Mapping[str, Tensor]) -> Tensor:
        first, *rest = effects.values() or [rows.times.new_zeros(1, len(rows))]
        return sum(rest, first)

    return add
