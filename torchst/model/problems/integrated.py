"""What the problems share whose effects and coefficients are integrated out."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Kriging
from torchst.algebra.gaussian.regression import Coefficients
from torchst.algebra.gaussian.sparse_smoother import SparsePrior, Unknowns
from torchst.algebra.gaussian.system import System
from torchst.algebra.terms.term import Term
from torchst.data.design.covariates import INTERCEPT
from torchst.data.design.design import Design
from torchst.data.design.layout import Layout
from torchst.model.problems.kriged import GaussianPart, Kriged
from torchst.model.problems.model_spec import ModelSpec
from torchst.model.problems.problem import EffectLaw, Problem
from torchst.parameters.parameter import Values
from torchst.parameters.values import batches

_LARGEST_ROOT = 5000


class Split(NamedTuple):
    """The coefficients that a set of values gives, and the absent ones, which are integrated out.

    Attributes:
        is_given: Which are given, (p,).
        x_given, x_absent: Their columns of X, less the `centre` (p,) at which the intercept has its prior.
        mean, sd: The absent ones' prior.
    """

    is_given: Tensor
    x_given: Tensor
    x_absent: Tensor
    centre: Tensor
    mean: Tensor
    sd: Tensor


class IntegratedProblem(Problem):
    """The base of `GaussianProblem` and `NestedProblem`.

    A `normal` coefficient is integrated out whenever a set of values leaves it out.

    Attributes:
        system: The effects and the noise, from which a solver is chosen.
    """

    system: System
    integrates_effects = True

    def __init__(self, spec: ModelSpec, design: Design) -> None:
        super().__init__(spec, design)
        self._splits: dict[tuple[bool, ...], Split] = {}

    @property
    def solver_name(self) -> str:  # type: ignore[override]
        return self.solver.name

    @property
    def stochastic(self) -> bool:  # type: ignore[override]
        return self.solver.stochastic

    @property
    def solver_report(self) -> dict[str, Any]:
        return self.solver.report

    @property
    def solver_choice(self) -> Any:
        return {"name": self.solver.name} | self.solver.options

    @property
    def integrated(self) -> list[str]:
        return list(self.normal)

    def draw_effects(self, values: Values, generator: torch.Generator) -> tuple[Tensor, dict[str, Tensor]]:
        draws = (self._draw(term, values, generator) for term in self.terms())
        return sum(draws, torch.zeros_like(self.design.response)[None]), {}

    def _draw(self, term: Term, values: Values, generator: torch.Generator) -> Tensor:
        """One draw (B, N) from a term's prior: by a root of its covariance, unless that is a large matrix."""
        rows = self.design.layout
        unknowns = Unknowns.at([term], rows) if term.sides(rows).max() > _LARGEST_ROOT else None
        if unknowns is None:
            return term.sampler(rows)(values, 1, generator)[:, 0]
        no_data = torch.zeros_like(self.design.response)
        priors = (SparsePrior(unknowns, member) for member in batches(values, 1))
        return torch.cat([prior.read(prior(no_data).factor.draw(1, generator)) for prior in priors])

    def conditional(self, terms: Sequence[Term] | None, rows: Layout, joint: bool | None) -> EffectLaw:
        return Kriged(self, self.terms() if terms is None else terms, rows, joint)

    def kriging(self, terms: Sequence[Term], rows: Layout) -> Kriging:
        """The law of some terms' sum at other rows, given a `GaussianPart`."""
        return self.solver.kriging(terms, rows)

    @abstractmethod
    def gaussian_parts(self, values: Values, batch_size: int) -> Iterator[GaussianPart]:
        """The parts that cover a batch, each with `batch_size` members at most."""

    def joint_side(self, terms: Sequence[Term], rows: Layout) -> int:
        return self.kriging(terms, rows).side

    def given_key(self, values: Values) -> tuple[bool, ...]:
        """Which coefficients are among the values."""
        return tuple(name in values for name in self.coefficient_names)

    def split(self, values: Values) -> Split:
        """The regression for values with these coefficients."""
        key = self.given_key(values)
        if key not in self._splits:
            is_given = torch.tensor(key, dtype=torch.bool, device=self.device)
            absent = [name for name in self.coefficient_names if name not in values]
            mean, sd, centre = self.normal_priors(absent)
            x = self.design.matrix - centre
            self._splits[key] = Split(is_given, x[:, is_given], x[:, ~is_given], centre, mean, sd)
        return self._splits[key]

    def completed(self, absent: Coefficients, values: Values) -> Coefficients:
        """The law of all p coefficients, from that of the absent ones."""
        split = self.split(values)
        mean = absent.mean.new_zeros(len(absent.mean), len(split.is_given))
        root = mean.new_zeros(*mean.shape, absent.root.shape[2])
        mean[:, ~split.is_given] = absent.mean
        root[:, ~split.is_given] = absent.root
        mean[:, split.is_given] = self.stack_coefficients(values)
        if split.centre.any():  # From the intercept at the centre of the covariates to that at zero.
            intercept = self.design.covariates.names.index(INTERCEPT)
            mean[:, intercept] -= mean @ split.centre
            root[:, intercept] -= split.centre @ root
        return Coefficients(mean, root)
