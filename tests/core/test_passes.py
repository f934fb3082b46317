"""`auto` on nonlinear models. Each run is held to an independent solve, and must really have been reduced."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp

from core.discrete import records
from core.packing import packed, unpack
from core.roms.passes import Passes, Price
from tests.support import newton, reference, suite, thresholds
from tests.support.local import finish

SIDE, TIME = 40, thresholds.TIME
PLATE = thresholds.Plate(SIDE)
SIZE = SIDE**2

pytestmark = pytest.mark.usefixtures("any_cost_is_allowed")


def run(bench, case, kind, model=None, **more):
    """The result, and its largest error over the swing."""
    model = model or bench.add(case.variables, case.spec)
    result = bench.run(model, case.time, {"inputs": case.signals(kind)[0], **case.problem}, **more)
    return result, reference.swing_errors(result.outputs, truth(case, kind), case.rest).max()


def truth(case, kind):
    known = vars(case).setdefault("known", {})
    if kind not in known:
        known[kind] = case.solve([case.signals(kind)[1]])[0]
    return known[kind]


def is_wholly_reduced(result):
    return result.summary.reduced_steps == len(result.outputs) and not result.simulation.report().warnings


@cache
def cubic():
    return PLATE.case(-4 * PLATE.eye, PLATE.eye, "z^3", lambda z: z**3, lambda z: 3 * z * z)


@pytest.mark.parametrize("make", thresholds.CASES)
def test_a_threshold_is_passed_at_the_right_time(bench, make):
    result, error = run(bench, make(30), "resonant")
    assert error < 1e-3 and is_wholly_reduced(result)
    assert result.checked.all() == (make is not thresholds.duffing)


@pytest.mark.parametrize("make", [thresholds.near_thermostat, thresholds.far_thermostat, thresholds.stop])
def test_a_linear_plant_with_a_few_switches_repays_its_rom(bench, monkeypatch, make):
    monkeypatch.undo()
    result, error = run(bench, make(90), "chirp")
    assert error < 1e-3 and is_wholly_reduced(result)


def test_a_plant_whose_pass_finds_few_vectors_is_not_given_up(bench, monkeypatch):
    monkeypatch.undo()
    result, error = run(bench, thresholds.near_thermostat(), "noise")
    assert error < 1e-3 and is_wholly_reduced(result)


def test_passes_that_would_stall_are_given_up_at_a_small_part_of_the_full_run(bench, monkeypatch):
    monkeypatch.undo()
    case = thresholds.ignition()
    result = bench.run(bench.add(case.variables, case.spec), TIME, {"inputs": case.signals("chirp")[0]})
    windows = result.simulation.strategy
    assert result.summary.refinements > 1 and windows.rom.experience.is_measured
    assert windows.budget.spent < 0.25 * TIME["steps"] * windows.rom.experience.full_step


def test_a_threshold_that_an_earlier_job_never_reached_is_seen(bench):
    case = thresholds.ignition(30)
    model = bench.add(case.variables, case.spec)
    bench.run(model, TIME, {"inputs": [0.1]})
    result, error = run(bench, case, "step", model)
    assert error < 1e-3 and is_wholly_reduced(result)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-3, 1e-5])
@pytest.mark.parametrize("kind", ["pulse", "chirp"])
def test_a_smooth_term_needs_few_checks_and_few_points(bench, kind, tolerance):
    result, error = run(bench, cubic(), kind, tolerance={"output": tolerance})
    assert error < max(result.summary.estimated_errors.values()) <= tolerance
    assert is_wholly_reduced(result) and 4 <= result.checked.sum() <= 12
    assert tolerance < 1e-3 or result.simulation.strategy.rom.space.points < SIZE / 2


@pytest.mark.parametrize("verify", [None, True])
def test_a_checked_step_has_its_true_residual(bench, verify):
    result, _ = run(bench, cubic(), "step", adaptation={"verify": verify})
    true = reference.residual_norms(lambda x, t: PLATE.A @ x + PLATE.load - 4 * x**3, result.states, 0.02)
    np.testing.assert_allclose(result.residuals[result.checked], true[result.checked], rtol=1e-6)
    assert result.checked.all() == bool(verify)


def test_a_later_job_with_like_inputs_solves_nothing_in_full(bench):
    model = bench.add(cubic().variables, cubic().spec)
    first = bench.run(model, TIME, {"inputs": ["1.5*step(t - 0.31)"]}, tolerance={"output": 1e-4})
    later, error = run(bench, cubic(), "step", model)
    assert error < 1e-3 and later.summary.full_solves == 0 < first.summary.full_solves


def switched(expression, value, slope, second_input):
    """A case whose term is idle until `second_input`, of t, acts on it. Its vector w is 1 on four cells."""
    w = PLATE.near(0.16, 0.47, count=4).sum(axis=0)
    variables = {**cubic().variables, "B": np.outer(PLATE.load, [1, 0]), "F": PLATE.eye, "W": w}
    term = {"matrix": "F", "expression": expression, "arguments": {"z": "G"}}
    term["arguments"] |= {"w": "W"} if "w" in expression else {}
    x, outputs = np.zeros(SIZE), []
    for t in 0.02 * np.arange(1, 201):
        last, u = x, second_input(t)
        solve = newton.factorised(PLATE.eye - 0.02 * (PLATE.A + sp.diags_array(slope(x, w, u) + 0 * x)))
        for _ in range(8):
            x = x - solve(x - last - 0.02 * (PLATE.A @ x + PLATE.load + value(x, w, u)))
        outputs.append(PLATE.C @ x)
    return variables, {"inputs": ["u1", "u2"], "terms": [term]}, np.array(outputs)


# A term, its value and its slope.
FAN = "-u2*z", lambda z, w, u: -u * z, lambda z, w, u: -u
LOCAL_HEATER = (
    "-z^3 + u2*w*(2 - z)",
    lambda z, w, u: u * w * (2 - z) - z**3,
    lambda z, w, u: -u * w - 3 * z * z,
)


@pytest.mark.parametrize("start", [1.11, 3.11])
@pytest.mark.parametrize(("expression", "value", "slope"), [FAN, LOCAL_HEATER])
def test_a_brief_pulse_that_drives_a_term_is_seen(bench, expression, value, slope, start):
    pulse = f"20*pulse(t, {start}, {start + 0.04})"
    for driver in ("u2", pulse):
        variables, spec, true = switched(
            expression.replace("u2", driver), value, slope, lambda t: 20 * (start <= t < start + 0.04)
        )
        model = bench.add(variables, spec)
        bench.run(model, {**TIME, "steps": 50}, {"inputs": [1, 0]})
        result = bench.run(model, TIME, {"inputs": [1, pulse]})
        assert reference.swing_errors(result.outputs, true).max() < 1e-3 and is_wholly_reduced(result)


def test_a_pulse_in_a_term_that_only_one_step_meets_is_seen(bench):
    term = "-3000*pulse(t, 2.99999, 3.00001)*z"
    variables, spec, true = switched(term, *FAN[1:], lambda t: 3000 * (abs(t - 3) < 1e-5))
    result = bench.run(bench.add(variables, spec), TIME, {"inputs": [1, 0]})
    assert reference.swing_errors(result.outputs, true).max() < 1e-3 and result.checked.all()


@pytest.mark.parametrize("place", ["parameter", "input", "matrix"])
def test_a_far_patch_that_runs_away_is_seen_by_a_rom_that_was_built_without(bench, place):
    """So little heat reaches the patch that its residual is next to nothing."""
    A, w = 0.005 * PLATE.laplacian - 2 * PLATE.eye, np.exp(-((PLATE.distances(0.85, 0.85) / 0.05) ** 2))
    B, C = np.outer(PLATE.load * (PLATE.load > 1e-8), [1, 0]), np.full((1, SIZE), 1 / SIZE)
    variables = {"A": A, "B": B, "C": C, "F": PLATE.eye, "G": PLATE.eye, "W": w, "P": sp.diags_array(w)}
    gain = {"parameter": "k", "input": "u2", "matrix": "0"}[place]
    term = {"matrix": "F", "expression": f"{gain}*w*z - z^3", "arguments": {"z": "G", "w": "W"}}
    spec = {"parameters": {"k": 0}, "inputs": ["u1", "u2"], "terms": [term]}
    if place == "matrix":
        spec["A"] = ["A", {"matrix": "P", "coefficient": "k"}]
    model = bench.add(variables, spec)
    bench.run(model, TIME, {"inputs": [1, 0]})
    problem = {"inputs": [1, 40], "parameters": {"k": 40}}
    result = bench.run(model, TIME, problem, adaptation={"max_learned_size": 50})
    true = suite.nonlinear_case(
        lambda x, t, u: A @ x + B @ u + 40 * w * x - x**3,
        *(lambda x: A + sp.diags_array(40 * w - 3 * x * x), np.zeros(SIZE), C, TIME, 2),
    ).solve([lambda t: [1, 0]])[0]
    assert true[-1] > 2 * true[50] and reference.swing_errors(result.outputs, true).max() < 1e-3


def test_a_field_in_small_units_is_not_hidden_by_one_in_large_units(bench):
    """A temperature of hundreds consumes a concentration of a millionth, which is the output."""
    eye, zero = PLATE.eye, 0 * PLATE.eye
    A = sp.block_diag([PLATE.A, 0.002 * PLATE.laplacian], "csr")
    hot, amount, load = sp.hstack([eye, zero], "csr"), sp.hstack([zero, eye], "csr"), 300 * PLATE.load
    x0, C, B = np.repeat([0.0, 1e-6], SIZE), PLATE.C @ amount, hot.T @ load

    def slope(x):
        T, c = hot @ x / 300, amount @ x
        return A - amount.T @ (sp.diags_array(2 * T * c / 300) @ hot + sp.diags_array(T * T) @ amount)

    term = {"matrix": "F", "expression": "(T/300)^2*c", "arguments": {"T": "hot", "c": "amount"}}
    case = suite.nonlinear_case(
        lambda x, t, u: A @ x + B * u[0] - amount.T @ ((hot @ x / 300) ** 2 * (amount @ x)),
        *(slope, x0, C, TIME, 1),
        variables={"A": A, "B": B[:, None], "C": C, "x0": x0, "F": -amount.T, "hot": hot, "amount": amount},
        spec={"terms": [term]},
    )
    result, error = run(bench, case, "step")
    assert error < 1e-3 and is_wholly_reduced(result)


@pytest.fixture
def short_windows(monkeypatch):
    monkeypatch.setattr("core.strategies.auto.windows._LONGEST_WINDOW", 64)
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)


def start(bench, model, kind="chirp", **more):
    return bench.start(model, TIME, {"inputs": cubic().signals(kind)[0]}, reuse=False, **more)


def test_a_long_run_streams_its_windows_and_resumes_after_each(bench, short_windows):
    model, rows, checkpoints = bench.add(cubic().variables, cubic().spec), [], {}
    original = start(bench, model)
    for batch in original.batches():
        rows.append(batch.records)
        assert original.strategy.done < original.step + 64
        if original.step < 200:
            checkpoints[original.step] = packed(original.snapshot())
    rows = np.vstack(rows)
    assert reference.swing_errors(rows[:, records.OUTPUTS :], truth(cubic(), "chirp")).max() < 1e-3
    assert original.summary().reduced_steps == 200 and len(checkpoints) == 3
    for step, checkpoint in checkpoints.items():
        (resumed := start(bench, model)).restore(unpack(checkpoint))
        assert (finish(resumed).records == rows[step:]).all()


def test_another_worker_takes_over_in_the_middle_of_a_window(bench, monkeypatch, short_windows):
    model = bench.add(cubic().variables, cubic().spec)
    first = start(bench, model)
    early = [next(first.batches()).records]
    monkeypatch.setattr("core.strategies.auto.windows._LONGEST_WINDOW", 50)
    (second := start(bench, model)).take_over(unpack(packed(first.handover())))
    rows = np.vstack([*early, finish(second).records])
    assert rows[:, records.STEP].tolist() == list(range(1, 201))
    assert reference.swing_errors(rows[:, records.OUTPUTS :], truth(cubic(), "chirp")).max() < 1e-3


@pytest.mark.parametrize("is_misled", [False, True])
def test_full_steps_take_over_and_say_if_reported_steps_were_wrong(
    bench, monkeypatch, short_windows, is_misled
):
    cover = Passes.cover

    def only_the_first(passes, window, *more):
        passes.price = Price(np.inf)
        found = cover(passes, window, *more) if window.first == 1 else None
        off = 1.05 if is_misled else 1.0
        return found and found._replace(run=found.run._replace(outputs=off * found.run.outputs))

    monkeypatch.setattr(Passes, "cover", only_the_first)
    result, error = run(bench, cubic(), "step")
    assert result.summary.reduced_steps == 64
    np.testing.assert_allclose(result.outputs[64:], truth(cubic(), "step")[64:], rtol=1e-6)
    assert (error > 1e-3) == is_misled == any("from 1 to 64" in w for w in result.simulation.warnings)
    assert max(result.summary.estimated_errors.values()) > 0.9 * error


def test_a_rom_that_outgrows_its_limit_is_compressed(bench):
    variables, spec, true = switched(*LOCAL_HEATER, lambda t: 20.0 * (t > 2.01))
    model = bench.add(variables, spec)
    size = bench.run(model, TIME, {"inputs": [1, 0]}, tolerance={"output": 1e-9}).summary.max_dimension
    result = bench.run(
        model,
        TIME,
        {"inputs": [1, "20*step(t - 2.01)"]},
        tolerance={"output": 1e-5},
        adaptation={"max_learned_size": size},
    )
    assert reference.swing_errors(result.outputs, true).max() < 1e-5 and is_wholly_reduced(result)
    assert result.summary.compressions and result.summary.max_dimension <= size


@pytest.mark.parametrize("strategy", ["auto", "sieve", "fixed"])
def test_what_passes_learn_serves_every_strategy(bench, strategy):
    model = bench.add(cubic().variables, cubic().spec)
    rom = bench.learn(run(bench, cubic(), "step", model, learn=True, tolerance={"output": 1e-5})[0])
    result, error = run(bench, cubic(), "step", model, rom=rom, adaptation={"strategy": strategy})
    assert error < 1e-3 and result.summary.reduced_steps == 200
