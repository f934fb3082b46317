import numpy as np
import pytest
from scipy.linalg import expm

from core.models import catalog
from tests.support import models, reference

FULL = {"strategy": "full"}


@pytest.mark.parametrize("name", reference.RATES)
def test_the_model_form_is_the_equation_and_its_jacobian_is_right(bench, name):
    problem = bench.start(name, problem={"resolution": 9}, adaptation=FULL).problem
    system, moment = problem.system, problem.inputs.at(17)
    state, direction = 0.05 * np.random.default_rng(0).random((2, problem.model.size))

    def rate(x):
        return reference.RATES[name](x, moment.time)

    np.testing.assert_allclose(
        system.load(moment) - system.implicit(state, moment, 0, 1), rate(state), atol=1e-10
    )
    slope = (rate(state + 1e-5 * direction) - rate(state - 1e-5 * direction)) / 2e-5
    np.testing.assert_allclose(
        system.step_matrix(state, moment, 1, 0.5) @ direction, direction - slope / 2, atol=1e-7
    )
    assert catalog.describe(name, 9).size == len(state)


def test_known_values_of_the_full_models(bench):
    neuron, line = (bench.run(name, adaptation=FULL) for name in ("fitzhugh_nagumo", "transmission_line"))
    steps = [99, 499, 999]
    np.testing.assert_allclose(neuron.outputs[steps, 0], [0.7140950, 0.0076896, -0.0940394], atol=1e-7)
    np.testing.assert_allclose(
        np.linalg.norm(neuron.states[:, steps], axis=0), [17.154101, 1.005209, 2.655273], atol=1e-6
    )
    np.testing.assert_allclose(line.outputs[steps, 0], [0.01522594, 0.00046209, 0.01663010], atol=1e-8)


def test_burgers_shock_moves_at_the_rankine_hugoniot_speed(bench):
    problem = {"resolution": 1000, "parameters": {"mu1": 4, "mu2": -50}}
    state = bench.run("burgers", {"step": 0.02, "steps": 1000}, problem, adaptation=FULL).states[:, -1]
    assert (state > 2.5).sum() / 10 == pytest.approx(20 * (4 + 1) / 2, abs=0.5)


@pytest.mark.parametrize("strategy", ["full", "auto", "sieve"])
@pytest.mark.parametrize(("scheme", "order"), [("backward_euler", 1), ("bdf2", 2), ("crank_nicolson", 2)])
def test_orders_of_the_schemes_against_the_exact_solution(bench, scheme, order, strategy):
    model = models.heat(12)
    # The input sin(3 t) comes from an oscillator, so one matrix exponential gives the exact answer.
    joint = np.zeros((14, 14))
    joint[:12, :13] = np.linalg.solve(
        model["E"].toarray(), np.hstack([model["A"].toarray(), model["B"][:, :1]])
    )
    joint[12, 13], joint[13, 12] = 3, -3
    name, counts, errors = bench.add(model), np.array([50, 100, 200, 400]), []
    for steps in counts.tolist():
        time, problem = {"end": 1, "steps": steps, "scheme": scheme}, {"inputs": ["sin(3*t)", 0]}
        result = bench.run(
            name, time, problem, adaptation={"strategy": strategy}, tolerance={"residual": 1e-11}
        )
        errors.append(np.linalg.norm(result.states[:, -1] - expm(joint)[:12, 13]))
    assert -np.polyfit(np.log(counts), np.log(errors), 1)[0] == pytest.approx(order, abs=0.1)


@pytest.mark.parametrize("strategy", ["full", "auto", "sieve"])
def test_steady_problems(bench, strategy):
    common = {"adaptation": {"strategy": strategy}, "tolerance": {"residual": 1e-8}}
    model = models.heat(60)
    training = {"runs": [{"inputs": [1, 0]}]}
    linear = bench.run(
        bench.add(model), {"scheme": "steady"}, {"inputs": [1, 2]}, training=training, **common
    )
    np.testing.assert_allclose(
        linear.states[:, 0], np.linalg.solve(model["A"].toarray(), -model["B"] @ [1, 2]), rtol=1e-7
    )
    # Steady Burgers: u^2 / 2 is the inflow's flux plus the integral of the source.
    nonlinear = bench.run("burgers", {"scheme": "steady"}, {"resolution": 50}, **common)
    flux = 4.5**2 / 2 + np.cumsum(2 * 0.02 * np.exp(0.025 * np.arange(1, 100, 2)))
    np.testing.assert_allclose(nonlinear.states[:, 0], np.sqrt(2 * flux), rtol=1e-7)
    assert len(nonlinear.records) == 1


@pytest.mark.parametrize("strategy", ["full", "sieve", "auto"])
def test_damping_copes_with_a_current_that_overflows_plain_newton(bench, strategy):
    result = bench.run(
        "transmission_line", {"step": 0.1, "steps": 20}, {"inputs": [500]}, adaptation={"strategy": strategy}
    )
    residuals = reference.residual_norms(
        lambda x, t: reference.transmission_line(x, t, lambda _: 500), result.states, 0.1
    )
    assert residuals.max() <= 1e-3
