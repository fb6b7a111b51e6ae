"""Work on executors. The cluster is local, on loopback."""

import os
import socket
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import pandas as pd
import pytest
import torch
from numpy.testing import assert_array_equal
from typer.testing import CliRunner

import torchst as st
from tests import examples
from torchst.experiment.cli import app
from torchst.tasks import results

pytestmark = pytest.mark.filterwarnings("ignore::torchst.errors.ConvergenceWarning")

SHORT = {"chains": 3, "groups": 2, "warmup": 3, "draws": 4, "progress": False}
FOLDS = {"folds": 3, "method": "map", "steps": 5, "prediction_draws": 10, "progress": False}
CONFIG = """
[data]
path = "rows.csv"
time = "t"
coords = ["x", "y"]
[model]
formula = "z ~ a"
[inference]
method = "map"
[prediction]
draws = 10
"""


@pytest.fixture(scope="module")
def client():
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with distributed.LocalCluster(n_workers=1, **options) as cluster, cluster.get_client() as client:
        client.run(torch.set_num_threads, torch.get_num_threads())
        yield client


def run(folder, out, *arguments):
    return CliRunner().invoke(
        app, ["run", str(folder / "c.toml"), f"--out={folder / out}", "--quiet", *arguments]
    )


@pytest.mark.parametrize("method", ["hmc", "nuts"])
def test_groups_of_chains_equal_serial_ones(method):
    model, data = examples.model(), examples.simulated(4, 5)
    with ThreadPoolExecutor(2) as pool:
        serial, spread = (model.fit(data, method, executor=one, **SHORT) for one in (None, pool))
    assert spread.posterior.equals(serial.posterior)
    draws = serial.posterior["posterior"]["noise.variance"].to_numpy()
    assert (draws.shape, len(set(draws[:, -1]))) == ((3, 4), 3)


def test_sampled_effects_travel_and_warnings_come_back():
    frame = examples.table(4, 3).assign(z=lambda rows: rows.z.abs().round())
    model, data = examples.model(likelihood="poisson"), st.Data(frame, **examples.ROLES)
    options = FOLDS | {"steps": 1}
    with ThreadPoolExecutor(2) as pool, pytest.warns(st.ConvergenceWarning, match="holds no uncertainty"):
        spread = st.evaluate.cross_validate(model, data, executor=pool, **options)
    assert_array_equal(
        spread.prediction.draws, st.evaluate.cross_validate(model, data, **options).prediction.draws
    )


def test_a_cluster_gives_the_serial_results_when_a_worker_is_lost(client, tmp_path):
    mark, parent = tmp_path / "lost", os.getpid()

    class Fragile(st.kernels.AR1):
        def __setstate__(self, state):
            if os.getpid() != parent and not mark.exists():
                mark.touch()
                os._exit(1)
            super().__setstate__(state)

    model = st.Model("z ~ a", {"field": st.kernels.Separable(st.kernels.Matern(), Fragile())})
    data, executors = examples.simulated(6, 5), (None, client.get_executor(pure=False))
    serial, spread = (st.evaluate.cross_validate(model, data, executor=one, **FOLDS) for one in executors)
    assert mark.exists()
    assert_array_equal(spread.prediction.draws, serial.prediction.draws)
    pd.testing.assert_frame_equal(spread.scores, serial.scores)
    serial, spread = (model.fit(data, executor=one, **SHORT) for one in executors)
    assert spread.posterior.equals(serial.posterior)


def test_configs_run_on_a_scheduler(client, tmp_path):
    examples.table(4, 2, missing=1).to_csv(tmp_path / "rows.csv", index=False)
    (tmp_path / "c.toml").write_text(CONFIG)
    scheduler, sweep = f"--scheduler={client.scheduler.address}", "--set=sweep.seed=[1, 2]"
    assert "this config has none" in run(tmp_path, "none", scheduler).output
    assert [
        run(tmp_path, "serial", sweep).exit_code,
        run(tmp_path, "spread", sweep, scheduler).exit_code,
    ] == [0, 0]
    serial, spread = (
        {f.relative_to(tmp_path / out): f for f in (tmp_path / out).glob("*/*")}
        for out in ("serial", "spread")
    )
    assert (serial.keys(), len(serial)) == (spread.keys(), 12)
    assert all(
        serial[name].read_text() == spread[name].read_text() for name in serial if name.suffix == ".csv"
    )
    assert run(tmp_path, "folds", scheduler, "--set=evaluation.cross_validation.folds=2").exit_code == 0
    assert set(pd.read_csv(tmp_path / "folds/cross_validation.csv").fold) == {1, 2}


def test_a_scheduler_that_does_not_answer(tmp_path, monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr("torchst.tasks._CONNECTION_SECONDS", 0.2)
    (tmp_path / "c.toml").write_text(CONFIG)
    with socket.create_server(("127.0.0.1", 0)) as reserved:
        port = reserved.getsockname()[1]
    result = run(tmp_path, "out", f"--scheduler=tcp://127.0.0.1:{port}")
    assert (result.exit_code, "Cannot reach" in result.output) == (2, True)


def test_processes_keep_the_order_and_name_a_lost_worker():
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        assert list(results([lambda: time.sleep(0.2) or 1, lambda: 2], pool)) == [1, 2]
        with pytest.raises(st.WorkerError, match="A worker was lost"):
            list(results([lambda: os._exit(1)], pool))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"executor": 4}, "must be a concurrent.futures.Executor"),
        ({"executor": ThreadPoolExecutor()}, "as in groups=4"),
        ({"groups": 9}, "at most the 8 chains"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(st.ModelError, match=message):
        examples.model().fit(examples.simulated(), **options)
