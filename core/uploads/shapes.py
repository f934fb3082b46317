"""Fits a variable to the shape that its role needs, or says why it cannot be."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.uploads.files import triplets
from core.uploads.files.variables import Variable, too_large


def square_size(variable: Variable, role: str) -> int:
    rows, columns = variable.matrix().shape
    if (rows != columns and not variable.may_grow) or not rows:
        raise InputError(
            f"{variable} is {role}, so it must be square. Export it again, or name another in `spec`."
        )
    if rows > limits.STATE_SIZE:
        raise too_large(
            f"{variable} is past the limit of {limits.STATE_SIZE:,} unknowns. Use a coarser model."
        )
    return int(max(rows, columns))


def fitted(variable: Variable, role: str, rows: int | None, columns: int | None, notes: list[str]) -> Any:
    """The variable as a matrix of this shape, turned if only its transpose fits. None is any length."""
    matrix = variable.matrix()

    def fits(shape: tuple[int, int]) -> bool:
        return rows in (None, shape[0]) and columns in (None, shape[1])

    if variable.value.dtype.kind in "biu":
        notes.append(f"{variable.label} holds {variable.value.dtype.name} integers, which were made float.")
    if variable.may_grow:
        matrix = matrix.copy()
        matrix.resize(max(rows or 0, matrix.shape[0]), max(columns or 0, matrix.shape[1]))
    if fits(matrix.shape):
        return matrix
    if fits(matrix.shape[::-1]):
        if len(variable.shape) == 2:
            notes.append(f"{variable} was transposed, to fit as {role}.")
        return matrix.T
    if role in ("E", "M", "damping") and sorted(matrix.shape) == [1, rows]:
        notes.append(f"{variable} is a vector, and was taken as the diagonal of {role}.")
        return sp.diags_array(dense(matrix, role).ravel())
    if role in ("B", "C", "c") and variable.name is None and not sp.issparse(matrix):
        listed = triplets.as_triplets(variable, 1, notes)  # too few lines to be told from a matrix before
        if listed is not variable:
            return fitted(listed, role, rows, columns, notes)
    wanted = f"{rows or 'any'} x {columns or 'any'}"
    raise InputError(
        f"{variable} does not fit as {role}, whose shape must be {wanted} to match the other matrices. "
        "Check that all come from one model, or name the right variable in `spec`."
    )


def dense(matrix: Any, what: str) -> Array:
    if math.prod(matrix.shape) > limits.MATRIX_ENTRIES:
        raise too_large(f"{what} has over {limits.MATRIX_ENTRIES:,} entries, the limit. Give fewer vectors.")
    return np.ascontiguousarray(matrix.toarray() if sp.issparse(matrix) else matrix)
