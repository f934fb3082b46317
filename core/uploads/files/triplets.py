"""Sparse matrices written as lines of `row column value`, as MATLAB's spconvert reads them."""

import numpy as np
import scipy.sparse as sp

from core import limits
from core.arrays import Array
from core.uploads.files.variables import Variable


def _split(lines: Array, may_have_sizes: bool = True) -> tuple[Array, Array, tuple[int, int] | None] | None:
    """Indices, values and the declared shape, if these lines can be triplets."""
    if lines.shape[1:] != (3,) or not len(lines):
        return None
    indices = lines[:, :2]
    if not ((indices == indices.round()) & (indices >= 0) & (indices <= limits.STATE_SIZE)).all():
        return None
    indices, shape = indices.astype(np.int64), None
    if may_have_sizes and 0 < lines[0, 2] == len(lines) - 1 and (indices[0] >= indices[1:]).all():
        shape = int(indices[0, 0]), int(indices[0, 1])  # the first line gives the sizes
        indices, lines = indices[1:], lines[1:]
    return indices, lines[:, 2], shape


def surely_counts_from(lines: Array) -> int | None:
    """0 or 1 if the lines are surely triplets: both columns are indices, and the first leaves none out."""
    found = _split(lines)
    if found is None or len(found[0]) <= 3:
        return None
    rows, columns = np.unique(found[0][:, 0]), np.unique(found[0][:, 1])
    base = int(rows[0])
    complete = len(rows) > 2 and rows[-1] - base + 1 == len(rows) and base <= 1
    distinct = len(np.unique(found[0], axis=0)) == len(found[0]) or len(rows) == len(columns) > 10
    return base if complete and distinct and base <= columns[0] and columns[-1] <= rows[-1] else None


def as_triplets(variable: Variable, base: int, notes: list[str], may_have_sizes: bool = True) -> Variable:
    found = _split(variable.value, may_have_sizes)
    if found is None or found[0].min() < base:
        return variable
    (rows, columns), values, shape = (found[0] - base).T, found[1], found[2]
    extent = int(rows.max()) + 1, int(columns.max()) + 1
    matrix = sp.coo_array((values, (rows, columns)), shape=tuple(np.maximum(extent, shape or 0)))
    notes.append(f"{variable.file} was read as lines of row, column and value, counted from {base}.")
    if repeated := len(values) - matrix.tocsr().nnz:
        notes.append(f"{variable.file} repeats {repeated:,} positions, whose values were summed.")
    return Variable(variable.file, None, matrix, may_grow=shape is None)
