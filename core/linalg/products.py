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
_SAMPLED_ROWS = 64  # enough to tell a uniform grid from a graded one


def applier(matrix: Sparse) -> Apply:
    """x -> matrix @ x. The result may be x itself, or a view of it."""
    rows, columns = matrix.shape
    if is_identity(matrix):
        return lambda vector: vector
    if _is_shifted_identity(matrix):
        return _picker(matrix) if rows < columns else _placer(matrix)
    product: Apply = matrix.toarray().dot if rows * columns <= _SMALL else matrix.__matmul__
    return (rows == columns and matrix.nnz > _LARGE and _on_uniform_grid(matrix)) or product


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


def _on_uniform_grid(matrix: Sparse) -> Apply | None:
    """For any main diagonal, constant others, and the boundary rows that differ from those.

    The product then reads next to no matrix from memory, which makes it over twice as fast.
    """
    size, diagonal = matrix.shape[0], matrix.diagonal()
    inner = int(0.618 * size)  # a row that is unlikely to lie on the boundary of any grid
    row = matrix[[inner]]
    if not 1 < row.nnz <= 32 or not 0.9 < matrix.nnz / (size * row.nnz) < 1.1:
        return None
    weights = dict(zip((row.indices - inner).tolist(), row.data.tolist(), strict=True))
    weights.pop(0, None)
    sample = matrix[
        np.random.default_rng(0).integers(size, size=_SAMPLED_ROWS)
    ]  # which rules out most meshes at no cost
    if np.isin(sample.data, list(weights.values())).sum() < 0.8 * (sample.nnz - _SAMPLED_ROWS):
        return None
    ideal = sp.diags_array(
        [diagonal, *weights.values()], offsets=[0, *weights], shape=matrix.shape, format="csr"
    )
    irregular = np.flatnonzero(np.diff((matrix - ideal).indptr))
    if len(irregular) > 0.2 * size:
        return None
    irregular_rows = matrix[irregular]

    def apply(vector: Array) -> Array:
        vector = np.ascontiguousarray(vector)
        result: Array = diagonal * vector
        for offset, weight in weights.items():
            daxpy(vector, result, size - abs(offset), weight, offx=max(offset, 0), offy=max(-offset, 0))
        result[irregular] = irregular_rows @ vector
        return result

    return apply
