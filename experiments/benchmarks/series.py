"""Long series, and the command line's start."""

import subprocess
import sys
import timeit
from collections.abc import Iterator

import torch
from harness import Row, beside, duration, median_seconds, peak_gigabytes
from likelihood import grid, with_gpytorch, with_torchst

import torchst as st


def beside_gpytorch(device: str) -> Iterator[Row]:
    """The peer decomposes a 10,000 x 10,000 matrix, which takes minutes and about 6 GB."""
    torch.set_flush_denormal(True)  # That matrix underflows far from its diagonal, which would slow the peer.
    data = grid(100, 10_000)
    ours, theirs = with_torchst(data, solver="markov", device=device), with_gpytorch(data, bare=True)
    yield beside("Likelihood and gradient, 100 x 10,000, AR(1)", ours, "GPyTorch", theirs, 1, "100")


def alone(solver: str, sites: int, times: int, device: str) -> Iterator[Row]:
    data = grid(sites, times)
    if solver == "kalman":  # One gap keeps it to the general filter.
        data = st.Data(data.frame[1:], **data.roles)
    job = with_torchst(data, solver=solver, device=device)
    # A quick job needs more rounds to outlast a noisy moment.
    rounds = max(3, round(2 / median_seconds(job, 1)))
    seconds, peak = median_seconds(job, rounds), peak_gigabytes()
    point = None if sites > 100 else (f"{solver}, {sites} sites", times, seconds, peak)
    yield Row(
        f"Likelihood and gradient, {sites:,} x {times:,}, `{solver}`",
        f"{duration(seconds)}, {peak:.2f} GB",
        point=point,
    )


def start(device: str) -> Iterator[Row]:
    command = [sys.executable, "-m", "torchst", "--help"]
    taken = timeit.repeat(
        lambda: subprocess.run(command, capture_output=True, check=True), number=1, repeat=5
    )
    yield Row("`torchst --help`", duration(sorted(taken)[2]), target="under 0.5 s")
