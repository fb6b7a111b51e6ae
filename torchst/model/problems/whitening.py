"""Coordinates for HMC in which Laplace's approximation is standard normal at every value of the parameters.

With u the parameters, whitened by their own approximate posterior, the coefficients and the effects'
`SampledUnknowns` are

    beta = b(u) + R z_beta,    v = m(u) + J(u) z_beta + U(u)^-1 (s(u) * z_v).

The means b and m, the effects' answer J to the coefficients, and the sparse Cholesky factor U with its scales
s are those of Laplace's method. They are found at a few values of u and joined by a quadratic, so a gradient
takes two triangular solves and no factorisation. It is only a change of variables, with its Jacobian: a poor
approximation makes sampling slower, and never wrong.

A formula's smooths and random effects are `WhitenedWeights` w. Then b and m are the means at w = 0, and both
move with w by a matrix that is held at the centre.
"""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from torchst.algebra.fields.field import Field
from torchst.algebra.gaussian.regression import Coefficients
from torchst.algebra.laplace.approximation import Approximation
from torchst.algebra.reparam.space import Space
from torchst.data.design.covariates import INTERCEPT, coefficient_name
from torchst.errors import NumericalError, SolverError
from torchst.inference.mode import sampler_start
from torchst.inference.sparing import sobol_normal
from torchst.inference.target import Run
from torchst.linalg.dense import standard_normal
from torchst.linalg.triangles import triangles_like
from torchst.model.problems.nested import NestedProblem
from torchst.model.problems.sampled_unknowns import Quadratic, SampledUnknowns
from torchst.model.problems.whitened_weights import MOST_WEIGHTS, WhitenedWeights
from torchst.parameters.parameter import Values

# A costlier factor is never made to follow the parameters: it would take longer than it saves.
_MOST_COST = 600_000
_SMALL_COST = 400_000
# With more parameters, the quadratic would need too many points. So it loses its cross terms.
_MOST_CROSSED = 6
_MOST_PARAMETERS = 15
# Beyond about so many posterior sds the coordinates stop following the parameters.
_REACH = 6.0
# The quadratic may miss the approximation by so many nats, on average.
_MOST_MISFIT = 10.0
# One factor for all values of the parameters is much cheaper, and serves if it misses by no more than this.
_MOST_MISFIT_OF_ONE_FACTOR = 2.0
# Rows are evenly informed if the log of their precisions has a smaller sd.
_EVEN = 1.25


class Frame(NamedTuple):
    """b (p,), m (k,), J (p, k), log s (k,) and the pull (r,) on any weights, perhaps batched."""

    coefficients: Tensor
    mean: Tensor
    answer: Tensor
    log_scale: Tensor
    pull: Tensor


class _Trial(NamedTuple):
    """Numbers z (k,), the draw (k,) that Laplace's approximation makes of them, and its precision."""

    white: Tensor
    draw: Tensor
    quadratic: Quadratic


def whitened_space(nested: NestedProblem, fields: Sequence[Field], run: Run) -> "WhitenedSpace | None":
    """The coordinates for a model whose effects are sampled as these fields, if they suit it."""
    space = nested.space()
    if space.blocks or not 0 < len(space.start) <= _MOST_PARAMETERS or nested.device.type != "cpu":
        return None
    low_rank = [field for field in fields if field.term.low_rank]
    fields = [field for field in fields if not field.term.low_rank]
    terms = WhitenedWeights(nested, low_rank) if low_rank else None
    unknowns = SampledUnknowns.of(nested, fields)
    if unknowns is None or not nested.is_smooth or (terms and terms.size > MOST_WEIGHTS):
        return None
    try:
        whitened = WhitenedSpace(nested, space, unknowns, terms, run)
    except (NumericalError, SolverError):  # The plain coordinates need no approximation.
        return None
    if whitened.misfit > _MOST_MISFIT:
        return None
    # The plain coordinates of a lone ICAR or BYM2 field are as good for even data, and cheaper.
    has_good_rival = len(fields) == 1 and not terms and unknowns.has_sums and whitened.unevenness < _EVEN
    return None if has_good_rival and whitened.misfit_of_one_factor > _MOST_MISFIT_OF_ONE_FACTOR else whitened


