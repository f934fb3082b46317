"""Tables that hold their values, thermostats and PID controllers."""

import numpy as np
import pytest
import scipy.sparse as sp

from core.discrete import records
from core.errors import InputError, StepError
from core.models.inputs import Inputs
from core.packing import packed, unpack
from core.specs.problem import Table
from tests.support import models, reference

DT, STEPS = 0.01, 240
THERMOSTAT = {"output": "y1", "on_below": 0.5, "off_above": 0.55, "on": 2, "off": -0.1}
PID = {
    "output": "y1",
    "target": "0.5 - 0.3*step(t - 1.205)",
    "p": 6,
    "i": 30,
    "d": 0.02,
    "low": 0,
    "high": 1.5,
}
LAWS = {"thermostat": THERMOSTAT, "pid": PID}
ROD = models.heat(300)
RADIATING = {"terms": [{"matrix": "F", "expression": "-3*z^3 + 0.1*u1*z", "arguments": {"z": "G"}}]}
METHODS = {
    "auto": {"learn": True},
    "full": {"adaptation": {"strategy": "full"}},
    "sieve": {"adaptation": {"strategy": "sieve"}},
    "fixed": {
        "adaptation": {"strategy": "fixed"},
        "training": {"runs": [{"steps": STEPS}], "basis_size": 30},
    },
    "auto by residuals": {"tolerance": {"relative": 1e-4}},
}


def arguments(bench, kind, is_linear=True, scheme="backward_euler", steps=STEPS):
    more = {} if is_linear else {"F": ROD["E"], "G": sp.eye_array(300, format="csc")}
    model = bench.add(ROD | more, None if is_linear else RADIATING)
    inputs = [{kind: LAWS[kind]}, "0.2*sin(5*t)"]
    return model, {"step": DT, "steps": steps, "scheme": scheme}, {"inputs": inputs}


def reported(batches):
    """The outputs, and the controlled input."""
    batches = list(batches)
    rows, inputs = (np.vstack([getattr(batch, name) for batch in batches]) for name in ("records", "inputs"))
    return rows[:, records.OUTPUTS :], inputs[:, 0]


def by_hand(kind, outputs):
    """What the manual says that the controller makes of these outputs, from step 1 on."""
    values, is_on, integral, last = [], True, 0.0, None
    for step, sensed in enumerate([0.0, *outputs[:-1, 0]]):
        if kind == "thermostat":
            is_on = sensed < 0.5 or (is_on and sensed <= 0.55)
            values.append(2 if is_on else -0.1)
            continue
        error = 0.5 - 0.3 * (step * DT > 1.205) - sensed
        direct, last = 6 * error + 0.02 * (error - (error if last is None else last)) / DT, error
        room = min(integral, 0 - direct), max(integral, 1.5 - direct)
        integral = np.clip(integral + 30 * error * DT, *room)
        values.append(np.clip(direct + integral, 0, 1.5))
    return np.array(values)


def replayed(bench, positional, inputs):
    """The full model's outputs under these values of the first input, given as a table."""
    model, time, problem = positional
    table = {"times": (DT * np.arange(1, 1 + len(inputs))).tolist(), "values": inputs.tolist()}
    given = {"inputs": [table, problem["inputs"][1]]}
    return bench.run(model, time | {"steps": len(inputs)}, given, adaptation={"strategy": "full"}).outputs


def check(bench, positional, kind, outputs, inputs):
    np.testing.assert_allclose(inputs, by_hand(kind, outputs), rtol=0, atol=1e-12)
    assert reference.swing_errors(outputs, replayed(bench, positional, inputs)).max() < 1e-3


def test_a_held_table_changes_at_its_points():
    table = Table(times=[0.7, 2.1, 2.1, 3.0], values=[1, 5, 2, 7], hold=True)
    assert 3 * 0.7 < 2.1
    np.testing.assert_array_equal(
        Inputs([table], {}, lambda step: 0.7 * step).window(0, 7)[:, 0], [1, 1, 1, 2, 2, 7, 7]
    )


def test_a_table_that_does_not_hold_is_stored_as_it_always_was():
    assert Table(times=[0], values=[1]).model_dump() == {"times": [0], "values": [1]}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("kind", "is_linear", "scheme"),
    [
        ("thermostat", True, "backward_euler"),
        ("pid", True, "bdf2"),
        ("pid", True, "crank_nicolson"),
        ("thermostat", False, "crank_nicolson"),
        ("pid", False, "backward_euler"),
    ],
)
def test_the_inputs_follow_from_the_outputs_and_the_outputs_from_the_inputs(
    bench, kind, is_linear, scheme, method
):
    positional = arguments(bench, kind, is_linear, scheme)
    simulation = bench.start(*positional, compare=True, **METHODS[method])
    outputs, inputs = reported(simulation.batches())
    check(bench, positional, kind, outputs, inputs)
    assert inputs.max() == LAWS[kind].get("on", 1.5) and (np.diff(np.sign(np.diff(inputs))) != 0).sum() > 3
    summary = simulation.summary()
    assert max(summary.output_errors.values()) < 1e-3
    assert method not in ("auto", "fixed") or summary.reduced_steps == STEPS


def test_a_long_run_stays_reduced(bench):
    positional = arguments(bench, "thermostat", steps=10_000)
    simulation = bench.start(*positional)
    outputs, inputs = reported(simulation.batches())
    check(bench, positional, "thermostat", outputs, inputs)
    assert simulation.summary().reduced_steps == len(inputs) and (np.diff(inputs) != 0).sum() > 100


