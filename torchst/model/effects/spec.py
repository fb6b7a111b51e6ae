"""What a model needs of an effect, before and after it meets the data.

A new kind of effect is a subclass of `EffectSpec`, whose `bind` returns a `BoundEffect`. To be saved, it is
also listed in `storage/models.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from gpytorch.kernels import Kernel
from torch import Tensor

from torchst.algebra.fields.choose import field_of
from torchst.algebra.fields.field import Field
from torchst.algebra.fields.graph import GraphField
from torchst.algebra.fields.grid import GridField
from torchst.algebra.reparam.evidence import Evidence, FieldEvidence
from torchst.algebra.reparam.fitted_grid import FittedField
from torchst.algebra.reparam.space import Block
from torchst.algebra.reparam.whitened import WhitenedBlock
from torchst.algebra.terms.graph import on_large_map
from torchst.algebra.terms.term import Term
from torchst.data.data import Data, Rows
from torchst.data.design.design import Design, Labeller
from torchst.data.design.formula import Terms
from torchst.data.design.layout import Layout
from torchst.kernels import IID
from torchst.model.effects.measurement import Measurement
from torchst.parameters.parameter import Parameter, Values

# The term of an effect with a density of its own has this in place of a kernel.
with torch.device("cpu"):
    WHITE_NOISE = IID()


class EffectSpec(ABC):
    """A latent term of the linear predictor, as the user describes it."""

    labeller: Callable[[Data, Rows], Labeller] | None = None
    """From the data and the fitted rows, what the effect's term needs to know of each row."""
    shares_variance = True
    """Whether its default priors expect an equal part of the predictor's variance, and not all of it."""
    is_rough = False
    """Whether it varies enough between all cells for a Gaussian model to need no noise."""

    @property
    def integrable(self) -> bool:
        """Whether it adds a Gaussian term to the predictor, given the parameters, and so integrates out."""
        return True

    @property
    def staged(self) -> bool:
        """Whether it is fitted first, from data of its own."""
        return False

    @property
    def covariance_kernel(self) -> Kernel | None:
        """Its kernel, if it has one."""
        return None

    @property
    def terms(self) -> Terms | None:
        """The covariates that it multiplies, parsed."""
        return None

    @property
    def columns(self) -> list[str]:
        """The columns that a row needs, beside its place and time."""
        return []

    @property
    def priors(self) -> Mapping[str, Any]:
        """The priors and fixed values that it brings, by their names within it."""
        return {}

    def doubts(self, name: str) -> list[str]:
        """Each reason that it gives to doubt any fit, with the remedy. `name` is its name in the model."""
        return []

    def own_copy(self) -> "EffectSpec":
        """The effect as a model keeps it, safe from later changes by the user."""
        return self

    @abstractmethod
    def bind(
        self, name: str, design: Design, support: Layout, share: Tensor, priors: Mapping[str, Any]
    ) -> "BoundEffect":
        """The effect on some data.

        Args:
            name: Its name in the model, which starts the names of its parameters.
            design: The fitted rows.
            support: The rows at which it is needed.
            share: The variance that its default priors expect it to explain.
            priors: All the model's priors.
        """


@dataclass
class BoundEffect:
    """An effect on data: its covariance and its parameters.

    Solvers need only those. The methods are for models that sample their effects.
    """

    term: Term
    parameters: list[Parameter]
    measurement: Measurement | None = None
    """The readings that measure it directly, if it has any."""

    adds_plainly = True
    """Whether it enters the predictor as it is."""
    comes_first = False
    """Whether its state is set before the other effects', whose coordinates then make way for it."""
    is_covariate = False
    """Whether it stands for a covariate, and so is no part of any coefficient."""

    def field(self, support: Layout) -> Field:
        """The effect as explicit values at some rows."""
        return field_of(self.term, support, GraphField if on_large_map(self.term.kernel) else GridField)

    def blocks(self, evidence: Evidence) -> list[Block]:
        """The coordinates and the prior of its `joint` parameters."""
        return []

    def state_block(
        self, field: Field, evidence: FieldEvidence, earlier: Sequence[str], later: Sequence[str]
    ) -> Block:
        """The coordinates in which inference moves its state.

        Args:
            field: What `field` returned.
            evidence: What the data say about the effects.
            earlier, later: The effects whose states are set before and after this one's.
        """
        if not (field.has_roots and field.shape[2] == 1):
            return WhitenedBlock(field)
        if not evidence.adds_plainly(self.term.name):
            return FittedField(evidence, field, [], [])
        return FittedField(evidence, field, list(earlier), list(later))

    def enter(self, effect: Tensor, values: Values) -> Tensor:
        """What its values (B, M) add to the predictor."""
        return effect

    def alone(self, effect: Tensor, values: Values) -> Tensor:
        """Its values (B, M) as `Fit.predict_effect` shows them."""
        return effect
