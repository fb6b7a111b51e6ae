"""Dynamic regression on 25 knots for 356 stations and 129 months, and how its cost grows with the months."""

import resource
import statistics

import pandas as pd
import torch
from common import data_file, fit_quietly, show, timed

import torchst as st

ROLES = {"time": "date", "site": "site", "coords": ["x_km", "y_km"]}


def seconds_per_gradient(model: st.Model, data: st.Data, params: dict) -> float:
    months = data.frame.date.nunique()
    leaves = {
        name: torch.tensor(
            value[:months] if getattr(value, "ndim", 0) == 1 else value,
            dtype=torch.float64,
            requires_grad=True,
        )
        for name, value in params.items()
    }
    return statistics.median(
        timed(lambda: model.log_likelihood(data, leaves).backward())[1] for _ in range(7)
    )


def main() -> None:
    frame = pd.read_csv(data_file("ne_temperature/observations.csv"))
    model = st.models.dynamic_regression("temperature ~ I(elevation_m / 1000)", knots=25)
    fit, seconds = timed(lambda: fit_quietly(model, st.Data(frame, **ROLES), "map"))
    show(
        f"{fit}, {fit.diagnostics}",
        fit.summary()["mean"]
        .groupby(lambda name: name if "beta" in name or "drift" in name else name.partition("[")[0])
        .median(),
    )
    print(
        f"{seconds:.0f} CPU s, peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3:.0f} MB"
    )
    months = sorted(frame.date.unique())
    costs = {
        count: seconds_per_gradient(
            model, st.Data(frame[frame.date.isin(months[:count])], **ROLES), fit.params
        )
        for count in (16, 32, 64, 128)
    }
    show(
        "Milliseconds for a gradient, for each month",
        pd.Series({count: 1e3 * cost / count for count, cost in costs.items()}),
    )


if __name__ == "__main__":
    main()
