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


def with_entries(matrix: Sparse, entries: Array) -> Sparse:
    """A matrix that shares this one's pattern, which SciPy's arithmetic would copy."""
    return type(matrix)((entries, matrix.indices, matrix.indptr), shape=matrix.shape)


def magnitudes(matrix: Sparse) -> Sparse:
    return with_entries(matrix, np.abs(matrix.data))


def norm_bound(matrix: Sparse) -> float:
    """sqrt(|M|_1 |M|_inf), a cheap upper bound on the 2-norm."""
    if matrix.nnz == 0:
        return 0.0
    sizes, ones = magnitudes(matrix), np.ones(matrix.shape[0])
    return math.sqrt((ones @ sizes).max()) * math.sqrt((sizes @ ones).max())


def is_identity(matrix: Sparse) -> bool:
    rows, columns = matrix.shape
    return bool(rows == columns == matrix.nnz and (matrix.diagonal() == 1).all())


def is_symmetric(matrix: Sparse) -> bool:
    """M x = M^T x for a fixed random x, each row to its own round-off: a huge one excuses no other."""
    probe = np.random.default_rng(0).uniform(0.5, 1.5, matrix.shape[0])
    return bool((np.abs(matrix @ probe - probe @ matrix) <= 1e-13 * (magnitudes(matrix) @ probe)).all())


def is_semidefinite(square: Array, noise: float) -> bool:
    """Whether a dense matrix is symmetric and positive semidefinite, in whatever units its unknowns are.

    Entry (i, j) may be off by `noise` times sqrt(M_ii M_jj).
    """
    roots = np.sqrt(np.abs(square.diagonal()))
    if not (np.abs(square - square.T) <= noise * np.outer(roots, roots)).all():
        return False
    try:
        np.linalg.cholesky(square + np.diag(np.where(roots, noise * roots**2, np.finfo(float).tiny)))
    except np.linalg.LinAlgError:
        return False
    return True


def pad(array: Array, shape: tuple[int, ...]) -> Array:
    """The array with zeros appended up to `shape`."""
    padded = np.zeros(shape)
    padded[tuple(slice(length) for length in array.shape)] = array
    return padded


def leading_true(flags: Any) -> int:
    """How many flags are true before the first false one."""
    return len(flags) if flags.all() else int(flags.argmin())
