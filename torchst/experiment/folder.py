"""A run's folder: what it holds when the run is under way, broken off or finished."""

import shutil
import tomllib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import tomli_w

from torchst.data.text import read_text
from torchst.data.writing import write_text
from torchst.errors import StorageError, listing
from torchst.experiment.schema import flattened
from torchst.inference.checkpoint import holds_checkpoint

FIT, CONFIG, REPORT = "fit.nc", "config.toml", "report.html"
# These two last only until the fit is saved. The folder is then removed whole, so its name is no common one.
CHECKPOINT, PARTIAL_FIT = "torchst-checkpoint", "interrupted.nc"


def require_empty(out: Path, names: Sequence[str]) -> None:
    taken = [name for name in names if (out / name).exists()] + [CHECKPOINT] * holds_checkpoint(
        out / CHECKPOINT
    )
    if taken:
        raise StorageError(
            f"The folder {str(out)!r} already holds a run ({listing(taken)}). Choose another --out, or add "
            "--resume to continue it."
        )


def is_finished(out: Path) -> bool:
    """The report is written last."""
    return (out / REPORT).exists()


def require_same_config(out: Path, resolved: dict[str, Any], outputs: Sequence[str]) -> None:
    """Refuse to resume another run. Until its fit is saved, the number of draws may change."""
    fitted = (out / FIT).exists()
    path = out / CONFIG if (out / CONFIG).exists() else out / CHECKPOINT / CONFIG
    if not path.exists():
        if taken := [name for name in outputs if (out / name).exists()]:
            raise StorageError(
                f"The folder {str(out)!r} holds {listing(taken)} but no {CONFIG}, so it cannot be resumed."
            )
        return
    try:
        old, new = (
            dict(flattened(tomllib.loads(text))) for text in (read_text(path), tomli_w.dumps(resolved))
        )
    except tomllib.TOMLDecodeError as error:
        raise StorageError(f"{str(path)!r} is not valid TOML: {error}.") from error
    free = set() if fitted else {"inference.draws"}
    if differing := sorted(key for key in {*old, *new} - free if repr(old.get(key)) != repr(new.get(key))):
        raise StorageError(
            f"The run in {str(out)!r} differs in {listing(differing)}. Resume it with its own config."
        )


def write_config(folder: Path, resolved: dict[str, Any]) -> None:
    write_text(folder / CONFIG, tomli_w.dumps(resolved), overwrite=True)


def clear_checkpoint(out: Path) -> None:
    """Only a folder that a run made has its config."""
    if (out / CHECKPOINT / CONFIG).exists():
        shutil.rmtree(out / CHECKPOINT)
        (out / PARTIAL_FIT).unlink(missing_ok=True)
