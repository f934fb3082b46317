"""Modes, against dense eigenvalue solvers, known spectra and CalculiX."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from core.analyses.defaults import complete
from core.analyses.modes.modes import Modes
from core.errors import InputError, RomsieveError
from core.models import catalog
from core.specs.base import validate
from core.specs.simulation import SimulationRequest
from tests.support import beams, linear, models
from tests.support.local import model_of, read


def job_of(model, info, count, problem=None, **request):
    problem = {"model": info.id, "modes": count, **(problem or {})}
    job = Modes(complete(validate(SimulationRequest, {"problem": problem, **request}), info), model)
    list(job.work())
    return job


def modes(matrices, count, spec=None, **more):
    """The arrays of modes.npz, with the job's notes and warnings."""
    if isinstance(matrices, dict):
        size = matrices["K" if "K" in matrices else "A"].shape[0]
        matrices = {"B": np.ones((size, 1)), "C": np.ones((1, size)), **matrices}
        spec = {**linear.spec_of(matrices), **(spec or {})}
    job = job_of(*model_of(matrices, spec), count, **more)
    return job.arrays() | {"notes": " ".join(job.notes), "warnings": " ".join(job.warnings)}


def line(size, free=False):
    matrix = sp.lil_array(-models.second_difference(size))
    if free:
        matrix[0, 0] = matrix[-1, -1] = 1
    return sp.csr_array(matrix)


def cube(side, free=False):
    """With its eigenvalues, most of which come three or six times."""
    one = line(side, free)
    angles = np.arange(side) / side if free else np.arange(1, side + 1) / (side + 1)
    each = 2 - 2 * np.cos(np.pi * angles)
    values = each[:, None, None] + each[:, None] + each
    return sp.csr_array(sp.kronsum(sp.kronsum(one, one), one)), np.sort(values.ravel())


def dense_poles(E, A, count):
    poles = scipy.linalg.eigvals(sp.csr_array(A).toarray(), sp.csr_array(E).toarray())
    poles = poles[np.isfinite(poles) & (poles.imag >= 0)]
    return poles[np.abs(poles).argsort()][:count]


def first_order(M, D, K):
    one = sp.eye_array(M.shape[0])
    return sp.block_diag([one, M]), sp.block_array([[None, one], [-K, -D]])


def assert_shapes(found, *matrices):
    """They solve the equation, and none is a copy of others."""
    shapes = found["shapes"]
    residuals = sum(found["poles"] ** power * (m @ shapes) for power, m in enumerate(matrices[::-1]))
    assert np.abs(residuals).max() <= 1e-8 * abs(matrices[-1]).max()
    assert np.linalg.svd(shapes, compute_uv=False)[-1] > 0.01
    np.testing.assert_allclose(np.abs(shapes).max(axis=0), 1)


@pytest.mark.parametrize("count", [1, 3, 17, 40])
@pytest.mark.parametrize("free", [False, True])
def test_no_repeated_time_constant_of_a_cube_is_missed(count, free):
    K, values = cube(11, free)
    found = modes({"E": 4e6 * sp.eye_array(11**3), "A": -K}, count)
    np.testing.assert_allclose(found["poles"], -values[:count] / 4e6, rtol=1e-9)
    np.testing.assert_allclose(1 / found["time_constant"], values[:count] / 4e6, rtol=1e-9)
    assert_shapes(found, 4e6 * sp.eye_array(11**3), K)
    assert ("Nothing holds the first 1 mode" in found["notes"]) == free and not found["warnings"]


@pytest.mark.parametrize("coupling", [0, 1e-9, 1e-5, 1e-2])
@pytest.mark.parametrize("dashpots", [False, True])
def test_a_ring_of_equal_blades_has_all_its_close_and_equal_modes(coupling, dashpots):
    blades, size = 14, 12
    ring = sp.csr_array(scipy.linalg.circulant([2, -1, *[0] * (blades - 3), -1]))
    root = sp.diags_array(np.eye(size)[3])
    K = sp.kron(sp.eye_array(blades), line(size)) + coupling * sp.kron(ring, root)
    M, D = sp.eye_array(blades * size), 0.05 * dashpots * sp.kron(sp.eye_array(blades), root)
    found = modes({"M": M, "K": K} | ({"damping": D} if dashpots else {}), blades + 3)
    np.testing.assert_allclose(found["poles"], dense_poles(*first_order(M, D, K), blades + 3), rtol=1e-7)
    assert_shapes(found, M, D, K)


def test_hundreds_of_equal_modes_end_the_search():
    found = modes({"M": sp.eye_array(900), "K": sp.kron(sp.eye_array(300), line(3))}, 9)
    np.testing.assert_allclose(2 * np.pi * found["frequency"], np.sqrt(2 - np.sqrt(2)))
    assert np.linalg.matrix_rank(found["shapes"]) == 9


