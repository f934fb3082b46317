"""`sieve` and `fixed` under an output tolerance are right, or say that they are not."""

import re
from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from core.discrete.records import Block
from core.estimates.dual import Dual
from core.estimates.error_equation import ErrorEquation
from core.estimates.projected_slopes import projected_slopes
from core.packing import packed, unpack
from tests.support import models, reference, suite, thresholds
from tests.support.local import finish

SIEVE, FIXED = {"strategy": "sieve"}, {"strategy": "fixed"}
TIME = {"step": 0.01, "steps": 150}


def many_sensors(side):
    """Forty rows far from the heater and the outputs each cut their share of it."""
    plate = thresholds.Plate(side)
    G = plate.near(0.85, 0.7, count=40)
    level = float((G @ plate.steady).mean()) / 5
    return plate.case(
        sp.csr_array(np.tile(-plate.load[:, None] / 40, 40)), G, *thresholds._switch(level, level / 30)
    )


CASES = {make.__name__: make for make in (*thresholds.CASES[:-1], many_sensors)}


@cache
def solved(name):
    case = CASES[name](24)
    return case, case.solve([case.signals("step")[1]])[0]


def run(bench, case, kind="step", **request):
    return bench.run(
        bench.add(case.variables, case.spec), case.time, {"inputs": case.signals(kind)[0]}, **request
    )


@pytest.mark.parametrize("name", CASES)
def test_the_sieve_is_right_at_a_threshold(bench, name):
    case, true = solved(name)
    result = run(bench, case, adaptation=SIEVE)
    assert (
        suite.errors_over_swing(result.outputs, true, 0).max()
        < max(result.summary.estimated_errors.values())
        <= 1e-3
    )
    assert result.summary.reduced_steps == len(true) and not result.summary.full_solves


@pytest.mark.parametrize("name", CASES)
def test_a_fixed_rom_that_was_trained_before_the_threshold_tells_its_error(bench, name):
    case, true = solved(name)
    result = run(bench, case, adaptation=FIXED, training={"runs": [{"steps": 8}]})
    error = suite.errors_over_swing(result.outputs, true, 0).max()
    assert 1e-3 < error < max(result.summary.estimated_errors.values()) < 4 * error
    assert "past the tolerance" in result.simulation.warnings[0]


@pytest.mark.parametrize("name", ["far_thermostat", "many_sensors"])
def test_a_threshold_that_only_the_true_state_passes_is_seen(bench, name):
    """The basis is zero at the sensors, so the term is flat at every state of the ROM."""
    case, true = solved(name)
    linear = {**{role: case.variables[role] for role in "AB"}, "E": sp.eye_array(24**2), "C": np.eye(24**2)}
    states = reference.linear_response(linear, lambda t: 1, case.time["step"], case.time["steps"])
    states[:, case.variables["G"].indices] = 0
    basis = np.linalg.svd(states, full_matrices=False)[2][:12]
    result = run(bench, case, adaptation=FIXED, training={"basis": basis.tolist()})
    errors = np.abs(result.outputs - true).max(axis=0)
    assert errors[0] > 0.1 * true[:, 0].max()
    np.testing.assert_allclose(result.errors.max(axis=0), 2 * errors, rtol=0.25)


def test_a_fixed_rom_says_when_its_errors_are_unknown(bench):
    spec = {"terms": [{"expression": "step(z - 0.05)/1000", "arguments": {"z": "identity"}}]}
    result = bench.run(bench.add(models.heat(60), spec), TIME, {"inputs": [1, 0]}, adaptation=FIXED)
    assert "cannot be estimated, because a term jumps" in result.simulation.report().warnings[-1]


def test_a_shared_dual_has_each_jobs_own_outputs(bench):
    """Both gains round to 1. The states stand still, so their errors are the whole response."""
    rod = models.heat(200)
    name = bench.add(rod, {"parameters": {"gain": 1}, "C": [{"matrix": "C", "coefficient": "gain"}]})
    true = reference.linear_response(rod, lambda t: [1, t], 0.01, 150)
    for gain in (0.51, 1.99):
        given = {"inputs": [1, "t"], "parameters": {"gain": gain}}
        problem = bench.start(name, TIME, given, adaptation={"strategy": "full"}).problem
        equation = ErrorEquation(problem, Dual.of(problem, bench.library, approximately=True))
        block = Block(1, 0, *np.zeros((2, 150)), 0 * true, np.zeros((150, 200)))
        errors = equation.estimate((problem.initial_history(), [block])).values
        assert reference.swing_errors(errors, gain * true).max() < 1e-3


