"""Algebraic multigrid by smoothed aggregation, for a symmetric positive matrix.

It is put together from PyAMG's kernels. PyAMG's own solver keeps the coarse matrices in a block format, in
which its set-up and its cycle take three times as long. Nothing here is random, so a replay is exact.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from pyamg.aggregation import standard_aggregation
from pyamg.relaxation.relaxation import gauss_seidel

from core.arrays import Array, Sparse, magnitudes
from core.linalg.factorisations import SparseLU

_COARSEST = 1000  # unknowns, which are solved directly in less time than a sweep over any large matrix
_DAMPING = 4 / 3  # of the Jacobi step that smooths an aggregate, over a bound on the spectrum


class _Level(NamedTuple):
    matrix: Sparse
    prolongation: Sparse


class Multigrid:
    """`smooth` is a vector that the matrix all but annihilates, as it does a uniform temperature."""

    def __init__(self, matrix: Sparse, smooth: Array | None = None) -> None:
        smooth = np.ones(matrix.shape[0]) if smooth is None else smooth
        self._levels: list[_Level] = []
        while (matrix := _for_pyamg(matrix)).shape[0] > _COARSEST:
            groups = sp.csr_array(standard_aggregation(matrix)[0])
            if not groups.nnz:  # no unknown has a neighbour
                break
            lengths = np.sqrt(smooth**2 @ groups)
            tentative = sp.diags_array(smooth) @ groups @ sp.diags_array(1 / lengths)
            weights = _DAMPING * np.sign(matrix.diagonal()) * smooth / (magnitudes(matrix) @ smooth)
            prolongation = tentative - sp.diags_array(weights) @ (matrix @ tentative)
            self._levels.append(_Level(matrix, prolongation))
            matrix, smooth = sp.csr_array(prolongation.T) @ (matrix @ prolongation), lengths
        self._coarsest = SparseLU(matrix.shape[0], 0.0)
        self._coarsest.factor(matrix)

    def cycle(self, right_side: Array, depth: int = 0) -> Array:
        """One symmetric V-cycle from zero."""
        if depth == len(self._levels):
            return self._coarsest.solve(right_side)
        (matrix, prolongation), solution = self._levels[depth], np.zeros(len(right_side))
        gauss_seidel(matrix, solution, right_side, sweep="forward")
        solution += prolongation @ self.cycle((right_side - matrix @ solution) @ prolongation, depth + 1)
        gauss_seidel(matrix, solution, right_side, sweep="backward")
        return solution


def _for_pyamg(matrix: Sparse) -> Sparse:
    indices, starts = (part.astype(np.int32, copy=False) for part in (matrix.indices, matrix.indptr))
    return sp.csr_array((matrix.data, indices, starts), shape=matrix.shape)
