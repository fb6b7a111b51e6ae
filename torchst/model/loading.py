"""Reading a saved fit."""

import json
import math
from pathlib import Path

import torch
import xarray as xr

from torchst.data.netcdf import ENGINE, from_dataset
from torchst.data.spec import build_data
from torchst.errors import ModelError, StorageError, TorchstError
from torchst.model.fit import Fit, Record
from torchst.model.model import Model
from torchst.model.spec import model_arguments
from torchst.model.storage import FORMAT_VERSION, fingerprint


def load(path: str | Path, model: Model | None = None, *, device: str | torch.device = "cpu") -> Fit:
    """Read a file that `Fit.save` wrote. No code from the file is run or imported.

    A fit whose kernels or priors are not built in needs the same `model` again.
    """
    name = repr(str(path))
    tree = _read_tree(Path(path).expanduser(), name)
    try:
        header = json.loads(tree.attrs["torchst_header"])
        data = build_data(from_dataset(tree["constant_data"].to_dataset()), header["data"])
        if model is None and header["custom"]:
            raise ModelError(
                f"{name} holds a fit that uses code from outside torchst: {', '.join(header['custom'])}. "
                "Build the same model again and pass it: st.load(path, model=model)."
            )
        record, solver, saved = Record(**header["record"]), header["solver"], header["log_likelihood"]
        fitted = model or Model(**model_arguments(header["model"], allow_import=False))
        posterior = xr.DataTree.from_dict(
            {key: node.to_dataset() for key, node in tree.children.items() if key != "constant_data"}
            | {"posterior": tree["posterior"].to_dataset()}
        )
    except TorchstError:
        raise
    except (KeyError, TypeError, ValueError, IndexError) as error:
        raise StorageError(f"{name} is damaged: {type(error).__name__}: {error}.") from error
    if not isinstance(fitted, Model):
        raise ModelError(f"model must be an st.Model, not {type(model).__name__}.")
    fit = Fit(fitted, fitted._bind(data, solver, device), posterior, record)
    if model is not None and not math.isclose(found := fingerprint(fit), saved, rel_tol=1e-6, abs_tol=1e-6):
        raise ModelError(
            "The model is not the one that was fitted: it gives the first draw a log likelihood of "
            f"{found:.8g}, "
            f"and {name} records {saved:.8g}. Check its formula, its priors and its kernels' settings."
        )
    return fit


def _read_tree(path: Path, name: str) -> xr.DataTree:
    if not path.is_file():
        raise StorageError(f"There is no file {name}.")
    try:
        with xr.open_datatree(path, engine=ENGINE, decode_times=False, decode_timedelta=False) as stored:
            tree = stored.load()
    except (OSError, ValueError, KeyError, RuntimeError) as error:
        raise StorageError(f"{name} is not a netCDF-4 file, or is cut short: {error}") from error
    version = tree.attrs.get("torchst_format")
    if version is None:
        raise StorageError(f"{name} is a netCDF file, but not a torchst fit.")
    if version != FORMAT_VERSION:
        raise StorageError(
            f"{name} has format version {version}, and this torchst reads up to {FORMAT_VERSION}. Upgrade "
            "torchst."
        )
    return tree
