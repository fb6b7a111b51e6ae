import json

import pandas as pd


def test_a_run_reads_detection_limits(run, frame, tmp_path):
    table = frame.assign(z=frame.z.astype(object).mask(frame.z < 6, "<6"))
    result = run("model.likelihood=censored_gaussian", "outputs.checked.kind=residuals", table=table)
    assert result.exit_code == 0, result.output
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert (metrics["holdout_rows"], metrics["crps"] > 0) == (frame.holdout.sum(), True)
    residuals = pd.read_csv(tmp_path / "out" / "checked.csv")
    assert len(residuals) == metrics["fitted_rows"]
    assert residuals.quantile_residual[residuals.z == "<6"].mean() < 0
    assert "Not drawn" not in (tmp_path / "out" / "report.html").read_text(encoding="utf-8")
