"""Splits that keep neighbours together: boxes of a grid, or pieces of the matrix graph."""

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.csgraph import reverse_cuthill_mckee

from core.arrays import Array, Sparse
from core.sieve.tree.tree import Splitter

_SMALL_PIECE = 32  # already in a neighbourly order, from the sweep that made it


def _by_bisection(sweep: Callable[[Array], Array], children: int) -> Splitter:
    """`sweep` orders a piece from one end to the other, and the piece is cut across that direction."""

    def split(indices: Array, pieces: int = children) -> list[Array]:
        if pieces == 1 or len(indices) < 2:
            return [indices]
        swept, cut = sweep(indices), max(1, len(indices) * (pieces // 2) // pieces)
        return split(swept[:cut], pieces // 2) + split(swept[cut:], pieces - pieces // 2)

    return split


def grid_splitter(grid: tuple[int, ...], fields: Sequence[Array], children: int) -> Splitter:
    positions = np.zeros((sum(map(len, fields)), len(grid)), np.int64)
    for indices in fields:
        positions[indices] = np.indices(grid).reshape(len(grid), -1).T

    def along_longest_side(indices: Array) -> Array:
        points = positions[indices]
        ordered: Array = indices[np.argsort(points[:, np.ptp(points, axis=0).argmax()], kind="stable")]
        return ordered

    return _by_bisection(along_longest_side, children)


def graph_splitter(matrix: Sparse, children: int) -> Splitter:
    graph = (abs(matrix) + abs(matrix.T)).tocsr()

    def by_levels(indices: Array) -> Array:
        if len(indices) <= _SMALL_PIECE < graph.shape[0]:
            return indices
        ordered: Array = indices[reverse_cuthill_mckee(graph[indices][:, indices], symmetric_mode=True)]
        return ordered

    return _by_bisection(by_levels, children)
