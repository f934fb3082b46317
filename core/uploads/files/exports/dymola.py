"""Dymola's linearisations, dslin.mat: `ABCD` is [A B; C D], and `xuyName` names states, inputs, outputs."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from core.uploads.files.variables import Variable, reading, state_space


def is_linearisation(arrays: Mapping[str, Any]) -> bool:
    """A workspace may hold the matrices beside it, which its owner may have changed."""
    return arrays.keys() >= {"ABCD", "nx"} and not arrays.keys() & {"A", "K"}


def is_result(arrays: Mapping[str, Any]) -> bool:
    return arrays.keys() >= {"Aclass", "dataInfo"} and not arrays.keys() & {"A", "K"}


def read_linearisation(arrays: Mapping[str, Any], file: str, notes: list[str]) -> list[Variable]:
    with reading(file, "Dymola linearisation"):
        whole, n = np.asarray(arrays["ABCD"], float), int(np.ravel(arrays["nx"])[0])
        if whole.ndim != 2 or not 0 <= n <= min(whole.shape):
            raise ValueError(f"ABCD does not fit {n} states")
    names, width = [str(name) for name in np.ravel(arrays.get("xuyName", []))], whole.shape[1]
    matrices = {"A": whole[:n, :n], "B": whole[:n, n:], "C": whole[n:, :n], "D": whole[n:, n:]}
    notes.append(f"{file} is a linearisation: all signals are changes from its operating point.")
    return state_space(file, matrices, names[n:width], names[width:])
