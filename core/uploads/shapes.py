"""Fits a variable to the shape that its role needs, or says why it cannot be."""

import math
from typing import Any

import numpy as np
import scipy.sparse as sp

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.files.variables import Variable, too_large


def _triplets(variable: Variable) -> Any:
    """The matrix, if this is a text file of `row column value` lines counted from 1, as spconvert reads."""
    values = variable.value
    if variable.name or sp.issparse(values) or values.ndim != 2 or values.shape[1] != 3 or len(values) <= 3:
        return None
    indices = variable.matrix()[:, :2]
    if (indices != indices.round()).any() or indices.min() not in (0, 1) or indices.max() > limits.STATE_SIZE:
        return None
    rows, columns = (indices - indices.min()).astype(np.int64).T
    size = max(rows.max(), columns.max()) + 1
    return sp.coo_array((values[:, 2], (rows, columns)), shape=(size, size))


def square_size(variable: Variable, role: str) -> int:
    listed = _triplets(variable)
    rows, columns = (variable.matrix() if listed is None else listed).shape
    if rows != columns or not rows:
        raise InputError(
            f"{variable} is {role}, so it must be square. Export it again, or name another in `spec`."
        )
    if rows > limits.STATE_SIZE:
        raise too_large(
            f"{variable} is past the limit of {limits.STATE_SIZE:,} unknowns. Use a coarser model."
        )
    return int(rows)


def fitted(variable: Variable, role: str, rows: int | None, columns: int | None, notes: list[str]) -> Any:
    """The variable as a matrix of this shape, turned if only its transpose fits. None is any length."""
    matrix = variable.matrix()

    def fits(shape: tuple[int, int]) -> bool:
        return rows in (None, shape[0]) and columns in (None, shape[1])

    if variable.value.dtype.kind in "biu":
        notes.append(f"{variable.label} holds {variable.value.dtype.name} integers, which were made float.")
    if fits(matrix.shape):
        return matrix
    if fits(matrix.shape[::-1]):
        if len(variable.shape) == 2:
            notes.append(f"{variable} was transposed, to fit as {role}.")
        return matrix.T
    if role in ("E", "M") and sorted(matrix.shape) == [1, rows]:
        notes.append(f"{variable} is a vector, and was taken as the diagonal of {role}.")
        return sp.diags_array(dense(matrix, role).ravel())
    if rows == columns and (listed := _triplets(variable)) is not None and fits(listed.shape):
        notes.append(f"{variable} was read as lines of row, column and value.")
        return listed
    wanted = f"{rows or 'any'} x {columns or 'any'}"
    raise InputError(
        f"{variable} does not fit as {role}, whose shape must be {wanted} to match the other matrices. "
        "Check that all come from one model, or name the right variable in `spec`."
    )


def dense(matrix: Any, what: str) -> Array:
    if math.prod(matrix.shape) > limits.MATRIX_ENTRIES:
        raise too_large(f"{what} has over {limits.MATRIX_ENTRIES:,} entries, the limit. Give fewer vectors.")
    return np.ascontiguousarray(matrix.toarray() if sp.issparse(matrix) else matrix)