@pytest.mark.parametrize(("alpha", "beta"), [(0, 0), (0.01, 0), (0, 0.1), (0.02, 6)])
@pytest.mark.parametrize("free", [False, True])
def test_rayleigh_damping_gives_each_mode_its_ratio_even_if_overdamped(alpha, beta, free):
    (K, squares), M = cube(8, free), sp.eye_array(512)
    found = modes({"M": M, "K": K}, 10, {"rayleigh": {"alpha": alpha, "beta": beta}} if alpha + beta else {})
    rates = np.sqrt(squares[:10])
    np.testing.assert_allclose(found["frequency"], rates / (2 * np.pi), rtol=1e-9)
    ratios = (alpha / rates[free:] + beta * rates[free:]) / 2
    np.testing.assert_allclose(found["damping_ratio"][free:], ratios, rtol=1e-9)
    assert_shapes(found, M, alpha * M + beta * K, K)
    assert not found["warnings"]


@pytest.mark.parametrize("grounded", [False, True])
def test_a_free_chain_with_one_dashpot_has_one_rigid_mode(grounded):
    M, K, D = sp.diags_array(np.linspace(1, 2, 150)), 1e8 * line(150, free=True), np.zeros((150, 150))
    D[40:42, 40:42] = [[300, 0], [0, 0]] if grounded else [[3000, -3000], [-3000, 3000]]
    found, true = (
        modes({"M": M, "K": K, "damping": D}, 6),
        dense_poles(*first_order(M, sp.csr_array(D), K), 9),
    )
    assert found["poles"][0] == 0
    np.testing.assert_allclose(found["poles"][1:], true[np.abs(true) > 0.01][:5], rtol=1e-6)
    np.testing.assert_allclose(found["shapes"][:, 0], 1, atol=1e-5)
    assert not found["warnings"]


def test_fixed_rows_have_no_mode_and_do_not_move():
    K = line(7, free=True)
    found = modes({"M": np.eye(7), "K": K}, 7, {"fixed": [{"row": 1}, {"row": 7}]})
    np.testing.assert_allclose((2 * np.pi * found["frequency"]) ** 2, np.linalg.eigvalsh(line(5).toarray()))
    assert not found["shapes"][[0, 6]].any() and "only 5 modes" in found["notes"]


@pytest.mark.parametrize("seed", range(24))
def test_small_models_with_singular_mass_and_odd_units_have_their_finite_poles(seed):
    random = np.random.default_rng(seed)
    size, is_symmetric = int(random.integers(1, 9)), seed % 2
    A = random.standard_normal((size, size))
    A = -A @ A.T - np.eye(size) if is_symmetric else A - 2 * np.eye(size)
    E = np.diag(np.append(1, random.uniform(size=size - 1) * (random.uniform(size=size - 1) < 0.6)))
    rows, columns = 10 ** random.uniform(-5, 5, (2, size))
    units, rate = np.outer(rows, rows if is_symmetric else columns), 10 ** random.uniform(-9, 9)
    found = modes({"E": units * E, "A": rate * units * A}, size)
    np.testing.assert_allclose(found["poles"], rate * dense_poles(E, A, size), rtol=1e-7)


@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("skew", [0, 0.2])
def test_constraints_with_multipliers_add_no_mode(order, skew):
    G = sp.csr_array(np.random.default_rng(0).standard_normal((3, 9)))
    K, Z = line(9) + skew * sp.eye_array(9, k=1), scipy.linalg.null_space(G.toarray())
    mass, stiffness = sp.diags_array([1.0] * 9 + [0] * 3), sp.block_array([[K, G.T], [G, None]])
    found = modes({"M": mass, "K": stiffness} if order == 2 else {"E": mass, "A": -stiffness}, 12)
    true = np.abs(dense_poles(np.eye(6), -Z.T @ K @ Z, 6)) ** (1 / order)
    np.testing.assert_allclose(2 * np.pi * found["frequency"], true, rtol=1e-6)


def test_a_symmetric_model_with_an_indefinite_mass_has_its_complex_poles():
    E, A = 1.9 * np.eye(3) - 0.9, np.array([[1.0, 2, 0], [2, -1, 0], [0, 0, -3]])
    np.testing.assert_allclose(modes({"E": E, "A": A}, 3)["poles"], dense_poles(E, A, 3))


def test_a_capacity_that_is_a_storage_term_counts_and_a_row_that_follows_an_input_does_not():
    term = {"matrix": "F", "expression": "z^2", "arguments": {"z": "F"}, "storage": True}
    spec = {"terms": [term], "initial_state": 3, "fixed": [{"row": 1, "value": {"input": "u1"}}]}
    found = modes({"E": np.eye(9), "A": -line(9), "F": np.eye(9)}, 9, spec)
    np.testing.assert_allclose(-found["poles"], np.linalg.eigvalsh(line(8).toarray()) / 7)


def test_time_constants_that_span_many_decades_are_all_found():
    rates = 10.0 ** np.arange(-6, 13, 3)
    found = modes({"E": np.diag(1 / rates), "A": -np.eye(7)}, 7)
    np.testing.assert_allclose(found["time_constant"], 1 / rates, rtol=1e-8)


