"""What gaps cost a Mercer model: a gradient on real networks, beside the same with the gaps filled in."""

import statistics
from collections.abc import Iterator

import numpy as np
import pandas as pd
import torch
from harness import Row, duration, timed

import torchst as st
from torchst import kernels as K


def models() -> dict[str, dict]:
    series = {"series": K.Separable(K.IID(), K.AR1())}
    offsets = {
        "offsets": K.Separable(K.Matern(1.5), K.Constant()),
        "trend": K.Separable(K.Constant(), K.AR1()),
    }
    return {
        "Mercer alone": {"field": K.Mercer()},
        "model I": {"field": K.Mercer(time=K.AR1())},
        "model II": {"field": K.Mercer()} | series,
        "model II, smooth offsets and a trend": {"field": K.Mercer()} | series | offsets,
        "Mercer and a field for each day": {
            "field": K.Mercer(),
            "daily": K.Separable(K.Matern(0.5), K.IID()),
        },
    }


def gaps(label: str, frame: pd.DataFrame, response: str, device: str, rounds: int = 9) -> Iterator[Row]:
    filled = frame.fillna({response: frame[response].mean()})
    both = [st.Data(one, time="date", site="site", coords=["x_km", "y_km"]) for one in (filled, frame)]
    for name, effects in models().items():
        losses = [st.Model(f"{response} ~ 1", effects).objective(data, device=device) for data in both]
        # The two take turns, so that both suffer alike from a noisy machine.
        runs = [
            [timed(lambda loss=loss: torch.autograd.grad(loss(), loss.point))[1] for loss in losses]
            for _ in range(1 + rounds)
        ]
        complete, gappy = (statistics.median(column) for column in zip(*runs[1:], strict=True))
        found = f"{duration(gappy)}; {gappy / complete:.2f} times the complete grid's {duration(complete)}"
        yield Row(
            f"{label}, {frame[response].isna().sum():,} gaps, gradient: {name}", found, target="3 times"
        )


def midwest(device: str) -> Iterator[Row]:
    frame = st.datasets.load("midwest_ozone")
    yield from gaps("Midwest ozone", frame, "ozone", device)
    lost = np.random.default_rng(0).random(len(frame)) < 0.3
    yield from gaps("Midwest ozone", frame.assign(ozone=frame.ozone.mask(lost)), "ozone", device, rounds=3)
