"""Adaptive steps, against exact solutions and SciPy's Radau."""

import numpy as np
import pytest
import scipy.special

from core.discrete import records
from core.discrete.grid import UnevenGrid
from core.discrete.partition import Partition
from core.errors import InputError, RomsieveError
from core.models import catalog
from core.models.plugin import PluginModel
from core.stepping.small_model import Run
from examples.allen_cahn.allen_cahn import AllenCahn
from tests.support import events, models, reference

pytestmark = pytest.mark.slow

LAG = {"A": -np.ones((1, 1)), "B": np.ones((1, 1)), "C": np.ones((1, 1))}
FULL = {"strategy": "full"}


def times_of(result):
    return result.records[:, records.TIME]


def lag_under_a_pulse(t, start, stop):
    return (np.expm1(-np.maximum(t - stop, 0)) - np.expm1(-np.maximum(t - start, 0)))[:, None]


def run_case(bench, case, kind, seed, **request):
    load = case.load(kind, seed)
    time = {"end": case.end, "adaptive": True}
    result = bench.run(bench.add(case.variables, case.spec), time, {"inputs": [load.given]}, **request)
    return result, load, case.errors(load, times_of(result), result.outputs, accuracy=1e-6)


@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2), ("crank_nicolson", 2)])
def test_a_scheme_keeps_its_order_on_random_steps_and_across_a_jump(bench, scheme, order):
    pilot = bench.start(bench.add(LAG), {"end": 4, "adaptive": True}, {"inputs": ["pulse(t, 0, 1.3)"]})
    marks = np.sort(np.r_[0, 1.3, 4, np.random.default_rng(0).uniform(0, 4, 30)])
    errors = []
    for halvings in (3, 4):
        steps = Partition.at(marks, np.array([1.3])).graded().halved(halvings)
        chosen = {"steps": len(steps), "scheme": scheme, "stretches": steps.stretches()}
        problem = pilot.problem.over(pilot.request.problem.time.model_copy(update=chosen))
        [window] = Run(pilot.report().small_model[0], problem)
        errors.append(np.abs(window.moved - lag_under_a_pulse(steps.times[1:], 0, 1.3)).max())
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.15)


def test_steps_that_are_alike_share_their_weights():
    steps = Partition.at(np.array([0.1, 0.4, 0.7, 1.3]), np.array([0.7])).halved(np.array([2, 2, 1]))
    grid = UnevenGrid("bdf2", steps.stretches())
    assert [grid.alike(first, 99) for first in (1, 2, 5, 9, 10)] == [1, 7, 4, 1, 1]
    np.testing.assert_allclose(grid.time(np.arange(11)), steps.times, rtol=1e-15)


@pytest.mark.parametrize(("seed", "kind"), list(enumerate(events.KINDS)))
def test_a_day_with_three_short_events(bench, seed, kind):
    result, load, errors = run_case(bench, events.rod(60), kind, seed)
    assert max(errors) < 1e-3 and len(result.outputs) < 5000
    assert result.summary.reduced_steps == len(result.outputs) and not result.simulation.warnings
    if kind != "smooth":
        nearest = np.abs(times_of(result)[:, None] - load.edges).min(axis=0)
        assert (nearest <= 1e-13 * load.edges).all()


@pytest.mark.slow
def test_an_error_that_reaches_the_shortest_steps_is_not_blamed_on_them(bench):
    assert max(run_case(bench, events.ladder(), "held", 0, tolerance={"output": 1e-4})[2]) < 1e-4


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "adaptation"),
    [
        (events.coupled_rods, {}),
        (events.spring_chain, {}),
        (lambda: events.radiating_rod(40), FULL),
        (lambda: events.hot_plate(12), {}),
    ],
)
def test_other_kinds_of_model(bench, case, adaptation):
    assert max(run_case(bench, case(), "pulses", 7, adaptation=adaptation)[2]) < 1e-3


@pytest.mark.parametrize("adaptation", [{}, FULL])
def test_an_output_that_jumps_has_its_value_from_before_the_jump(bench, adaptation):
    """The second unknown is algebraic: it is the input less the first."""
    model = {
        "E": np.diag([1.0, 0]),
        "A": np.array([[0, 1], [-1, -1.0]]),
        "B": np.eye(2)[:, 1:],
        "C": np.eye(2),
    }
    time, inputs = {"end": 1000, "adaptive": True}, ["pulse(t, 300, 300.5)"]
    result = bench.run(bench.add(model), time, {"inputs": inputs}, adaptation=adaptation)
    lag = lag_under_a_pulse(t := times_of(result), 300, 300.5)
    true = np.hstack([lag, ((t > 300) & (t <= 300.5))[:, None] - lag])
    assert (reference.swing_errors(result.outputs, true) < 1e-3).all()
    assert result.outputs[:, 1].max() == pytest.approx(1, abs=1e-3) and len(t) < 1000


