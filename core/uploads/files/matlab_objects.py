"""MATLAB's objects, by mat-io. State-space models are read, and the others are named."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.errors import InputError
from core.uploads.files.variables import Allowance, Contents, discrete_time, state_space

_MODELS = ("ss", "sparss")


def read_objects(
    path: Path, file: str, classes: dict[str, str], allowance: Allowance, found: Contents
) -> None:
    """`classes` gives each object's class. Matrices that are saved beside a model are taken in its place."""
    has_matrices = any(v.file == file and v.name in ("A", "K") for v in found.variables)
    for name, kind in classes.items():
        data = _data(path, name) if kind in _MODELS and not has_matrices else {}
        if not data.keys() >= {"a", "b", "c", "d", "ts"}:
            found.unreadable[f"{name} (a MATLAB {kind} object)"] = InputError(
                f"{file}: {name} is a MATLAB object of class {kind}, which cannot be read as a matrix. Save "
                "plain matrices; dssdata and sparssdata give those of a model.",
                "not_text",
            )
            continue
        if np.any(data["ts"]):
            raise discrete_time(f"{file}: {name} has Ts = {np.ravel(data['ts'])[0]:g}")
        delay = data.get("delay")
        if isinstance(delay, np.ndarray) and any(np.any(delay[f].flat[0]) for f in delay.dtype.names or ()):
            raise InputError(f"{file}: {name} has delays. Replace them with pade({name}), and save that.")
        matrices = {}
        for role in "EABCD":
            value: Any = data.get(role.lower())
            if sp.issparse(value) or (isinstance(value, np.ndarray) and value.dtype.kind in "biufc"):
                allowance.take_matrix(
                    f"{file}: {name}", value.shape, value.nnz if sp.issparse(value) else None
                )
                matrices[role] = value
        found.variables += state_space(file, matrices, data["inputs"], data["outputs"], f"{name}.")


def _data(path: Path, name: str) -> dict[str, Any]:
    """The properties that hold the model, in lower case; none if this MATLAB keeps them in another way."""
    import matio  # it loads pandas, which other uploads need not wait for

    try:
        with warnings.catch_warnings(action="ignore"):
            model = matio.load_from_mat(path, variable_names=[name], raw_data=True, spmatrix=False)[name]
        data = {key.lower(): value for key, value in model.properties["Data_"].properties.items()}
        for key, label in (("inputs", "InputName_"), ("outputs", "OutputName_")):
            data[key] = [
                "".join(map(str, np.ravel(cell))) for cell in np.ravel(model.properties.get(label, []))
            ]
        for value in data.values():
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)
    except MemoryError:
        raise
    except Exception:
        return {}
    return data