def test_a_pid_reaches_its_target_and_does_not_wind_up(bench):
    """x' = u - x cannot reach 5 with u <= 1. A wound-up integral would hold u at 1 for another 80 s."""
    model = bench.add({"A": [[-1.0]], "B": [[1.0]], "C": [[1.0]]})
    pid = {"output": "y1", "target": "5 - 4.5*step(t - 10)", "p": 2, "i": 3, "low": 0, "high": 1}
    outputs, inputs = reported(
        bench.start(model, {"step": 0.02, "end": 20}, {"inputs": [{"pid": pid}]}).batches()
    )
    assert inputs[499] == 1 and inputs[502] == 0
    assert outputs[-1, 0] == pytest.approx(0.5, abs=1e-4)


@pytest.mark.parametrize(("start", "first"), [(0.0, 2), (0.53, 2), (0.56, -0.1), ("steady", 2)])
def test_a_thermostat_starts_on_unless_it_is_too_warm(bench, start, first):
    model, time, problem = arguments(bench, "thermostat", steps=3)
    _, inputs = reported(bench.start(model, time, problem | {"initial_state": start}).batches())
    assert inputs[0] == first


@pytest.mark.parametrize("method", ["auto", "full", "sieve"])
@pytest.mark.parametrize(("kind", "is_linear"), [("thermostat", True), ("pid", True), ("pid", False)])
def test_a_controller_goes_on_in_the_next_job(bench, kind, is_linear, method):
    model, time, problem = positional = arguments(bench, kind, is_linear, "bdf2", steps=37)
    earlier, outputs, inputs = None, [], []
    for _ in range(4):
        request = METHODS[method] if not (is_linear and method == "auto") else {}
        earlier = bench.run(model, time, {} if earlier else problem, after=earlier, **request)
        outputs.append(earlier.outputs)
        inputs.append(earlier.simulation.loop.window(1, 37)[:, 0])
    check(bench, positional, kind, np.vstack(outputs), np.concatenate(inputs))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("kind", "is_linear"), [("pid", True), ("thermostat", False)])
def test_another_worker_goes_on_with_the_controller(bench, monkeypatch, kind, is_linear, method):
    """From a checkpoint exactly; and from a handover, though its own ROM would have led elsewhere."""
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    positional, request = arguments(bench, kind, is_linear, steps=70), {**METHODS[method], "compare": True}
    original, early = bench.start(*positional, **request), []
    batches = original.batches()
    while original.step < 30:
        early.append(next(batches))
    checkpoint, handover = packed(original.snapshot()), packed(original.handover())
    (resumed := bench.start(*positional, **request)).restore(unpack(checkpoint))
    for again, first in zip(reported(resumed.batches()), reported(batches), strict=True):
        np.testing.assert_array_equal(again, first)
    other = request | ({"tolerance": {"output": 1e-5}, "reuse": False} if method == "auto" else {})
    (second := bench.start(*positional, **other)).take_over(unpack(handover))
    check(bench, positional, kind, *reported([*early, *second.batches()]))
    assert max(second.summary().output_errors.values()) < 1e-3


@pytest.mark.parametrize(
    ("given", "time", "message"),
    [
        ({"pid": PID}, {"end": 1}, "needs an even step"),
        ({"pid": PID}, {"end": 1, "step": 0.1, "adaptive": True}, "needs an even step"),
        ({"pid": PID}, {"scheme": "steady"}, "needs an even step"),
        ({"pid": PID | {"output": "y"}}, None, "inputs.0.pid.output: Unknown output 'y'"),
        ({"pid": PID | {"target": "2*s"}}, None, "inputs.0.pid.target: Unknown name 's'"),
        ({"pid": PID | {"target": {"pid": PID}}}, None, "not another controller"),
        ({"pid": PID | {"low": 2}}, None, "Swap them"),
        ({"thermostat": THERMOSTAT | {"on_below": 1}}, None, "For a cooler"),
        ({"thermostat": THERMOSTAT, "pid": PID}, None, "exactly one"),
        ({"thermostat": None}, None, "exactly one"),
    ],
)
def test_a_controller_that_cannot_work_is_refused(bench, given, time, message):
    with pytest.raises(InputError, match=message):
        bench.start(bench.add(ROD), time or {"step": DT, "steps": 5}, {"inputs": [given, 0]})


def test_an_unstable_loop_is_told(bench):
    def run(gain):
        inputs = [{"pid": {"output": "y1", "target": 1, "p": gain}}, 0]
        return bench.run(bench.add(ROD), {"step": DT, "steps": 600}, {"inputs": inputs})

    [warning] = run(-3).simulation.warnings
    assert "control loop may be unstable" in warning
    with pytest.raises(StepError, match="control loop may be unstable"):
        run(5000)


def test_a_controller_holds_a_plant_that_is_unstable_by_itself(bench):
    inputs = [{"pid": {"output": "y1", "target": 1, "p": 9, "i": 4, "d": 5}}]
    result = bench.run(
        bench.add({"A": [[0, 1.0], [1.0, 0]], "B": [[0], [1.0]], "C": [[1.0, 0]]}),
        {"step": DT, "end": 60},
        {"inputs": inputs},
    )
    assert result.outputs[-1, 0] == pytest.approx(1) and not result.simulation.warnings
