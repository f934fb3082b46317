"""PETSc's text for MATLAB: each object is a comment that gives its kind, and an assignment."""

import re
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.uploads.files.exports import fortran
from core.uploads.files.variables import Allowance, Variable, reading

_START = re.compile(r"(?m)^\s{0,8}% *(Mat|Vec) Object:|^zzz = zeros\(\d+,[34]\);")
_OBJECT = re.compile(r"\s*(?:\w+ = zeros\(.*\);\s*)?(\w+) = \[([^\]]*)\];(?:\s*(\w+) = spconvert\(zzz\);)?")


def is_petsc_text(text: str) -> bool:
    return _START.search(text[:500]) is not None


def read_petsc_text(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    code, position, found = re.sub(r"%.*", "", text).rstrip(), 0, []
    with reading(file, "PETSc text for MATLAB"):
        while position < len(code):
            allowance.take_file()
            statement = _OBJECT.match(code, position)
            if not statement or (name := statement[3] or statement[1]) == "zzz":
                raise ValueError("it ends inside a matrix, or has statements that PETSc does not write")
            body, position = statement[2].strip(), statement.end()
            if "i" in body.replace("inf", "") or (statement[3] and len(body.partition("\n")[0].split()) > 3):
                raise ValueError("its numbers are complex")
            rows = fortran.reals(body).reshape(-1, len(fortran.reals(body.partition("\n")[0])) or 1)
            found.append((name, _sparse(rows, f"{file}: {name}", allowance) if statement[3] else rows))
    return [Variable(file, name, value) for name, value in found]


def _sparse(lines: Any, what: str, allowance: Allowance) -> Any:
    """PETSc writes the last entry even if it is zero, so that the entries give the shape."""
    indices = lines[:, :2].astype(np.int64).T
    allowance.take_matrix(what, shape := indices.max(axis=1).tolist(), len(lines))
    return sp.coo_array((lines[:, 2], indices - 1), shape=shape)
