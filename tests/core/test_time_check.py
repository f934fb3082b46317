"""An even step's own error is estimated, what it misses is told, and the advice works when it is followed."""

import re

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.integrate import solve_ivp

from core.errors import StepError
from tests.support import models, reference

LAG = {"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]}
ROD = models.heat(90)
CUBIC = {"terms": [{"matrix": "F", "expression": "-30*z^3", "arguments": {"z": "G"}}]}
NOISE = {"times": (np.arange(50) / 10).tolist(), "values": np.sin(np.arange(50) ** 2).tolist()}
METHODS = {
    "auto": {"learn": True},
    "full": {"adaptation": {"strategy": "full"}},
    "sieve": {"adaptation": {"strategy": "sieve"}},
    "fixed": {"adaptation": {"strategy": "fixed"}, "training": {"runs": [{"steps": 150}], "basis_size": 25}},
}


def radau(rate, size, times, edges=()):
    """(times, size), restarted at each edge."""
    state, found = np.zeros(size), []
    for begin, end in zip([0, *edges], [*edges, times[-1]], strict=True):
        inside = begin + 1e-9 * (end - begin), end - 1e-9 * (end - begin)
        run = solve_ivp(
            lambda t, x, inside=inside: rate(x, np.clip(t, *inside)),
            (begin, end),
            state,
            "Radau",
            dense_output=True,
            rtol=1e-7,
            atol=1e-10,
        )
        state, own = run.y[:, -1], times[(times > begin) & (times <= end)]
        found += list(run.sol(own).T) if len(own) else []
    return np.array(found)


@pytest.fixture(scope="module")
def rod_responses():
    """With and without the cubic term."""
    A, B = (np.linalg.solve(ROD["E"].toarray(), M) for M in (ROD["A"].toarray(), ROD["B"]))

    def outputs(cubic):
        def rate(x, t):
            return A @ x + B @ [0.503 <= t < 0.9, np.sin(9 * t)] - cubic * x**3

        return radau(rate, 90, 0.01 * np.arange(1, 151), (0.503, 0.9)) @ ROD["C"].T

    return {True: outputs(0), False: outputs(30)}


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "crank_nicolson"])
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize("method", METHODS)
def test_every_strategy_estimates_its_error_in_time(bench, rod_responses, method, is_linear, scheme):
    model = bench.add(ROD) if is_linear else bench.add(ROD | {"F": ROD["E"], "G": sp.eye_array(90)}, CUBIC)
    time, inputs = {"step": 0.01, "steps": 150, "scheme": scheme}, ["pulse(t, 0.503, 0.9)", "sin(9*t)"]
    result = bench.run(model, time, {"inputs": inputs}, **METHODS[method])
    true = reference.swing_errors(result.outputs, rod_responses[is_linear]).tolist()
    assert list(result.summary.time_step_errors.values()) == pytest.approx(
        true, rel=0.1 if is_linear else 0.3
    )


def test_a_badly_scaled_model_has_the_error_of_its_well_scaled_twin(bench):
    errors = [
        bench.run(
            bench.add(model), {"step": 0.01, "steps": 100}, {"inputs": ["sin(10*t)"]}, **METHODS["full"]
        )
        for model in (models.coupled_rods(), models.badly_scaled()["rods, random scales over 8 decades"][0])
    ]
    assert errors[1].summary.time_step_errors == pytest.approx(errors[0].summary.time_step_errors, rel=0.1)


def test_an_output_that_only_round_off_moves_has_no_error(bench):
    rod = models.heat(101) | {"B": np.eye(101)[:, [50]], "C": np.eye(101)[[50, 30]]}
    rod["C"][1, 70] = -1
    result = bench.run(bench.add(rod), {"step": 1e-3, "steps": 900}, {"inputs": ["t"]}, **METHODS["full"])
    assert result.summary.time_step_errors["y2"] == 0 < result.summary.time_step_errors["y1"]
    assert not result.simulation.warnings


def followed(bench, result, **request):
    """The runs that each cure of its one warning leads to."""
    [warning], spec = result.simulation.warnings, result.simulation.request.problem.model_dump()
    assert warning.advice.cures and warning.startswith(warning.advice.cause)
    for cure in warning.advice.cures:
        yield bench.run(spec["model"], cure.changes["problem.time"], {"inputs": spec["inputs"]}, **request)


@pytest.mark.parametrize("method", ["auto", "full"])
@pytest.mark.parametrize("stiffening", [0, 3000])
def test_a_ringing_structure_is_warned_of_and_cured(bench, method, stiffening):
    model = {"M": [[1.0]], "K": [[40.0]], "damping": [[0.05]], "B": [[1.0]], "C": [[1.0]]}
    term = {"matrix": "B", "expression": f"-{stiffening}*z^3", "arguments": {"z": "C"}}
    model, request = (
        bench.add(model, {"terms": [term]} if stiffening else {}),
        {"adaptation": {"strategy": method}},
    )

    def error(result):
        def rate(x, _):
            return [x[1], 3 - 40 * x[0] - 0.05 * x[1] - stiffening * x[0] ** 3]

        return reference.swing_errors(result.outputs, radau(rate, 2, result.records[:, 1])[:, :1])[0]

    result = bench.run(model, {"step": 0.01, "steps": 100}, {"inputs": [3]}, **request)
    assert 0.05 < error(result) == pytest.approx(result.summary.time_step_errors["y1"], rel=0.2)
    for cured in followed(bench, result, **request):
        assert error(cured) < 1e-3 and not cured.simulation.warnings


