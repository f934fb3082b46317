"""Large models whose bases come from rough solves, each held to an independent solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from core.linalg import pardiso
from core.linalg.solver import LinearSolver
from core.models.form import csr
from tests.support import blocks, models, suite

TIME = {"step": 0.1, "steps": 600}


@pytest.fixture(autouse=True)
def without_pardiso(monkeypatch):
    """Factorising is then dear at a size that a test can afford."""
    monkeypatch.setattr(pardiso, "library", lambda: None)


def run(bench, name, case, kind, tolerance):
    """With its errors over the tolerance, and whether its blocks were rough."""
    result = bench.run(name, **case.request(name, kind, tolerance={"output": tolerance}))
    true = case.solve([case.signals(kind)[1]])[0]
    assert result.summary.reduced_steps == case.time["steps"]
    errors = np.abs(result.outputs - true).max(axis=0) / np.abs(true).max(axis=0) / tolerance
    return result, errors.max(), result.simulation.rom.bundle.load("chain")["progress"]["is_rough"]


def test_a_rough_basis_serves_other_inputs_and_grows_for_a_tighter_tolerance(bench):
    case = blocks.slab(30, TIME)
    name, solves = bench.add(case.variables), []
    for kind, tolerance in [*((kind, 1e-3) for kind in suite.KINDS), ("noise", 1e-5)]:
        result, error, is_rough = run(bench, name, case, kind, tolerance)
        assert error < 1 and is_rough
        solves.append(result.summary.full_solves)
    assert solves[0] and solves[-1] and solves.count(0) >= 3


def test_the_residuals_of_a_rough_basis_are_the_true_ones(bench):
    case = blocks.slab(30, TIME)
    result, _, is_rough = run(bench, bench.add(case.variables), case, "step", 1e-3)
    (E, A, B), states = (case.variables[role] for role in "EAB"), result.states[:, :40]
    residuals = E @ np.diff(states, prepend=0) - 0.1 * (A @ states + B @ np.full((2, 1), 10))
    assert is_rough
    np.testing.assert_allclose(result.residuals[:40], np.linalg.norm(residuals, axis=0), rtol=1e-3)


def test_an_output_that_is_minute_beside_the_state_is_held_too(bench):
    source, probe = np.eye(1, 32**3, 3 * 1057), np.eye(1, 32**3, 26 * 1057)
    case = blocks.cube(32, {"step": 0.003, "steps": 1000}, B=source.T, C=np.vstack([source, probe]))
    name = bench.add(case.variables)
    for kind in ("step", "late", "noise"):
        assert run(bench, name, case, kind, 1e-3)[1] < 1


def test_multigrid_follows_the_units_of_the_unknowns():
    model, units = models.plate(32, 3), 10 ** np.random.default_rng(0).uniform(-1, 1, 32**3)
    plain, costs = model["E"] - 1e3 * model["A"], []
    for scales in (np.ones(32**3), units):
        matrix, solver = csr(sp.diags_array(scales) @ plain @ sp.diags_array(scales)), LinearSolver(10)
        solver.set_matrix(matrix, 1 / scales)
        solution = solver.solve_rows(scales[None], 1e-8)[0]
        assert np.linalg.norm(matrix @ solution - scales) < 2e-8 * np.linalg.norm(scales)
        assert solver.iterative == "multigrid"
        costs.append(solver.spent)
    assert costs[1] < 1.3 * costs[0]
