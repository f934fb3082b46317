"""The fastest way to multiply by a given sparse matrix."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg.blas import daxpy

from core.arrays import Array, Sparse, is_identity
from core.linalg.factorisations import entry_rows

Apply = Callable[[Array], Array]

_SMALL = 12_000  # entries, up to which a dense product beats the overhead of a sparse one
_LARGE = 50_000  # non-zeros, from which the structure is worth a look


def applier(matrix: Sparse) -> Apply:
    """x -> matrix @ x. The result may be x itself, or a view of it."""
    rows, columns = matrix.shape
    if is_identity(matrix):
        return lambda vector: vector
    if _is_shifted_identity(matrix):
        return _picker(matrix) if rows < columns else _placer(matrix)
    product: Apply = matrix.toarray().dot if rows * columns <= _SMALL else matrix.__matmul__
    return (rows == columns and matrix.nnz > _LARGE and _stencil(matrix)) or product


def _is_shifted_identity(matrix: Sparse) -> bool:
    if not 0 < matrix.nnz == min(matrix.shape) or (matrix.data != 1).any():
        return False
    return bool((np.diff(matrix.indices) == 1).all() and (np.diff(entry_rows(matrix)) == 1).all())


def _picker(matrix: Sparse) -> Apply:
    span = slice(matrix.indices[0], matrix.indices[-1] + 1)
    return lambda vector: vector[span]


def _placer(matrix: Sparse) -> Apply:
    size, first = matrix.shape[0], int(entry_rows(matrix)[0])

    def place(vector: Array) -> Array:
        placed = np.zeros(size)
        placed[first : first + len(vector)] = vector
        return placed

    return place


def _stencil(matrix: Sparse) -> Apply | None:
    """For a uniform grid: a few constant diagonals, and the rows at the boundary that differ from them.

    The product then reads no matrix from memory, which makes it three times as fast.
    """
    size, middle = matrix.shape[0], matrix[[int(0.618 * matrix.shape[0])]]
    offsets = (middle.indices - int(0.618 * size)).tolist()
    if not 0 < len(offsets) <= 32 or not 0.9 < matrix.nnz / (size * len(offsets)) < 1.1:
        return None
    weights = middle.data.tolist()
    ideal = sp.diags_array(weights, offsets=offsets, shape=matrix.shape, format="csr")
    irregular = np.flatnonzero(np.diff((matrix - ideal).indptr))
    if len(irregular) > 0.2 * size:
        return None
    irregular_rows = matrix[irregular]

    def apply(vector: Array) -> Array:
        result, vector = np.zeros(size), np.ascontiguousarray(vector)
        for offset, weight in zip(offsets, weights, strict=True):
            daxpy(vector, result, size - abs(offset), weight, offx=max(offset, 0), offy=max(-offset, 0))
        result[irregular] = irregular_rows @ vector
        return result

    return apply
