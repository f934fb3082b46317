"""Names the rows that make a sparse matrix singular."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import maximum_bipartite_matching
from scipy.sparse.linalg import splu

from core.arrays import Array, Sparse

_MOST_RANGES = 8  # of rows, in a message that is still read
_SHIFT = 1e-12  # lets an exactly singular matrix, scaled to entries near 1, be factorised
_NULL = 1e-9  # exports have ten digits or more, so a true null vector's residual is below this
_PRESENT = 1e-6  # of a null vector's largest entry; smaller ones are round-off


def list_rows(rows: Array, numbering: Array | None = None) -> str:
    """Rows from 0, in ascending order, as users count them: "rows 1 to 3, 7 (nodes 1, 3)"."""
    text = f"row{'s' * (len(rows) > 1)} {_ranges(rows + 1)}"
    if numbering is None:
        return text
    nodes = np.unique(numbering[rows, 0])
    dof = f", dof {numbering[rows[0], 1]}" if len(rows) == 1 else ""
    return f"{text} (node{'s' * (len(nodes) > 1)} {_ranges(nodes)}{dof})"


def _ranges(numbers: Array) -> str:
    breaks = np.flatnonzero(np.diff(numbers) != 1)
    firsts, lasts = numbers[np.r_[0, breaks + 1]], numbers[np.r_[breaks, -1]]
    shown = [f"{a} to {b}" if a < b else str(a) for a, b in zip(firsts[:_MOST_RANGES], lasts, strict=False)]
    return ", ".join(shown) + (f", ... ({len(numbers):,} in all)" if len(firsts) > _MOST_RANGES else "")


def describe_pattern(matrix: Any, name_rows: Callable[[Array], str] = list_rows) -> str | None:
    """Why no values in these places can make the matrix regular, as a clause; or None. It costs little."""
    pattern = abs(sp.csr_array(matrix))
    pattern.eliminate_zeros()
    if len(empty := np.flatnonzero(np.diff(pattern.indptr) == 0)):
        return f"there is no entry in {name_rows(empty)}"
    if len(unused := np.flatnonzero(pattern.sum(axis=0) == 0)):
        return f"no equation contains the unknowns of {name_rows(unused)}"
    if pattern.diagonal().all():
        return None
    row_of_column = maximum_bipartite_matching(pattern, perm_type="row")
    crowded = np.ones(pattern.shape[0], dtype=bool)
    crowded[row_of_column[row_of_column >= 0]] = False
    if not crowded.any():
        return None
    # A row without an unknown of its own competes with those that own its unknowns, and so on.
    front = np.flatnonzero(crowded)
    while len(front):
        rivals = np.unique(row_of_column[pattern[front].indices])
        front = rivals[~crowded[rivals]]
        crowded[front] = True
    return f"the equations of {name_rows(np.flatnonzero(crowded))} outnumber the unknowns in them"


def describe_singularity(matrix: Any, name_rows: Callable[[Array], str] = list_rows) -> str | None:
    """Where a square matrix is singular, as a clause; or None. It may cost one factorisation.

    `name_rows` turns ascending rows, from 0, into words.
    """
    if found := describe_pattern(matrix, name_rows):
        return found
    scaled = _equilibrated(sp.csr_array(matrix))
    vector = np.random.default_rng(0).standard_normal(scaled.shape[0])
    try:
        solve = splu(sp.csc_array(scaled + _SHIFT * sp.diags_array(1 + abs(vector)))).solve
    except RuntimeError:
        return None
    for _ in range(3):  # inverse iteration
        vector = solve(vector)
        vector /= abs(vector).max()
    if not abs(scaled @ vector).max() < _NULL:
        return None
    return f"nothing holds {name_rows(np.flatnonzero(abs(vector) > _PRESENT))}, which can move freely"


def _equilibrated(matrix: Sparse) -> Sparse:
    """With the largest entry of each row, and then of each column, made 1."""
    matrix = sp.diags_array(1 / abs(matrix).max(axis=1).toarray()) @ matrix
    return matrix @ sp.diags_array(1 / abs(matrix).max(axis=0).toarray())
