import numpy as np
import pytest
import scipy.linalg

from core.sieve.conditioning import condition
from core.sieve.frontiers import constituents, meet
from core.sieve.grouping import first_fit
from core.sieve.indicators import choose_splits, error_indicators
from core.stepping.projection import Projection
from tests.core.sieving import explicit_columns, random_sieve, random_splits
from tests.support import models, reference

SEEDS = range(8)


@pytest.mark.parametrize("seed", SEEDS)
def test_refinement_nests_the_spans_and_prolongates_coordinates(seed):
    random = np.random.default_rng(seed)
    _, basis = random_sieve(random)
    for _ in range(6):
        span, columns = basis.orthonormal, explicit_columns(basis)
        weights = random.standard_normal(len(columns))
        ancestors = basis.split(random_splits(random, basis))
        np.testing.assert_allclose(span @ basis.orthonormal.T @ basis.orthonormal, span, atol=1e-8)
        np.testing.assert_allclose(
            weights[ancestors] @ explicit_columns(basis), weights @ columns, atol=1e-13
        )


@pytest.mark.parametrize("seed", SEEDS)
def test_the_meet_is_the_set_of_intersections(seed):
    random = np.random.default_rng(seed)
    tree = random_sieve(random)[0].tree

    def frontier(node=0):
        stops = not tree.children(node) or random.random() < 0.4 * (node > 0)
        return [node] if stops else [found for child in tree.children(node) for found in frontier(child)]

    def leaves(node):
        return frozenset(range(tree.start[node], tree.stop[node]))

    frontiers, intersections = [frontier() for _ in range(3)], {leaves(0)}
    for nodes in frontiers:
        intersections = {piece & leaves(node) for piece in intersections for node in nodes} - {frozenset()}
    assert set(map(leaves, meet(tree, [node for nodes in frontiers for node in nodes])[0])) == intersections


@pytest.mark.parametrize("seed", SEEDS)
def test_conditioning_matches_lapacks_pivoted_qr(seed):
    random = np.random.default_rng(seed)
    vectors = (
        random.standard_normal((12, 7)) @ random.standard_normal((7, 50)) * np.logspace(0, -9, 12)[:, None]
    )
    vectors[4] = 0
    kept, to_orthonormal = condition(vectors, 1e-6)
    assert len(kept) == 7 and 4 not in kept
    orthonormal = to_orthonormal @ vectors[kept]
    np.testing.assert_allclose(orthonormal @ orthonormal.T, np.eye(7), atol=1e-10)
    # All unit columns tie for the first pivot, so LAPACK is told which we took.
    unit = vectors / np.maximum(np.linalg.norm(vectors, axis=1, keepdims=True), 1e-300)
    unit[kept[0]] *= 1.001
    assert scipy.linalg.qr(unit.T, mode="r", pivoting=True)[1][:7].tolist() == kept.tolist()


@pytest.mark.parametrize("least_squares", [False, True])
@pytest.mark.parametrize("seed", range(3))
def test_indicators_match_a_dense_dual_weighted_residual(bench, seed, least_squares):
    """On a non-symmetric Jacobian, and on columns of very different lengths."""
    random = np.random.default_rng(seed)
    problem = bench.start(
        "burgers", {"step": 1.0}, {"resolution": 120}, adaptation={"strategy": "full"}
    ).problem
    prepared, basis = random_sieve(random, leaves="kronecker")
    for _ in range(3):
        basis.split(random_splits(random, basis, 0.6))
    equation, projection = (
        problem.equations.at(1, problem.initial_history()),
        Projection(problem, least_squares),
    )
    found = projection.solve(equation, basis.orthonormal, np.ones(120), np.ones(120), 1e-11)
    projection.jacobian.factors = None  # take the Jacobian at the solution
    found = projection.solve(equation, basis.orthonormal, np.ones(120), found.state, 1e-11)
    goal = random.standard_normal(120)
    adjoint = basis.weights(projection.adjoint(basis.orthonormal @ goal))
    modified = projection.modified_residual(equation, found)
    indicators = error_indicators(basis, adjoint, basis.to_leaf_order(modified))

    J, V, tree = equation.jacobian(found.state).toarray(), basis.vectors.T, prepared.tree
    r, J = (J.T @ found.residual, J.T @ J) if least_squares else (found.residual, J)
    assert np.abs(basis.orthonormal @ r).max() < 1e-6
    y = np.linalg.solve((V.T @ J @ V).T, V.T @ goal)
    expected = [
        sum(
            abs(y[c] * V[rows, c] @ r[rows])
            for rows in (tree.order[tree.start[w] : tree.stop[w]] for w in nodes)
        )
        for c, nodes in enumerate(constituents(tree, basis.columns[index]) for index in basis.active)
    ]
    np.testing.assert_allclose(indicators.coarse, expected, rtol=1e-4, atol=1e-9)


def test_a_parent_of_leaves_is_split_and_a_leaf_is_not():
    random = np.random.default_rng(0)
    _, basis = random_sieve(random, size=2, vectors=1)
    splits = choose_splits(basis, error_indicators(basis, np.ones(1), np.ones(2)), 0.5)
    assert splits == {0: [(1,), (2,)]}
    basis.split(splits)
    assert choose_splits(basis, error_indicators(basis, np.ones(2), np.ones(2)), 0.5) == {}


def test_marking_is_at_or_above_the_mean_and_takes_the_largest():
    _, basis = random_sieve(np.random.default_rng(0))
    indicators = error_indicators(basis, np.ones(3), np.ones(120))

    def marked(coarse):
        return set(choose_splits(basis, indicators._replace(coarse=np.array(coarse)), None))

    assert marked([1.0, 2.0, 3.0]) == set(basis.active[1:])
    assert len(marked([0.1, 0.1, 0.1])) == 3  # their mean rounds to more than 0.1


