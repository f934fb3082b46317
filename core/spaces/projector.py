"""Galerkin projection of sparse matrices on a basis that grows."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Array, Sparse, is_symmetric, pad
from core.linalg import costs
from core.linalg.orthogonal import inner_products


class Projector:
    """V M V^T for each of some (n, n) matrices M, and a (p, n) basis V that only gains rows.

    `scales` are factors for the matrices' rows and columns. They go on the vectors, which spares a copy.
    """

    def __init__(self, matrices: Sequence[Sparse], scales: tuple[Array, Array] | None = None) -> None:
        self.matrices, self._scales = matrices, scales
        is_alike = scales is None or np.allclose(*scales, rtol=1e-14, atol=0)
        self.symmetric = [is_alike and is_symmetric(matrix) for matrix in matrices]

    def times(self, index: int, rows: Array, out: Array | None = None) -> Array:
        """(k, n): one matrix times each of the (k, n) rows."""
        out, matrix, scales = np.empty(rows.shape) if out is None else out, self.matrices[index], self._scales
        for image, row in zip(out, rows, strict=True):
            image[:] = scales[0] * (matrix @ (scales[1] * row)) if scales else matrix @ row
        return out

    def transposed_times(self, index: int, rows: Array) -> Array:
        matrix, scales = self.matrices[index], self._scales
        return np.ascontiguousarray((rows * scales[0]) @ matrix * scales[1] if scales else rows @ matrix)

    def images(self, rows: Array) -> Array:
        """(matrices, k, n): each matrix `times` the rows."""
        images = np.empty((len(self.matrices), *rows.shape))
        for index, image in enumerate(images):
            self.times(index, rows, image)
        return images

    def bordered(self, squares: Array, rows: Array, images: Array | None = None) -> Array:
        """The (matrices, p, p) projections on `rows`, from the `squares` on the first of them.

        `images` are those of the other rows, if the caller has them.
        """
        old, size = squares.shape[1], len(rows)
        added, count = rows[old:], len(self.matrices)
        images = self.images(added) if images is None else images
        columns = inner_products(images.reshape(-1, rows.shape[1]), rows).reshape(count, len(added), size)
        squares = pad(squares, (count, size, size))
        for index, (square, column) in enumerate(zip(squares, columns, strict=True)):
            square[:, old:] = column.T
            if self.symmetric[index]:
                square[old:, :old] = column[:, :old]
                square[old:, old:] = (column[:, old:] + column[:, old:].T) / 2
            elif old:
                square[old:, :old] = inner_products(self.transposed_times(index, added), rows[:old])
        return squares

    def cost(self, count: int, size: int) -> float:
        """Of bordering with `count` rows, in a basis of `size`."""
        return sum(
            count * (4 * costs.CALL + costs.ENTRY * matrix.nnz) + costs.product(count, matrix.shape[0], size)
            for matrix in self.matrices
        )
