"""What the study scripts share."""

import os
import sys
import time
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import pandas as pd

import torchst as st

T = TypeVar("T")
RESULTS = Path(__file__).resolve().parents[1] / "runs"


def data_file(name: str) -> Path:
    """A file under the folder that TORCHST_DATA names."""
    path = Path(os.environ.get("TORCHST_DATA", ".")) / name
    if not path.exists():
        sys.exit(f"Set TORCHST_DATA to a folder that holds {name}. experiments/README.md names the sources.")
    return path


def areal_data(folder: str) -> tuple[pd.DataFrame, st.Graph]:
    frame = pd.read_csv(data_file(f"{folder}/observations.csv"), dtype={"region": str})
    return frame, st.Graph.read(data_file(f"{folder}/adjacency.csv"))


def timed(job: Callable[[], T]) -> tuple[T, float]:
    """The result, and the CPU seconds that it took."""
    start = time.process_time()
    return job(), time.process_time() - start


def fit_quietly(model: st.Model, data: st.Data, method: str, **options: object) -> st.Fit:
    """Fit with no bars, and print any warning in line with the results."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", st.ConvergenceWarning)
        fit = model.fit(data, method, progress=False, **options)
    for message in fit.warnings:
        print(f"  warning ({method}): {message}", flush=True)
    return fit


def show(title: str, table: pd.DataFrame | pd.Series) -> None:
    print(f"\n{title}\n{table.to_string(float_format='{:.5g}'.format)}", flush=True)


def figure_path(name: str) -> Path:
    RESULTS.mkdir(exist_ok=True)
    return RESULTS / name
