"""A fitted model: its summaries, its predictions, and the other quantities that follow from its draws."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from torchst.data.blocks import Blocks
from torchst.data.data import Data, user_frame
from torchst.data.design.response import Response
from torchst.errors import ModelError, check_choice, check_count
from torchst.inference import diagnostics
from torchst.inference.target import Run
from torchst.model.fitting.result import DEFAULT_DRAWS, FitResult
from torchst.model.fitting.summary import describe_units, with_units
from torchst.model.prediction.averages import Averages
from torchst.model.prediction.gradient import Differences
from torchst.model.prediction.labels import quantity
from torchst.model.prediction.map_rows import busiest_time, grid_rows
from torchst.model.prediction.partial import PartialEffect
from torchst.model.prediction.prediction import Prediction
from torchst.model.prediction.predictor import KINDS, Predictor, joint_side
from torchst.model.prediction.ranges import effective_ranges
from torchst.model.prediction.tesd import tesd
from torchst.model.prediction.totals import Totals
from torchst.model.storage.fit_file import write_fit

if TYPE_CHECKING:
    from torchst.model.model import Model


class Fit:
    """The result of `Model.fit`, `Model.condition` or `torchst.load`.

    A fit by "map" or `condition` holds one value of each parameter, and any other holds draws. Predictions at
    M rows come as a `Prediction`, whose `draws` have shape (draws, M), in the rows' own order.

    Attributes:
        model, data: What was fitted.
        posterior: The draws, as an `xarray.DataTree` in ArviZ's schema.
        method: The inference method, or "condition".
        solver: The name of the solver that ran, or "latent" if the effects were among the unknowns.
        exact: Whether the density that the method was given is exact. It is not under an approximate solver,
            or where Laplace's method integrated the effects out. The method may still approximate the
            posterior.
        diagnostics: The method's own figures, such as `divergences` or `k_hat`. Under Laplace's method,
            `laplace_shift` is the most posterior sds by which the expansion's next term moves a parameter.
        result: The same fit as torchst's own folders read it. It may change between releases.

    Example:
        >>> import torchst as st
        >>> from torchst import kernels as K
        >>> frame = st.datasets.load("midwest_ozone").query("x_km < 200")
        >>> past = frame.query("date < '1987-06-10'")
        >>> data = st.Data(past, time="date", site="site", coords=["x_km", "y_km"])
        >>> model = st.Model("sqrt(ozone) ~ 1", {"field": K.Separable(K.Matern(0.5), K.AR1())})
        >>> fit = model.fit(data, "map", progress=False)
        >>> fit.method, fit.exact
        ('map', True)
        >>> tomorrow = frame[frame.date == "1987-06-10"]
        >>> list(fit.score(tomorrow, progress=False))
        ['rmse', 'mae', 'crps', 'coverage95']
        >>> fit.predict_effect(fit.grid(resolution=5), "field", draws=10, progress=False).kind
        'effect'
    """

    def __init__(self, model: "Model", result: FitResult) -> None:
        self.model = model
        self.result = result
        self.data: Data = result.design.data
        self.posterior = result.posterior
        self.method = result.record.method
        self.diagnostics = result.record.diagnostics
        self.solver: str = result.problem.solver_name
        self.exact: bool = result.problem.exact

    def summary(self) -> pd.DataFrame:
        """One row for each parameter: mean, sd, q2.5, q50, q97.5, ess_bulk, ess_tail and r_hat.

        A figure that the method does not give is NaN, such as R-hat without chains, or the sd of a
        parameter under "map". The table prints `units` beneath it.
        """
        return with_units(self.result.summary, self.units)

    @property
    def units(self) -> dict[str, str]:
        """The unit of each lengthscale, timescale, velocity and rho, by the parameter's name."""
        return {name: one.unit for name, one in self.result.problem.parameters.items() if one.unit}

    @property
    def params(self) -> dict[str, Any]:
        """The posterior median of each parameter, or the fit's one value, as `Model.condition` takes them.

        A scalar is a float, and any other an array of the parameter's shape. A Gaussian model's coefficients
        are left out, so that `condition` integrates them too. Under Laplace's method, a fit at one set of
        parameters gives the coefficients' posterior means.
        """
        result = self.result
        left_out = set(result.problem.states)
        if self.model.spec.is_gaussian:
            left_out.update(result.record.integrated)
        found = {}
        for name, draws in result.draws.items():
            if name in left_out:
                continue
            if result.record.single_point and name in result.record.integrated:
                found[name] = result.summary.loc[name, "mean"]
            elif name in result.problem.joint:
                # The means of jointly constrained parameters are valid together, which medians need not be.
                found[name] = np.mean(draws.cpu().numpy(), axis=0)
            else:
                found[name] = np.median(draws.cpu().numpy(), axis=0)
        return {name: value if value.ndim else float(value) for name, value in found.items()}

    @property
    def log_marginal_likelihood(self) -> float:
        """For a "map" fit: log p(y | estimates), with the effects integrated out and every constant included.

        The coefficients are held at their estimates too, as in the log likelihood that TMB and lme4 report.
        The estimates still depend on the priors, so this is a little below the likelihood's own maximum.
        """
        return self.result.log_marginal_likelihood

    @property
    def aic(self) -> float:
        """For a "map" fit: 2 k - 2 `log_marginal_likelihood`, for k estimated parameters and coefficients.

        Lower is better.

        Example:
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": range(6), "x": 0.0, "cases": [2, 3, 7, 12, 19, 33]})
            >>> data = st.Data(frame, time="t", coords=["x"])
            >>> flat = st.Model("cases ~ 1", likelihood="poisson").fit(data, "map", progress=False)
            >>> rising = st.Model("cases ~ t", likelihood="poisson").fit(data, "map", progress=False)
            >>> rising.aic < flat.aic
            True
        """
        return 2 * (self.result.estimated_count - self.log_marginal_likelihood)

    @property
    def warnings(self) -> list[str]:
        """Each reason to doubt the fit, with its remedy."""
        return self.result.warnings

    def predict(
        self,
        rows: pd.DataFrame | Data,
        *,
        kind: str = "observation",
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior predictive distribution at any sites and times.

        Where Laplace's method integrated the effects out, each draw of the parameters would cost a search for
        their mode. So a few dozen draws at most stand for all, and the effects are normal given each.
        In a large Gaussian model, where each would cost a factorisation, the same holds.

        Args:
            rows: M rows with times, covariates, and coordinates or the names of fitted sites.
            kind: "observation" for a new measurement on the response's original scale, "mean" for
                its expected value, "latent" for the linear predictor, or "risk" for the inverse link of that
                without the offset: a relative risk, a rate or a probability.
            draws: How many draws to make, from posterior draws that are spread over the whole sample.
            seed: The seed of those draws.
            joint: False draws in blocks of nearby rows, which is faster and leaves each row's
                distribution as it is. By default only very many rows are split, with a warning.
            progress: Whether to show a progress bar, if the work takes long.

        Returns:
            Draws (draws, M), with each row's mean, sd and quantiles.

        Example:
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": range(3), "x": 0.0, "cases": [9, 22, 61], "people": [10, 20, 60]})
            >>> model = st.Model("cases ~ 1 + offset(log(people))", likelihood="poisson")
            >>> fit = model.condition(st.Data(frame, time="t", coords=["x"]), {"beta[Intercept]": 0.0})
            >>> fit.predict(frame, kind="mean", progress=False).mean.round(1).tolist()
            [10.0, 20.0, 60.0]
            >>> fit.predict(frame, draws=200, progress=False).draws.shape
            (200, 3)
        """
        check_choice("kind", kind, KINDS)
        return self._predict(Predictor(self.result.problem, rows, kind, joint), draws, seed, progress)

    def predict_effect(
        self,
        rows: pd.DataFrame | Data,
        effect: str | Sequence[str] | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior of one effect, or of the sum of several, on the scale of the linear predictor.

        Args:
            rows: As for `predict`, but they need only those effects' covariates.
            effect: A name or several. The default is all that the linear predictor has beside the offset and
                the regression.
            draws, seed, joint, progress: As for `predict`.
        """
        effects = _names(effect)
        predictor = Predictor(self.result.problem, rows, "effect", joint, effects)
        return self._predict(predictor, draws, seed, progress, effects or ())

    def predict_coefficient(
        self,
        rows: pd.DataFrame | Data,
        covariate: str,
        effect: str | Sequence[str] | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior of beta(s, t): `beta[covariate]` plus the effects that multiply that covariate.

        Args:
            rows: As for `predict`, but they need no covariates.
            covariate: A term's name. An effect with no covariates counts towards "Intercept". A random
                effect counts if the rows have its groups.
            effect: Restricts the sum to the effects that are named.
            draws, seed, joint, progress: As for `predict`.
        """
        predictor = Predictor(self.result.problem, rows, "coefficient", joint, _names(effect), covariate)
        return self._predict(predictor, draws, seed, progress, [covariate])

    def partial_effect(
        self,
        covariate: str,
        values: Any = None,
        *,
        at: Mapping[str, Any] | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> Prediction:
        """What a column adds to the linear predictor: f(x) - mean f(x_i), over the fitted rows i.

        f is the sum of the formula's terms that read the column: smooths, splines, lines and factors. For the
        `g` of `(1 | g)` it is each group's own effect, not centred. `st.plot.partial_effect` draws it.

        Args:
            covariate: A column that the formula reads.
            values: Its values. The default is 100 over its fitted range, or all its levels.
            at: One value or several for other columns, with a curve for each combination. The rest are held
                at their median or commonest value, which matters only in an interaction. The `by` of a smooth
                takes each of its levels, or 1. A random slope counts only if its group is named.
            draws, seed: As for `predict`.

        Returns:
            A prediction whose rows hold the covariate, and then the columns of `at`.

        Example:
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": range(9), "x": 0.0, "y": np.arange(-4.0, 5) ** 2})
            >>> data = st.Data(frame, time="t", coords=["x"])
            >>> fit = st.Model("y ~ s(t)").condition(data, {"s(t).variance": 50.0, "noise.variance": 0.01})
            >>> fit.partial_effect("t", [0, 4, 8]).mean.round().tolist()
            [9.0, -7.0, 9.0]
        """
        check_count("draws", draws, 2)
        result = self.result
        partial = PartialEffect(result.problem, covariate, values, at)
        sample = partial.draws(*result.values_for(draws), self._run(seed))
        exact = partial.moments(result.values()) if result.record.single_point else None
        return Prediction.of(partial.rows, "partial", sample, exact, **self._about("partial", [covariate]))

    def predict_blocks(
        self,
        blocks: Blocks,
        rows: Any = None,
        *,
        kind: str = "mean",
        until: str | None = None,
        steps: int | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        progress: bool = True,
    ) -> Prediction:
        """Joint draws of averages over blocks: the integral of y(s, t) over a block B, divided by its area.

        Args:
            blocks: The areas, with the points that stand for each.
            rows: One time or several, for all blocks; or a table of times, covariates and perhaps block ids.
                Data with no time need none.
            kind: What is averaged: "mean", "latent" or "risk", as for `predict`.
            until: A column of `rows` that ends an interval of time to average over too. That is over the
                periods from start to end, both included; or if they are irregular, over 16 equal parts.
            steps: Another number of equal parts, each taken at its middle.
            draws, seed, progress: As for `predict`.

        Returns:
            A prediction with a row for each block and time.
        """
        check_count("draws", draws, 2)
        result = self.result
        averages = Averages(result.problem, blocks, rows, kind, until, steps)
        run = self._run(seed, progress)
        sample = averages.predictor().draws(*result.values_for_prediction(draws), run, averages.weights)[
            :draws
        ]
        exact = averages.moments(result.values()) if result.record.single_point else None
        response = result.design.formula.response.column if kind == "mean" else None
        return Prediction.of(averages.rows, kind, sample, exact, response=response, **self._about(kind))

    def predict_total(
        self,
        rows: pd.DataFrame | Data,
        weights: Any = 1.0,
        by: str | Sequence[str] | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior of sum_i a_i E[y_i] over the rows i of each group, such as a survey's yearly index.

        Args:
            rows: As for `predict`. If `by` names the time and they have none, they are repeated for each of
                the data's times.
            weights: The a_i, such as the cells' areas: a column's name, one number, or one for each row.
            by: The column or columns that make the groups. By default all rows are one group.
            joint: Draws are always joint within a group, and between groups too unless that takes much
                memory. Then there is a warning, which False silences. True spends the memory.
            draws, seed, progress: As for `predict`.

        Returns:
            A prediction with the `by` columns of G groups, in sorted order, and draws (draws, G).

        Example:
            >>> import torchst as st
            >>> frame = pd.DataFrame({"year": [1, 1, 2, 2], "x": [0.0, 1.0] * 2, "fish": [3, 1, 4, 4]})
            >>> model = st.Model("fish ~ 0 + year", likelihood="poisson")
            >>> fit = model.condition(st.Data(frame, time="year", coords=["x"]), {"beta[year]": np.log(2)})
            >>> grid = pd.DataFrame({"x": [0.0, 1.0], "area": [1.0, 4.0]})
            >>> fit.predict_total(grid, weights="area", by="year", progress=False).mean.round(1).tolist()
            [10.0, 20.0]
            >>> fit.centre_of_gravity(grid, weights="area", by="year", progress=False).mean.round(1).tolist()
            [0.8, 0.8]
        """
        return self._totals(rows, weights, by).total(draws=draws, seed=seed, joint=joint, progress=progress)

    def centre_of_gravity(
        self,
        rows: pd.DataFrame | Data,
        weights: Any = 1.0,
        by: str | Sequence[str] | None = None,
        *,
        columns: str | Sequence[str] | None = None,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
        joint: bool | None = None,
        progress: bool = True,
    ) -> Prediction:
        """The posterior of sum_i a_i E[y_i] x_i / sum_i a_i E[y_i] in each group, for each coordinate x.

        Args:
            rows, weights, by, draws, seed, joint, progress: As for `predict_total`.
            columns: Columns to average in place of the coordinates, such as a depth.

        Returns:
            A prediction with a row for each group and coordinate, which its column `coordinate` names.
        """
        totals = self._totals(rows, weights, by)
        return totals.centre(columns, draws=draws, seed=seed, joint=joint, progress=progress)

    def impute_counts(
        self, *, draws: int = DEFAULT_DRAWS, seed: int = 0, progress: bool = True
    ) -> Prediction:
        """For a likelihood with `pooled_by`: the count of each fitted atom, given its observed total.

        Args:
            draws, seed, progress: As for `predict`.

        Returns:
            A prediction at the fitted rows. In each draw, the atoms of a pool add up to its total.
        """
        if not self.result.problem.observation.pools:
            raise ModelError("Only a likelihood with pooled_by has atoms whose counts could be imputed.")
        fitted = self.data.rows.table.iloc[np.sort(self.result.design.observed.order)]
        return self._predict(Predictor(self.result.problem, fitted, "atoms", None), draws, seed, progress)

    def gradient(
        self,
        rows: pd.DataFrame | Data,
        along: str | Sequence[str] = "time",
        effect: str | Sequence[str] | None = None,
        *,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> Prediction:
        """The posterior of the effects' derivative at any rows. The regression's terms are left out.

        Args:
            rows: As for `predict_effect`.
            along: "time" (per time unit), a coordinate's column (per its unit, or per km east or north), or
                two of those for a mixed derivative. A kernel that is not differentiable along them is
                refused.
            effect: The effects whose sum is differentiated. The default is all.
            draws, seed: As for `predict`.

        Example:
            >>> import torchst as st
            >>> frame = pd.DataFrame({"t": range(9), "x": 0.0, "y": 2.0 * np.arange(-4, 5)})
            >>> trend = st.kernels.Separable(st.kernels.Constant(), st.kernels.Matern(2.5))
            >>> params = {"trend.variance": 100.0, "trend.time.lengthscale": 10.0, "noise.variance": 0.01}
            >>> data = st.Data(frame, time="t", coords=["x"])
            >>> fit = st.Model("y ~ 0", {"trend": trend}).condition(data, params)
            >>> fit.gradient(frame.iloc[[4]], along="time").mean.round(1).tolist()
            [2.0]
        """
        check_count("draws", draws, 2)
        axes = _names(along) or ()
        values, count = self.result.values_for(draws)
        differences = Differences(self.result.problem, values, rows, axes, _names(effect))
        sample = differences.draws(values, count, self._run(seed))
        moments = differences.moments(values) if self.result.record.single_point else None
        exact = moments and np.vstack(Response("").back_normal(*moments, 0.0, diagnostics.LEVELS))
        table = user_frame(differences.rows.table)
        about = self._about("gradient", axes)
        return Prediction.of(table, "gradient", sample, exact, joint=differences.joint, **about)

    def grid(self, times: Any = None, resolution: int = 40) -> pd.DataFrame:
        """Rows for a map: a grid over the sites' region, or a graph's regions. Add any covariates to them.

        Args:
            times: One time or several. The default is the middle one of those with most observations.
            resolution: How many points the grid has along each of the first two coordinates.
        """
        design = self.result.design
        if times is None:
            return grid_rows(design, [busiest_time(design)], resolution)
        distinct = self.data.some_times(times).drop_duplicates()
        return grid_rows(design, list(distinct), resolution)

    def effective_range(
        self, effect: str, level: float = 0.05, *, draws: int = DEFAULT_DRAWS
    ) -> pd.DataFrame:
        """The distance at which an effect's correlation falls to `level`.

        For a dynamic effect it is the innovations' range, and for an anisotropic one it is along the first
        coordinate.

        Args:
            effect: The effect's name.
            level: A correlation between 0 and 1.
            draws: How many posterior draws to use.

        Returns:
            The mean, sd, q2.5, q50 and q97.5. There is a row for each covariate, and for each period if
            parameters differ by period.
        """
        check_count("draws", draws, 2)
        values, _ = self.result.values_for(draws)
        return effective_ranges(self.result.problem, values, effect, level)

    def tesd(
        self,
        rows: pd.DataFrame | Data | None = None,
        effect: str | Sequence[str] | None = None,
        *,
        kind: str = "covariance",
        robust: bool = False,
        draws: int = DEFAULT_DRAWS,
        seed: int = 0,
    ) -> pd.DataFrame:
        """The temporal evolution of spatial dependence: Cov(w(s, t), w(s', t)) as a function of t.

        Args:
            rows: Sites and times, which may be new. The default is the data's. Sites with no name are
                numbered as they first appear.
            effect: The effects whose sum is w. The default is the Mercer effects, or all if there are none.
            kind: "covariance" or "correlation". Neither includes the noise.
            robust: Whether to widen the intervals to what the variation between replicates shows. They then
                hold even if the model has the correlation in time wrong. It needs a Gaussian likelihood, and
                10 or more replicates with the same rows.
            draws, seed: As for `predict`.

        Returns:
            A row for each time and each pair of sites, with the time, site_1, site_2, mean, sd, q2.5, q50 and
            q97.5. A fit at one set of parameters gives only the mean.
        """
        check_count("draws", draws, 2)
        effects = _names(effect)
        if self.result.record.single_point:
            return tesd(self.result.problem, self.result.values(), rows, effects, kind, None, robust)
        generator = self._run(seed).generator
        return tesd(self.result.problem, self.result.values(draws), rows, effects, kind, generator, robust)

    def score(self, rows: pd.DataFrame | Data, **options: Any) -> dict[str, float]:
        """`rmse`, `mae`, `crps` and `coverage95` of the predictions at some rows.

        Args:
            rows: As for `predict`, with the response. Those where it is missing are not scored.
            **options: Those of `predict`. `joint` is False by default, since each row is scored alone.
        """
        return self.predict(rows, joint=options.pop("joint", False), **options).score()

    def save(self, path: str | Path, *, overwrite: bool = False) -> None:
        """Write the draws, the data and the model to one netCDF file, which `torchst.load` reads.

        Args:
            path: The file, such as "fit.nc".
            overwrite: Whether to replace a file that exists.
        """
        write_fit(self.result, Path(path), overwrite)

    def __repr__(self) -> str:
        solver = f"{self.solver} ({'exact' if self.exact else 'approximate'})"
        count = len(self.result.design.layout)
        return f"Fit({self.model.formula!r}, method={self.method!r}, solver={solver}, {count} observations)"

    def __str__(self) -> str:
        return f"{self!r}\n{describe_units(self.units)}".strip()

    def _run(self, seed: int, progress: bool = False) -> Run:
        return Run.seeded(seed, self.result.problem.device, progress, stream="prediction")

    def _totals(self, rows: pd.DataFrame | Data, weights: Any, by: str | Sequence[str] | None) -> Totals:
        return Totals(self.data, self.predict, self._joint_side, rows, weights, by)

    def _joint_side(self, rows: pd.DataFrame) -> int:
        return joint_side(self.result.problem, rows)

    def _predict(
        self, predictor: Predictor, draws: int, seed: int, progress: bool, of: Sequence[str] = ()
    ) -> Prediction:
        """A predictor's draws and any exact moments. `of` names the effects or covariate for the label."""
        check_count("draws", draws, 2)
        run = self._run(seed, progress)
        sample = predictor.draws(*self.result.values_for_prediction(draws), run)[:draws]
        exact = predictor.moments(self.result.values()) if self.result.record.single_point else None
        return Prediction.of(
            user_frame(predictor.rows.table),
            predictor.kind,
            sample,
            exact,
            joint=predictor.joint,
            response=self._scored_column(predictor.kind),
            suppressed=self.model.likelihood.suppressed,
            counted=predictor.counted,
            is_censored=self.model.likelihood.is_censored,
            **self._about(predictor.kind, of),
        )

    def _scored_column(self, kind: str) -> str | None:
        """The response's column, if predictions of this kind are on its scale."""
        response = self.result.design.formula.response
        is_untransformed = not response.transform and self.model.likelihood.link == "identity"
        if kind in ("observation", "mean") or (kind == "latent" and is_untransformed):
            return response.column
        return None

    def _about(self, kind: str, of: Sequence[str] = ()) -> dict[str, Any]:
        """What figures need to know of a prediction."""
        return {"data": self.data, "label": quantity(self.result.problem, kind, of)}


def _names(effect: str | Sequence[str] | None) -> Sequence[str] | None:
    return [effect] if isinstance(effect, str) else effect
