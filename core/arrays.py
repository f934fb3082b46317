"""Array types, and helpers for the hot loops. A set of vectors is always stored by rows."""

import math
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Sparse: TypeAlias = Any  # a scipy.sparse CSR array; SciPy ships no types

EPSILON = float(np.finfo(float).eps)


def norm(vector: Array) -> float:
    """The 2-norm, without the call overhead of `np.linalg.norm`."""
    return math.sqrt(vector.dot(vector))


def row_norms(rows: Array) -> Array:
    norms: Array = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    return norms


def norm_bound(matrix: Sparse) -> float:
    """sqrt(|M|_1 |M|_inf), a cheap upper bound on the 2-norm."""
    if matrix.nnz == 0:
        return 0.0
    magnitudes = type(matrix)((np.abs(matrix.data), matrix.indices, matrix.indptr), shape=matrix.shape)
    ones = np.ones(matrix.shape[0])
    return math.sqrt((ones @ magnitudes).max()) * math.sqrt((magnitudes @ ones).max())


def is_identity(matrix: Sparse) -> bool:
    rows, columns = matrix.shape
    return bool(rows == columns == matrix.nnz and (matrix.diagonal() == 1).all())


def is_symmetric(matrix: Sparse) -> bool:
    """Symmetric to round-off, tested along two fixed random directions to avoid a transpose."""
    left, right = np.random.default_rng(0).random((2, matrix.shape[0])) - 0.5
    forward, backward = matrix @ right, matrix @ left
    return bool(abs(left @ forward - right @ backward) <= 1e-13 * (norm(forward) + norm(backward)))


def pad(array: Array, shape: tuple[int, ...]) -> Array:
    """The array with zeros appended up to `shape`."""
    padded = np.zeros(shape)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded


def leading_true(flags: Any) -> int:
    """How many flags are true before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
