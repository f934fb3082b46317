"""Outputs stay within their tolerance of an independent solve, on models that try to fool the estimate."""

from functools import cache

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from core.errors import RomsieveError
from tests.support import models, reference, suite, traps

TIME = {"step": 0.01, "steps": 300}
CASES = {
    "package": lambda: suite.package(0.3),
    "cantilever": lambda: suite.cantilever(0.3),
    "heat sink": lambda: suite.heat_sink(0.4),
    "ladder": lambda: suite.scaled_case("RLC ladder in SI units"),
    "rods": lambda: suite.scaled_case("rods, random scales over 8 decades"),
}


@cache
def solved(name):
    case = CASES[name]()
    return case, dict(zip(suite.KINDS, case.solve([case.signals(k)[1] for k in suite.KINDS]), strict=True))


def run_case(bench, model, case, kind, **request):
    problem = {"inputs": case.signals(kind)[0], **case.problem}
    problem.pop("model", None)
    return bench.run(model, case.time, problem, **request)


def assert_holds(result, true, share=1e-3, rest=0.0):
    assert suite.errors_over_swing(result.outputs, true, rest).max() <= share


def assert_reduced(result, most):
    assert result.summary.reduced_steps == len(result.outputs) and result.summary.mean_basis_size <= most


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * (name == "heat sink")) for name in CASES]
)
def test_every_kind_of_input_meets_its_tolerance_with_what_earlier_jobs_left(bench, name):
    (case, references), random = solved(name), np.random.default_rng(0)
    model, reduced = bench.add(case.variables, case.spec), 0
    for kind, share in zip(random.permutation(suite.KINDS), (1e-2, 1e-3, 1e-4) * 2, strict=True):
        result = run_case(bench, model, case, kind, tolerance={"output": share})
        assert_holds(result, references[kind], share, case.rest)
        assert max(result.summary.estimated_errors.values()) <= share
        worst = suite.errors_over_swing(result.outputs, references[kind], case.rest).max()
        useful = max(10 * worst, share / 10)  # a loose estimate costs nothing while it is far below the limit
        assert case.linear or worst < max(result.summary.estimated_errors.values()) < useful
        reduced += result.summary.reduced_steps / case.time["steps"]
    assert reduced >= 4


@pytest.mark.parametrize("strategy", ["sieve", "fixed"])
def test_a_nonlinear_estimate_follows_the_true_error(bench, strategy):
    arguments = "reaction_diffusion", {"step": 0.01, "steps": 80}, {"resolution": 32}
    training = {
        "runs": [{"parameters": {"radius": 0.27}, "steps": 60}],
        "basis_size": 15,
        "tree": {"leaves": "dct"},
    }
    request = {"tolerance": {"output": 1e-2}, "training": training, "adaptation": {"strategy": strategy}}
    result, case = bench.run(*arguments, **request), suite.reaction_diffusion(32, 80)
    errors = np.abs(result.outputs - case.solve([lambda t: None])[0]).max(axis=0)
    assert result.summary.reduced_steps > 40
    assert (errors <= result.errors.max(axis=0)).all() and (result.errors.max(axis=0) < 3 * errors).all()
    assert strategy != "sieve" or result.summary.full_solves == 0
    assert any("past the tolerance" in text for text in result.simulation.warnings) == (strategy == "fixed")


def test_a_load_that_has_not_acted_yet_is_already_covered(bench):
    model = models.heat(600)
    name = bench.add(model)
    bench.run(name, TIME, {"inputs": ["sin(5*t)", 0]}, tolerance={"output": 1e-5})
    later = bench.run(name, TIME, {"inputs": [0, "sin(5*t)"]})
    assert later.summary.full_solves == 0
    assert_holds(later, reference.linear_response(model, lambda t: [0, np.sin(5 * t)], 0.01, 300))


