"""Interrupts, kills, full disks and failing members."""

import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

import torchst as st
from tests.experiment.conftest import CONFIG
from torchst.experiment import runner

SAMPLING = ("inference={method='hmc', chains=2, warmup=4, draws=10, max_steps=4}", "prediction.draws=20")
BREAKING_KERNEL = """
import gpytorch

class Brittle(gpytorch.kernels.RBFKernel):
    def __init__(self, breaks):
        super().__init__()
        self.breaks = breaks

    def forward(self, x1, x2, **params):
        if self.breaks and self.lengthscale.requires_grad and x1.shape[-2] > 6:
            raise MemoryError("too much")
        return super().forward(x1, x2, **params)
"""
# Saves a fit again, after arranging for the write to fail halfway.
FAILING_SAVE = """
import resource, signal, sys
import torchst as st

fit = st.load(sys.argv[1])
resource.setrlimit(resource.RLIMIT_FSIZE, (5000, 5000))
try:
    fit.save(sys.argv[1], overwrite=True)
except st.StorageError as error:
    print(error, flush=True)
signal.signal(signal.SIGXFSZ, signal.SIG_DFL)
resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
fit.save(sys.argv[1], overwrite=True)
"""


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    monkeypatch.setattr(runner, "render_report", lambda *_: "A report")


def texts(folder):
    return {name: (folder / name).read_text() for name in ("summary.csv", "predictions.csv")}


def test_an_interrupted_run_keeps_its_draws_and_resumes(run, tmp_path, interrupt_at):
    out = tmp_path / "out"
    run(*SAMPLING, out="whole")
    with interrupt_at(draw=6):
        stopped = run(*SAMPLING)
    assert stopped.exit_code == 130
    assert "interrupted.nc" in stopped.output
    assert st.load(out / "interrupted.nc").posterior["posterior"].sizes["draw"] == 6
    assert "add --resume" in run(*SAMPLING).output
    assert "differs in 'seed'" in run(*SAMPLING, "seed=1", flags=["--resume"]).output
    assert run(*SAMPLING, flags=["--resume"]).exit_code == 0
    assert texts(out) == texts(tmp_path / "whole")
    assert sorted(os.listdir(out)) == sorted(runner.OUTPUTS)


def test_a_run_leaves_the_users_own_files(run, tmp_path):
    own = [tmp_path / "out" / "checkpoint" / name for name in ("config.toml", "weights.pt")]
    own.append(tmp_path / "other" / "interrupted.nc")
    for path in own:
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text("mine")
    assert run(*SAMPLING).exit_code == 0
    run(*SAMPLING, out="other")
    assert [path.read_text() for path in own] == ["mine"] * 3


def test_resuming_never_fits_again_and_notices_other_data(run, frame, tmp_path, monkeypatch):
    run()
    expected = texts(tmp_path / "out")
    monkeypatch.delattr(st.Model, "fit")
    assert "held-out values" in run(flags=["--resume"]).output
    for name in ("report.html", "predictions.csv"):
        (tmp_path / "out" / name).unlink()
    assert "data have changed" in run(table=frame.assign(z=frame.z + 1), flags=["--resume"]).output
    assert run(flags=["--resume"]).exit_code == 0
    assert texts(tmp_path / "out") == expected


@pytest.mark.parametrize("column", ["x", "t", "shift", "trials"])
def test_resuming_notices_other_places_times_offsets_and_totals(run, frame, column):
    table = frame.assign(z=frame.z.abs().round(), shift=0.1, trials=100)
    likelihood = 'likelihood = { name = "binomial", total = "trials" }'
    config = CONFIG.replace('"z ~ a"', f'"z ~ a + offset(shift)"\n{likelihood}')
    options = {"config": config.replace('"map"', '"map"\nsteps = 2'), "flags": ["--resume"]}
    assert run(table=table, **options).exit_code == 0
    assert run(table=table, **options).exit_code == 0
    assert "data have changed" in run(table=table.assign(**{column: 2 * table[column]}), **options).output


def test_a_member_that_raises_anything_does_not_lose_the_sweep(run, tmp_path):
    (tmp_path / "brittle.py").write_text(BREAKING_KERNEL)
    config = CONFIG.replace('"Matern", nu = 1.5', '"brittle:Brittle", breaks = false')
    config += "[sweep]\nmodel.effects.field.space.breaks = [true, false]\n"
    assert run(config=config).exit_code == 1
    table = pd.read_csv(tmp_path / "out" / "comparison.csv")
    assert table.error.fillna("").tolist() == ["MemoryError: too much", ""]
    written = (tmp_path / "out" / "run-002" / "fit.nc").stat().st_mtime_ns
    assert run(config=config, flags=["--resume"]).exit_code == 1
    assert (tmp_path / "out" / "run-002" / "fit.nc").stat().st_mtime_ns == written
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "out" / "comparison.csv"), table)


@pytest.mark.skipif(sys.platform == "win32", reason="no limit on a file's size")
def test_a_full_disk_or_a_kill_in_a_write_leaves_the_earlier_file_whole(run, tmp_path):
    run()
    path = tmp_path / "out" / "fit.nc"
    before = path.read_bytes()
    child = subprocess.run([sys.executable, "-B", "-c", FAILING_SAVE, path], capture_output=True, text=True)
    assert "Cannot write" in child.stdout, child.stderr
    assert child.returncode == -signal.SIGXFSZ
    assert path.read_bytes() == before
