"""One experiment, from its config to its output folder."""

import json
import math
import platform
import tempfile
import time
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.metadata import version
from pathlib import Path
from typing import Any

import pandas as pd
import tomli_w

from torchst import __version__, evaluate
from torchst.errors import ConfigError, StorageError, check_count, listing, unknown
from torchst.experiment.config import Config
from torchst.experiment.inputs import build_model, load_split, predictable
from torchst.experiment.outputs import require_free_name, tabulate_output
from torchst.experiment.report import render_report
from torchst.inference.diagnostics import QUANTILES
from torchst.inference.importance import LEAST_DRAWS
from torchst.inference.methods import with_defaults
from torchst.model import Fit
from torchst.model.fitting import starting_fit
from torchst.model.problem import CERTAIN_MODE
from torchst.model.storage import whole_file

OUTPUTS = ("fit.nc", "config.toml", "summary.csv", "predictions.csv", "metrics.json", "report.html")
SCORES = ("rmse", "mae", "crps", "coverage95")
_LIBRARIES = ("torch", "gpytorch", "pyro-ppl", "numpy", "pandas")
_MOST_PRINTED_ROWS = 30


def run_experiment(config: Config, out: Path, progress: bool = True) -> str:
    """Write `OUTPUTS` into the folder, and return an account for the terminal."""
    out = out.expanduser()
    for name in config.outputs:
        require_free_name(name, OUTPUTS)
    taken = [
        name for name in (*OUTPUTS, *(f"{name}.csv" for name in config.outputs)) if (out / name).exists()
    ]
    if taken:
        raise StorageError(
            f"The folder {str(out)!r} already holds a run ({listing(taken)}). Choose another --out."
        )
    timings: dict[str, float] = {}
    inference = config.inference
    with _timed(timings, "setup"):
        options = with_defaults(inference.method, inference.model_extra or {})
        for name in set(config.evaluation.criteria) - set(evaluate.CRITERIA):
            raise ConfigError(unknown("criterion", name, evaluate.CRITERIA))
        model = build_model(config)
        training, unseen, whole = load_split(config.data, model)
        # Whatever can be refused is refused now, and not after a long fit.
        problem = model._bind(training, inference.solver, inference.device)
        problem.solver_name  # noqa: B018
        if config.evaluation.criteria and inference.method == "map" and problem.samples_predictor:
            raise ConfigError(CERTAIN_MODE)
        if "loo" in config.evaluation.criteria:
            check_count("prediction.draws", config.prediction.draws, LEAST_DRAWS)
        unseen = predictable(problem, unseen)
        for output in config.outputs.values():
            tabulate_output(starting_fit(model, problem), output, config.data, whole, draws=2, seed=0)
        _make_folder(out)
    with _timed(timings, "fit"):
        fit = model.fit(
            training,
            inference.method,
            seed=config.seed,
            solver=inference.solver,
            device=inference.device,
            progress=progress,
            **options,
        )
    fit.save(out / "fit.nc")
    resolved = config.model_dump(exclude_none=True)
    resolved["inference"] |= options
    _write(out / "config.toml", tomli_w.dumps(resolved))
    _write(out / "summary.csv", fit.summary().to_csv())

    prediction, scores = None, dict.fromkeys(SCORES)
    held_out = int(unseen[model._formula.response.column].notna().sum())
    with _timed(timings, "predict"):
        if len(unseen):
            prediction = fit.predict(
                unseen, draws=config.prediction.draws, seed=config.seed, joint=False, progress=progress
            )
            scores |= prediction.score() if held_out else {}
    table = (
        prediction.to_frame()
        if prediction
        else pd.DataFrame(columns=[*unseen.columns, "mean", "sd", *QUANTILES])
    )
    _write(out / "predictions.csv", table.to_csv(index=False))
    with _timed(timings, "evaluate"):
        options = {"draws": config.prediction.draws, "seed": config.seed}
        criteria = {
            name: evaluate.CRITERIA[name](fit, **options).to_dict() for name in config.evaluation.criteria
        }
        for name, output in config.outputs.items():
            _write(
                out / f"{name}.csv",
                tabulate_output(fit, output, config.data, whole, **options).to_csv(index=False),
            )
    metrics = scores | {"criteria": criteria} | _facts(fit, held_out, config.seed, timings)
    _write(out / "metrics.json", json.dumps(_finite(metrics), indent=2) + "\n")
    _write(out / "report.html", render_report(fit, prediction if held_out else None, metrics))
    return _account(fit, metrics, out)


def _facts(fit: Fit, held_out: int, seed: int, timings: dict[str, float]) -> dict[str, Any]:
    return {
        "fitted_rows": len(fit._problem.design.layout),
        "holdout_rows": held_out,
        "method": fit.method,
        "solver": fit.solver,
        "exact": fit.exact,
        "seed": seed,
        "diagnostics": fit.diagnostics,
        "warnings": fit.warnings,
        "timings": timings,
        "versions": {"torchst": __version__, "python": platform.python_version()}
        | {name: version(name) for name in _LIBRARIES},
    }


def _account(fit: Fit, metrics: dict[str, Any], out: Path) -> str:
    summary = fit.summary().dropna(axis=1, how="all").rename_axis(None)
    lines = [
        f"Fitted {metrics['fitted_rows']:,} observations by {fit.method} on the {fit.solver} solver "
        f"({'exact' if fit.exact else 'approximate'}) in {metrics['timings']['fit']:.1f} s.\n",
        summary.to_string(float_format="{:.4g}".format, na_rep="-", max_rows=_MOST_PRINTED_ROWS) + "\n",
    ]
    if metrics["holdout_rows"]:
        scores = "  ".join(f"{name} {metrics[name]:.4g}" for name in SCORES)
        lines.append(f"Scores on {metrics['holdout_rows']:,} held-out values:  {scores}")
    return "\n".join([*lines, f"Report: {out / 'report.html'}"])


def _finite(value: Any) -> Any:
    """JSON has no NaN or infinity."""
    if isinstance(value, dict):
        return {key: _finite(entry) for key, entry in value.items()}
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _make_folder(out: Path) -> None:
    try:
        out.mkdir(parents=True, exist_ok=True)
        tempfile.TemporaryFile(dir=out).close()
    except OSError as error:
        raise StorageError(f"Cannot use {str(out)!r} as the output folder: {error.strerror}.") from error


def _write(path: Path, text: str) -> None:
    with whole_file(path) as partial:
        partial.write_text(text, encoding="utf-8", newline="")


@contextmanager
def _timed(timings: dict[str, float], stage: str) -> Iterator[None]:
    start = time.perf_counter()
    yield
    timings[stage] = round(time.perf_counter() - start, 3)
