import json
import tomllib

import numpy as np
import pytest
from typer.testing import CliRunner

import torchst as st
from tests.algebra.areal_cases import GRAPH
from tests.examples import ROLES
from tests.experiment.conftest import CONFIG as CONFIG_AT_POINTS
from tests.models.test_areal import counts
from torchst.experiment.cli import app
from torchst.experiment.inputs import load_split
from torchst.experiment.schema import DataSection
from torchst.model.problems.nested import NestedProblem

CONFIG = """
[data]
path = "counts.csv"
graph = "adjacency.csv"
time = "t"
site = "site"
holdout_sites = ["s001"]
[model]
name = "car_ar"
formula = "count ~ a + offset(log(people))"
[inference]
method = "hmc"
chains = 2
warmup = 10
draws = 10
[evaluation]
criteria = ["dic", "waic"]
"""


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
def test_a_config_fits_counts_on_a_graph(tmp_path):
    counts().to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "adjacency.csv").write_text(GRAPH.edges.to_csv(index=False) + "s006,,\n")
    (tmp_path / "experiment.toml").write_text(CONFIG)
    arguments = ["run", str(tmp_path / "experiment.toml"), "--out", str(tmp_path / "out"), "--quiet"]
    assert CliRunner().invoke(app, arguments, catch_exceptions=False).exit_code == 0
    fit = st.load(tmp_path / "out" / "fit.nc")
    assert (fit.data.graph, fit.model.likelihood) == (GRAPH, st.likelihoods.Poisson())
    assert np.isfinite(json.loads((tmp_path / "out" / "metrics.json").read_text())["crps"])


@pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")
def test_a_run_takes_the_default_options_that_suit_its_problem(run, frame, tmp_path, monkeypatch):
    monkeypatch.setattr(NestedProblem, "default_options", lambda self, method, given: {"steps": 3})
    table = frame.assign(z=frame.z.abs().round())
    assert run("model.likelihood=poisson", "prediction.draws=20", table=table).exit_code == 0
    assert tomllib.loads((tmp_path / "out" / "config.toml").read_text())["inference"]["steps"] == 3


def test_a_criterion_that_the_model_lacks_is_refused_before_the_fit(run, tmp_path):
    criterion = "evaluation.criteria=['leave_site_out']"
    model = 'formula = "z ~ 0"\nname = "logistic_growth"\noptions = { capacity = 9 }\n'
    growth = CONFIG_AT_POINTS.partition("formula")[0] + model
    assert "use cross_validate" in run(criterion, config=growth).output
    assert not (tmp_path / "out").exists()
    assert run(criterion).exit_code == 0
    metrics = json.loads((tmp_path / "out" / "metrics.json").read_text())
    assert np.isfinite(metrics["criteria"]["leave_site_out"]["score"])


def test_a_holdout_hides_suppressed_counts_and_does_not_score_them(tmp_path):
    frame = counts().dropna().assign(hidden=lambda rows: 1 * (rows.t == 1))
    frame.to_csv(tmp_path / "counts.csv", index=False)
    section = DataSection(path=str(tmp_path / "counts.csv"), holdout_sites=["s001"], **ROLES)
    model = st.Model("count ~ 1", likelihood=st.likelihoods.Poisson(suppressed="hidden"))
    training, unseen, _ = load_split(section, model)
    assert len(model.bind(training, None, "cpu").design.layout) == (frame.site != "s001").sum()
    assert unseen["count"].notna().sum() == ((frame.site == "s001") & (frame.t != 1)).sum()
