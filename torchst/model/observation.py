"""A likelihood at a set of rows."""

import torch
from torch import Tensor
from torch.distributions import Distribution

from torchst.data.design import Design, Located
from torchst.inference.target import seeded_from
from torchst.kernels.parameter import Values, scoped
from torchst.likelihoods import Likelihood


class Observation:
    """The law of the transformed response at M rows, given linear predictors (B, ..., M)."""

    def __init__(self, likelihood: Likelihood, design: Design, located: Located) -> None:
        self.likelihood = likelihood
        self.group: Tensor | None
        self.labels, self.group = design.groups(likelihood.by, located) if likelihood.by else ([], None)

    def values(self, values: Values, axes: int = 2) -> dict[str, Tensor]:
        """The likelihood's parameters for each row, (B, ..., M or 1).

        The group -1 of new rows picks the mean.
        """
        found = {}
        for name, value in scoped(values, "noise").items():
            if self.group is not None:
                value = torch.cat([value, value.mean(1, keepdim=True)], dim=1)[:, self.group]
            found[name] = value.view(len(value), *(1,) * (axes - 2), -1)
        return found

    def distribution(self, predictor: Tensor, values: Values) -> Distribution:
        return self.likelihood.distribution(predictor, **self.values(values, predictor.dim()))

    def log_prob(self, response: Tensor, predictor: Tensor, values: Values) -> Tensor:
        return self.distribution(predictor, values).log_prob(response)

    def draw(self, predictor: Tensor, values: Values, generator: torch.Generator) -> Tensor:
        with seeded_from(generator):
            return self.distribution(predictor, values).sample()
