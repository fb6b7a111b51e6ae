"""Reading a saved fit. `docs/saving.md` says what is promised of a file from someone else."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import torch
import xarray as xr

from torchst.data.data import Data
from torchst.data.tables.netcdf import ENGINE, from_dataset
from torchst.errors import ModelError, StorageError, TorchstError
from torchst.model.fit import Fit
from torchst.model.fitting.result import FitResult, Record
from torchst.model.hurdle.fit import HurdleFit
from torchst.model.hurdle.model import HurdleModel
from torchst.model.hurdle.parts import PARTS
from torchst.model.model import Model
from torchst.model.storage.container import require_self_contained
from torchst.model.storage.data import build_data
from torchst.model.storage.fit_file import FORMAT_VERSION, HEADER, fingerprint, stored_as
from torchst.model.storage.header import check_column, read_header
from torchst.model.storage.models import model_arguments

_DRAW_AXES = ("chain", "draw")


@torch.inference_mode(False)  # Predictions by Laplace's method need autograd on the fit's data.
def load(path: str | Path, model: Model | None = None, *, device: str | torch.device = "cpu") -> Fit:
    """Read a file that `Fit.save` wrote. It runs no code from the file, and opens no file that it names.

    Args:
        path: The file.
        model: The fitted model, built again. Only a fit with kernels, priors or other parts that are not
            built in needs it. It is checked against the saved parameter names and log likelihood.
        device: Where the fit's tensors go.

    Raises:
        StorageError: The file is missing, damaged, of a newer format, or reaches beyond itself.
        ModelError: The fit needs `model`, or that is not the one that was fitted.

    Example:
        >>> import tempfile
        >>> import pandas as pd
        >>> import torchst as st
        >>> frame = pd.DataFrame({"t": [0, 1, 2], "x": 0.0, "z": [1.0, 3.0, 2.0]})
        >>> fit = st.Model("z ~ 1").condition(st.Data(frame, time="t", coords=["x"]), {"noise.variance": 0.5})
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     fit.save(f"{folder}/fit.nc")
        ...     st.load(f"{folder}/fit.nc").params
        {'noise.variance': 0.5}
    """
    name = repr(str(path))
    if not isinstance(model, Model | None):
        raise ModelError(f"model must be an st.Model, not {type(model).__name__}.")
    with _any_fault_as(name, "is not a netCDF-4 file, or is cut short"):
        tree = _read_tree(Path(path).expanduser(), name)
    with _any_fault_as(name, "is damaged"):
        is_hurdle = stored_as(PARTS[0], HEADER) in tree.attrs
        if model is not None and is_hurdle != isinstance(model, HurdleModel):
            raise ModelError(
                f"The model is not the one that was fitted: only one of it and {name} is a hurdle."
            )
        if not is_hurdle:
            return _read_part(tree, "", model, name, device)
        given = model.parts if isinstance(model, HurdleModel) else {}
        fits = [_read_part(tree, part, given.get(part), name, device) for part in PARTS]
        return HurdleFit(model or HurdleModel(*(fit.model for fit in fits)), *fits)


def _read_part(
    tree: xr.DataTree, part: str, model: Model | None, name: str, device: str | torch.device
) -> Fit:
    """An ordinary fit: the file's only one, or a hurdle's `part`."""
    header = read_header(tree.attrs[stored_as(part, HEADER)], name)
    data = _data(tree, header, name)
    fitted = model or _saved_model(header, name)
    problem = fitted.bind(data, header["solver"], device)
    record = Record(**header["record"])
    fit = Fit(fitted, FitResult(problem, _posterior(tree, part, name), record))
    if not set(record.integrated) <= set(problem.coefficient_names):
        raise StorageError(f"{name} is damaged: its header lists coefficients that the model lacks.")
    if model is not None:
        _require_same_likelihood(fit, header["log_likelihood"], name)
    return fit


@contextmanager
def _any_fault_as(name: str, fault: str) -> Iterator[None]:
    """A damaged file can make the libraries that read it raise anything."""
    try:
        yield
    except (TorchstError, Warning):
        raise
    except Exception as error:
        # On a CPU, torch reports a lack of memory as a plain RuntimeError.
        if isinstance(error, MemoryError) or "can't allocate memory" in str(error):
            message = f"{name} is damaged, or needs more memory than there is"
        else:
            message = f"{name} {fault}"
        raise StorageError(f"{message}: {type(error).__name__}: {error}.") from error


def _read_tree(path: Path, name: str) -> xr.DataTree:
    if not path.is_file():
        raise StorageError(f"There is no file {name}.")
    # One handle, so that the file that is read is the one that was checked, and a failure leaves none open.
    with path.open("rb") as stream:
        with h5py.File(stream) as file:
            _check_version(file.attrs.get("torchst_format"), name)
            require_self_contained(file, name)
        stream.seek(0)
        with xr.open_datatree(stream, engine=ENGINE, decode_times=False, decode_timedelta=False) as stored:
            return stored.load()


def _check_version(stored: Any, name: str) -> None:
    if stored is None:
        raise StorageError(f"{name} is a netCDF file, but not a torchst fit.")
    version = np.squeeze(stored).tolist()
    if version not in range(1, FORMAT_VERSION + 1):
        raise StorageError(
            f"{name} has format version {version!r}, and this torchst reads up to {FORMAT_VERSION}. Upgrade "
            "torchst."
        )


def _data(tree: xr.DataTree, header: dict[str, Any], name: str) -> Data:
    columns = tree["constant_data"].to_dataset()
    for column in columns.variables.values():
        if "about" in column.attrs:
            check_column(column.attrs["about"], name)
    return build_data(from_dataset(columns), header["data"])


def _saved_model(header: dict[str, Any], name: str) -> Model:
    if header["custom"]:
        raise ModelError(
            f"{name} holds a fit that uses code from outside torchst: {', '.join(header['custom'])}. "
            "Build the same model again and pass it: st.load(path, model=model)."
        )
    return Model(**model_arguments(header["model"], allow_import=False, new_model=Model))


def _posterior(tree: xr.DataTree, part: str, name: str) -> xr.DataTree:
    """The part's groups. Every parameter and sampled effect must have the same chains and draws."""
    prefix = stored_as(part, "")
    own = [key for key in tree.children if key.startswith(prefix) and key != "constant_data"]
    groups = {key.removeprefix(prefix): tree.children[key].to_dataset() for key in own}
    variables = {**groups["posterior"].data_vars, **groups.get("latent", xr.Dataset()).data_vars}
    for key, draws in variables.items():
        counts = tuple(groups["posterior"].sizes[axis] for axis in _DRAW_AXES)
        laid_out = draws.dims[:2] == _DRAW_AXES and draws.shape[:2] == counts
        if not (laid_out and all(counts) and draws.dtype == np.float64):
            raise StorageError(f"{name} is damaged: {key!r} does not hold a number for each chain and draw.")
    return xr.DataTree.from_dict(groups)


def _require_same_likelihood(fit: Fit, saved: float, name: str) -> None:
    found = fingerprint(fit.result)
    if not math.isclose(found, saved, rel_tol=1e-6, abs_tol=1e-6):
        raise ModelError(
            f"The model is not the one that was fitted: it gives the first draw a log likelihood of "
            f"{found:.8g}, and {name} records {saved:.8g}. Check its formula, its priors and its kernels' "
            "settings."
        )
