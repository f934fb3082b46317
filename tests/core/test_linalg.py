import numpy as np
import pytest
import scipy.sparse as sp
from threadpoolctl import threadpool_info

from core.arrays import is_semidefinite, is_symmetric
from core.errors import RomsieveError
from core.linalg import factorisations, pardiso, threads
from core.linalg.orthogonal import GrowingBasis
from core.linalg.pod import pod
from core.linalg.products import applier
from core.linalg.solver import LinearSolver, choose_factorisation
from core.models.form import csr
from core.packing import pack, unpack
from tests.support import models, reference, traps


def step_matrix(model, dt=0.01):
    return csr(model["E"] - dt * model["A"])


def skewed(matrix):
    return csr(matrix + 0.3 * sp.triu(matrix, 1))


MATRICES = {
    factorisations.TridiagonalLU: skewed(step_matrix(models.heat())),
    factorisations.DenseLU: csr(np.random.default_rng(0).random((40, 40))),
    factorisations.BandedLU: step_matrix(models.ladder(), 1e-10),
    factorisations.SparseLU: skewed(step_matrix(models.plate(30))),
}


@pytest.mark.parametrize("kind", MATRICES)
def test_each_pattern_gets_its_solver_and_the_dense_answer(kind):
    matrix, solver = MATRICES[kind], choose_factorisation(MATRICES[kind])
    assert isinstance(solver, kind)
    solver.factor(matrix)
    right_sides = np.random.default_rng(1).random((matrix.shape[0], 3))
    expected = np.linalg.solve(matrix.toarray(), right_sides)
    np.testing.assert_allclose(solver.solve(right_sides), expected, rtol=1e-7)
    np.testing.assert_allclose(solver.solve(right_sides[:, 0]), expected[:, 0], rtol=1e-7)


@pytest.mark.parametrize("symmetric", [True, False])
def test_krylov_is_kept_in_three_dimensions(symmetric):
    matrix, solver = step_matrix(models.plate(26, 3)), LinearSolver(expected_solves=20)
    matrix = matrix if symmetric else csr(matrix - 0.1 * sp.triu(matrix, 1))
    solver.set_matrix(matrix)
    solution = solver.solve(np.ones(26**3), 1e-8)
    assert solver.iterative and not solver.factored
    assert np.linalg.norm(matrix @ solution - 1) < 2e-8


@pytest.fixture(params=["with PARDISO", "without"])
def has_pardiso(request, monkeypatch):
    if request.param == "without":
        monkeypatch.setattr(pardiso, "library", lambda: None)
    elif not pardiso.library():
        pytest.skip("the extra `fast` is not installed")
    return request.param != "without"


@pytest.mark.parametrize("kind", ["definite", "indefinite", "skewed", "zero diagonal"])
def test_large_direct_solves_are_right_and_repeatable(has_pardiso, kind):
    matrix = step_matrix(models.plate(18, 3), dt=1)
    if kind == "zero diagonal":
        matrix = csr(matrix - sp.diags_array(matrix.diagonal() * (np.arange(18**3) % 97 == 0)))
    matrix = {"indefinite": csr(matrix - 20 * sp.eye_array(18**3)), "skewed": skewed(matrix)}.get(
        kind, matrix
    )
    solver, again = choose_factorisation(matrix), choose_factorisation(2 * matrix)
    assert isinstance(solver, pardiso.Pardiso) == has_pardiso
    true = np.random.default_rng(0).random((18**3, 3))
    again.factor(2 * matrix + sp.eye_array(18**3))
    solver.factor(matrix)
    again.factor(matrix)
    np.testing.assert_allclose(solver.solve(matrix @ true), true, atol=1e-6)
    assert (solver.solve(matrix @ true[:, 0]) == again.solve(matrix @ true[:, 0])).all()


def test_a_large_singular_matrix_is_found_out(has_pardiso):
    matrix = sp.lil_array(step_matrix(models.plate(18, 3)))
    matrix[:, 100] = 0
    with pytest.raises(factorisations.SingularMatrixError):
        choose_factorisation(csr(matrix)).factor(csr(matrix))


