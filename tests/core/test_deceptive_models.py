"""Inputs and models that hide what matters from a first look. Each is held to an independent solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from core.discrete import records
from core.errors import RomsieveError
from core.estimates.resonance import _modes
from core.models import catalog
from core.models.plugin import PluginModel
from core.stepping.propagator import Propagator
from tests.support import models, reference, suite, traps

LAG = {"A": -np.ones((1, 1)), "B": np.ones((1, 1)), "C": np.ones((1, 1))}
SIEVE = {"strategy": "sieve"}


def times_of(result):
    time = result.simulation.request.problem.time
    return time.step * np.arange(1, time.steps + 1)


def ramp_and_ripple(t, size, rate):
    """The response of x' = -x + t + size sin(rate t / 2)^2."""
    ripple = (np.cos(rate * t) + rate * np.sin(rate * t) - np.exp(-t)) / (1 + rate**2)
    return (t + np.expm1(-t) + size / 2 * (-np.expm1(-t) - ripple))[:, None]


@pytest.mark.parametrize("where", ["input", "term"])
def test_an_end_alone_sees_a_ripple_whose_zeros_lie_on_round_steps(bench, where):
    ripple = "0.15*sin(2*pi*25*t)^2"
    name = bench.add(LAG, {"terms": [{"expression": ripple}]} if where == "term" else None)
    result = bench.run(name, {"end": 4}, {"inputs": [f"t + {ripple}" if where == "input" else "t"]})
    true = ramp_and_ripple(times_of(result), 0.15, 100 * np.pi)
    assert reference.swing_errors(result.outputs, true) < 1e-3


def test_an_end_alone_sees_a_short_pulse_on_a_ramp(bench):
    result = bench.run(bench.add(LAG), {"end": 10}, {"inputs": ["t + 10*pulse(t, 3.002, 3.006)"]})
    t = times_of(result)
    kick = np.expm1(-np.maximum(t - 3.006, 0)) - np.expm1(-np.maximum(t - 3.002, 0))
    assert reference.swing_errors(result.outputs, ramp_and_ripple(t, 0, 1) + 10 * kick[:, None]) < 1e-3


@pytest.mark.parametrize(
    "given",
    ["1 + 1e6*pulse(t, 3.1, 3.1000001)", {"times": [3.1, 3.1000001, 3.1000002], "values": [1, 1e6, 1]}],
)
def test_an_end_alone_goes_adaptive_for_an_event_that_no_even_step_could_follow(bench, given):
    result = bench.run(bench.add(LAG), {"end": 10}, {"inputs": [given]})
    t = result.records[:, records.TIME]
    is_clear = (t <= 3.1) | (t >= 3.1000002)
    true = -np.expm1(-t) + 0.1 * (t > 3.1) * np.exp(3.1 - t)
    assert reference.swing_errors(result.outputs[is_clear], true[is_clear, None]) < 1e-3
    assert result.simulation.request.problem.time.adaptive and len(t) < 1000


def test_an_output_behind_a_threshold(bench):
    """A dose that begins to add up only once a sensor, which is no output, is warm."""
    cube, n, time = models.plate(12, 3), 12**3, {"step": 0.01, "steps": 200}
    sensor = reference.linear_response({**cube, "C": np.eye(1, n, 1300)}, lambda t: 1, 0.01, 200)[:, 0]
    limit = 0.8 * sensor.max()
    model = {
        "A": sp.block_diag([cube["A"], [[0.0]]], format="csc"),
        "B": np.vstack([cube["B"], [[0.0]]]),
        "C": np.eye(1, n + 1, n),
        "F": np.eye(1, n + 1, n).T,
        "G": np.eye(1, n + 1, 1300),
    }
    term = {"matrix": "F", "expression": f"max(z - {limit}, 0)", "arguments": {"z": "G"}}
    result = bench.run(bench.add(model, {"terms": [term]}), time, {"inputs": [1]}, training={"basis_size": 3})
    dose = 0.01 * np.maximum(sensor - limit, 0).cumsum()
    assert reference.swing_errors(result.outputs, dose[:, None]) < 1e-3


def test_an_oscillation_that_grows_from_next_to_nothing(bench):
    plate = models.plate(30)
    A = sp.block_diag([10 * plate["A"], [[3, 300], [-300, 3]]], format="lil")
    A[900, 100], A[700, 900] = 1, 100
    model = {"E": sp.eye_array(902), "A": A.tocsc(), "B": np.vstack([plate["B"], [[0], [0]]])}
    model["C"] = np.eye(902)[[280, 701]]
    result = bench.run(
        bench.add(model), {"step": 0.002, "steps": 4000, "scheme": "crank_nicolson"}, {"inputs": [1]}
    )
    true = reference.linear_response(model, lambda t: 1, 0.002, 4000, "crank_nicolson")
    assert (reference.swing_errors(result.outputs, true) < 1e-3).all()