def test_an_output_that_follows_the_rate_of_an_input(bench):
    """The current into a capacitor across a voltage source. The equations have index 2."""
    model = {
        "E": np.diag([1.0, 0]),
        "A": np.array([[0, 1], [-1, 0.0]]),
        "B": np.eye(2)[:, 1:],
        "C": np.eye(2),
    }
    time, ramp = {"end": 100, "adaptive": True}, {"times": [30, 30.5, 31.5], "values": [0, 1, 0]}
    result = bench.run(name := bench.add(model), time, {"inputs": [ramp]})
    t = times_of(result)
    true = 2.0 * ((t > 30) & (t <= 30.5)) - ((t > 30.5) & (t <= 31.5))
    np.testing.assert_allclose(result.outputs[:, 1], true, atol=2e-3)
    with pytest.raises(RomsieveError, match="Give the input a rise time"):
        bench.run(name, time, {"inputs": ["step(t - 30)"]})


def test_a_quick_vibration_is_not_damped_away_unseen(bench):
    model = {"M": np.eye(1), "K": 1e4 * np.eye(1), "damping": 40 * np.eye(1), "B": np.eye(1), "C": np.eye(1)}
    result = bench.run(bench.add(model), {"end": 1e4, "adaptive": True}, {"inputs": ["1e4*step(t - 777)"]})
    assert result.outputs.max() == pytest.approx(1 + np.exp(-np.pi * 0.2 / np.sqrt(0.96)), rel=1e-3)


@pytest.mark.parametrize("low", ["5*exp(-((t - 777.7)/0.05)^2)", "5/cosh((t - 777.7)/0.05*sqrt(pi))"])
def test_a_low_smooth_pulse_counts_beside_a_tall_and_narrow_one(bench, low):
    inputs = [f"1e5*exp(-((t - 100.3)/1e-5)^2) + {low}"]
    result = bench.run(bench.add(LAG | {"A": [[-1e-9]]}), {"end": 1000, "adaptive": True}, {"inputs": inputs})
    assert result.outputs[-1, 0] == pytest.approx(1.25 * np.sqrt(np.pi), rel=1e-3)


@pytest.mark.parametrize(
    ("expression", "given", "last"),
    [
        ("(1 - z)*100*exp(-((t - 50.1)/0.01)^2)", 0, 1 - np.exp(-np.sqrt(np.pi))),
        ("100*pulse(t, u1, u1 + 0.01)", 50.1, 1),
        ("step(u1 - 0.999999)", "sin(t/20)", 40 * np.arccos(0.999999)),
        ("pulse(u1, 5.01, 5.02)", {"times": [0, 100], "values": [0, 10]}, 0.1),
    ],
)
def test_a_short_event_in_a_term_is_found_whatever_the_state_and_the_inputs(bench, expression, given, last):
    term = {"expression": expression, "arguments": {"z": "identity"} if "z" in expression else {}}
    name = bench.add(LAG | {"A": [[-1e-9]], "B": [[1e-12]]}, {"terms": [term]})
    result = bench.run(name, {"end": 100, "adaptive": True}, {"inputs": [given]})
    assert result.outputs[-1, 0] == pytest.approx(last, rel=1e-3)


@pytest.mark.parametrize(
    "expression", ["pulse(t, 2*X + 0.3, 2*X + 0.31)", "pulse(t, 50.1, 50.11)*step(0.5 - abs(X - ROW))"]
)
def test_events_are_found_in_rows_of_a_term_that_are_not_among_the_first(bench, expression):
    rows, unit = np.arange(36.0), np.eye(36)
    row = np.random.default_rng(0).permutation(36)[-1]
    term = {"expression": expression.replace("ROW", str(row)), "arguments": {"X": "X"}}
    name = bench.add({"A": -1e-9 * unit, "B": unit[:, :1], "C": unit[[row]], "X": rows}, {"terms": [term]})
    result = bench.run(name, {"end": 100, "adaptive": True}, {"inputs": [0]})
    assert result.outputs[-1, 0] == pytest.approx(0.01, rel=1e-3)


