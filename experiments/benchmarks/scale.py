"""Time Kronecker products and long series, each beside its peer in one run.

python experiments/benchmarks/scale.py [--threads 1] [--only dense toeplitz long huge linear start]

In `long`, GPyTorch decomposes a 10,000 x 10,000 matrix, which takes minutes and about 6 GB.
"""

import argparse
import multiprocessing
import resource
import statistics
import subprocess
import sys
from collections.abc import Callable

import numpy as np
import torch
from likelihood import grid, seconds, with_gpytorch, with_torchst
from linear_operator.operators import KroneckerProductLinearOperator, ToeplitzLinearOperator

from torchst.linalg import Toeplitz, kron_matmul


def beside(label: str, ours: Callable, peer: str, theirs: Callable, rounds: int, same: bool = True) -> None:
    """Taking turns makes both suffer alike from a noisy machine."""
    answers = {}

    def timed(job: Callable) -> float:
        return seconds(lambda: answers.update({job: job()}))

    ours()
    own, other = map(
        statistics.median, zip(*((timed(ours), timed(theirs)) for _ in range(rounds)), strict=True)
    )
    if same:
        np.testing.assert_allclose(answers[ours], answers[theirs], rtol=1e-6, atol=1e-8)
    print(
        f"| {label} | {1e3 * own:,.1f} ms | {peer}, {1e3 * other:,.1f} ms | {other / own:,.2f} |", flush=True
    )


def normal(*shape: int) -> torch.Tensor:
    return torch.randn(shape, dtype=torch.float64, generator=torch.Generator().manual_seed(sum(shape)))


def products(label: str, ours: list, theirs: list, x: torch.Tensor) -> None:
    operator, columns = KroneckerProductLinearOperator(*theirs), x.mT.contiguous()
    beside(label, lambda: kron_matmul(ours, x), "linear_operator", lambda: (operator @ columns).mT, 15)


def dense() -> None:
    factors, x, label = [normal(200, 200), normal(500, 500)], normal(16, 100_000), "16 products, 200 x 500"
    left, right = normal(3200, 700), normal(700, 500)
    beside(
        label, lambda: kron_matmul(factors, x), "a product of equal flops", lambda: left @ right, 15, False
    )
    products(label, factors, factors, x)


def toeplitz() -> None:
    space, column = normal(50, 50), 0.99 ** torch.arange(20_000, dtype=torch.float64)
    theirs = [space, ToeplitzLinearOperator(column)]
    products("4 products, 50 x 20,000, Toeplitz", [space, Toeplitz(column)], theirs, normal(4, 1_000_000))


def long() -> None:
    data = grid(100, 10_000)
    ours, theirs = with_torchst(data, solver="markov"), with_gpytorch(data, bare=True)
    beside("Likelihood and gradient, 100 x 10,000", ours, "GPyTorch", theirs, 1)


def alone(sites: int, times: int, threads: int, rounds: int) -> tuple[float, float]:
    """The seconds for a gradient, and the process's peak in GB."""
    torch.set_num_threads(threads)
    job = with_torchst(grid(sites, times), solver="markov")
    job()
    taken = statistics.median(seconds(job) for _ in range(rounds))
    return taken, resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def in_new_process(sites: int, times: int, rounds: int) -> None:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        taken, peak = pool.apply(alone, (sites, times, torch.get_num_threads(), rounds))
    print(
        f"| Likelihood and gradient, {sites:,} x {times:,} | {taken:.2f} s, {peak:.2f} GB | | |", flush=True
    )


def start() -> None:
    command = [sys.executable, "-m", "torchst", "--help"]
    taken = [seconds(lambda: subprocess.run(command, capture_output=True, check=True)) for _ in range(5)]
    print(f"| `torchst --help` | {statistics.median(taken):.2f} s | | |")


# A child inherits its parent's peak, so those that measure memory run while the parent is still small.
ROWS = {
    "huge": lambda: in_new_process(1000, 10_000, 1),
    "linear": lambda: [in_new_process(100, times, 3) for times in (1000, 10_000, 100_000)],
    "start": start,
    "dense": dense,
    "toeplitz": toeplitz,
    "long": long,
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--only", nargs="+", choices=ROWS, default=list(ROWS))
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    print("| Work | torchst | Peer | Ratio |\n|---|---|---|---|")
    for name in (name for name in ROWS if name in arguments.only):
        ROWS[name]()


if __name__ == "__main__":
    main()