@pytest.mark.parametrize("order", [1, -1])
def test_a_short_terms_slope_is_followed_beside_a_long_terms(bench, order):
    """The long one's slopes are far larger, and stand still."""
    n, random = 20_000, np.random.default_rng(0)
    probe = sp.eye_array(1, n, format="csr")
    terms = [
        {"expression": "-1e3*z - z^3", "arguments": {"z": "identity"}},
        {"matrix": "F", "expression": "-z^2", "arguments": {"z": "G"}},
    ]
    model = {"A": -sp.eye_array(n, format="csr"), "C": probe, "F": probe.T, "G": probe}
    name = bench.add(model, {"terms": terms[::order]})
    problem = bench.start(name, TIME, adaptation={"strategy": "full"}).problem
    rows, states = np.linalg.qr(np.c_[probe.T.toarray(), random.random((n, 39))])[0].T, np.zeros((4, n))
    states[:, 0] = [0.1, 0.2, 0.3, 0.4]
    found = [stiffness[0, 0] for _, stiffness in projected_slopes(problem, rows, states, 1)]
    assert found == pytest.approx(1e3 + 3 * 0.1**2 + 2 * states[:, 0])


@pytest.fixture
def late_estimate(monkeypatch):
    """It overlooks all errors until step 64 has been passed, as it might for a model that defeats it."""
    errors, has_passed = ErrorEquation.estimate, []

    def late(equation, steps):
        has_passed.extend(block for block in steps[1] if block.first > 64)
        found = errors(equation, steps)
        return found if has_passed else found._replace(values=0 * found.values)

    monkeypatch.setattr(ErrorEquation, "estimate", late)
    monkeypatch.setattr("core.strategies.sieve.start._FIRST_THRESHOLD", 200.0)
    monkeypatch.setattr("core.accuracy.acceptance._HARM", np.inf)


@pytest.mark.parametrize("compare", [False, True])
def test_steps_that_are_found_to_have_been_wrong_are_told(bench, late_estimate, compare):
    rod, settings = models.heat(60), {"adaptation": SIEVE, "training": {"basis_size": 2}, "compare": compare}
    result = bench.run(bench.add(rod), TIME, {"inputs": ["sin(9*t)", "t"]}, **settings)
    true = reference.linear_response(rod, lambda t: [np.sin(9 * t), t], 0.01, 150)
    errors = np.abs(result.outputs - true) / np.abs(true).max(axis=0)
    wrong = 1 + np.flatnonzero(errors.max(axis=1) > 1e-3)
    told = [
        text for text in result.simulation.warnings if not re.search("auto' will be|time step itself", text)
    ]
    steps = re.search(r"wrong steps, from (\d+) to (\d+)\..* tighter tolerance", told[0]).groups()
    assert [*map(int, steps)] == pytest.approx(wrong[[0, -1]], abs=2)
    assert max(result.summary.estimated_errors.values()) == pytest.approx(errors.max(), rel=0.1)
    assert len(told) == 1 + compare and (not compare or "Compared with the full model" in told[1])


@pytest.mark.parametrize(
    ("tolerance", "warns"),
    [
        ({"output": 1e-3}, True),
        ({"output": 0.9}, False),
        ({"output": 1e-3, "absolute": 10}, False),
        ({"relative": 1e-3}, False),
    ],
)
def test_a_comparison_warns_of_an_error_that_nothing_estimated(bench, tolerance, warns):
    training = {"runs": [{"steps": 150}], "basis_size": 3}
    settings = {"adaptation": {**FIXED, "verify": False}, "training": training, "compare": True}
    result = bench.run(
        bench.add(models.heat(60)), TIME, {"inputs": ["sin(9*t)", "t"]}, tolerance=tolerance, **settings
    )
    assert any("Compared with the full model" in text for text in result.simulation.warnings) == warns


@pytest.mark.parametrize(("make", "refinement"), [(suite.package, 0.3), (suite.heat_sink, 0.35)])
def test_a_sieve_with_nothing_set_stays_small_on_a_solid(bench, make, refinement):
    """An input acts only after the training run has ended."""
    case = make(refinement)
    result = run(bench, case, "late", adaptation=SIEVE)
    true = case.solve([case.signals("late")[1]])[0]
    assert suite.errors_over_swing(result.outputs, true, case.rest).max() < 1e-3
    assert result.summary.max_dimension < 150 and not result.summary.full_solves
    assert result.simulation.request.adaptation.hyper_reduction == (not case.linear)


def test_the_published_sieve_samples_nothing_and_keeps_its_basis(bench):
    settings = {"adaptation": SIEVE, "tolerance": {"residual": 1e3}, "training": {"runs": [{"steps": 2}]}}
    case = thresholds.ignition(40)
    result = run(bench, case, **settings)
    assert not result.simulation.request.adaptation.hyper_reduction and result.dimensions[0] == 2


def test_a_sieve_that_builds_its_tree_late_resumes_before_and_after(bench, monkeypatch):
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    case = thresholds.ignition(20)
    arguments = bench.add(case.variables, case.spec), case.time, {"inputs": [1]}
    request = {"adaptation": {**SIEVE, "hyper_reduction": True}, "tolerance": {"output": 3e-3}}
    original, rows, checkpoints = bench.start(*arguments, **request), [], {}
    for batch in original.batches():
        rows.append(batch.records)
        checkpoints.setdefault(
            bool(original.report().refinements), (original.step, packed(original.snapshot()))
        )
    assert len(checkpoints) == 2
    for step, stored in checkpoints.values():
        (resumed := bench.start(*arguments, **request)).restore(unpack(stored))
        assert (finish(resumed).records == np.vstack(rows)[step:]).all()