def test_a_term_that_jumps_with_the_state_is_told_to_be_a_thermostat(bench):
    name = bench.add(LAG, {"terms": [{"expression": "20*step(10 - z)", "arguments": {"z": "identity"}}]})
    with pytest.raises(RomsieveError, match="`thermostat`"):
        bench.run(name, {"end": 100, "adaptive": True}, {"inputs": [0]})


def test_a_term_that_reads_the_time(bench):
    name = bench.add(LAG, {"terms": [{"expression": "pulse(t, 500.1, 500.3)"}]})
    result = bench.run(name, {"end": 1000, "adaptive": True}, {"inputs": [0]})
    assert reference.swing_errors(result.outputs, lag_under_a_pulse(times_of(result), 500.1, 500.3)) < 1e-3


def test_steps_are_shortened_where_newton_stalls_and_where_nothing_foretells_it(bench):
    """A flame, x' = x^2 - x^3, which ignites late and at once."""
    spec = {"terms": [{"expression": "z^2 - z^3", "arguments": {"z": "identity"}}]}
    name = bench.add({"A": np.zeros((1, 1)), "C": np.ones((1, 1)), "x0": np.full(1, 0.02)}, spec)
    result = bench.run(name, {"end": 2000, "adaptive": True}, tolerance={"output": 1e-2})
    true = 1 / (1 + scipy.special.wrightomega(np.log(49) + 49 - times_of(result)).real)
    assert np.abs(result.outputs[:, 0] - true).max() < 1e-2


def test_each_multiple_of_a_step_is_among_the_times(bench):
    time = {"end": 100.5, "step": 0.7, "adaptive": True}
    t = times_of(bench.run(bench.add(LAG), time, {"inputs": ["pulse(t, 2.1, 50.05)"]}))
    assert np.abs(t[:, None] - 0.7 * np.arange(1, 144)).min(axis=0).max() < 1e-12
    assert t[-1] == 100.5 and np.diff(t).min() > 1e-6


def test_a_measured_log_takes_about_one_step_for_each_row(bench):
    knots = np.round(np.arange(3001) * 0.02 + np.random.default_rng(0).uniform(0, 0.005, 3001), 4)
    table = {"times": knots.tolist(), "values": np.sin(knots).tolist()}
    result = bench.run(bench.add(LAG), {"end": 60, "adaptive": True}, {"inputs": [table]})
    t = times_of(result)
    assert np.abs(t[t.searchsorted(knots[:-1] - 1e-12)] - knots[:-1]).max() < 1e-12 and len(t) < 4000
    assert reference.swing_errors(result.outputs[:, 0], (np.sin(t) - np.cos(t) + np.exp(-t)) / 2) < 1e-3


@pytest.mark.parametrize(
    "request_",
    [
        {"adaptation": {"strategy": "sieve"}},
        {"adaptation": {"strategy": "fixed"}, "training": {"runs": [{"inputs": [1, 0], "step": 0.01}]}},
        {"tolerance": {"relative": 1e-5}},
        {"compare": True, "learn": True},
    ],
)
def test_any_strategy_takes_the_chosen_steps(bench, request_):
    name, time = bench.add(models.heat(40)), {"end": 200, "adaptive": True}
    problem = {"inputs": ["pulse(t, 50, 50.5)", 0]}
    result, true = bench.run(name, time, problem, **request_), bench.run(name, time, problem, adaptation=FULL)
    assert times_of(result).tolist() == times_of(true).tolist()
    assert (reference.swing_errors(result.outputs, true.outputs) < 1e-3).all()


def test_a_plugin(bench, monkeypatch):
    monkeypatch.setattr(catalog, "_plugins", lambda: {"mine": PluginModel("mine", AllenCahn())})
    result = bench.run("mine", {"end": 2, "step": 0.5, "adaptive": True})
    even = bench.run("mine", {"end": 2, "steps": 400, "scheme": "bdf2"}, adaptation=FULL)
    own, rest = (
        result.outputs[times_of(result).searchsorted([0.5, 1, 1.5, 2])],
        even.simulation.problem.resting_outputs,
    )
    assert (reference.swing_errors(own, even.outputs[99::100], rest) < 1e-3).all()