def test_the_residual_decides_when_the_adjoint_is_zero():
    random = np.random.default_rng(0)
    _, basis = random_sieve(random)
    residual = random.standard_normal(120)
    found, unweighted = (error_indicators(basis, np.full(3, y), residual).coarse for y in (0.0, 1.0))
    assert found.min() > 0 and (found == unweighted).all()


def test_first_fit():
    assert first_fit([1, 2, 3, 4], [3, 3, 2, 2], 0.5) == [(1, 3), (2, 4)]
    assert first_fit([1, 2, 3], [9, 1, 0], 0.5) == [(1,), (2, 3)]
    assert first_fit([1, 2, 3], [0, 0, 0], 0.5) == [(1,), (2, 3)]


@pytest.mark.parametrize("leaves", ["kronecker", "dct", "wavelet"])
@pytest.mark.parametrize("kind", ["one entry", "constant", "random", "nearly dependent", "empty"])
@pytest.mark.parametrize("seed", range(2))
def test_the_sieve_converges_to_the_full_model_from_a_useless_basis(bench, kind, leaves, seed):
    random, size = np.random.default_rng(seed), 40
    basis = {
        "one entry": np.eye(size)[-1:],
        "constant": np.ones((1, size)),
        "random": random.standard_normal((3, size)),
        "nearly dependent": np.exp(-np.outer([1.0, 1.01, 1.02], np.arange(size))),
        "empty": np.zeros((1, size)),
    }[kind]
    model = {
        "A": random.standard_normal((size, size)) - 12 * np.eye(size),
        "B": random.standard_normal((size, 1)),
    }
    result = bench.run(
        bench.add(model),
        {"step": 0.1, "steps": 12},
        {"inputs": ["sin(3*t)"]},
        training={"basis": basis.tolist(), "tree": {"leaves": leaves, "children": 3, "seed": seed}},
        tolerance={"residual": 1e-11},
        adaptation={
            "strategy": "sieve",
            "compress_every": 4,
            "grouping": bool(seed),
            "independence": (1e-6, 0.1)[seed],
        },
    )
    true = reference.backward_euler(
        np.eye(size), model["A"], model["B"], np.eye(size), lambda t: np.sin(3 * t), 0.1, 12
    )
    np.testing.assert_allclose(result.states.T, true, atol=1e-10)
    assert result.summary.full_solves == 0


@pytest.mark.parametrize("compression", ["pod", "reset", "none"])
@pytest.mark.parametrize("reference_state", ["zero", "initial", "mean"])
def test_residuals_use_the_true_previous_state_and_the_reference(bench, compression, reference_state):
    result = bench.run(
        "burgers",
        {"steps": 60},
        {"resolution": 80},
        training={"basis_size": 3, "reference": reference_state},
        tolerance={"residual": 0.01},
        adaptation={"strategy": "sieve", "compression": compression, "compress_every": 7},
    )
    np.testing.assert_allclose(
        reference.residual_norms(reference.burgers, result.states, 0.05, 1.0), result.residuals, atol=1e-12
    )
    assert result.residuals.max() <= 0.01
    assert result.summary.compressions == (0 if compression == "none" else 8)
    assert (np.diff(result.dimensions) < 0).any() == (compression != "none")


def test_a_dimension_cap_triggers_compression(bench):
    def run(**adaptation):
        return bench.run("fitzhugh_nagumo", {"steps": 300}, adaptation={"compress_every": None, **adaptation})

    capped, free = run(max_dimension=40), run()
    assert capped.summary.compressions == (capped.dimensions[:-1] > 40).sum() > 0 == free.summary.compressions
    assert capped.summary.mean_dimension < free.summary.mean_dimension


def test_drift_resets_the_basis(bench):
    drifting = bench.run("transmission_line", {"steps": 300}, adaptation={"drift_limit": 1e-17})
    reset = bench.run("transmission_line", {"steps": 300}, adaptation={"compression": "reset"})
    assert drifting.summary.drift_resets == drifting.summary.compressions == 11
    assert (drifting.dimensions == reset.dimensions).all()


def test_memory_lowers_the_mean_dimension(bench):
    forgetful, default = (bench.run("fitzhugh_nagumo", adaptation=more) for more in ({"memory": 0}, {}))
    assert default.summary.mean_dimension < forgetful.summary.mean_dimension < 55


def test_refinement_goes_first_to_the_chosen_output(bench):
    """Two rods that do not touch, each seen by one output and spanned by one basis vector."""
    rod = models.heat(30)
    model = {
        name: scipy.linalg.block_diag(*[m.toarray() if name in "EA" else m] * 2) for name, m in rod.items()
    }
    name, basis = bench.add(model), scipy.linalg.block_diag(np.ones(30), np.ones(30))
    for output, source in (("y1", 0), ("y3", 1)):
        adaptation = {"strategy": "sieve", "output": output}
        sieve = bench.start(
            name,
            {"step": 0.1, "steps": 1},
            {"inputs": [1] * 4},
            training={"basis": basis.tolist()},
            tolerance={"relative": 1e-5},
            adaptation=adaptation,
        ).strategy
        equation = sieve.problem.equations.at(1, sieve.problem.initial_history())
        sieve._refine(
            equation,
            sieve.projection.solve(equation, sieve.rows, None, np.zeros(60), 1e-12),
            1e-9,
        )
        assert {column.source for column in sieve.adaptive.basis.columns[2:]} == {source}


def test_a_sieve_that_fills_the_space_goes_on_and_suggests_auto(bench):
    result = bench.run("transmission_line", {"steps": 3}, tolerance={"residual": 1e-13})
    assert result.summary.max_dimension > 64 and "'auto'" in result.simulation.warnings[0]