def test_a_resonance_that_the_first_blocks_miss_is_found(bench):
    """A weakly driven, hardly damped oscillator lies beside a rod, and the input hits its frequency."""
    rod, tone = models.heat(300), 70.0
    model = {
        "E": sp.block_diag([rod["E"], np.eye(2)], format="csc"),
        "A": sp.block_diag([rod["A"], [[-1e-3, tone], [-tone, -1e-3]]], format="csc"),
        "B": np.append(rod["B"][:, 0], [1e-2, 0])[:, None],
        "C": np.append(rod["C"][0], [1, 0])[None],
    }
    rate = 2 / 0.005 * np.arctan(tone * 0.005 / 2)
    time = {"step": 0.005, "steps": 4000, "scheme": "crank_nicolson"}
    result = bench.run(bench.add(model), time, {"inputs": [f"1 + sin({rate}*t)"]})
    true = reference.linear_response(model, lambda t: 1 + np.sin(rate * t), 0.005, 4000, "crank_nicolson")
    assert_holds(result, true)


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
def test_a_front_that_arrives_late_is_not_taken_for_silence(bench, strategy):
    n = 400 if strategy == "auto" else 100
    upwind = sp.diags_array([-1.0, 1.0], offsets=[0, -1], shape=(n, n)) * n / 2
    model = {"E": sp.eye_array(n), "A": upwind.tocsc(), "B": n / 2 * np.eye(n, 1), "C": np.eye(n)[-1:]}
    name = bench.add(model, {"symmetric": []})
    result = bench.run(name, TIME, {"inputs": ["sin(4*t)"]}, adaptation={"strategy": strategy})
    assert_holds(result, reference.linear_response(model, lambda t: np.sin(4 * t), 0.01, 300))


@pytest.mark.parametrize("scheme", ["backward_euler", "bdf2", "crank_nicolson"])
def test_the_swing_leaves_out_an_offset(bench, scheme):
    model, time = traps.warm_rod(400), {"step": 2.0, "steps": 300, "scheme": scheme}
    result = bench.run(bench.add(model), time, {"inputs": ["0.1*step(t - 51)", 293.15]})
    true = reference.linear_response(model, lambda t: [0.1 * (t > 51), 293.15], 2.0, 300, scheme)
    assert_holds(result, true, rest=293.15)
    assert_reduced(result, 60)


def test_an_absolute_error_is_always_allowed(bench):
    model, problem = {**models.heat(600), "C": np.eye(600)[[150, 598]]}, {"inputs": ["sin(5*t)", 0]}
    name, time = bench.add(model), {"step": 1e-3, "steps": 100}
    strict = bench.run(name, time, problem, reuse=False)
    lenient = bench.run(
        name, time, problem, reuse=False, tolerance={"output": 1e-3, "absolute": {"y2": 1e-6}}
    )
    errors = np.abs(
        lenient.outputs - reference.linear_response(model, lambda t: [np.sin(5 * t), 0], 1e-3, 100)
    )
    assert lenient.summary.mean_dimension < strict.summary.mean_dimension
    assert errors[:, 0].max() < 1e-3 * lenient.outputs[:, 0].max() and errors[:, 1].max() < 1e-6
    with pytest.raises(RomsieveError, match="y9"):
        bench.run(name, time, problem, tolerance={"output": 1e-3, "absolute": {"y9": 1}})


@pytest.mark.parametrize("strategy", ["auto", "sieve"])
@pytest.mark.parametrize("cubic", [0, 40])
def test_a_steady_problem(bench, strategy, cubic):
    model = models.heat(120)
    spec = {"terms": [{"expression": f"-{cubic}*z^3/120", "arguments": {"z": "identity"}}]} if cubic else None
    result = bench.run(
        bench.add(model, spec), {"scheme": "steady"}, {"inputs": [1, -0.3]}, adaptation={"strategy": strategy}
    )
    state, A = np.zeros(120), model["A"].toarray()
    for _ in range(30):
        rate = A @ state + model["B"] @ [1, -0.3] - cubic * state**3 / 120
        state -= np.linalg.solve(A - np.diag(cubic * state**2 / 40), rate)
    assert result.outputs[0] == pytest.approx(model["C"] @ state, rel=1e-3)


