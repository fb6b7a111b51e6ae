"""A Mercer effect as a regression on its weights: one for each of the L functions at each of the T times.

With the design F that reads the weights at the rows, their covariance K, and the covariance S_0 of the noise
and the other effects,

    S = S_0 + F K F'.

Woodbury's identity needs only G = F' S_0^-1 F and F' S_0^-1 z, which `backgrounds.py` finds. If S_0 and the
weights are both independent between periods, all the work is on an L x L block for each period.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from torchst.algebra.gaussian.kriging import Factor
from torchst.algebra.gaussian.solver import Exact, GramEvaluator, Unsupported
from torchst.algebra.gaussian.system import System
from torchst.algebra.solvers.mercer.backgrounds import Evidence, background_of
from torchst.algebra.terms.mercer import MercerTerm
from torchst.kernels.evaluate import Evaluator
from torchst.linalg.dense import Gram
from torchst.linalg.woodbury import TimesPrior, coefficient_gram, coefficient_means
from torchst.parameters.parameter import Values


class OverWeights(Exact):
    """Exact in O((L T)^3), or O(L^3 T) when nothing is correlated in time, beside the cost of S_0.

    Args:
        system: As for `Solver`.
        mercer: Its Mercer effect.
    """

    name = "mercer"

    def __init__(self, system: System, mercer: MercerTerm) -> None:
        super().__init__(system)
        if system.layout.replicate.any() and not mercer.shared:
            raise Unsupported("a Mercer effect that the replicates share")
        self._mercer = mercer
        self._rows = system.layout.compact()
        others = tuple(term for term in system.terms if term is not mercer)
        self._background = background_of(replace(system, terms=others, layout=self._rows), mercer)
        self._by_period = self._background.by_period and mercer.has_independent_weights
        count = mercer.rank * len(self._rows.times)
        side = mercer.rank if self._by_period else count
        self.cost = self._background.cost + count * (3 * side**2 + 1000)
        self.memory = self._background.memory + 10 * count * side

    def gram(self, vectors: Tensor) -> GramEvaluator:
        """log det S and Z S^-1 Z', for vectors Z (B or 1, R, c, N)."""
        evidence = self._evidence(vectors)

        def evaluate(values: Values) -> Gram:
            background, information, pulls = evidence(values)
            weights = coefficient_gram(information, pulls, self._times_prior(values))
            return Gram(background.logdet + weights.logdet.sum(1), background.inner - weights.inner.sum(1))

        return evaluate

    def factor(self, values: Values) -> Factor:
        """S^-1 x = S_0^-1 (x - F w), for the weights' mean w given x."""
        background = self._background
        solve_background = background.solver(values)
        means = coefficient_means(self._without_vectors(values).information, self._times_prior(values))

        def solve(vectors: Tensor) -> Tensor:
            solved = solve_background(vectors)
            pulls = background.to_weights(solved)
            if self._by_period:
                weights = means(pulls.transpose(1, 2)).transpose(1, 2)
            else:
                weights = means(pulls.flatten(2)[:, None]).reshape(pulls.shape)
            return solved - solve_background(background.from_weights(weights))

        return Factor(values, solve)

    def _times_prior(self, values: Values) -> TimesPrior:
        """The product x K, for rows x (B, P, j, s) as in `Evidence`."""
        prior = self._prior(values)
        if self._by_period:
            return lambda x: x * prior.mT[:, :, None]
        shape = (len(self._rows.times), self._mercer.rank)
        return lambda x: torch.einsum("bpjtl,bltu->bpjul", x.unflatten(-1, shape), prior).flatten(-2)

    def _evidence(self, vectors: Tensor) -> Callable[[Values], Evidence]:
        """The background's, as one block if the weights' prior links the periods."""
        evidence = self._background.evidence(vectors)
        if self._by_period or not self._background.by_period:
            return evidence

        def as_one_block(values: Values) -> Evidence:
            gram, information, pulls = evidence(values)
            information = (
                torch.diag_embed(information.movedim(1, -1), dim1=1, dim2=3).flatten(3).flatten(1, 2)
            )
            return Evidence(gram, information[:, None], pulls.movedim(1, 3).flatten(3)[:, None])

        return as_one_block

    @cached_property
    def _without_vectors(self) -> Callable[[Values], Evidence]:
        return self._evidence(self._rows.times.new_zeros(1, 1, 1, len(self._rows)))

    @cached_property
    def _prior(self) -> Evaluator:
        build = self._mercer.weight_variances if self._by_period else self._mercer.weight_covariances
        return build(self._rows.times[:, None])
