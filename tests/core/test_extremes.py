"""Outputs that are the largest or the least value of a place."""

import numpy as np
import pytest

from core.errors import InputError
from core.spaces.extremes import Largest
from tests.support import conduction
from tests.support.conduction import FULL, GRID, H_OF_T, K_OF_T, LOADS, TIME, Body, Grid
from tests.support.local import model_of
from tests.support.reference import swing_errors

PROBES = {"probes": {"hot": {"max": "all"}, "mean": "rows 1-5", "cold": {"min": {"row": "200-400"}}}}
LINEAR = Body(GRID, LOADS, GRID.consistent, spec=PROBES)
NONLINEAR = Body(GRID, LOADS, None, K_OF_T, H_OF_T, spec=PROBES)
HOTTEST = {"probes": {"hot": "max all"}}
pytestmark = pytest.mark.usefixtures("any_cost_is_allowed")


def observed(states):
    return np.column_stack([states.max(axis=1), states[:, :5].mean(axis=1), states[:, 199:400].min(axis=1)])


@pytest.mark.parametrize("strategy", ["full", "auto", "sieve"])
@pytest.mark.parametrize("body", [LINEAR, NONLINEAR], ids=["linear", "nonlinear"])
def test_an_extreme_that_jumps_to_another_spot_is_within_the_tolerance(bench, body, strategy):
    result = conduction.run(bench, body, adaptation={"strategy": strategy}, compare=True)
    errors = swing_errors(result.outputs, observed(true := conduction.true_states(body)), 300)
    assert errors.max() < (1e-8 if strategy == "full" else 1e-3) and np.ptp(true.argmax(axis=1)) > 200
    assert list(result.summary.output_errors.values()) == pytest.approx(errors, abs=1e-7)
    assert strategy == "full" or conduction.is_reduced(result)


@pytest.mark.parametrize("strategy", ["auto", "sieve", "fixed"])
def test_under_a_residual_tolerance_it_is_that_of_the_reported_state(bench, strategy):
    result = conduction.run(bench, LINEAR, adaptation={"strategy": strategy}, tolerance={"relative": 0.1})
    np.testing.assert_allclose(result.outputs, observed(result.states.T), rtol=1e-12)
    assert result.summary.reduced_steps > 40


def test_a_fixed_rom_knows_the_error_of_an_extreme(bench):
    summary = conduction.run(bench, LINEAR, adaptation={"strategy": "fixed"}, compare=True).summary
    assert 1e-2 < summary.output_errors["hot"] < summary.estimated_errors["hot"]


def test_a_moving_hot_spot_is_followed(bench):
    variables, spec = Body(GRID, E=GRID.lumped, spec=HOTTEST).upload()
    variables |= {"X": GRID.points[:, 0], "Y": GRID.points[:, 1]}
    source = "3000*exp(-((X - 0.1 - 2.5*t)^2 + (Y - 0.5)^2)/0.005)"
    spec["terms"] = [{"matrix": "E", "expression": source, "vectors": {"X": "X", "Y": "Y"}}]
    model = bench.add(variables, spec)
    result, full = bench.run(model, TIME), bench.run(model, TIME, **FULL)
    assert swing_errors(result.outputs[:, 0], full.states.max(axis=0), 300) < 1e-3
    assert conduction.is_reduced(result) and len(set(full.states.argmax(axis=0))) > 12


@pytest.mark.parametrize("heating", ["step(t - 0.2)", "pulse(t, 0.102, 0.107)"])
def test_a_hot_spot_is_found_where_the_basis_has_nothing(bench, heating):
    """One cell, among more inputs than Krylov blocks are made for, after a job that never heated it."""
    grid = Grid(50)
    cells = [np.eye(1, grid.size, 130 + 197 * index)[0] for index in range(12)]
    body = Body(grid, [100 * grid.spot(0.3, 0.3, radius=0.3), *cells], grid.lumped, spec=HOTTEST)
    model, idle = bench.add(*body.upload()), ["1 + sin(20*t)", *[0] * 11]
    bench.run(model, TIME, {"inputs": [*idle, 0]}, tolerance={"output": 1e-4})
    for power in (15, 25, 35, 50, 100):
        problem = {"inputs": [*idle, f"{power}*{heating}"]}
        result, full = bench.run(model, TIME, problem), bench.run(model, TIME, problem, **FULL)
        assert swing_errors(result.outputs[:, 0], full.states.max(axis=0), 300) < 1e-3
    assert conduction.is_reduced(result) and 130 + 197 * 11 in full.states.argmax(axis=0)


def test_a_later_job_and_its_continuation_need_no_full_solve(bench):
    model, half = bench.add(*LINEAR.upload()), {**TIME, "steps": 30}
    conduction.run(bench, LINEAR, model=model, tolerance={"output": 1e-5})
    first = conduction.run(bench, LINEAR, model=model, time=half)
    second = conduction.run(bench, LINEAR, model=model, time=half, after=first)
    true = observed(conduction.true_states(LINEAR))
    assert swing_errors(np.vstack([first.outputs, second.outputs]), true, 300).max() < 1e-3
    assert first.summary.full_solves == second.summary.full_solves == 0 and conduction.is_reduced(second)


def test_a_structures_extreme_is_of_its_displacements(bench):
    grid = Grid(40, 1)
    spec = {"fixed": [1], "loads": {"tip": 40}, "probes": {"most": "max all", "least": "min rows 2-40"}}
    model = bench.add({"M": grid.lumped, "K": grid.K, "damping": grid.lumped}, spec)
    problem, time = {"inputs": ["sin(5*t)"]}, {"step": 0.02, "steps": 100}
    result, positions = bench.run(model, time, problem), bench.run(model, time, problem, **FULL).states[:40]
    true = np.column_stack([positions.max(axis=0), positions[1:].min(axis=0)])
    assert swing_errors(result.outputs, true).max() < 1e-3


def test_bounds_rule_out_most_rows_and_never_the_largest():
    points, times, random = Grid(150).points, np.linspace(0, 1, 2000)[:, None], np.random.default_rng(0)
    waves = np.cos(np.pi * points[:, None] * np.indices((6, 6)).reshape(2, -1).T).prod(axis=2).T
    path = np.hstack([0.5 + 0.4 * np.cos(9 * times), 0.5 + 0.4 * np.sin(14 * times)])
    orders = np.indices((6, 6)).reshape(2, -1).T
    states = np.cos(np.pi * path[:, None] * orders).prod(axis=2) * np.exp(-0.2 * (orders**2).sum(axis=1))
    largest = Largest(waves := waves[:, random.permutation(len(points))])
    assert largest(states)[::10] == pytest.approx((states[::10] @ waves).max(axis=1), rel=1e-12)
    assert largest.lifted < 0.1 * len(times) * len(points)
    others = random.standard_normal((50, 36))
    assert largest(others) == pytest.approx((others @ waves).max(axis=1), rel=1e-12)


def test_a_frequency_response_is_refused(bench):
    with pytest.raises(InputError, match="'hot' is a max or a min"):
        bench.start(bench.add(*LINEAR.upload()), problem={"frequencies": [1.0]})


@pytest.mark.parametrize(
    ("probe", "says"), [({"max": "all", "min": "all"}, "either `max` or `min`"), ({"max": 7}, "from 1 to 1")]
)
def test_refusals(probe, says):
    with pytest.raises(InputError, match=says):
        model_of({"A": [[-1.0]], "B": [[1.0]]}, {"probes": {"y": probe}})