def test_a_satellite_that_drifts_along_its_orbit_has_one_mode_at_zero():
    found = modes({"A": linear.orbit()}, 6)
    np.testing.assert_allclose(found["poles"], [0, 1e-3j, 1e-3j])
    assert not found["warnings"]


def test_an_unstable_mode_is_found_and_warned_of():
    found = modes({"M": np.eye(30), "K": line(30) - 0.02 * sp.eye_array(30)}, 2)
    squares = np.linalg.eigvalsh(line(30).toarray())[:2] - 0.02
    np.testing.assert_allclose(found["poles"], np.sqrt(-squares + 0j))
    assert "mode 1 grows" in found["warnings"]


@pytest.mark.parametrize(("flow", "is_blurred"), [(0.05, False), (3, True)])
def test_poles_that_round_off_moves_are_warned_of(flow, is_blurred):
    A = sp.diags_array([1.0 + flow, -2 - flow, 1], offsets=[-1, 0, 1], shape=(200, 200))
    true = -2 - flow + 2 * np.sqrt(1 + flow) * np.cos(np.pi * np.arange(1, 5) / 201)
    found = modes({"A": A}, 4)
    assert ("Round-off" in found["warnings"]) == is_blurred
    assert np.allclose(found["poles"], true, rtol=1e-7, atol=0) != is_blurred


@pytest.mark.parametrize(
    ("problem", "level"),
    [({}, 2), ({"initial_state": 3}, 3), ({"initial_state": "steady", "inputs": [125]}, 5)],
)
def test_a_nonlinear_model_is_linearised_about_its_initial_state(problem, level):
    spec = {"terms": [{"matrix": "F", "expression": "-z^3", "arguments": {"z": "F"}}], "initial_state": 2}
    K = line(40, free=True)
    found = modes({"A": -K, "F": sp.eye_array(40)}, 3, spec, problem=problem)
    np.testing.assert_allclose(-found["poles"], np.linalg.eigvalsh(K.toarray())[:3] + 3 * level**2)
    assert "small motions" in found["notes"]


@pytest.mark.parametrize("is_clamped", [True, False])
def test_a_calculix_export_has_the_frequencies_that_calculix_finds(tmp_path, is_clamped):
    files, true = beams.export(tmp_path, is_clamped), beams.frequencies(tmp_path, is_clamped, 14)
    found, rigid = modes(read(files), 14, {"loads": {}}), 0 if is_clamped else 6
    assert true[rigid + 1] == pytest.approx(true[rigid], rel=1e-6)  # the section is square
    np.testing.assert_allclose(found["frequency"][rigid:], true[rigid:], rtol=1e-6)
    assert not found["frequency"][:rigid].any() and not found["warnings"]


def test_a_buckled_beam_does_not_pass_for_a_free_one():
    """Its first mode's forces are as small a share of their terms as the round-off of an export."""
    curvature = line(400) * 401**2
    found = modes({"M": sp.eye_array(400), "K": curvature @ curvature - 25 * curvature}, 3)
    assert f"grows like exp({np.pi * np.sqrt(25 - np.pi**2):.3g} t)" in found["warnings"]


def test_models_without_modes_say_why():
    loose = sp.block_diag([line(4), line(2, free=True)])
    with pytest.raises(RomsieveError, match="nothing holds rows 5 to 6"):
        modes({"E": np.diag([1.0] * 4 + [0] * 2), "A": -loose}, 2)
    spec = {"terms": [{"matrix": "F", "expression": "sqrt(z)", "arguments": {"z": "F"}}]}
    with pytest.raises(RomsieveError, match="no finite derivative"):
        modes({"A": -line(4), "F": np.eye(4)}, 2, spec)


@pytest.mark.parametrize(
    ("problem", "more", "cause"),
    [
        ({"modes": 0}, {}, "problem.modes"),
        ({"modes": 11, "resolution": 10}, {}, "has 10 entries"),
        ({"modes": 200, "resolution": 10**6}, {}, "at most 50"),
        ({"frequencies": [1]}, {}, "not both"),
        ({"inputs": [1]}, {}, '"initial_state": "steady"'),
        ({"time": {"end": 1}}, {}, "problem.time: It does not apply"),
        ({"parameters": {"nope": 1}}, {}, "Unknown parameter"),
        ({"initial_state": [1, 2, 3]}, {}, "has 3 values"),
        ({}, {"store_states": True}, "store_states"),
        ({}, {"compare": True}, "compare"),
        ({}, {"adaptation": {"strategy": "sieve"}}, "adaptation.strategy"),
    ],
)
def test_refusals_name_their_cause(problem, more, cause):
    info = catalog.describe("transmission_line", problem.get("resolution"))
    with pytest.raises(InputError, match=cause):
        complete(
            validate(SimulationRequest, {"problem": {"model": info.id, "modes": 3, **problem}, **more}), info
        )
