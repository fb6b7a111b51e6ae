import json

import pandas as pd
import pytest

from torchst.experiment import report
from torchst.experiment.page import Picture


@pytest.fixture(autouse=True)
def undrawn(monkeypatch):
    """Figures would take most of the time."""
    monkeypatch.setattr(report, "picture", lambda title, draw, note="": Picture(title, None, note))


def test_a_run_reads_detection_limits(run, frame, tmp_path):
    table = frame.assign(z=frame.z.astype(object).mask(frame.z < 6, "<6"))
    result = run("model.likelihood=censored_gaussian", "outputs.checked.kind=residuals", table=table)
    assert result.exit_code == 0, result.output
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert (metrics["holdout_rows"], metrics["crps"] > 0) == (frame.holdout.sum(), True)
    residuals = pd.read_csv(tmp_path / "out" / "checked.csv")
    assert len(residuals) == metrics["fitted_rows"]
    assert residuals.quantile_residual[residuals.z == "<6"].mean() < 0


HURDLE = """
[data]
path = "observations.csv"
time = "t"
coords = ["x", "y"]
holdout = "holdout"
[model]
name = "hurdle"
formula = "z ~ a"
options = { positive = "lognormal", presence_formula = "~ 1" }
priors = { "positive.noise.scale" = 0.5 }
[model.effects.positive.trend]
kernel = "Separable"
space = { kernel = "Constant" }
time = { kernel = "AR1" }
[inference]
method = "map"
[evaluation]
criteria = ["waic", "leave_time_out"]
cross_validation = { folds = 2 }
[prediction]
draws = 20
[outputs.chance]
kind = "mean"
part = "presence"
"""


def test_a_run_fits_a_hurdle(run, frame, tmp_path):
    table = frame.assign(z=frame.z.mask(frame.index % 4 == 0, 0))
    result = run(config=HURDLE, table=table)
    assert result.exit_code == 0, result.output
    out = tmp_path / "out"
    summary = pd.read_csv(out / "summary.csv", index_col=0)["mean"]
    assert [name for name in summary.index if "presence" in name] == ["presence.beta[Intercept]"]
    assert (summary["positive.noise.scale"], "positive.trend.variance" in summary) == (0.5, True)
    assert pd.read_csv(out / "chance.csv")["mean"].between(0.6, 0.9).all()
    assert json.loads((out / "metrics.json").read_text())["cross_validation"]["crps"] > 0
    assert "Positive part." in (out / "report.html").read_text(encoding="utf-8")
    assert run(config=HURDLE, table=table, flags=["--resume"]).exit_code == 0
    assert "set `part`" in run("outputs.link.kind=latent", config=HURDLE, table=table, out="other").output


def test_a_run_tries_its_outputs_on_a_model_with_only_coefficients(run, frame):
    config = HURDLE.partition("[model]")[0] + '[model]\nformula = "z ~ a"\nlikelihood = "poisson"'
    result = run("inference.method=map", "outputs.m.kind=mean", config=config, table=frame.round({"z": 0}))
    assert result.exit_code == 0, result.output
