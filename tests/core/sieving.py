"""Random sieved bases, for the tests of the sieve and of its compression."""

import numpy as np

from core.models.form import Layout
from core.sieve.basis import SievedBasis
from core.sieve.frontiers import constituents
from core.sieve.prepared import PreparedTree
from core.sieve.tree.build import build_tree
from core.sieve.tree.leaves import leaf_basis
from core.specs.training import TreeSpec


def random_sieve(random, size=120, vectors=3, leaves="dct", basis=None):
    spec = TreeSpec(leaves=leaves, children=int(random.integers(2, 7)))
    transform = leaf_basis(spec, Layout(), size)
    tree = build_tree(spec, Layout(), size, transform, lambda: random.standard_normal((4, size)), None)
    basis = np.linalg.qr(random.standard_normal((size, vectors)))[0].T if basis is None else basis
    prepared = PreparedTree.of(tree, transform, basis)
    return prepared, SievedBasis(tree, transform, prepared.original, prepared.completion, 1e-6)


def random_splits(random, basis, share=0.4):
    """Random groups, so that those of different frontiers overlap in part."""
    splits = {}
    for index in basis.active.tolist():
        nodes = np.array(constituents(basis.tree, basis.columns[index]))
        if len(nodes) and random.random() < share:
            groups = np.array_split(random.permutation(nodes), random.integers(2, len(nodes) + 1))
            splits[index] = [tuple(group.tolist()) for group in groups]
    return splits


def explicit_columns(basis):
    """Every column, in leaf order, by masks."""
    tree, positions = basis.tree, np.arange(len(basis.tree.order))
    return np.array(
        [
            basis.sources[source]
            * sum((tree.start[v] <= positions) & (positions < tree.stop[v]) for v in members)
            for source, members in basis.columns
        ]
    )