@pytest.mark.parametrize("request_", [{}, METHODS["full"], {"tolerance": {"relative": 1e-4}}])
@pytest.mark.parametrize(
    ("given", "peak"),
    [
        ("1 + 100*pulse(t, 3603, 3604)", 1 + 100 * (1 - np.exp(-1))),
        ("1 + 100*pulse(t, 3600, 3601)", 1 + 100 * (1 - np.exp(-1))),
        ("1 + 100*exp(-((t - 3610)/0.01)^2)", 1 + np.sqrt(np.pi)),
        ({"times": [0, 3603, 3604], "values": [1, 101, 1], "hold": True}, 1 + 100 * (1 - np.exp(-1))),
        ({"times": [0, 3603, 3603.01, 3603.02], "values": [1, 1, 101, 1]}, 2),
    ],
)
def test_a_pulse_between_two_steps_is_warned_of_and_cured(bench, given, peak, request_):
    result = bench.run(bench.add(LAG), {"step": 60, "end": 7200}, {"inputs": [given]}, **request_)
    assert re.match(r"The input 'u1' reaches (101|9\d\.\d+) at t = 36[01]", result.simulation.warnings[0])
    assert "tolerance" in request_ or result.summary.time_step_errors["y1"] > 0.3
    [cured] = followed(bench, result, **request_)
    assert cured.outputs.max() == pytest.approx(peak, rel=0.02) and not cured.simulation.warnings


@pytest.mark.parametrize(
    "given",
    [
        *(
            "sin(6*t)",
            "abs(t - 2.05)",
            "step(t - 1.234)",
            "pulse(t, 1, 1.1)",
            "pulse(t, 1.02, 1.13)",
            "sqrt(t)",
        ),
        *("sin(3*t) + sin(5*t) - sin(3.1*t)", "exp(-t)*t", "floor(t)", "sin(t)^2 + cos(t)^2", "2"),
        {"times": [0, 1.05, 2], "values": [0, 1, 0]},
        *(NOISE | {"hold": hold} for hold in (True, False)),
    ],
)
def test_an_input_that_the_steps_see_is_not_warned_of(bench, given):
    result = bench.run(
        bench.add(LAG), {"step": 0.1, "steps": 50}, {"inputs": [given]}, tolerance={"relative": 0.01}
    )
    assert not result.simulation.warnings


@pytest.mark.parametrize(
    "given", ["sin(20*pi*t)", "pulse(mod(t, 0.1), 0.02, 0.03)", "t + pulse(t, 3.01, 3.02)"]
)
def test_what_falls_between_all_the_steps_is_warned_of(bench, given):
    result = bench.run(bench.add(LAG), {"step": 0.1, "steps": 50}, {"inputs": [given]}, **METHODS["full"])
    assert "between two time steps" in result.simulation.warnings[0]


@pytest.mark.parametrize("scheme", ["backward_euler", "crank_nicolson"])
@pytest.mark.parametrize("given", ["100*pulse(t, 0, 0.001)", "100*exp(-1000*t)"])
def test_a_pulse_at_the_start_is_warned_of_and_cured(bench, given, scheme):
    result = bench.run(bench.add(LAG), {"step": 0.1, "steps": 50, "scheme": scheme}, {"inputs": [given]})
    assert "reaches 100 at t = 0, where the run starts" in result.simulation.warnings[0]
    assert 0.3 < result.summary.time_step_errors["y1"] < 1.1
    [cured] = followed(bench, result)
    assert cured.outputs.max() == pytest.approx(0.1, rel=0.01) and not cured.simulation.warnings


def test_a_value_that_a_steady_start_has_had_for_ever_is_no_pulse(bench):
    problem = {"inputs": ["step(0.001 - t)"], "initial_state": "steady"}
    result = bench.run(bench.add(LAG), {"step": 0.01, "steps": 50}, problem)
    assert not result.simulation.warnings


def test_the_error_of_a_run_that_misses_all_is_the_whole_swing(bench):
    result = bench.run(bench.add(LAG), {"step": 1, "steps": 9}, {"inputs": ["exp(-((t - 4.5)/0.05)^2)"]})
    assert result.summary.time_step_errors["y1"] == pytest.approx(1, abs=0.1)


