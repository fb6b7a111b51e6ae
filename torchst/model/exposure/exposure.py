"""A covariate that is measured at monitors, and acts through its averages over regions.

A Gaussian model of the monitors has the linear predictor x(s, t). A row in block A at time t gains
coefficient * x(A, t - lag), where x(A, t) is the weighted mean of x(s, t) over the points s of A. See
Banerjee, Carlin and Gelfand, equations 11.55 and 11.56.
"""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Normal

from torchst.algebra.fields.field import Field
from torchst.algebra.reparam.evidence import Evidence, FieldEvidence
from torchst.algebra.reparam.space import Block
from torchst.data.blocks import Blocks
from torchst.data.data import Data, Rows
from torchst.data.design.design import Design, Labeller
from torchst.data.design.layout import Layout
from torchst.errors import DataError, ModelError, check_choice, check_count
from torchst.model.effects.spec import WHITE_NOISE, BoundEffect, EffectSpec
from torchst.model.exposure.blocks import ExposureNoise, ExposureParameters
from torchst.model.exposure.field import ExposureField
from torchst.model.exposure.term import ExposureTerm
from torchst.model.problems.choose import new_problem
from torchst.model.problems.model_spec import ModelSpec
from torchst.parameters.parameter import Domain, Parameter, Values, scoped

_UNCERTAINTY = ("joint", "imputation", "ignore")


class HasSpec(Protocol):
    """A `Model`, which this folder lies below."""

    @property
    def spec(self) -> ModelSpec: ...


class _Monitors(Data):
    """Points, beside blocks at which to predict."""

    _only_blocks = False


