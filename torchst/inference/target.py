"""The density that every method works on, and what every method returns."""

import math
import sys
import time
from collections.abc import Callable, Iterator, Mapping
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
from torchst.linalg.derivatives import exact_to_order

# From here on, a gradient takes about 10 ms on one CPU thread.
COSTLY_FLOPS = 1e8


@dataclass(frozen=True)
class Target:
    """A log density on R^D, up to a constant, with hints about its shape.

    Attributes:
        log_density: A differentiable function from points (B, D) to values (B,).
        start: Shape (D,). The coordinates are on a scale of about 1 around it.
        batch_size: The most points that fit in memory at once.
        latent: How many of the last coordinates are latent: many, and about independent.
        coupled: The latent coordinates are not independent after all. Their curvature is far from diagonal,
            and differs between the mode and typical draws.
        partly_whitened: They are standard under the posterior only near typical parameters.
        stochastic: Values and gradients are estimates, which agree only to a fraction of a nat.
        pilot: A much cheaper log density with about the same mode and curvature.
        is_white: It is already about standard normal, so a sampler needs no search to start from.
        hmc_options: Those that suit it better than HMC's defaults.
        budget: If each value takes a search of its own: about how many a method can afford at a time.
        neglected: If the density is Laplace's approximation: the next term (B,) of that, at points (B, D).
        flops: If the effects are integrated out exactly: about the work of one gradient.
        stopwatch: Told the number of points and the seconds of each batch of gradients.

    Example:
        >>> target = Target(lambda x: (x.log() - x).sum(1), start=torch.ones(1))
        >>> target.values(torch.tensor([[1.0], [-1.0]]))
        tensor([-1., -inf])
    """

    log_density: Callable[[Tensor], Tensor]
    start: Tensor
    batch_size: int = 256
    latent: int = 0
    coupled: bool = False
    partly_whitened: bool = False
    stochastic: bool = False
    pilot: Callable[[Tensor], Tensor] | None = None
    is_white: bool = False
    hmc_options: Mapping[str, Any] = field(default_factory=dict)
    budget: int | None = None
    neglected: Callable[[Tensor], Tensor] | None = None
    flops: float | None = None
    stopwatch: Callable[[int, float], None] | None = None

    @property
    def is_costly(self) -> bool:
        """Whether values cost so much that methods should spend some effort on needing fewer."""
        return self.flops is not None and self.flops >= COSTLY_FLOPS

    @property
    def leading(self) -> int:
        """How many coordinates come before the latent ones."""
        return len(self.start) - self.latent

    @property
    def full(self) -> int:
        """How many coordinates a scaling should correlate."""
        return len(self.start) if self.coupled else self.leading

    def values(self, points: Tensor, tick: Callable[[int], Any] | None = None) -> Tensor:
        """The log density (B,), with -inf wherever it cannot be computed.

        Args:
            points: Shape (B, D), for any B.
            tick: Called after each batch with its number of points, as for a progress bar.
        """
        found = []
        for chunk in points.split(self.batch_size):
            values, _ = self._evaluate(chunk, with_gradient=False)
            found.append(values)
            if tick:
                tick(len(chunk))
        return torch.cat(found)

    def values_and_gradients(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """The log density (B,) and its gradient (B, D) at points (B, D): -inf and zero where either fails."""
        began = time.perf_counter()
        found = self._in_batches(points, self.batch_size, with_gradient=True)
        if self.stopwatch:
            self.stopwatch(len(points), time.perf_counter() - began)
        return found

    def differentiable(self, points: Tensor) -> Tensor:
        """The log density (B,) for autograd, without keeping the graph of the whole batch.

        It is the tangent plane at the points (B, D), so only first derivatives are right.
        """
        values, gradients = self.values_and_gradients(points)
        return exact_to_order(1, values + (gradients * (points - points.detach())).sum(-1))

    def whitened(self, centre: Tensor, root: Scaling) -> "Target":
        """The density of u, where the point is centre + root u. It starts at u = 0."""
        return replace(
            self,
            log_density=lambda u: self.log_density(centre + root.times(u)),
            start=torch.zeros_like(centre),
            pilot=None,
            neglected=None,
        )

    def tilted(self, slope: Tensor) -> "Target":
        """The density times exp(slope' x), for a slope (D,)."""
        return replace(self, log_density=lambda x: self.log_density(x) + x @ slope)

    def _in_batches(self, points: Tensor, size: int, with_gradient: bool) -> tuple[Tensor, Tensor]:
        batches = [self._evaluate(batch, with_gradient) for batch in points.split(size)]
        values, gradients = zip(*batches, strict=True)
        return torch.cat(values), torch.cat(gradients)

    def _evaluate(self, points: Tensor, with_gradient: bool) -> tuple[Tensor, Tensor]:
        points = points.detach().requires_grad_(with_gradient)
        try:
            with torch.set_grad_enabled(with_gradient), unvalidated():
                values = self.log_density(points)
                if with_gradient:
                    [gradients] = torch.autograd.grad(values.sum(), points)
                else:
                    gradients = torch.zeros_like(points)
        except (torch.linalg.LinAlgError, NumericalError):
            # LAPACK fails for the whole batch, so find out which points are to blame.
            if len(points) == 1:
                return points.new_full((1,), -math.inf), torch.zeros_like(points)
            return self._in_batches(points, 1, with_gradient)
        values = values.detach()
        failed = ~(values + gradients.sum(1)).isfinite()
        return values.masked_fill(failed, -math.inf), gradients.masked_fill(failed[:, None], 0)


@dataclass(frozen=True)
class Result:
    """What a method returns.

    Attributes:
        points: Shape (chains, draws, D). A method without chains has one.
        stats: Statistics of each draw under ArviZ's names, each of shape (chains, draws).
        diagnostics: Figures of the whole run, which `diagnostics.problems` judges.
    """

    points: Tensor
    stats: dict[str, Tensor] = field(default_factory=dict)
    diagnostics: dict[str, Any] = field(default_factory=dict)


@dataclass(frozen=True)
class Run:
    """What every method gets besides its own options.

    Attributes:
        generator: The source of all its random numbers, on the target's device.
        progress: Whether to show progress bars.
        executor: Where groups of chains run, if not here.
        checkpoint: The folder in which a sampler keeps its state, and from which it resumes.
    """

    generator: torch.Generator
    progress: bool
    executor: Executor | None = None
    checkpoint: Path | None = None

    @classmethod
    def seeded(cls, seed: int, device: torch.device, progress: bool = False, stream: str = "fit") -> "Run":
        """A run with a generator of its own.

        Args:
            seed: The user's seed, a whole number of at least 0.
            device: Where the random numbers are made.
            progress: Whether to show progress bars.
            stream: What they are for. It keeps one seed from giving a simulation, its fit and its
                predictions the same numbers.
        """
        check_count("seed", seed, 0)
        sequence = np.random.SeedSequence([int(seed), *stream.encode()])
        [mixed] = sequence.generate_state(1, np.uint64)
        return cls(torch.Generator(device).manual_seed(int(mixed)), progress)

    def part(self, name: str) -> "Run":
        """The same run with its checkpoint in the subfolder `name`, for one of several samplers."""
        return replace(self, checkpoint=self.checkpoint and self.checkpoint / name)

    def say(self, message: str) -> None:
        """Write a line to stderr, between any progress bars, if progress is shown."""
        if self.progress:
            tqdm.write(message, file=sys.stderr)

    def bar(self, label: str, total: int | None, delay: float = 0) -> tqdm:
        """A progress bar that shows after `delay` seconds, and updates rarely when it goes to a log."""
        watched = sys.stderr.isatty() or "ipykernel" in sys.modules
        interval = 0.2 if watched else 10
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
