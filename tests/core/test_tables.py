"""Tables as functions in terms, coefficients and inputs."""

import numpy as np
import pytest
from scipy.integrate import quad

from core.errors import InputError
from core.expressions import Expression, Piecewise
from tests.support import conduction
from tests.support.conduction import CAPACITY, CONDUCTIVITY, FULL, GRID, H_OF_T, K_OF_T, LOADS, Body, Grid
from tests.support.local import model_of
from tests.support.reference import swing_errors

TABLES = {"k": Piecewise.through(**CONDUCTIVITY), "c": Piecewise.through(**CAPACITY)}
k, c = conduction.looked_up(CONDUCTIVITY), conduction.looked_up(CAPACITY)
POINTS = np.array([120.0, 251.0, 333.3, 401.0, 699.0, 900.0])
RAMP = {"tables": {"f": {"at": [0, 1, 3], "values": [1, 2, 0]}}}


def test_a_table_has_its_values_and_slopes_inside_and_outside():
    expression = Expression("T*k(2*T - 100)", TABLES)
    assert expression({"T": POINTS}) == pytest.approx(POINTS * k(2 * POINTS - 100))
    ahead, behind = (expression({"T": POINTS + step}) for step in (1e-4, -1e-4))
    assert expression.derivative("T")({"T": POINTS}) == pytest.approx((ahead - behind) / 2e-4)


@pytest.mark.parametrize(
    ("text", "function"),
    [
        ("c(T)", c),
        ("k(T)*c(T)*a", lambda x: 3 * k(x) * c(x)),
        ("(2 - T/1000)^2*c(T + 20)/a - 1", lambda x: (2 - x / 1000) ** 2 * c(x + 20) / 3 - 1),
        (
            "5 + 0.01*T - 3e4/T^2 + sqrt(T/a) + 1/T",
            lambda x: 5 + 0.01 * x - 3e4 / x**2 + (x / 3) ** 0.5 + 1 / x,
        ),
    ],
)
def test_an_integral_is_exact(text, function):
    expression, values = Expression(f"integral({text}, 320, T)", TABLES), {"T": POINTS, "a": 3.0}
    kinks = [at + shift for at in CONDUCTIVITY["at"] for shift in (0, -20)]
    true = [quad(function, 320, end, points=kinks, epsrel=1e-12)[0] for end in POINTS]
    assert expression(values) == pytest.approx(true, rel=1e-10)
    assert expression.derivative("T")(values) == pytest.approx(function(POINTS), rel=1e-10)


def test_the_bounds_of_a_piecewise_polynomial_are_tight():
    curve = Piecewise.through([0, 1, 2, 4], [1, -1, 2, -3]).integral(0.0)
    low, high = np.sort(np.random.default_rng(0).uniform(-1, 5, (2, 50)), axis=0)
    values = curve(np.linspace(low, high, 4001))
    np.testing.assert_allclose(curve.bounds(low, high), [values.min(axis=0), values.max(axis=0)], atol=1e-5)


@pytest.mark.parametrize(
    ("spec", "says"),
    [
        ({"tables": {"f": {"at": [1, 3, 2], "values": [1, 2, 3]}}}, "tables.f: .* 2 follows 3"),
        ({"tables": {"f": {"at": [1, 1], "values": [1, 2]}}}, "no point twice"),
        ({"tables": {"f": {"at": [1, 2], "values": [1]}}}, "2 points and 1 values"),
        ({"tables": {"sin": RAMP["tables"]["f"]}}, "function names"),
        ({**RAMP, "terms": [{"expression": "g(t)"}]}, "terms.0.expression: Unknown function 'g'"),
        ({**RAMP, "terms": [{"expression": "f*t"}]}, r"It is a table; write f\(x\)"),
        ({**RAMP, "terms": [{"expression": "integral(exp(-t^2), 0, t)"}]}, "Give it as a table"),
    ],
)
def test_refusals(spec, says):
    with pytest.raises(InputError, match=says):
        model_of({"A": [[-1.0]], "B": [[1.0]]}, spec)


def test_kirchhoffs_solution(bench):
    """In the steady state, the integral of the conductivity is linear along a bar."""
    grid, potential = Grid(201, 1), conduction.integral_of(k)
    ends = {"fixed": [{"row": 1, "value": 650}, {"row": 201, "value": 260}]}
    found = bench.run(
        bench.add(*Body(grid, conductivity=K_OF_T, spec=ends).upload()), {"scheme": "steady"}, **FULL
    )
    line = np.linspace(potential(650), potential(260), 201)
    assert np.abs(potential(found.states[:, 0]) - line).max() < 2e-5 * np.ptp(line)