@dataclass(frozen=True, eq=False)
class Exposure(EffectSpec):
    """Adds `<name>.coefficient` times the mean of another model's linear predictor over each row's block.

    Args:
        model, data: A Gaussian model of the readings at monitors. Its parameters become `<name>.<parameter>`.
        blocks: The areas that the rows' `site` names.
        lag: How many of the monitors' time units earlier the exposure acts. Several lags are averaged.
        uncertainty: "joint" samples both models together. "imputation" fits the monitors alone, and then the
            rest to each of `imputations` draws of the exposure; this shrinks the coefficient, so it warns.
            "ignore" plugs in its posterior mean.
        imputations: How many draws "imputation" fits, at least 2.

    Example:
        >>> import pandas as pd
        >>> import torchst as st
        >>> readings = pd.DataFrame({"x": [0.0, 3.0], "day": [1, 1], "ozone": [41.0, 47.0]})
        >>> monitors = st.Data(readings, time="day", coords=["x"])
        >>> points = pd.DataFrame({"zone": ["west", "west", "east"], "x": [0.5, 1.0, 2.5]})
        >>> zones = st.Blocks(points, "zone", coords=["x"])
        >>> air = st.Model("ozone ~ 1", effects={"field": st.Effect(st.kernels.Matern())})
        >>> ozone = st.Exposure(air, monitors, zones, lag=1)
        >>> health = st.Model("visits ~ 1", effects={"ozone": ozone}, likelihood="poisson")
    """

    model: HasSpec
    data: Data
    blocks: Blocks
    _: KW_ONLY
    lag: float | Sequence[float] = 0
    uncertainty: str = "joint"
    imputations: int = 10

    shares_variance = False

    def __post_init__(self) -> None:
        spec = getattr(self.model, "spec", None)
        if not (isinstance(spec, ModelSpec) and spec.is_gaussian) or spec.labelled_effects or spec.mean:
            raise ModelError(
                "An exposure's model must be a Gaussian st.Model whose effects are kernels, with no mean "
                "function."
            )
        if spec.formula.random_names:
            raise ModelError(
                "An exposure's model cannot have smooths or random effects. Use bs(x, df=5) or C(g)."
            )
        if not isinstance(self.data, Data) or self.data.graph or self.data.blocks or self.data.replicate:
            raise DataError("An exposure's data must be st.Data at points, with no replicates.")
        if not isinstance(self.blocks, Blocks):
            raise DataError("An exposure needs st.Blocks. For polygons, use Blocks.from_polygons.")
        self.blocks.require_like(self.data.position_columns, bool(self.data.lonlat))
        lags = np.ravel(self.lag)
        if not (lags.size and lags.dtype.kind in "iuf" and np.isfinite(lags).all()):
            raise ModelError(f"lag must be a number or a list of numbers, not {self.lag!r}.")
        if lags.any():
            self.data.require_time("An exposure's lag")
        object.__setattr__(self, "lag", np.asarray(self.lag).tolist())
        check_choice("uncertainty", self.uncertainty, _UNCERTAINTY)
        check_count("imputations", self.imputations, 2)

    @property
    def integrable(self) -> bool:
        """False, because a coefficient multiplies it."""
        return False

    @property
    def staged(self) -> bool:
        """Whether the monitors are fitted first, on their own."""
        return self.uncertainty != "joint"

    @property
    def priors(self) -> Mapping[str, Any]:
        """The values that the monitors' model fixes."""
        return {name: value for name, value in self.model.spec.priors.items() if isinstance(value, Tensor)}

    def doubts(self, name: str) -> list[str]:
        """Imputed exposures differ from the true ones by noise that the response knows nothing of.

        Like any error in a covariate, that flattens the slope. More imputations do not help.
        """
        if self.uncertainty != "imputation":
            return []
        return [
            f"uncertainty='imputation' draws the exposure {name!r} without regard to the response. That "
            f"shrinks {name}.coefficient towards zero, by the share of the exposure's variance that the "
            "monitors leave unknown, and its interval may miss the truth by far. Use uncertainty='joint'."
        ]

    def labeller(self, data: Data, fitted: Rows) -> Labeller:  # type: ignore[override]
        """What gives each row its block, and its time on the monitors' axis at each lag: (M, 1 + lags)."""
        if data.site is None:
            raise DataError("An exposure needs a `site` column that names each row's block.")
        if self.data.time is not None:
            data.require_time("An exposure whose monitors have times")
        monitors = self.data.rows
        observed = ~np.isnan(self.model.spec.formula.response.read(monitors.table))
        axis = self.data.time_axis(monitors.times[observed])

        def labels(rows: Rows) -> np.ndarray:
            if data.site not in rows.table:
                raise DataError(f"An exposure needs the column {data.site!r} to name each row's block.")
            # Monitors with no time give one lasting exposure.
            times = self.data.times_of(rows.table) if self.data.time is None else rows.times
            steps = axis.steps(times)[:, None] - np.ravel(self.lag)
            return np.column_stack([self.blocks.index(rows.table[data.site]), steps]).astype(float)

        return labels

    def bind(
        self, name: str, design: Design, support: Layout, share: Tensor, priors: Mapping[str, Any]
    ) -> BoundEffect:
        """The monitors' model on its own data, with the coefficient and that model's parameters."""
        own = {key: prior for key, prior in scoped(priors, name).items() if key != "coefficient"}
        spec = replace(self.model.spec, priors={**self.model.spec.priors, **own})
        inner = new_problem(spec, self._with_blocks(), None, design.device)
        if not inner.exact:
            raise ModelError(
                f"The exposure {name!r} needs an exact solver. Use a Separable kernel, or fewer readings."
            )
        sd = inner.design.response.std(correction=0)
        # As wide as for a covariate that is measured with error.
        coefficient = Parameter(f"{name}.coefficient", Domain(), Normal(0 * sd, 4 * share.sqrt() / sd))
        prefixed = [_within(name, parameter) for parameter in inner.parameters.values()]
        term = ExposureTerm(name, WHITE_NOISE, True, problem=inner)
        return BoundExposure(term, [coefficient, *prefixed])

    def _with_blocks(self) -> Data:
        """The monitors, with blocks renamed so that none takes a monitor's name."""
        data = self.data
        blocks = self.blocks.in_crs(data.crs)
        site = data.site or "monitor"
        points = blocks.points_as(data.position_columns).drop(columns=[site], errors="ignore")
        names = [f"\N{SECTION SIGN}{number:09}" for number in blocks.members]
        roles: dict[str, Any] = {"lonlat" if data.lonlat else "coords": data.position_columns}
        renamed = Blocks(points.assign(**{site: names}), site, weight=blocks.weight, **roles)
        frame = data.frame
        if data.site is None:
            positions = torch.tensor(data.rows.positions, device="cpu")
            frame[site] = positions.unique(dim=0, return_inverse=True)[1].numpy()
        monitors = _Monitors(frame, site=site, blocks=renamed, **data.time_roles)
        monitors.timeline = data.timeline  # The same rows, so a saved axis holds for them too.
        return monitors


def _within(name: str, parameter: Parameter) -> Parameter:
    """A parameter of the monitors' model, as one of the exposure `name`."""
    axes = {f"{name}.{axis}": labels for axis, labels in parameter.axes.items()}
    return replace(parameter, name=f"{name}.{parameter.name}", axes=axes, process=None, joint=True)


class BoundExposure(BoundEffect):
    """The averages of the monitors' model over blocks, which enter the predictor times a coefficient."""

    term: ExposureTerm
    comes_first = True
    is_covariate = True

    def field(self, support: Layout) -> Field:
        return ExposureField(self.term, support)

    def blocks(self, evidence: Evidence) -> list[Block]:
        return [ExposureParameters(self.term)]

    def state_block(
        self, field: Field, evidence: FieldEvidence, earlier: Sequence[str], later: Sequence[str]
    ) -> Block:
        return ExposureNoise(field)

    def enter(self, effect: Tensor, values: Values) -> Tensor:
        """coefficient * exposure, shape (B, M)."""
        return values[f"{self.term.name}.coefficient"][:, None] * effect