@pytest.mark.parametrize("spec", [None, {"terms": [{"expression": "0*z^2", "arguments": {"z": "identity"}}]}])
def test_a_series_mixes_even_and_adaptive_jobs(bench, spec):
    name, problem = bench.add(LAG, spec), {"inputs": ["pulse(t, 99.5, 100.7)"]}
    jobs = [bench.run(name, {"end": 100, "adaptive": True}, problem)]
    for time in ({"step": 0.002, "steps": 100}, {"end": 101, "adaptive": True}, {}, {"end": 500}):
        jobs.append(bench.run(name, time, after=jobs[-1]))
    assert [times_of(job)[-1] for job in jobs] == pytest.approx([100, 100.2, 101, 101.8, 500])
    assert [job.simulation.request.problem.time.adaptive for job in jobs] == [True, False, True, True, True]
    t, outputs = np.concatenate([*map(times_of, jobs)]), np.vstack([job.outputs for job in jobs])
    assert (np.diff(t) > 0).all() and reference.swing_errors(
        outputs, lag_under_a_pulse(t, 99.5, 100.7)
    ) < 1e-3


def test_a_request_with_chosen_steps_is_given_new_ones(bench):
    first = bench.run(name := bench.add(LAG), {"end": 100, "adaptive": True}, {"inputs": ["step(t - 5)"]})
    time = first.simulation.request.problem.time.model_dump()
    result = bench.run(name, time, {"inputs": ["pulse(t, 70, 70.01)"]})
    assert reference.swing_errors(result.outputs, lag_under_a_pulse(times_of(result), 70, 70.01)) < 1e-3


@pytest.mark.parametrize(
    ("time", "given", "error", "words"),
    [
        ({"adaptive": True}, 1, InputError, "Give a time span"),
        ({"end": 1, "step": 1e-7, "adaptive": True}, 1, InputError, "Give a longer `step`"),
        ({"end": 1e5, "adaptive": True}, "sign(sin(1e3*t))", RomsieveError, "too many to follow"),
        ({"end": 1, "adaptive": True}, "sqrt(0.5 - t)", RomsieveError, "the input 'u1' is nan"),
    ],
)
def test_what_cannot_be_done_is_said(bench, time, given, error, words):
    with pytest.raises(error, match=words):
        bench.run(bench.add(LAG), time, {"inputs": [given]})


def test_an_unstable_model_is_told_so(bench):
    with pytest.raises(RomsieveError, match="the state diverges"):
        bench.run(bench.add({**LAG, "A": np.eye(1)}), {"end": 1000, "adaptive": True}, {"inputs": [1]})


def test_an_end_alone_is_not_misled_by_a_pulse_that_keeps_its_wrong_width(bench):
    """Steps of 1/2, 1/4, 1/8 and so on all take it to be 0.5 long."""
    name = bench.add(
        {**LAG, "A": -0.01 * np.eye(1)}, {"terms": [{"expression": "0*z^3", "arguments": {"z": "identity"}}]}
    )
    result = bench.run(name, {"end": 100}, {"inputs": ["pulse(t, 50.001, 50.51)"]})
    true = 100 * lag_under_a_pulse(times_of(result) / 100, 0.50001, 0.5051)
    assert reference.swing_errors(result.outputs, true) < 1e-3
    assert result.simulation.request.problem.time.adaptive


def test_an_end_alone_does_not_take_a_million_steps_for_one_pulse(bench):
    case, load = events.rod(60), events.load("pulses", 0, 3600.0, 1.0)
    result = bench.run(bench.add(case.variables), {"end": 3600}, {"inputs": [load.given]})
    assert len(result.outputs) < 5000 and max(case.errors(load, times_of(result), result.outputs)) < 1e-3
    assert any("steps are adaptive" in note for note in result.simulation.notes)


@pytest.mark.parametrize(
    ("time", "event", "area"),
    [
        ({"end": 100, "adaptive": True}, "100*exp(-((z - 50.3)/0.01)^2)", np.sqrt(np.pi)),
        ({"end": 100}, "ramp(1 - abs(z - 71.13)/0.02)", 0.02),
    ],
)
def test_a_short_event_whose_time_the_state_sets_is_met(bench, time, event, area):
    """One unknown rises as the time does, and the other integrates the term."""
    rows = np.eye(2)
    variables = {"A": -1e-9 * rows, "B": rows[:, :1], "C": rows[1:], "F": rows[:, 1:], "G": rows[:1]}
    name = bench.add(variables, {"terms": [{"matrix": "F", "expression": event, "arguments": {"z": "G"}}]})
    assert bench.run(name, time, {"inputs": [1]}).outputs[-1, 0] == pytest.approx(area, rel=1e-3)
