import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from core.errors import InputError
from core.linalg.orthogonal import check_orthogonal
from core.models.form import Layout
from core.sieve.tree.build import build_tree
from core.sieve.tree.leaves import leaf_basis
from core.sieve.tree.sets import check_sets
from core.specs.training import TreeSpec
from tests.support import models

TWO_FIELDS = Layout({"a": np.arange(0, 24, 2), "b": np.arange(1, 24, 2)}, (3, 4))


def tree_of(snapshots, layout=None, graph=None, **options):
    spec, size, layout = TreeSpec(**options), snapshots.shape[1], layout or Layout()
    return build_tree(spec, layout, size, leaf_basis(spec, layout, size), lambda: snapshots, lambda: graph)


def members(tree, node):
    return sorted(tree.order[tree.start[node] : tree.stop[node]].tolist())


def assert_is_refinement_tree(tree, size):
    assert members(tree, 0) == list(range(size))
    for node in range(len(tree.start)):
        children = tree.children(node)
        assert len(children) >= 2 or len(members(tree, node)) == 1
        if children:
            assert sorted(i for child in children for i in members(tree, child)) == members(tree, node)
            assert all(tree.parent[child] == node for child in children)


@pytest.mark.parametrize("leaves", ["kronecker", "dct", "wavelet"])
@pytest.mark.parametrize("layout", [Layout(), Layout(grid=(3, 8)), Layout(grid=(2, 3, 4)), TWO_FIELDS])
def test_leaf_bases_are_orthogonal(leaves, layout):
    basis = leaf_basis(TreeSpec(leaves=leaves), layout, 24)
    matrix = basis.to_leaves(np.eye(24))
    np.testing.assert_allclose(matrix @ matrix.T, np.eye(24), atol=1e-12)
    np.testing.assert_allclose(basis.from_leaves(np.eye(24)), matrix.T, atol=1e-12)


def test_the_dct_on_a_grid_is_the_product_of_cosines():
    def cosines(n):
        matrix = np.cos(np.pi * np.outer(np.arange(n) + 0.5, np.arange(n)) / n)
        return matrix / np.linalg.norm(matrix, axis=0)

    found = leaf_basis(TreeSpec(leaves="dct"), Layout(grid=(2, 3, 4)), 24).to_leaves(np.eye(24))
    np.testing.assert_allclose(found, np.kron(np.kron(cosines(2), cosines(3)), cosines(4)), atol=1e-14)


def test_haar_wavelets_of_a_step_are_sparse():
    basis = leaf_basis(TreeSpec(leaves="wavelet", wavelet="haar"), Layout(), 64)
    assert (np.abs(basis.to_leaves((np.arange(64) < 32)[None] * 1.0)) > 1e-12).sum() == 2


def test_kmeans_keeps_correlated_and_anticorrelated_leaves_together():
    # Every history starts at zero, so its sign has to come from a later entry.
    histories, kinds = np.array([[0, 1.0, 2, 3], [0, 2, -1, 0]]), np.arange(30) % 2
    scales = np.random.default_rng(0).standard_normal((30, 1)) * np.logspace(-200, 0, 30)[:, None]
    tree = tree_of((histories[kinds] * scales).T, children=2)
    assert sorted(members(tree, child) for child in tree.children(0)) == [
        list(range(0, 30, 2)),
        list(range(1, 30, 2)),
    ]


@pytest.mark.parametrize("seed", range(6))
def test_kmeans_ends_on_zero_and_identical_rows(seed):
    random = np.random.default_rng(seed)
    snapshots = (
        random.standard_normal((5, 4))[:, random.integers(0, 4, 90)] * random.integers(0, 2, 90) * (seed > 0)
    )
    assert_is_refinement_tree(tree_of(snapshots, children=2 + seed, seed=seed), 90)


def test_fields_make_the_first_split():
    tree = tree_of(np.random.default_rng(0).random((5, 24)), TWO_FIELDS, leaves="dct")
    assert [members(tree, child) for child in tree.children(0)] == [
        list(range(0, 24, 2)),
        list(range(1, 24, 2)),
    ]


@pytest.mark.parametrize("layout", [Layout(grid=(16, 16)), Layout()], ids=["mesh", "graph"])
def test_partitions_have_a_short_cut(layout):
    shuffled = np.arange(256) if layout.grid else np.random.default_rng(0).permutation(256)
    graph = sp.csr_array(models.plate(16)["A"])[shuffled][:, shuffled]
    tree = tree_of(np.zeros((1, 256)), layout, graph, method="partition", children=2)
    assert_is_refinement_tree(tree, 256)
    first, second = (members(tree, child) for child in tree.children(0))
    assert len(first) == 128 and connected_components(graph[first][:, first])[0] == 1
    assert graph[first][:, second].nnz <= 32  # a random halving cuts about 240 edges


def test_a_users_sets_become_the_tree():
    tree = tree_of(np.zeros((1, 6)), sets=[[[4, 0]], [5, [1, [3, 2]]]])
    assert_is_refinement_tree(tree, 6)
    assert [members(tree, child) for child in tree.children(0)] == [[0, 4], [1, 2, 3, 5]]


@pytest.mark.parametrize(
    ("sets", "says"),
    [
        ([[0, 1], [1, 2]], "1 is repeated"),
        ([0, 2], "1 is missing"),
        ([0, 1, 2, 3], "3 is out"),
        ([0, [], 1.5], "whole"),
    ],
)
def test_bad_sets_are_refused(sets, says):
    with pytest.raises(InputError, match=says):
        check_sets(sets, 3)


def test_a_leaf_matrix_must_be_orthogonal():
    with pytest.raises(InputError, match="not orthogonal"):
        check_orthogonal(np.eye(3) + 1e-4, 3, "leaves")