@pytest.mark.parametrize(
    ("expression", "area"),
    [("pulse(t, 1.01, 1.02)", 0.01), ("(1 - z)*exp(-((t - 1.05)/0.001)^2)", 0.001 * np.sqrt(np.pi))],
)
def test_a_pulse_in_a_term_is_warned_of_and_cured(bench, expression, area):
    term = {"expression": expression, "arguments": {"z": "identity"} if "z" in expression else {}}
    result = bench.run(bench.add(LAG, {"terms": [term]}), {"step": 0.1, "steps": 50}, {"inputs": [0]})
    assert re.match(r"A part of the term .* between two time steps", result.simulation.warnings[0])
    assert result.summary.time_step_errors is None
    [cured] = followed(bench, result)
    assert cured.outputs.max() == pytest.approx(area, rel=0.01) and not cured.simulation.warnings


@pytest.mark.parametrize(
    ("method", "other", "warning"),
    [
        ("auto", "0", "step itself"),
        ("full", "0", "step itself"),
        ("auto", "9*pulse(t, 1.01, 1.05)", "misses"),
    ],
)
def test_under_a_controller_the_advice_is_a_shorter_step(bench, method, other, warning):
    thermostat = {"output": "y1", "on_below": 0.4, "off_above": 0.6}
    model, request = bench.add(LAG | {"B": [[1.0, 1.0]]}), {"adaptation": {"strategy": method}}
    result = bench.run(
        model, {"step": 0.2, "steps": 15}, {"inputs": [{"thermostat": thermostat}, other]}, **request
    )
    assert warning in result.simulation.warnings[0]
    [cured] = followed(bench, result, **request)
    assert not cured.simulation.warnings


def test_a_term_that_jumps_is_told_to_be_a_thermostat(bench):
    term = {"matrix": "B", "expression": "20*step(10 - z)", "arguments": {"z": "C"}}
    time, thermostat = (
        {"step": 0.002, "steps": 1000},
        {"output": "y1", "on_below": 10, "off_above": 10, "on": 20},
    )
    with pytest.raises(StepError, match=r"'20\*step\(10 - z\)' jumps.*`thermostat`") as caught:
        bench.run(bench.add(LAG, {"terms": [term]}), time, {"inputs": [0]})
    assert "smaller" not in caught.value.message
    smooth = term | {"expression": "20*(1 + tanh((10 - z)/0.01))/2"}
    for spec, given in (({}, {"thermostat": thermostat}), ({"terms": [smooth]}, 0)):
        result = bench.run(bench.add(LAG, spec), time, {"inputs": [given]})
        assert result.outputs[-100:, 0] == pytest.approx(10, abs=0.03) and not result.simulation.warnings


def test_an_input_may_call_the_models_tables(bench):
    model = bench.add(LAG, {"tables": {"k": {"at": [0, 1.01, 1.02, 1.03, 5], "values": [0, 0, 7, 0, 0]}}})
    result = bench.run(model, {"step": 0.1, "steps": 50}, {"inputs": ["k(t)"]})
    assert "reaches 7 at t = 1.02" in result.simulation.warnings[0]
    assert result.summary.time_step_errors == {"y1": 1}


@pytest.mark.parametrize("stored", ["3*min(max((z - 0.3)/0.02, 0), 1)", "z^3"])
@pytest.mark.parametrize("method", ["auto", "full"])
def test_the_error_of_a_model_with_latent_heat_is_found_within_a_factor(bench, stored, method):
    term = {"matrix": "F", "expression": stored, "arguments": {"z": "G"}, "storage": True}
    model = bench.add(ROD | {"F": sp.eye_array(90) / 90, "G": sp.eye_array(90)}, {"terms": [term]})
    problem = {"inputs": ["2*min(t, 1)", 0]}
    true = bench.run(model, {"step": 0.002, "end": 2, "scheme": "bdf2"}, problem, **METHODS["full"]).outputs
    result = bench.run(model, {"step": 0.01, "end": 2}, problem, **METHODS[method])
    ratios = [*result.summary.time_step_errors.values()] / reference.swing_errors(result.outputs, true[4::5])
    assert ratios.min() > 1 / 4 and ratios.max() < 4


@pytest.mark.parametrize("start", [0.016, 0.02, 0.039, 0.3, 0.61])
def test_an_advised_even_step_works_wherever_a_jump_lies(bench, start):
    result = bench.run(bench.add(ROD), {"step": 0.04, "steps": 30}, {"inputs": [f"step(t - {start})", 0]})
    *_, even = followed(bench, result)
    assert even.simulation.problem.grid.is_even and max(even.summary.time_step_errors.values()) < 2e-3


def test_an_estimate_that_breaks_down_is_told(bench):
    """Lorenz's equations magnify any error."""
    eye = np.eye(3)
    model = {"A": [[-10, 10, 0], [28, -1, 0], [0, 0, -8 / 3]], "B": eye[:, :1], "C": eye[:1]}
    model |= {"F": eye[:, 1:] * [-1, 1], "G": eye[[0, 0]], "H": eye[[2, 1]]}
    spec = {"terms": [{"matrix": "F", "expression": "x*y", "arguments": {"x": "G", "y": "H"}}]}
    time = {"step": 0.02, "end": 30, "scheme": "crank_nicolson"}
    result = bench.run(bench.add(model, spec), time, {"inputs": [1]}, **METHODS["full"])
    assert result.summary.time_step_errors is None and "could not be" in result.simulation.warnings[0]
