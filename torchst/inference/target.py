"""The density that every method works on, and what every method returns."""

import math
import sys
from collections.abc import Callable, Iterator
from concurrent.futures import Executor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.distributions import Distribution
from tqdm.auto import tqdm

from torchst.errors import NumericalError, check_count
from torchst.inference.scaling import Scaling


@dataclass(frozen=True)
class Target:
    """A log density on R^D, up to a constant, from points (B, D) to values (B,).

    Its coordinates are on a scale of about 1 around `start` (D,). At most `batch_size` points fit
    in memory at once. The last `latent` coordinates are many and about independent, unless they are
    `coupled`: then their curvature is far from diagonal, and differs between the mode and typical draws.
    If they are `partly_whitened`, they are standard under the posterior only near typical parameters.
    A `stochastic` one has estimates for its values and gradients, which agree only to a fraction of a nat.
    A `pilot` is a much cheaper density with about the same mode and curvature.
    """

    log_density: Callable[[Tensor], Tensor]
    start: Tensor
    batch_size: int = 256
    latent: int = 0
    coupled: bool = False
    partly_whitened: bool = False
    stochastic: bool = False
    pilot: Callable[[Tensor], Tensor] | None = None

    @property
    def leading(self) -> int:
        """How many coordinates come before the latent ones."""
        return len(self.start) - self.latent

    @property
    def full(self) -> int:
        """How many coordinates a scaling should correlate."""
        return len(self.start) if self.coupled else self.leading

    def values(self, points: Tensor, tick: Callable[[int], Any] | None = None) -> Tensor:
        """The log density (B,), with -inf wherever it cannot be computed."""
        found = []
        for chunk in points.split(self.batch_size):
            found.append(self._evaluate(chunk, with_gradient=False)[0])
            if tick:
                tick(len(chunk))
        return torch.cat(found)

    def values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (B,) and its gradient (B, D): -inf and zero wherever either fails."""
        values, gradients = zip(
            *(self._evaluate(chunk, True) for chunk in points.split(self.batch_size)), strict=True
        )
        return torch.cat(values), torch.cat(gradients)

    def differentiable(self, points: Tensor) -> Tensor:
        """The log density (B,) for autograd, without keeping the graph of the whole batch."""
        values, gradients = self.values_and_gradients(points)
        return values + (gradients * (points - points.detach())).sum(-1)

    def whitened(self, centre: Tensor, root: Scaling) -> "Target":
        """The density of u, where the point is centre + root u."""
        return replace(
            self,
            log_density=lambda u: self.log_density(centre + root.times(u)),
            start=torch.zeros_like(centre),
            pilot=None,
        )

    def _evaluate(self, points: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        points = points.detach().requires_grad_(with_gradient)
        try:
            with torch.set_grad_enabled(with_gradient), unvalidated():
                values = self.log_density(points)
                gradients = (
                    torch.autograd.grad(values.sum(), points)[0]
                    if with_gradient
                    else torch.zeros_like(points)
                )
        except (torch.linalg.LinAlgError, NumericalError):
            # LAPACK fails for the whole batch, so find out which points are to blame.
            if len(points) == 1:
                return points.new_full((1,), -math.inf), torch.zeros_like(points)
            each = [self._evaluate(point, with_gradient) for point in points.split(1)]
            return torch.cat([value for value, _ in each]), torch.cat([gradient for _, gradient in each])
        failed = ~(values.detach() + gradients.sum(1)).isfinite()
        return values.detach().masked_fill(failed, -math.inf), gradients.masked_fill(failed[:, None], 0)


@dataclass(frozen=True)
class Result:
    """Points (chains, draws, D), statistics of each draw (chains, draws), and figures of the whole run."""

    points: Tensor
    stats: dict[str, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """What every method gets besides its own options."""

    generator: torch.Generator
    progress: bool
    executor: Executor | None = None
    checkpoint: Path | None = None

    @classmethod
    def seeded(cls, seed: int, device: torch.device, progress: bool = False, stream: str = "fit") -> "Run":
        """Streams keep one seed from giving a simulation, its fit and its predictions the same numbers."""
        check_count("seed", seed, 0)
        state = np.random.SeedSequence([int(seed), *stream.encode()]).generate_state(1, np.uint64)
        return cls(torch.Generator(device).manual_seed(int(state[0])), progress)

    def part(self, name: str) -> "Run":
        """For one of several samplers, each of which needs a checkpoint of its own."""
        return replace(self, checkpoint=self.checkpoint and self.checkpoint / name)

    def bar(self, label: str, total: int | None, delay: float = 0) -> tqdm:
        """A progress bar that shows after `delay` seconds, and updates rarely when it goes to a log."""
        interval = 0.2 if sys.stderr.isatty() or "ipykernel" in sys.modules else 10
        return tqdm(desc=label, total=total, disable=not self.progress, mininterval=interval, delay=delay)


@contextmanager
def unvalidated() -> Iterator[None]:
    """Switch off torch's checks of distributions, and put back the caller's setting afterwards.

    A search may try a point where a scale rounds to zero, which should be rejected and not raise. Pyro's
    MCMC switches them off too, but then puts back its own setting and not torch's.
    """
    before = Distribution._validate_args  # There is no public way to read it.
    Distribution.set_default_validate_args(False)
    try:
        yield
    finally:
        Distribution.set_default_validate_args(before)


@contextmanager
def seeded_from(generator: torch.Generator) -> Iterator[None]:
    """Seed torch's global generators, which distributions and Pyro use, and put them back afterwards."""
    device = generator.device
    seed = int(torch.randint(2**62, (), generator=generator, device=device))
    with torch.random.fork_rng([device] if device.type == "cuda" else []):
        torch.default_generator.manual_seed(seed)
        if device.type == "cuda":
            with torch.cuda.device(device):
                torch.cuda.manual_seed(seed)
        yield
