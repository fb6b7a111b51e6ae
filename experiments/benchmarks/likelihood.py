"""Time the log likelihood with its gradient, beside stock GPyTorch and dense Cholesky, in one run.

python experiments/benchmarks/likelihood.py [--threads 1] [--device cpu] [--only small large gaps]

The gaps case factorises a dense 13,122 x 13,122 matrix, which takes minutes and about 10 GB.
"""

import argparse
import multiprocessing
import resource
import statistics
import time
from collections.abc import Callable

import gpytorch
import numpy as np
import pandas as pd
import torch
from gpytorch.distributions import MultivariateNormal
from linear_operator.operators import ConstantDiagLinearOperator, KroneckerProductLinearOperator

import torchst as st
from torchst import kernels as K

Job = Callable[[], np.ndarray]
PARAMS = {
    "field.variance": 2.0,
    "field.space.lengthscale": 150.0,
    "field.time.lengthscale": 3.0,
    "noise.variance": 0.3,
}


def grid(sites: int, times: int) -> st.Data:
    rng = np.random.default_rng(0)
    x, y = rng.uniform(0, 600, (2, sites)).repeat(times, axis=1)
    frame = pd.DataFrame(
        {"x": x, "y": y, "t": np.tile(np.arange(times), sites), "z": rng.normal(size=len(x))}
    )
    return st.Data(frame, time="t", coords=["x", "y"])


def with_torchst(
    data: st.Data, formula: str = "z ~ 0", solver: str = "kronecker", device: str = "cpu"
) -> Job:
    model = st.Model(formula, {"field": K.Separable(K.Matern(0.5), K.Matern(0.5))})
    params = {
        name: torch.tensor(value, dtype=torch.float64, device=device, requires_grad=True)
        for name, value in PARAMS.items()
    }

    def job() -> np.ndarray:
        value = model.log_likelihood(data, params, solver=solver)
        return torch.stack([value.detach(), *torch.autograd.grad(value, list(params.values()))]).cpu().numpy()

    return job


class GridGP(gpytorch.models.ExactGP):
    """The same model in stock GPyTorch, which solves a Kronecker product plus constant noise exactly."""

    def __init__(self, data: st.Data) -> None:
        frame = data.frame
        x, y = torch.tensor(frame[["x", "y", "t"]].to_numpy(float)), torch.tensor(frame.z.to_numpy())
        super().__init__(x, y, gpytorch.likelihoods.GaussianLikelihood())
        self.sites, self.times = (
            torch.tensor(frame[names].drop_duplicates().to_numpy(float)) for names in (["x", "y"], ["t"])
        )
        self.space = gpytorch.kernels.ScaleKernel(gpytorch.kernels.MaternKernel(0.5))
        self.when = gpytorch.kernels.MaternKernel(0.5)
        self.double()
        values = torch.tensor(list(PARAMS.values()), dtype=torch.float64)
        (
            self.space.outputscale,
            self.space.base_kernel.lengthscale,
            self.when.lengthscale,
            self.likelihood.noise,
        ) = values

    def signal(self) -> KroneckerProductLinearOperator:
        return KroneckerProductLinearOperator(
            self.space.forward(self.sites, self.sites), self.when.forward(self.times, self.times)
        )

    def forward(self, x: torch.Tensor) -> MultivariateNormal:
        return MultivariateNormal(x.new_zeros(len(x)), self.signal())


def with_gpytorch(data: st.Data, bare: bool = False) -> Job:
    """Through ExactGP and its marginal likelihood, or with `bare`, straight on the linear operators."""
    gp = GridGP(data)
    objective = gpytorch.mlls.ExactMarginalLogLikelihood(gp.likelihood, gp)
    (x,), y = gp.train_inputs, gp.train_targets
    raws = [
        gp.space.raw_outputscale,
        gp.space.base_kernel.raw_lengthscale,
        gp.when.raw_lengthscale,
        gp.likelihood.raw_noise,
    ]

    def job() -> np.ndarray:
        if bare:
            covariance = gp.signal() + ConstantDiagLinearOperator(gp.likelihood.noise, len(y))
            value = MultivariateNormal(torch.zeros_like(y), covariance).log_prob(y)
        else:
            value = len(y) * objective(gp(x), y)
        # The slope of softplus turns gradients in raw parameters into gradients in the parameters.
        slopes = [
            (g / raw.sigmoid()).item() for g, raw in zip(torch.autograd.grad(value, raws), raws, strict=True)
        ]
        return np.array([value.item(), *slopes])

    return job


def seconds(job: Job) -> float:
    start = time.perf_counter()
    job()
    return time.perf_counter() - start


def report(
    label: str, peer: str, ours: np.ndarray, theirs: np.ndarray, times: list[tuple[float, float]]
) -> None:
    own, other = (statistics.median(column) for column in zip(*times, strict=True))
    error = np.abs(ours / theirs - 1)
    print(
        f"| {label} | {peer} | {1e3 * own:,.1f} | {1e3 * other:,.1f} | {other / own:,.1f} "
        f"| {error[0]:.0e} | {error[1:].max():.0e} |",
        flush=True,
    )


def against_gpytorch(sites: int, times: int, rounds: int, device: str) -> None:
    data = grid(sites, times)
    ours = with_torchst(data, device=device)
    for peer, bare in (("GPyTorch ExactGP", False), ("GPyTorch, bare operators", True)):
        theirs = with_gpytorch(data, bare)
        answers = ours(), theirs()
        # Taking turns makes both suffer alike from a noisy machine.
        report(
            f"{sites} x {times}", peer, *answers, [(seconds(ours), seconds(theirs)) for _ in range(rounds)]
        )


def against_dense(device: str) -> None:
    data = st.Data(st.datasets.load("midwest_ozone"), time="date", site="site", coords=["x_km", "y_km"])
    ours, dense = (with_torchst(data, "sqrt(ozone) ~ 1", solver, device) for solver in ("kronecker", "dense"))
    answers = ours(), dense()
    own = statistics.median(seconds(ours) for _ in range(20))
    report("153 x 89, 495 gaps", "dense Cholesky", *answers, [(own, seconds(dense))])


def peak_megabytes(library: str, threads: int) -> float:
    """The peak of a whole process that imports torch, builds the data and takes three gradients."""
    torch.set_num_threads(threads)
    job = (with_torchst if library == "torchst" else with_gpytorch)(grid(1000, 1000))
    for _ in range(3):
        job()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--threads", type=int, default=1)
    parser.add_argument("--device", default="cpu", help="For torchst. GPyTorch stays on the CPU.")
    parser.add_argument(
        "--only", nargs="+", choices=["small", "large", "gaps"], default=["small", "large", "gaps"]
    )
    arguments = parser.parse_args()
    torch.set_num_threads(arguments.threads)
    # A child inherits its parent's peak, so these run while the parent is still small.
    for library in ("torchst", "GPyTorch") if "large" in arguments.only else ():
        with multiprocessing.get_context("spawn").Pool(1) as pool:
            peak = pool.apply(peak_megabytes, (library, arguments.threads))
        print(f"Peak memory at 1000 x 1000, {library}: {peak:,.0f} MB")
    print(
        "\n| Sites x times | Peer | torchst, ms | Peer, ms | Ratio | Value differs by | Gradient differs by |"
    )
    print("|---|---|--:|--:|--:|--:|--:|")
    if "small" in arguments.only:
        against_gpytorch(28, 62, 300, arguments.device)
    if "large" in arguments.only:
        against_gpytorch(1000, 1000, 7, arguments.device)
    if "gaps" in arguments.only:
        against_dense(arguments.device)


if __name__ == "__main__":
    main()