def test_multigrid_takes_over_from_jacobi_and_repeats_itself(has_pardiso):
    matrix, solutions = step_matrix(models.plate(40, 3), dt=1e4), []
    right_sides = np.random.default_rng(0).random((4, 40**3))
    for _ in range(2):
        (solver := LinearSolver(expected_solves=1)).set_matrix(matrix)
        solutions.append(solver.solve_rows(right_sides, 1e-12))
    assert np.abs(solutions[0] @ matrix - right_sides).max() < 1e-8 and (solutions[0] == solutions[1]).all()
    assert solver.iterative == "multigrid"


@pytest.mark.parametrize("a", [1.0, 0.0])
def test_a_second_order_system_is_solved_at_half_its_size(a):
    model = reference.first_order(traps.spring_chain(20))
    matrix, solver = csr(a * model["E"] - 0.01 * model["A"]), LinearSolver(1)
    solver.set_matrix(matrix)
    right_side = np.random.default_rng(0).random(40)
    np.testing.assert_allclose(solver.solve(right_side, 0), np.linalg.solve(matrix.toarray(), right_side))
    assert solver.factor().solve(np.ones(20)).shape == (20,)


def test_threads_are_for_large_calls_alone(monkeypatch):
    monkeypatch.setenv("OPENBLAS_NUM_THREADS", "2")
    threads.use_one()
    for operations, count in ((1e6, 1), (1e11, 2), (1e6, 1)):
        with threads.several(operations):
            assert {pool["num_threads"] for pool in threadpool_info() if "openblas" in pool["prefix"]} == {
                count
            }


def test_lu_takes_over_where_krylov_is_slow(monkeypatch):
    monkeypatch.setattr(pardiso, "library", lambda: None)
    matrix, solver = step_matrix(models.plate(160), dt=100), LinearSolver(expected_solves=20)
    solver.set_matrix(matrix)
    assert solver.iterative
    solution = solver.solve(np.ones(160**2), 1e-8)
    assert not solver.iterative
    assert np.linalg.norm(matrix @ solution - 1) < 1e-8


@pytest.mark.parametrize("seed", range(10))
def test_a_growing_basis_stays_orthonormal_and_spans_what_it_was_given(seed):
    random, size = np.random.default_rng(seed), (20, 3000)[seed % 2]
    basis, directions = GrowingBasis.of(np.zeros((0, size))), random.standard_normal((30, size))
    for _ in range(6):
        vectors = (random.standard_normal((7, 30)) * np.logspace(0, -18, 30)) @ directions
        vectors *= 10.0 ** random.integers(-8, 8, (7, 1))
        vectors[3] = 0
        given = vectors.copy()
        coordinates = basis.extend(vectors, 2e-15)
        assert (vectors == given).all()
        gaps = np.linalg.norm(coordinates @ basis.rows - vectors, axis=1)
        assert (gaps <= 2e-14 * np.linalg.norm(vectors, axis=1)).all()
    np.testing.assert_allclose(basis.rows @ basis.rows.T, np.eye(basis.size), atol=1e-13)


@pytest.mark.parametrize("count", [3, 9])  # by the Gram matrix, and by the SVD
def test_pod_matches_known_singular_vectors(count):
    random = np.random.default_rng(0)
    left, right = (np.linalg.qr(random.standard_normal((size, 10)))[0] for size in (25, 300))
    values = np.logspace(0, -9, 10)
    modes = pod((left * values) @ right.T, count)
    np.testing.assert_allclose(modes.values, values[:count], rtol=1e-6)
    np.testing.assert_allclose(np.abs(modes.vectors @ right[:, :count]), np.eye(count), atol=1e-6)
    assert len(pod((left * values) @ right.T, 20).values) == 10
    assert len(pod((left * values) @ right.T, energy=1 - 1e-5).values) == 3


def test_packing_keeps_values_types_and_memory_order():
    matrix = np.asfortranarray(np.arange(12.0).reshape(3, 4))
    value = {"a": matrix, 3: (1, [None, "x", np.zeros((0, 2))]), "sparse": csr(matrix), "nan": np.inf}
    chunks = list(pack(value, chunk_bytes=50))
    assert max(map(len, chunks)) == 50
    restored = unpack(bytearray().join(chunks))
    assert restored["a"].flags.f_contiguous and (restored["a"] == matrix).all()
    assert (restored["sparse"].toarray() == matrix).all()
    assert restored[3][0] == 1 and restored[3][1][2].shape == (0, 2) and restored["nan"] == np.inf