@pytest.mark.parametrize("strategy", ["full", "auto", "sieve", "fixed"])
def test_coefficients_and_inputs_call_tables(bench, strategy):
    spec = {**RAMP, "parameters": {"p": 0.0}, "A": {"matrix": "A", "coefficient": "f(p)"}}
    model = bench.add({"A": [[-1.0]], "B": [[1.0]]}, spec)
    problem = {"parameters": {"p": 0.5}, "inputs": ["2*f(t)"]}
    result = bench.run(model, {"step": 0.1, "steps": 30}, problem, adaptation={"strategy": strategy})
    x, true = 0.0, []
    for t in 0.1 * np.arange(1, 31):
        true.append(x := (x + 0.2 * np.interp(t, [0, 1, 3], [1, 2, 0])) / 1.15)
    assert result.outputs[:, 0] == pytest.approx(true, abs=1e-3)
    assert not any("table" in warning for warning in result.simulation.warnings)


def test_adaptive_steps_land_on_the_points_of_an_inputs_table(bench):
    model = bench.add({"A": [[-1.0]], "B": [[1.0]]}, RAMP)
    result = bench.run(model, {"end": 2.9, "adaptive": True}, {"inputs": ["f(t/0.973)"]})
    assert np.abs(result.records[:, 1] - 0.973).min() < 1e-12


@pytest.mark.parametrize(
    ("problem", "reaches"), [({"parameters": {"p": -2}, "inputs": [1]}, "-2"), ({"inputs": ["f(2*t)"]}, "6")]
)
def test_a_coefficient_or_an_input_that_leaves_its_table_warns(bench, problem, reaches):
    spec = {**RAMP, "parameters": {"p": 0.0}, "A": {"matrix": "A", "coefficient": "f(p)"}}
    model = bench.add({"A": [[-1.0]], "B": [[1.0]]}, spec)
    warnings = bench.run(model, {"step": 0.1, "steps": 30}, problem).simulation.warnings
    assert any(f"'f', which covers 0 to 3: it reaches {reaches}." in warning for warning in warnings)


@pytest.mark.usefixtures("any_cost_is_allowed")
@pytest.mark.parametrize("strategy", ["full", "auto"])
def test_a_state_that_leaves_a_table_for_a_while_warns(bench, strategy):
    tables = {"k": {"at": [300, 330], "values": [1.2, 1.0]}, "c": CAPACITY}
    body = Body(GRID, LOADS[:1], None, K_OF_T, H_OF_T, spec={"tables": tables})
    result = conduction.run(bench, body, adaptation={"strategy": strategy})
    [warning] = [warning for warning in result.simulation.warnings if "table" in warning]
    hottest = (GRID.means @ result.states).max(axis=0)
    assert "'k', which covers 300 to 330" in warning and hottest.argmax() < 59
    assert float(warning.split("reaches ")[1].split(". ")[0]) == pytest.approx(hottest.max(), abs=1)


def spiked(height):
    return {"at": [250, 320, 322, 324, 700], "values": [1, 1, height, 1, 1]}


@pytest.mark.usefixtures("any_cost_is_allowed")
@pytest.mark.parametrize(
    ("tables", "is_sharp"), [({}, False), ({"c": spiked(3)}, True), ({"k": spiked(1.3)}, True)]
)
def test_only_a_sharp_table_has_every_step_checked(bench, tables, is_sharp):
    tables = {"k": CONDUCTIVITY, "c": CAPACITY, **tables}
    k, c = (conduction.looked_up(tables[name]) for name in "kc")
    properties = (K_OF_T[0], k), (H_OF_T[0], conduction.integral_of(c))
    body = Body(GRID, LOADS, None, *properties, spec={"tables": tables})
    result = conduction.run(bench, body, tolerance={"output": (tolerance := 1e-2 if is_sharp else 1e-3)})
    true = conduction.probed(conduction.true_states(body))
    assert swing_errors(result.outputs, true, 300).max() < tolerance and conduction.is_reduced(result)
    assert result.checked.all() if is_sharp else result.checked.sum() <= 12


@pytest.mark.usefixtures("any_cost_is_allowed")
def test_a_table_that_starts_from_zero_is_a_threshold(bench):
    variables, spec = Body(GRID, LOADS, GRID.lumped).upload()
    spec["tables"] = {"loss": {"at": [200, 340, 900], "values": [0, 0, 560]}}
    spec["terms"] = [{"matrix": "E", "expression": "-loss(T)", "arguments": {"T": "identity"}}]
    result = conduction.run(bench, Body(GRID, LOADS), model=bench.add(variables, spec))
    assert conduction.is_reduced(result) and result.checked.all()
