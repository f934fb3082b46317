"""Galerkin projection of sparse matrices on a basis that grows."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Array, Sparse, is_symmetric, pad
from core.linalg import costs
from core.linalg.orthogonal import inner_products


class Projector:
    """V M V^T for each of some (n, n) matrices M, and a (p, n) basis V that only gains rows."""

    def __init__(self, matrices: Sequence[Sparse]) -> None:
        self.matrices = matrices
        self.symmetric = [is_symmetric(matrix) for matrix in matrices]

    def images(self, rows: Array) -> Array:
        """(matrices, k, n): each matrix times each of the (k, n) rows."""
        images = np.empty((len(self.matrices), *rows.shape))
        for matrix, image in zip(self.matrices, images, strict=True):
            for index, row in enumerate(rows):
                image[index] = matrix @ row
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
                turned = np.ascontiguousarray(added @ self.matrices[index])
                square[old:, :old] = inner_products(turned, rows[:old])
        return squares

    def cost(self, count: int, size: int) -> float:
        """Of bordering with `count` rows, in a basis of `size`."""
        return sum(
            count * (4 * costs.CALL + costs.ENTRY * matrix.nnz) + costs.product(count, matrix.shape[0], size)
            for matrix in self.matrices
        )
