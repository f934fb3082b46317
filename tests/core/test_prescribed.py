"""Fixed rows that follow an input, held to a plain solve from which those rows are left out."""

import numpy as np
import pytest

from core.errors import InputError
from tests.support import conduction
from tests.support.conduction import FULL, GRID, H_OF_T, K_OF_T, LOADS, SCHEMES, TIME, Body, Grid
from tests.support.local import model_of
from tests.support.reference import swing_errors

LINEAR = Body(GRID, LOADS, GRID.consistent, wall="wall")
NONLINEAR = Body(GRID, LOADS, GRID.consistent / 2, K_OF_T, H_OF_T, "wall")
BODIES = pytest.mark.parametrize("body", [LINEAR, NONLINEAR], ids=["linear", "nonlinear"])
pytestmark = pytest.mark.usefixtures("any_cost_is_allowed")


@BODIES
@pytest.mark.parametrize("scheme", SCHEMES)
def test_the_wall_is_exact_in_full_and_in_a_rom(bench, body, scheme):
    true = conduction.true_states(body, scheme)
    np.testing.assert_allclose(conduction.run(bench, body, scheme, **FULL).states.T, true, atol=1e-6)
    result = conduction.run(bench, body, scheme)
    assert swing_errors(result.outputs, conduction.probed(true), 300).max() < 1e-3
    np.testing.assert_allclose(result.states[GRID.wall].T, true[:, GRID.wall], atol=1e-8)
    assert result.summary.reduced_steps == TIME["steps"]


def test_the_sieve_follows_it(bench):
    result = conduction.run(bench, LINEAR, adaptation={"strategy": "sieve"})
    assert swing_errors(result.outputs, conduction.probed(conduction.true_states(LINEAR)), 300).max() < 1e-3


@pytest.mark.parametrize("start", [None, 280, "steady"])
def test_a_constant_input_is_like_a_number_in_each_of_several_jobs(bench, start):
    model, time = bench.add(*LINEAR.upload()), {**TIME, "scheme": "crank_nicolson"}
    for value in (400, 350):
        plain = bench.add(*Body(GRID, LOADS, GRID.consistent, wall=value).upload())
        true = bench.run(plain, time, {"inputs": ["9*t", 0], "initial_state": start}, **FULL)
        result = bench.run(model, time, {"inputs": ["9*t", 0, value], "initial_state": start})
        assert (
            swing_errors(result.outputs, true.outputs, true.simulation.problem.resting_outputs).max() < 1e-3
        )
        assert result.states[GRID.wall] == pytest.approx(value, abs=1e-8)


@BODIES
def test_a_continuation_goes_on_with_it(bench, body):
    model, half = bench.add(*body.upload()), {**TIME, "steps": 30}
    first = conduction.run(bench, body, "crank_nicolson", model, half)
    second = conduction.run(bench, body, "crank_nicolson", model, half, after=first)
    true = conduction.true_states(body, "crank_nicolson")
    assert swing_errors(np.vstack([first.outputs, second.outputs]), conduction.probed(true), 300).max() < 1e-3
    np.testing.assert_allclose(second.states[GRID.wall].T, true[30:, GRID.wall], atol=1e-8)


def test_a_steady_state_has_it(bench):
    result = bench.run(bench.add(*LINEAR.upload()), {"scheme": "steady"}, {"inputs": [0, 0, 412]})
    assert result.states == pytest.approx(412)


def test_a_controller_may_set_it(bench):
    body = Body(grid := Grid(11, 1), E=grid.consistent, wall="wall")
    thermostat = {"output": "last", "on_below": 320, "off_above": 325, "on": 400, "off": 290}
    time = {"step": 0.01, "steps": 100, "scheme": "crank_nicolson"}
    wall = bench.run(bench.add(*body.upload()), time, {"inputs": [{"thermostat": thermostat}]}).states[0]
    assert set(wall.round(8)) == {400, 290}


@pytest.mark.parametrize(
    ("given", "names", "load"),
    [
        (None, ["u1", "wall"], [1, 0]),
        (["power"], ["power", "wall"], [1, 0]),
        (["wall", "power"], ["wall", "power"], [0, 1]),
        (["wall"], ["wall"], [1]),
    ],
)
def test_the_input_is_added_unless_the_model_has_it(given, names, load):
    spec = {"inputs": given, "fixed": [{"row": 1, "value": {"input": "wall"}}]}
    model, info = model_of({"A": -np.eye(2), "B": [[0.0], [1.0]]}, spec)
    assert info.inputs == names and info.prescribed == ["wall"]
    assert model.B[0].matrix.toarray()[1].tolist() == load


def test_a_second_order_model_is_refused():
    with pytest.raises(InputError, match="second-order model cannot follow an input"):
        model_of({"M": np.eye(2), "K": np.eye(2)}, {"fixed": [{"row": 1, "value": {"input": "base"}}]})
