"""The smooths and random effects of a formula, as effects on data."""

from collections.abc import Sequence
from typing import cast

from torch import Tensor
from torch.distributions import LogNormal

from torchst.algebra.fields.field import Field
from torchst.algebra.fields.groups import GroupField
from torchst.algebra.reparam.evidence import FieldEvidence
from torchst.algebra.reparam.fitted_groups import FittedGroups
from torchst.algebra.reparam.space import Block
from torchst.algebra.terms.low_rank import GroupMixing, LowRankTerm
from torchst.algebra.terms.mixing import Mixing
from torchst.data.design.design import Design
from torchst.data.design.layout import Layout
from torchst.model.effects.binding import scale_parameter
from torchst.model.effects.spec import WHITE_NOISE, BoundEffect
from torchst.parameters.parameter import NON_NEGATIVE, Parameter

# The prior sd of a smooth's log variance. A straight line needs far less than its share, and a curve with
# many turns far more, because the basis gives its quick functions little of the variance.
_SMOOTH_SPREAD = 3.0


class _BoundWeights(BoundEffect):
    term: LowRankTerm

    def field(self, support: Layout) -> Field:
        return GroupField(self.term, support)

    def state_block(
        self, field: Field, evidence: FieldEvidence, earlier: Sequence[str], later: Sequence[str]
    ) -> Block:
        return FittedGroups(evidence, cast(GroupField, field), list(earlier), list(later))


def bind_formula_terms(design: Design, share: Tensor) -> dict[str, BoundEffect]:
    """The term and the parameter of each smooth and random effect, by name.

    Args:
        design: The fitted rows.
        share: The variance that the default priors expect each to explain.
    """
    bound: dict[str, BoundEffect] = {}
    for name, own in design.random.items():
        is_smooth = name in design.formula.smooths
        mixing = GroupMixing(name, tuple(own.names), correlated=not is_smooth)
        parameter = (_smooth_variance if is_smooth else scale_parameter)(mixing, design.layout, share)
        bound[name] = _BoundWeights(LowRankTerm(name, WHITE_NOISE, True, given_mixing=mixing), [parameter])
    return bound


def _smooth_variance(mixing: Mixing, rows: Layout, share: Tensor) -> Parameter:
    typical = share / mixing.weights(rows).square().sum(1).mean()
    prior = LogNormal(typical.log(), typical.new_tensor(_SMOOTH_SPREAD))
    return Parameter(f"{mixing.name}.variance", NON_NEGATIVE, prior)
