"""The tree that a spec asks for."""

from collections.abc import Callable

import numpy as np

from core.arrays import Array, Sparse
from core.models.form import Layout
from core.sieve.tree.kmeans import kmeans_splitter
from core.sieve.tree.leaves import LeafBasis
from core.sieve.tree.partition import graph_splitter, grid_splitter
from core.sieve.tree.sets import from_sets
from core.sieve.tree.tree import Tree, by_splitting
from core.specs.training import TreeSpec


def build_tree(
    spec: TreeSpec,
    layout: Layout,
    size: int,
    leaves: LeafBasis,
    snapshots: Callable[[], Array],
    graph: Callable[[], Sparse],
) -> Tree:
    """`snapshots` (m, n) and `graph` are asked for only by the method that needs them."""
    if spec.sets is not None:
        return from_sets(spec.sets, size)
    fields = list(layout.fields.values())
    if spec.method == "kmeans":
        data = snapshots()
        histories = leaves.to_leaves(data).T if len(data) else np.zeros((size, 1))
        splitter = kmeans_splitter(histories, spec.children, spec.seed)
    elif layout.grid:
        splitter = grid_splitter(layout.grid, fields or [np.arange(size)], spec.children)
    else:
        splitter = graph_splitter(graph(), spec.children)
    # A user's own leaves mix the fields.
    keeps_fields = spec.split_fields and spec.leaves in ("kronecker", "dct", "wavelet")
    return by_splitting(size, splitter, spec.children, fields if keeps_fields else ())