def test_new_parameters_are_served_from_a_pool_and_stay_within_the_tolerance(bench):
    plate, random = models.plate(30), np.random.default_rng(0)
    difference = sp.diags_array([1.0, -1.0], offsets=[0, -1], shape=(31, 30))
    gradient = sp.vstack([sp.kron(sp.eye_array(30), difference), sp.kron(difference, sp.eye_array(30))])
    is_left = (abs(gradient) @ (np.arange(900) % 30 < 15)) > 0
    parts = {
        name: -90 * gradient.T @ sp.diags_array(1.0 * side) @ gradient
        for name, side in (("L", is_left), ("R", ~is_left))
    }
    spec = {
        "parameters": {"a": 1, "b": 1},
        "A": [{"matrix": "L", "coefficient": "a"}, {"matrix": "R", "coefficient": "b"}],
    }
    plate["C"] = np.eye(900)[[160, 470]]
    name, solves = bench.add({**parts, **{role: plate[role] for role in "EBC"}}, spec), []
    for a, b in 10 ** random.uniform(-1.5, 1.5, (40, 2)):
        problem = {"inputs": ["1 + sin(6*t)"], "parameters": {"a": a, "b": b}}
        result = bench.run(name, {"step": 0.01, "steps": 100}, problem, tolerance={"output": 1e-2})
        at = {**plate, "A": a * parts["L"] + b * parts["R"]}
        assert_holds(result, reference.linear_response(at, lambda t: 1 + np.sin(6 * t), 0.01, 100), 1e-2)
        solves.append(result.summary.full_solves)
    assert np.count_nonzero(solves[20:]) <= 8 < np.count_nonzero(solves[:20])


def test_a_structure_with_a_varying_stiffness_stays_within_the_tolerance(bench):
    chain = traps.spring_chain(150)
    support = sp.diags_array(1e3 * (np.arange(150) > 100))
    spec = {"parameters": {"k": 1}, "K": [{"matrix": "K"}, {"matrix": "S", "coefficient": "k"}]}
    name, time = (
        bench.add({**chain, "S": support}, spec),
        {"step": 0.01, "steps": 200, "scheme": "crank_nicolson"},
    )
    for k in 10 ** np.random.default_rng(0).uniform(-2, 1, 14):
        result = bench.run(name, time, {"inputs": ["sin(3*t)"], "parameters": {"k": k}})
        case = suite.linear_case({**chain, "K": chain["K"] + k * support}, time)
        assert_holds(result, case.solve([lambda t: np.array([np.sin(3 * t)])])[0])


@pytest.mark.parametrize("strategy", ["auto", "fixed"])
def test_a_structure_with_a_term_is_reduced_as_second_order(bench, strategy):
    chain, time = traps.spring_chain(100), {"step": 0.01, "steps": 400, "scheme": "crank_nicolson"}
    name = bench.add(chain, {"terms": [{"expression": "-30*z^3", "arguments": {"z": "identity"}}]})
    training = {"runs": [{"inputs": ["sin(2.5*t)"]}], "basis_size": 24}
    result = bench.run(
        name,
        time,
        {"inputs": ["sin(3*t)"]},
        training=training,
        adaptation={"strategy": strategy},
        learn=strategy == "auto",
    )
    first = reference.first_order(chain)

    def rate(x, t):
        return first["A"] @ x + first["B"] @ [np.sin(3 * t)] - np.append(np.zeros(100), 30 * x[:100] ** 3)

    states = np.array(
        [*reference.nonlinear_states(rate, lambda _: first["A"], np.zeros(200), 0.01, 400, "crank_nicolson")]
    )
    assert suite.errors_over_swing(result.outputs, states @ first["C"].T, 0).max() < (
        1e-3 if strategy == "auto" else 0.03
    )
    assert reference.relative_error(result.states.T, states) < 0.1
    assert result.summary.reduced_steps > 200


def exact_sine_response(model, rate, times):
    """From rest, by the exponential of the system with the sine's own oscillator."""
    first = {name: matrix.toarray() for name, matrix in reference.first_order(model).items()}
    A, B, size = (
        np.linalg.solve(first["E"], first["A"]),
        np.linalg.solve(first["E"], first["B"]),
        len(first["A"]),
    )
    whole = scipy.linalg.block_diag(A, [[0, rate], [-rate, 0]])
    whole[:size, size] = B[:, 0]
    leap, state, outputs = scipy.linalg.expm(whole * times[0]), np.eye(size + 2)[-1], []
    for _ in times:
        outputs.append(first["C"] @ (state := leap @ state)[:size])
    return np.array(outputs)