class WhitenedSpace:
    """It offers what a `Space` does. Points are u, z_beta, z_v and any weights' z, laid end to end.

    Attributes:
        misfit: The mean divergence in nats of the quadratic from the approximations that it was fitted to.
        misfit_of_one_factor: The same if U did not follow the parameters.
        unevenness: The sd of the log of the rows' precisions, at the centre.
    """

    def __init__(
        self,
        nested: NestedProblem,
        parameters: Space,
        unknowns: SampledUnknowns,
        terms: WhitenedWeights | None,
        run: Run,
    ) -> None:
        self._nested = nested
        self._parameters = parameters
        self._unknowns = unknowns
        self._terms = terms
        self._names = list(nested.normal)
        self._columns = [nested.coefficient_names.index(name) for name in self._names]
        self._prior = nested.normal_priors(self._names)
        self._centre, self._root = sampler_start(nested.target(parameters), run)
        self._pairs = torch.triu_indices(len(self._centre), len(self._centre), device="cpu")
        if len(self._centre) > _MOST_CROSSED:
            self._pairs = self._pairs[:, self._pairs[0] == self._pairs[1]]
        self._entries: Tensor | None = None
        self._sizes = [len(self._centre), len(self._names), unknowns.size, terms.size if terms else 0]
        self.latent = sum(self._sizes[2:])
        self.start = self._centre.new_zeros(sum(self._sizes))
        with torch.no_grad():
            self._interpolate(run)

    @property
    def hmc_options(self) -> dict[str, int]:
        """The warm-up has no mass matrix to learn, and chains are cheap where they share a small factor."""
        if self._entries is not None:
            return {"warmup": 120}
        return {"warmup": 80, "chains": 16} if self._triangles.cost <= _SMALL_COST else {"warmup": 80}

    def constrain(self, points: Tensor) -> tuple[dict[str, Tensor], Tensor]:
        """All values at points (B, D), and their log prior density (B,) in these coordinates."""
        own, white_coefficients, white, white_weights = points.split(self._sizes, dim=1)
        values, log_prior = self._parameters.constrain(self._centre + self._root.times(own))
        frame, solve = self._frame(own)
        beta = frame.coefficients + white_coefficients @ self._coefficient_root.mT
        mean = frame.mean + (white_coefficients[:, :, None] * frame.answer).sum(1)
        if self._terms:
            weights, own_states, of_weights = self._terms.constrain(values, frame.pull, white_weights)
            beta = beta + weights @ self._terms.coefficient_answer[:, self._columns]
            mean = mean + weights @ self._answer_to_weights
            values |= own_states
            log_prior = log_prior + of_weights
        values |= dict(zip(self._names, beta.unbind(1), strict=True))
        states, of_unknowns = self._unknowns.states(values, mean + solve(frame.log_scale.exp() * white))
        log_prior = log_prior + self._coefficient_prior(values, beta) + of_unknowns + frame.log_scale.sum(1)
        return values | states, log_prior

    def _coefficient_prior(self, values: Values, beta: Tensor) -> Tensor:
        mean, sd, centre = self._prior
        is_intercept = beta.new_tensor([name == coefficient_name(INTERCEPT) for name in self._names])
        at_centre = self._nested.stack_coefficients(values) @ centre
        return ((beta + at_centre[:, None] * is_intercept - mean) / sd).square().sum(1) / -2

    def _features(self, own: Tensor) -> Tensor:
        near = _REACH * (own / _REACH).tanh()
        return torch.cat([torch.ones_like(near[:, :1]), near, near[:, self._pairs].prod(1)], dim=1)

    def _frame(self, own: Tensor) -> tuple[Frame, Callable[[Tensor], Tensor]]:
        """The quadratic at u (B, d), and the solve with U there."""
        features = self._features(own)
        frame = Frame(*(torch.tensordot(features, weights, 1) for weights in self._weights))
        if self._entries is None:
            return frame, self._central.solve
        return frame, partial(self._triangles.solve, features @ self._entries)

    def _interpolate(self, run: Run) -> None:
        """Fit the quadratic by least squares, to about twice as many points as it has terms."""
        terms = 1 + self._sizes[0] + self._pairs.shape[1]
        own = 1.3 * sobol_normal(self._centre, run.generator)(2 ** math.ceil(math.log2(1.6 * terms)))
        own[0] = 0
        values = self._parameters.constrain(self._centre + self._root.times(own))[0]
        frames: list[Frame] = []
        trials, entries = [], []
        for member, found in self._nested.approximations(values):
            law = self._coefficient_law(member, found)
            if not frames:
                self._prepare(member, found, law)
            quadratic = self._quadratic(member, found)
            triangle = self._triangles.factor(quadratic.diagonal, quadratic.off)
            means = triangle.covariance_times(quadratic.pulls)
            frame = Frame(law.mean, means[0], means[1:], -triangle.pivots.log(), law.mean[:0])
            frames.append(self._at_zero_weights(frame, member, found))
            white = standard_normal(means[:1].shape, own, run.generator)
            draw = frames[-1].mean + triangle.solve(white / triangle.pivots)[0]
            trials.append(_Trial(white[0], draw, quadratic))
            if self._triangles.cost <= _MOST_COST:
                entries.append(triangle.entries())
        projection = torch.linalg.pinv(self._features(own))
        exact = map(torch.stack, zip(*frames, strict=True))
        self._weights = Frame(*(torch.tensordot(projection, part, 1) for part in exact))
        self.misfit = self.misfit_of_one_factor = self._misfit(own, trials)
        if entries and self.misfit > _MOST_MISFIT_OF_ONE_FACTOR:
            self._entries = projection @ torch.stack(entries)
            self.misfit = self._misfit(own, trials)

    def _prepare(self, values: Values, found: Approximation, law: Coefficients) -> None:
        """Settle all that is taken from the approximation at the centre."""
        self._coefficient_root = law.root
        if self._terms:
            self._terms.prepare(values, found)
            self._coefficient_root = self._terms.coefficient_root[self._columns]
        weights = found.corrected[1].precision
        self.unevenness = float(weights.log().std(correction=0))
        self._unknowns.pin(values, weights)
        diagonal, off, _ = self._quadratic(values, found)
        self._triangles = triangles_like(self._unknowns.edges, diagonal, off)
        self._central = self._triangles.factor(diagonal, off)
        if self._terms:
            pulls = self._unknowns.quadratic(values, weights, -weights * self._terms.moves).pulls
            self._answer_to_weights = self._central.covariance_times(pulls)

    def _at_zero_weights(self, frame: Frame, values: Values, found: Approximation) -> Frame:
        """A frame with b and m less their answer to any weights' mean, and with the pull on those."""
        if not self._terms:
            return frame
        mean = self._terms.mean(values, found)
        return frame._replace(
            coefficients=frame.coefficients - mean @ self._terms.coefficient_answer[:, self._columns],
            mean=frame.mean - mean @ self._answer_to_weights,
            pull=self._terms.pull(values, found),
        )

    def _misfit(self, own: Tensor, trials: Sequence[_Trial]) -> float:
        frame, solve = self._frame(own)
        draws = frame.mean + solve(frame.log_scale.exp() * torch.stack([trial.white for trial in trials]))
        total = 0.0
        for draw, (_, exact, (diagonal, off, _)) in zip(draws, trials, strict=True):
            error = draw - exact
            total += float(diagonal @ error.square() / 2 + off @ error[self._unknowns.edges].prod(0))
        return total / len(trials)

    def _coefficient_law(self, values: Values, found: Approximation) -> Coefficients:
        """b (p,) and R (p, p), from the corrected mean and the curvature that is expected around it."""
        nested = self._nested
        point, joint = found.corrected
        mean = nested.split(values).mean + point.coefficients
        law = nested.completed(Coefficients(mean[None], joint.coefficient_root[None]), values)
        return Coefficients(law.mean[0, self._columns], law.root[0, self._columns])

    def _quadratic(self, values: Values, found: Approximation) -> Quadratic:
        """The effects' log posterior likewise. Its pulls give m, and then each row of J."""
        nested = self._nested
        point, joint = found.corrected
        weights = joint.precision
        effects = point.latent - nested.split(values).x_absent @ point.coefficients
        if self._terms:
            effects = effects - self._terms.effect(values, found)
        moves = self._coefficient_root.mT @ nested.design.matrix[:, self._columns].mT
        pulls = torch.cat([(point.weights + weights * effects)[None], -weights * moves])
        return self._unknowns.quadratic(values, weights, pulls)