def test_data_of_a_later_format_is_refused():
    packed = bytearray().join(pack([1]))
    packed[4] = 2
    with pytest.raises(RomsieveError, match="Upgrade"):
        unpack(packed)


@pytest.mark.parametrize(
    "matrix",
    [
        sp.eye_array(200),
        sp.eye_array(150, 400, k=70),
        sp.eye_array(400, 150, k=-70),
        sp.eye_array(200, k=1),
        sp.random_array((30, 40), density=0.2, rng=0),
        models.plate(120)["A"] + sp.diags_array(np.arange(120.0**2)),
        skewed(models.plate(25, 3)["A"]),
        sp.diags_array(np.arange(120.0**2)) @ models.plate(120)["A"],
    ],
    ids=["identity", "pick", "place", "shift", "small", "stencil", "3-D stencil", "no stencil"],
)
def test_structured_products_are_the_plain_product(matrix):
    vector = np.random.default_rng(0).random(matrix.shape[1])
    np.testing.assert_allclose(applier(csr(matrix))(vector), matrix @ vector, rtol=1e-12, atol=1e-7)


def test_a_slow_job_says_what_to_install(bench, monkeypatch):
    monkeypatch.setattr(pardiso, "library", lambda: None)
    monkeypatch.setattr("core.analyses.notes._SLOW_SECONDS", 0.0)
    monkeypatch.setattr("platform.machine", lambda: "x86_64")
    monkeypatch.delenv("ROMSIEVE_PARDISO", raising=False)

    def advises(model):
        arguments = bench.add(model), {"step": 0.001, "steps": 2}, {"inputs": [1]}
        notes = bench.run(*arguments, adaptation={"strategy": "full"}).simulation.notes
        return any(".[fast]" in note for note in notes)

    assert advises(models.plate(26, 3)) and not advises(models.plate(40))


def carried_heat(side):
    """Heat that a flow carries through a cube. A penalty holds the first node."""
    model, flow = (
        models.plate(side, 3),
        sp.diags_array([-1.0, 1.0], offsets=[0, -(side**2)], shape=(side**3,) * 2),
    )
    A = sp.lil_array(model["A"] + 30 * flow)
    A[0, 0] = -1e20
    return {**model, "A": sp.csc_array(A), "C": np.vstack([model["C"], 1e20 * np.eye(1, side**3)])}


@pytest.mark.parametrize("unit", [1.0, 1e-18, 1e18])
def test_symmetry_is_judged_in_each_rows_own_units(unit):
    even = step_matrix(models.plate(20))
    assert is_symmetric(csr(sp.block_diag([even, unit * even])))
    assert not is_symmetric(csr(sp.block_diag([even, unit * skewed(even)])))
    small, skew = np.array([[2.0, 1], [1, 2]]), np.array([[0, 0.1], [-0.1, 0]])
    for other, expected in (
        (small, True),
        (np.ones((2, 2)), True),
        (small + skew, False),
        (small - 1.6, False),
    ):
        assert is_semidefinite(sp.block_diag([small, unit * other]).toarray(), 1e-10) == expected


def test_a_penalty_hides_no_asymmetry(bench, has_pardiso):
    model = carried_heat(17)
    result = bench.run(bench.add(model), {"step": 5, "steps": 20}, {"inputs": [1]})
    true = reference.linear_response(model, lambda t: [1], 5, 20)
    assert (reference.swing_errors(result.outputs, true) < 1e-6).all()


@pytest.mark.parametrize(("step", "scheme"), [(1 / 173.4, "backward_euler"), (2 / 173.4, "crank_nicolson")])
def test_the_wrong_sign_is_named_where_it_makes_the_step_singular(bench, has_pardiso, step, scheme):
    model = models.plate(17, 3)  # -A has the eigenvalue 6 * 0.1 * 17^2
    name = bench.add({**model, "A": -model["A"]})
    with pytest.raises(RomsieveError, match="other sign"):
        bench.run(name, {"step": step, "steps": 60, "scheme": scheme}, {"inputs": [1]})