def test_the_time_step_error_is_estimated_and_its_cure_works(bench):
    chain, problem = traps.spring_chain(), {"inputs": ["sin(3*t)"]}
    name = bench.add(chain)
    result = bench.run(name, {"step": 0.02, "steps": 400}, problem)
    true = reference.swing_errors(exact_sine_response(chain, 3, 0.02 * np.arange(1, 401)), result.outputs)
    assert true > 0.1 and result.summary.time_step_errors["y1"] == pytest.approx(true[0], rel=0.05)
    [warning] = result.simulation.warnings
    assert "crank_nicolson" in warning
    step = float(warning.partition("with a step of ")[2].partition(". ")[0])
    steps = round(8 / step)
    cured = bench.run(name, {"step": step, "steps": steps, "scheme": "crank_nicolson"}, problem)
    assert_holds(cured, exact_sine_response(chain, 3, step * np.arange(1, steps + 1)), 2e-3)
    assert not cured.simulation.warnings


@pytest.mark.parametrize("share", [1e-2, 1e-3])
def test_an_end_alone_holds_the_tolerance_against_the_exact_solution(bench, share):
    chain = traps.spring_chain()
    result = bench.run(bench.add(chain), {"end": 8}, {"inputs": ["sin(3*t)"]}, tolerance={"output": share})
    time = result.simulation.request.problem.time
    assert time.step * time.steps == pytest.approx(8) and time.steps < 20_000
    assert_holds(result, exact_sine_response(chain, 3, time.step * np.arange(1, time.steps + 1)), share)


def test_an_end_alone_puts_a_jump_midway_between_two_steps(bench):
    name = bench.add({"A": -np.ones((1, 1)), "B": np.ones((1, 1)), "C": np.ones((1, 1))})
    result = bench.run(name, {"end": 100}, {"inputs": ["step(t - 31.416)"]})
    time = result.simulation.request.problem.time
    true = -np.expm1(-np.maximum(time.step * np.arange(1, time.steps + 1) - 31.416, 0))
    assert_holds(result, true[:, None])
    assert time.steps < 10_000  # a jump that falls on a step would take 125,000


def test_an_end_alone_on_a_nonlinear_model(bench):
    spec = {"terms": [{"expression": "-z^2", "arguments": {"z": "identity"}}]}
    name = bench.add({"A": np.zeros((1, 1)), "C": np.ones((1, 1)), "x0": np.ones(1)}, spec)
    result = bench.run(name, {"end": 20})
    time = result.simulation.request.problem.time
    assert_holds(result, 1 / (1 + time.step * np.arange(1, time.steps + 1))[:, None], rest=1.0)


def test_a_term_that_jumps_gets_full_steps(bench):
    spec = {"terms": [{"expression": "step(z - 0.05)/1000", "arguments": {"z": "identity"}}]}
    model = {**models.plate(40), "E": sp.eye_array(1600) / 100}
    result = bench.run(bench.add(model, spec), TIME, {"inputs": ["sin(3*t)"]}, training={"basis_size": 9})
    assert result.summary.reduced_steps == 0
    assert any("cannot be estimated" in note for note in result.simulation.notes)


@pytest.mark.parametrize("verify", [None, True])
def test_the_residuals_of_checked_steps_are_the_true_ones(bench, verify):
    case = CASES["heat sink"]()
    m, model, inputs = case.variables, bench.add(case.variables, case.spec), case.signals("chirp")[1]
    result = run_case(bench, model, case, "chirp", adaptation={"verify": verify}, learn=True)

    def rate(x, t):
        radiated = 0.9 * 5.67e-8 * (m["F"] @ ((m["G"] @ x) ** 4 - 293**4))
        return -m["K"] @ x - 15 * (m["S"] @ x - 293 * m["area"][:, 0]) + m["B"] @ inputs(t) - radiated

    true = reference.residual_norms(rate, result.states, case.time["step"], 293.0, E=m["E"])
    assert result.summary.reduced_steps == 200 and (
        result.checked.all() if verify else 4 < result.checked.sum() < 20
    )
    np.testing.assert_allclose(result.residuals[result.checked], true[result.checked], rtol=1e-4, atol=1e-11)
    assert 0.3 < np.median(result.residuals / true) < 3


def test_later_jobs_stop_spending_on_a_model_that_cannot_be_reduced(bench):
    name = bench.add({**traps.spring_chain(600), "damping": np.zeros((600, 600))})
    time = {"step": 0.001, "steps": 300, "scheme": "crank_nicolson"}
    sizes = []
    for _ in range(6):
        result = bench.run(name, time, {"inputs": [1]}, tolerance={"output": 1e-7})
        assert result.summary.reduced_steps == 0
        sizes.append(result.simulation.rom.about["free"])
    assert sizes[0] < sizes[2] == sizes[5]