def test_a_plug_ins_output_that_is_flat_at_first_is_not_taken_for_linear(bench, monkeypatch):
    plate = models.plate(20)

    class Overheating:
        size, input_names, output_names = 400, ("power",), ("mean", "excess")

        def __init__(self):
            self.parameters = {}

        def residual(self, x, t, u, p):
            return plate["A"] @ x + plate["B"] @ u

        def jacobian(self, x, t, u, p):
            return plate["A"]

        def outputs(self, x, t, u, p):
            return [x.mean(), np.maximum(x - 90, 0).sum()]

    monkeypatch.setattr(catalog, "_plugins", lambda: {"mine": PluginModel("mine", Overheating())})
    result = bench.run("mine", {"step": 0.01, "steps": 100}, {"inputs": [1000]}, training={"basis_size": 3})
    states = reference.linear_response({**plate, "C": np.eye(400)}, lambda t: 1000, 0.01, 100)
    assert any("not linear in the state" in note for note in result.simulation.notes)
    assert result.outputs[:, 1] == pytest.approx(np.maximum(states - 90, 0).sum(axis=1), rel=1e-6)


def test_the_sieve_holds_a_model_with_constraints(bench):
    rod, ties = models.heat(40), sp.csr_array(np.eye(40)[[5, 25]] - np.eye(40)[[12, 33]])
    model = {
        "E": sp.block_diag([rod["E"], np.zeros((2, 2))], format="csc"),
        "A": sp.block_array([[rod["A"], ties.T], [ties, None]], format="csc"),
        "B": np.vstack([rod["B"], np.zeros((2, 2))]),
        "C": np.eye(42)[[10, 41]],
    }
    result = bench.run(
        bench.add(model), {"step": 0.02, "steps": 50}, {"inputs": ["sin(5*t)", 0]}, adaptation=SIEVE
    )
    true = reference.linear_response(model, lambda t: [np.sin(5 * t), 0], 0.02, 50)
    assert (reference.swing_errors(result.outputs, true) < 1e-3).all()


@pytest.mark.parametrize(
    "more", [{"adaptation": SIEVE}, {"adaptation": {"strategy": "fixed"}}, {"tolerance": {"relative": 1e-4}}]
)
def test_a_default_jobs_rom_serves_the_other_strategies(bench, more):
    model = models.heat(100)
    arguments = bench.add(model), {"step": 0.01, "steps": 100}, {"inputs": [1, 0]}
    result = bench.run(*arguments, rom=bench.learn(bench.run(*arguments, learn=True)), **more)
    true = reference.linear_response(model, lambda t: [1, 0], 0.01, 100)
    assert (reference.swing_errors(result.outputs, true) < 1e-3).all()


def test_the_modes_of_bdf2_give_its_impulse_response(bench):
    time = {"step": 0.02, "steps": 300, "scheme": "bdf2"}
    simulation = bench.start(bench.add(traps.spring_chain()), time, {"inputs": ["sin(3*t)"]})
    model, problem = simulation.report().small_model[0], simulation.problem
    poles, excitations, views = _modes(model, problem)
    step = Propagator(model.operators, problem.stencil(2), model.size, np.zeros(model.size))
    response = step.run(np.zeros((2, model.size)), np.eye(40, 1))[2:] @ model.C.T
    assert (views[0] * poles**39 * excitations[:, 0]).sum().real == pytest.approx(response[39, 0])


def test_a_steady_problem_that_fails_is_not_told_to_take_a_smaller_step(bench):
    model = {"A": np.zeros((1, 1)), "B": np.ones((1, 1)), "C": np.ones((1, 1)), "x0": np.full(1, 0.1)}
    name = bench.add(model, {"terms": [{"expression": "z^2", "arguments": {"z": "identity"}}]})
    with pytest.raises(RomsieveError, match="initial_state"):
        bench.run(name, {"scheme": "steady"}, {"inputs": [1]})


@pytest.mark.parametrize("angle", [0.0, 0.4, np.pi / 4])
def test_a_symmetric_model_with_an_indefinite_mass_can_ring(bench, angle):
    """A rod, and a weakly driven oscillator with one equation negated, in coordinates turned by `angle`."""
    rod, turn = models.heat(300), np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    model = {
        "E": sp.block_diag([rod["E"], turn @ np.diag([1.0, -1]) @ turn.T], "csc"),
        "A": sp.block_diag([rod["A"], turn @ np.array([[-1e-3, 70], [70, 1e-3]]) @ turn.T], "csc"),
        "B": np.vstack([rod["B"][:, :1], 1e-3 * turn[:, :1]]),
        "C": np.hstack([rod["C"][:1], turn.T[:1]]),
    }
    tone, time = 400 * np.arctan(70 / 400), {"step": 0.005, "steps": 4000, "scheme": "crank_nicolson"}
    result = bench.run(bench.add(model), time, {"inputs": [f"1 + sin({tone}*t)"]})
    true = suite.linear_case(model, time).solve([lambda t: np.array([1 + np.sin(tone * t)])])[0]
    assert reference.swing_errors(result.outputs, true) < 1e-3
