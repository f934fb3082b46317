"""A threshold cannot grow until the promise says nothing. Each run is held to an independent solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support import models, reference, traps

CAREFUL = {"relative": 1e-5, "scale_aware": True}
SIEVE = {"adaptation": {"strategy": "sieve"}, "training": {"tree": {"leaves": "dct"}}}


@pytest.mark.parametrize("tolerance", [None, CAREFUL, {"relative": 1e-5}])
@pytest.mark.parametrize("power", [1, 1e-3])
def test_a_shock_at_the_start_does_not_hide_a_late_heater(bench, tolerance, power):
    model = traps.late_heater()
    problem = {"inputs": [f"{power}*step(t - 3.005)"]}
    result = bench.run(bench.add(model), {"step": 0.01, "steps": 600}, problem, tolerance=tolerance)
    true = reference.linear_response(model, lambda t: power * (t > 3.005), 0.01, 600)
    assert reference.swing_errors(result.outputs, true, 20) < 1e-3
    if tolerance or power == 1:  # an output tolerance is a share of the whole fall from 20
        assert result.outputs[-1] == pytest.approx(true[-1], rel=0.01)


def test_a_pulse_is_forgotten_before_the_same_input_acts_gently(bench):
    model = {**models.heat(200), "A": 30 * models.heat(200)["A"]}
    problem = {"inputs": ["1e5*pulse(t, 0, 0.015) + step(t - 3)*sin(300*t)", 0]}
    training = {"runs": [{"steps": 3}]}
    result = bench.run(
        bench.add(model),
        {"step": 0.01, "steps": 400},
        problem,
        tolerance={"relative": 1e-3},
        training=training,
    )
    assert result.tolerances[0] == pytest.approx(1) and result.tolerances[300:].max() < 1e-3


@pytest.mark.parametrize("strategy", ["auto", "sieve", "full"])
@pytest.mark.parametrize(("penalty", "value"), [(1e14, 0), (1e36, 0), (1e36, 2.0), (1e20, 293.0)])
def test_a_penalty_excuses_round_off_in_its_own_row_alone(bench, strategy, penalty, value):
    pinned, free = traps.pinned_rod(penalty, value, n=60)
    result = bench.run(
        bench.add_as_stored(pinned),
        {"step": 0.002, "steps": 200},
        {"inputs": ["sin(10*t)", "5*step(t - 0.201)"]},
        tolerance={"relative": 1e-5},
        adaptation={"strategy": strategy},
    )
    true = reference.linear_response(free, lambda t: [np.sin(10 * t), 5 * (t > 0.201)], 0.002, 200)
    assert (reference.swing_errors(result.outputs, true, 1) < 1e-4).all()
    assert (result.residuals <= result.tolerances).all()
    is_floored = (result.tolerances > 1e-4).any()
    assert not is_floored or any("round-off" in note for note in result.simulation.notes)
    assert value or strategy == "sieve" or not is_floored


def test_an_absolute_tolerance_is_met_despite_a_penalty(bench):
    pinned, _ = traps.pinned_rod(1e36)
    time, problem = {"step": 0.002, "steps": 50}, {"inputs": [1, 1]}
    assert (
        bench.run(bench.add_as_stored(pinned), time, problem, tolerance={"residual": 1e-8}).residuals.max()
        < 1e-8
    )


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
@pytest.mark.parametrize(
    "term", [{"expression": "-tanh(z)", "arguments": {"z": "identity"}}, {"expression": "0.1*sin(t)"}]
)
@pytest.mark.parametrize("training", [None, {"basis_size": 5}])
def test_a_growing_rom_does_not_raise_its_own_threshold(bench, strategy, term, training):
    name = bench.add(traps.spring_chain(), {"terms": [term]})
    arguments = name, {"step": 0.01, "steps": 1000, "scheme": "crank_nicolson"}, {"inputs": ["sin(3*t)"]}
    full = bench.run(*arguments, adaptation={"strategy": "full"})
    result = bench.run(
        *arguments, tolerance={"relative": 0.1}, training=training, adaptation={"strategy": strategy}
    )
    assert result.tolerances.max() < 0.1 * 0.01 * 61
    assert reference.swing_errors(result.outputs, full.outputs) < 0.25


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
def test_a_weak_input_that_starts_late_is_seen(bench, strategy):
    rod, n = models.heat(40), 40
    model = {name: sp.block_diag([rod[name]] * 2, format="csc") for name in "EA"}
    model |= {"B": np.eye(2 * n)[:, [10, n + 10]], "C": np.eye(2 * n)[[15, n + 15]]}
    problem = {"inputs": [1, "1e-5*step(t - 1.005)"]}
    result = bench.run(
        bench.add(model),
        {"step": 0.01, "steps": 200},
        problem,
        tolerance={"relative": 1e-3},
        adaptation={"strategy": strategy},
    )
    true = reference.linear_response(model, lambda t: [1, 1e-5 * (t > 1.005)], 0.01, 200)
    assert (reference.swing_errors(result.outputs, true) < 0.02).all()


@pytest.mark.parametrize("tolerance", [None, CAREFUL])
def test_an_output_that_is_zero_by_symmetry_costs_little(bench, tolerance):
    model, arguments = traps.symmetric_plate(), ({"step": 0.01, "steps": 1000}, {"inputs": ["sin(3*t)"]})
    alone = bench.run(bench.add({**model, "C": model["C"][:1]}), *arguments, tolerance=tolerance)
    both = bench.run(bench.add(model), *arguments, tolerance=tolerance, compare=True)
    assert both.summary.mean_dimension <= alone.summary.mean_dimension + 3 < 40
    assert both.summary.output_errors["y2"] == 0 < both.summary.output_errors["y1"] < 1e-3


def test_a_distant_probe_asks_for_nothing_below_round_off(bench):
    model = {**models.heat(400), "C": np.eye(400)[[80, 399]]}
    time, tolerance = {"step": 1e-5, "steps": 50}, {"residual": 1e-9, "scale_aware": True}
    result = bench.run(bench.add(model), time, {"inputs": [1, 0]}, tolerance=tolerance)
    assert (result.tolerances == 1e-9).all()


def test_an_offset_or_a_larger_output_hides_no_error(bench):
    model = traps.warm_rod()
    model["C"] = np.vstack([model["C"], 1e6 * np.eye(40)[0]])
    result = bench.run(
        bench.add(model),
        {"step": 0.1, "steps": 400},
        {"inputs": ["20*step(t - 5.05)", 293.15]},
        adaptation={"strategy": "fixed"},
        compare=True,
    )
    true = reference.linear_response(model, lambda t: [20 * (t > 5.05), 293.15], 0.1, 400)
    errors = reference.swing_errors(result.outputs, true, model["C"] @ model["x0"])
    assert list(result.summary.output_errors.values()) == pytest.approx(errors)
    assert result.summary.output_error < 0.01 and errors[0] > 0.9
    assert "fixed ROM" in result.simulation.warnings[0]


def test_a_good_fixed_rom_gets_no_warning(bench):
    arguments = bench.add(models.heat()), {"step": 0.01, "steps": 100}, {"inputs": [1, 1]}
    request = {"training": {"runs": [{}]}, "adaptation": {"strategy": "fixed"}}
    assert not bench.run(*arguments, **request).simulation.report().warnings


def random_rod(random):
    """A rod with some of: an offset, a shock, scaled rows, a penalty, and a weak input that starts late."""
    n, offset = 50, random.choice([0, 293.0])
    penalty, size = random.choice([0, 0, 1e16, 1e30]), 10.0 ** random.integers(-6, 7)
    pinned, free = traps.pinned_rod(penalty, offset, n)
    for model in (pinned, free):
        model["x0"] = np.full(len(model["B"]), offset)
    if random.random() < 0.5:
        pinned["x0"][1:] = free["x0"][:] = offset + 20
    model, rows = pinned if penalty else dict(free), size * 10 ** random.uniform(0, random.choice([0, 5]), n)
    scaling = sp.diags_array(rows[-len(model["B"]) :])
    return model | {name: scaling @ model[name] for name in "EABc"}, free


@pytest.mark.parametrize("seed", range(36))
def test_the_whole_trajectory_follows_an_independent_solve(bench, seed):
    random = np.random.default_rng(seed)
    scheme, strategy = ["backward_euler", "bdf2", "crank_nicolson"][seed % 3], ["auto", "sieve"][seed % 2]
    (model, free), weak, start = (
        random_rod(random),
        10 ** random.uniform(-3, 0),
        random.integers(10, 90) + 0.5,
    )
    problem = {"inputs": ["sin(9*t)", f"{weak}*step(t - {start / 100})"]}
    result = bench.run(
        bench.add_as_stored(model),
        {"step": 0.01, "steps": 120, "scheme": scheme},
        problem,
        tolerance=[None, CAREFUL][seed // 18],
        adaptation={"strategy": strategy},
    )
    true = reference.linear_response(
        free, lambda t: [np.sin(9 * t), weak * (t > start / 100)], 0.01, 120, scheme
    )
    assert (reference.swing_errors(result.outputs, true, free["C"] @ free["x0"]) < 1e-3).all()
    assert (result.residuals <= result.tolerances).all()
