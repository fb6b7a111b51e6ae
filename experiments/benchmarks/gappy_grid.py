"""MAP and prediction on a grid with 30% of its cells missing, beside BoTorch's LatentKroneckerGP.

Both fit a zero-mean product of Matérn 3/2 kernels, with BoTorch's tolerance of 0.01 and its 10 probes, and
predict the mean of every missing cell. Only torchst also draws and gives sds.
"""

import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from botorch.models.latent_kronecker_gp import LatentKroneckerGP
from botorch.optim.fit import fit_gpytorch_mll_scipy
from gpytorch.kernels import MaternKernel, ScaleKernel
from gpytorch.mlls import ExactMarginalLogLikelihood
from gpytorch.settings import skip_posterior_variances
from harness import Row, duration, now, timed
from torch.nn.utils import parameters_to_vector, vector_to_parameters

import torchst as st
from torchst import kernels as K

TRUTH = {
    "field.variance": 1.0,
    "field.space.lengthscale": 0.1,
    "field.time.lengthscale": 5.0,
    "noise.variance": 0.1,
}
SOLVER = {"name": "iterative", "tolerance": 0.01, "probes": 10, "variance_draws": 4, "dtype": "float32"}
# The peer is stopped at the end of the first evaluation past this many times torchst's time.
PATIENCE = 4
# Its noisy line searches go on long after the optimum. So it is also stopped after this many evaluations with
# no gain, and is charged only up to the first whose loss for each row is this close to its best.
STALLED, CLOSE = 8, 1e-3


class Halt(Exception):
    pass


def model() -> st.Model:
    return st.Model("z ~ 0", {"field": K.Separable(K.Matern(1.5), K.Matern(1.5))})


def simulated(sites: int, times: int) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.uniform(size=(sites, 2)), columns=["x", "y"])
    frame = frame.merge(pd.DataFrame({"t": np.arange(times)}), how="cross")
    frame = model().simulate(st.Data(frame, time="t", coords=["x", "y"]), TRUTH).frame
    return frame.assign(missing=rng.random(len(frame)) < 0.3)


def with_torchst(frame: pd.DataFrame, device: str) -> np.ndarray:
    data = st.Data(frame[~frame.missing], time="t", coords=["x", "y"])
    fit = model().fit(data, "map", solver=SOLVER, device=device, progress=False)
    print(fit.params, fit.diagnostics, flush=True)
    return fit.predict(frame[frame.missing], draws=2, progress=False).mean


def with_botorch(frame: pd.DataFrame, times: int, device: str, limit: float) -> tuple[np.ndarray, float, str]:
    x, y = (
        torch.tensor(part.to_numpy(), device=device)
        for part in (frame[["x", "y"]][::times], frame.z.mask(frame.missing))
    )
    t = torch.arange(times).to(x)[:, None]
    gp = LatentKroneckerGP(
        x,
        t,
        y.view(-1, times),
        None,
        None,
        None,
        MaternKernel(1.5),
        ScaleKernel(MaternKernel(1.5)),
        None,
        None,
    )
    # A start of the data's scale, as a user who knows the field roughly would give.
    gp.covar_module_X.lengthscale, gp.covar_module_T.base_kernel.lengthscale = 0.2, 10.0
    gp.likelihood.noise = 0.2
    objective, start, seen = ExactMarginalLogLikelihood(gp.likelihood, gp), now(), []

    def closure() -> tuple[torch.Tensor, list]:
        losses = [loss for loss, *_ in seen]
        if seen and seen[-1][1] > limit:
            raise Halt(f"(stopped unfinished after {len(seen)} evaluations)")
        if len(seen) > STALLED and min(losses[:-STALLED]) - min(losses) < CLOSE:
            raise Halt("")
        gp.zero_grad()
        # The same probes each time, without which L-BFGS would give up early.
        torch.manual_seed(0)
        loss = -objective(gp(x), gp.train_targets)
        loss.backward()
        seen.append((loss.item(), now() - start, parameters_to_vector(gp.parameters()).detach()))
        print(f"BoTorch: loss {loss.item():.5f} after {now() - start:.0f} s", flush=True)
        return loss, [parameter.grad for parameter in gp.parameters()]

    with gp.use_iterative_methods(), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        ending = ""
        try:
            fit_gpytorch_mll_scipy(objective.train(), closure=closure)
        except Halt as halt:
            ending = str(halt)
        best, _, parameters = min(seen, key=lambda one: one[0])
        vector_to_parameters(parameters, gp.parameters())
        with torch.no_grad(), skip_posterior_variances():
            mean, predicting = timed(lambda: gp.eval().posterior(x).mean.flatten().cpu().numpy())
    fitting = seen[-1][1] if ending else next(seconds for loss, seconds, _ in seen if loss < best + CLOSE)
    return mean[frame.missing], fitting + predicting, ending


def compare(sites: int, times: int, device: str, patience: float, target: str) -> Row:
    frame = simulated(sites, times)
    ours, own = timed(lambda: with_torchst(frame, device))
    print(f"torchst: {own:.0f} s", flush=True)
    theirs, other, ending = with_botorch(frame, times, device, patience * own)
    errors = [st.scores.rmse(frame.z[frame.missing], mean) for mean in (ours, theirs)]
    assert errors[0] < 1.01 * errors[1], errors
    return Row(
        f"MAP and prediction, {sites} x {times:,} with 30% missing",
        f"{duration(own)}, RMSE {errors[0]:.4f}",
        f"BoTorch, {duration(other)}, RMSE {errors[1]:.4f} {ending}".strip(),
        other / own,
        target,
    )


def small(device: str) -> Iterator[Row]:
    """A size at which the peer can run to its end."""
    yield compare(125, 500, device, np.inf, "")


def large(device: str) -> Iterator[Row]:
    yield compare(500, 2000, device, PATIENCE, "3")
