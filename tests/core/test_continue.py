"""Runs in parts, and runs from a request's own initial state, against independent solves of the whole."""

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

from core.discrete import records
from core.errors import InputError, RomsieveError
from core.models import catalog
from core.models.plugin import PluginModel
from core.packing import packed, unpack
from core.stepping.small_model import WINDOW
from examples.allen_cahn.allen_cahn import AllenCahn
from tests.core.test_plugins import allen_cahn_residuals
from tests.support import models, reference, suite
from tests.support.local import finish

SCHEMES = ("backward_euler", "bdf2", "crank_nicolson")
ROD, DT = models.heat(120), 0.01
BUMP = np.sin(np.linspace(0, np.pi, 120)) ** 3
TEXTS = ["1 + sin(9*t)", "step(t - 0.3)"]
TRAINED = {"training": {"runs": [{"steps": 60}]}}
METHODS = {
    "auto": {},
    "trained": TRAINED,
    "residual": {"tolerance": {"relative": 1e-6}},
    "sieve": {"adaptation": {"strategy": "sieve"}},
    "fixed": {"adaptation": {"strategy": "fixed"}, "training": {"runs": [{"steps": 120}]}},
    "full": {"adaptation": {"strategy": "full"}},
}
COOLED = {"A": [{"matrix": "K"}, {"matrix": "S", "coefficient": "-h"}], "E": "E", "parameters": {"h": 1.0}}


def loads(t):
    return np.array([1 + np.sin(9 * t), float(t >= 0.3)])


def grid(steps, scheme="backward_euler", step=DT):
    return {"step": step, "steps": steps, "scheme": scheme}


def series(bench, model, parts, **request):
    """The results of the (time, problem) parts, each of which goes on from the one before."""
    results = []
    for time, problem in parts:
        results.append(bench.run(model, time, problem, after=results[-1] if results else None, **request))
        request = {}
    return results


def outputs_of(results):
    return np.vstack([result.outputs for result in results])


def piecewise(pieces, scheme):
    """The response from rest over (model, inputs, dt, steps) pieces. BDF2 starts anew where dt changes."""
    states, t, outputs, earlier_dt = [np.zeros(pieces[0][0]["E"].shape[0])] * 2, 0.0, [], None
    u = pieces[0][1](0.0)
    for model, inputs, dt, steps in pieces:
        E, A, B, C = (model[name] for name in "EABC")
        solvers = {}
        for _ in range(steps):
            (before, last), t = states, t + dt
            weight, known = dt, E @ last
            if scheme == "crank_nicolson":
                weight, known = dt / 2, E @ last + dt / 2 * (A @ last + B @ u)
            elif scheme == "bdf2" and dt == earlier_dt:
                weight, known = 2 * dt / 3, E @ (4 * last - before) / 3
            if weight not in solvers:
                solvers[weight] = splu(sp.csc_array(E - weight * A)).solve
            u, earlier_dt = inputs(t), dt
            states = [last, solvers[weight](known + weight * (B @ u))]
            outputs.append(C @ states[1])
    return np.array(outputs)


def cooled_rod(bench):
    """Its name, and its matrices as a function of the parameter h."""
    variables = {"E": ROD["E"], "K": ROD["A"], "S": ROD["E"], "B": ROD["B"], "C": ROD["C"]}
    return bench.add(variables, COOLED), lambda h: {**ROD, "A": ROD["A"] - h * ROD["E"]}


def chain_of_masses(n=300):
    K, B, C = sp.csc_array(-1e4 * n * models.second_difference(n)), np.zeros((n, 1)), np.zeros((2, n))
    B[n // 3] = C[0, n // 3] = C[1, n // 2] = 1
    M = sp.eye_array(n, format="csc") / n
    return {"M": M, "K": K, "damping": sp.csc_array(20 * M + 1e-4 * K), "B": B, "C": C}


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize("method", METHODS)
def test_two_halves_are_the_whole(bench, method, scheme):
    parts = [(grid(60, scheme), {"inputs": TEXTS}), ({}, {})]
    first, second = series(bench, bench.add(ROD), parts, **METHODS[method])
    whole = reference.linear_response(ROD, loads, DT, 120, scheme)
    errors = reference.swing_errors(outputs_of([first, second]), whole)
    assert errors.max() < (1e-10 if method == "full" else 1e-3)
    assert second.records[:, records.STEP].tolist() == list(range(1, 61))
    assert second.records[:, records.TIME].tolist() == (np.arange(61, 121) * DT).tolist()
    assert second.summary.reduced_steps or method in ("full", "trained")
    assert not second.simulation.series.warnings()


@pytest.mark.parametrize(
    ("method", "scheme"),
    [("auto", "backward_euler"), ("trained", "crank_nicolson"), ("sieve", "bdf2"), ("full", "bdf2")],
)
def test_parts_of_a_nonlinear_run_are_the_whole(bench, method, scheme):
    case = suite.transmission_line(100, 90)
    parts = [(grid(30, scheme), {"inputs": ["1 + sin(3*t)"]})] + [({}, {})] * 2
    results = series(bench, "transmission_line", parts, tolerance={"output": 1e-3}, **METHODS[method])
    case.time["scheme"] = scheme
    [whole] = case.solve([lambda t: [1 + np.sin(3 * t)]])
    assert reference.swing_errors(outputs_of(results)[:, :1], whole).max() < (
        1e-8 if method == "full" else 1e-3
    )


@pytest.mark.parametrize("scheme", SCHEMES)
@pytest.mark.parametrize(
    ("variables", "dt"), [(chain_of_masses(), 1e-3), (models.ladder(), 1e-10)], ids=["masses", "circuit"]
)
def test_parts_of_a_structure_or_a_circuit_are_the_whole(bench, variables, dt, scheme):
    parts = [(grid(40, scheme, dt), {"inputs": [f"sin({0.1 / dt}*t)"]})] + [({}, {})] * 9
    results = series(bench, bench.add(variables), parts)
    model = reference.first_order(variables) if "M" in variables else variables
    whole = reference.linear_response(model, lambda t: np.sin(0.1 / dt * t), dt, 400, scheme)
    assert reference.swing_errors(outputs_of(results), whole).max() < 1e-3


@pytest.mark.parametrize("scheme", SCHEMES)
def test_new_inputs_parameters_and_steps(bench, scheme):
    name, at = cooled_rod(bench)
    changes = [(1, [1, 0], DT), (1, [0, 3], DT), (8, [0, 3], DT), (8, [2, 1], 3 * DT), (2, [0, 0], DT / 2)]
    parts = [(grid(80, scheme, dt), {"parameters": {"h": h}, "inputs": u}) for h, u, dt in changes]
    results = series(bench, name, parts)
    whole = piecewise([(at(h), lambda _, u=u: np.array(u), dt, 80) for h, u, dt in changes], scheme)
    assert reference.swing_errors(outputs_of(results), whole).max() < 1e-3
    assert all(result.summary.reduced_steps == 80 for result in results)
    assert results[-1].records[-1, records.TIME] == pytest.approx(80 * 6.5 * DT)


def test_a_series_goes_on_from_a_pool_and_between_strategies(bench):
    name, at = cooled_rod(bench)
    for h in np.random.default_rng(0).uniform(1, 16, 30):
        results = [bench.run(name, grid(80), {"parameters": {"h": h}, "inputs": TEXTS})]
        if (part := results[0].as_earlier().ending.part) == "pool_basis":
            break
    assert part == "pool_basis"
    for strategy in ("auto", "sieve", "auto", "full", "auto"):
        results.append(bench.run(name, after=results[-1], adaptation={"strategy": strategy}))
    whole = reference.linear_response(at(h), loads, DT, 480)
    assert reference.swing_errors(outputs_of(results), whole).max() < 1e-3


@pytest.mark.parametrize(
    ("count", "varies"),
    [(40, False), (20, True), pytest.param(1000, False, marks=pytest.mark.slow)],
)
def test_errors_do_not_pile_up(bench, count, varies):
    (name, at), random = cooled_rod(bench), np.random.default_rng(0)
    changes = [(random.uniform(0, 2) if varies else 1.0, random.uniform(0, 2, 2)) for _ in range(count)]
    parts = [(grid(5, "bdf2"), {"parameters": {"h": h}, "inputs": u.tolist()}) for h, u in changes]
    results = series(bench, name, parts)
    whole = piecewise([(at(h), lambda _, u=u: u, DT, 5) for h, u in changes], "bdf2")
    errors, last = reference.swing_errors(outputs_of(results), whole), results[-1].summary
    assert errors.max() < 1e-3 and max(last.estimated_errors.values()) <= 1e-3
    assert not any(result.simulation.series.warnings() for result in results[1:])
    assert varies or (last.reduced_steps == 5 and sum(r.summary.full_solves > 0 for r in results) <= 6)


def test_an_inherited_error_past_the_tolerance_is_told(bench):
    name = bench.add(ROD)
    first = bench.run(name, grid(60), {"inputs": TEXTS}, tolerance={"output": 0.1})
    second = bench.run(name, after=first, tolerance={"output": 1e-9})
    whole = reference.linear_response(ROD, loads, DT, 120)
    errors = np.abs(second.outputs - whole[60:])
    assert second.summary.reduced_steps == 0 and "earlier jobs left" in second.simulation.warnings[0]
    assert (errors <= second.errors).all() and errors.max() > 1e-9 * np.abs(whole).max()


@pytest.mark.parametrize("method", ["auto", pytest.param("trained", marks=pytest.mark.slow)])
def test_a_continuation_is_resumed_and_taken_over(bench, monkeypatch, method):
    """It is longer than any block, so that steps are left for the one that goes on."""
    monkeypatch.setattr("core.analyses.simulation._BATCH_SECONDS", 0.0)
    steps = WINDOW + 100
    name = bench.add(ROD)
    first = bench.run(name, grid(60, "bdf2"), {"inputs": TEXTS}, **METHODS[method])
    whole = reference.linear_response(ROD, loads, DT, steps + 160, "bdf2")
    for save, load in (("snapshot", "restore"), ("handover", "take_over")):
        one, other = (bench.start(name, {"steps": steps}, after=first) for _ in range(2))
        batches, head = one.batches(), []
        while one.step < 40:
            head.append(next(batches).records[:, records.OUTPUTS :])
        getattr(other, load)(unpack(packed(getattr(one, save)())))
        second = finish(other)
        assert second.records[0, records.STEP] == one.step + 1
        third = bench.run(name, {"steps": 100}, after=second)
        found = np.vstack([first.outputs, *head, second.outputs, third.outputs])
        assert reference.swing_errors(found, whole).max() < 1e-3


def test_the_end_of_a_continuation_is_a_time_and_not_a_span(bench):
    name = bench.add(ROD)
    first = bench.run(name, {"end": 0.5}, {"inputs": ["1 + sin(9*t)", "t"]})
    assert bench.run(name, {"end": 0.7, "steps": 4}, after=first).records[:, records.TIME] == pytest.approx(
        [0.55, 0.6, 0.65, 0.7]
    )
    chosen = bench.run(name, {"end": 1.0}, after=first)
    exact = reference.linear_response(ROD, lambda t: [1 + np.sin(9 * t), t], 1e-4, 10_000, "bdf2")
    times = chosen.records[:, records.TIME]
    wanted = np.column_stack([np.interp(times, np.arange(1, 10_001) * 1e-4, column) for column in exact.T])
    assert times[-1] == pytest.approx(1.0) and reference.swing_errors(chosen.outputs, wanted).max() < 1e-3
    with pytest.raises(InputError, match=r"ended at t = 0\.5"):
        bench.start(name, {"end": 0.5}, after=first)


def test_a_transient_goes_on_from_a_steady_job(bench):
    name = bench.add(ROD)
    first = bench.run(name, {"scheme": "steady"}, {"inputs": [1, 2]})
    second = bench.run(name, grid(50, "bdf2"), {"inputs": [0, 1]}, after=first)
    model = {**ROD, "x0": spsolve(-ROD["A"], ROD["B"] @ [1, 2])}
    whole = reference.linear_response(model, lambda _: [0, 1], DT, 50, "bdf2")
    assert reference.swing_errors(second.outputs, whole).max() < 1e-3
    assert second.records[0, records.TIME] == DT


@pytest.mark.parametrize("method", METHODS)
def test_an_own_initial_state_never_meets_the_rom_of_another(bench, method):
    name = bench.add(ROD)
    steady = spsolve(-ROD["A"], ROD["B"] @ loads(0))
    for given, x0 in ((None, 0.0), (2.0, 2.0), (BUMP.tolist(), BUMP), ("steady", steady), (None, 0.0)):
        result = bench.run(name, grid(100), {"inputs": TEXTS, "initial_state": given}, **METHODS[method])
        whole = reference.linear_response({**ROD, "x0": x0}, loads, DT, 100)
        assert reference.swing_errors(result.outputs, whole, ROD["C"] @ (x0 + 0 * BUMP)).max() < 1e-3


@pytest.mark.parametrize("method", ["auto", "trained", "residual"])
def test_a_rom_from_an_own_initial_state_serves_the_models_own(bench, method):
    name, settings = bench.add(ROD), {**METHODS[method], "training": None}
    warm = bench.run(
        name, grid(100), {"inputs": TEXTS, "initial_state": BUMP.tolist()}, learn=True, **METHODS[method]
    )
    result = bench.run(name, grid(100), {"inputs": TEXTS}, rom=bench.learn(warm), **settings)
    assert reference.swing_errors(result.outputs, reference.linear_response(ROD, loads, DT, 100)).max() < 1e-3


def test_a_learned_nonlinear_rom_serves_any_initial_state(bench):
    settings = {"training": {"runs": [{"steps": 40}]}}
    for given in (0.3, None, 0.6):
        arguments = "reaction_diffusion", {"steps": 40}, {"resolution": 20, "initial_state": given}
        result = bench.run(*arguments, tolerance={"output": 1e-3}, learn=True, **settings)
        whole, settings = bench.run(*arguments, adaptation={"strategy": "full"}), {"rom": bench.learn(result)}
        assert result.summary.reduced_steps and whole.states[:, 0].mean() == pytest.approx(
            given or 0, abs=0.1
        )
        rest = whole.simulation.problem.resting_outputs
        assert reference.swing_errors(result.outputs, whole.outputs, rest).max() < 1e-3


@pytest.mark.parametrize("strategy", ["auto", "sieve", "full"])
def test_a_plugins_residuals_are_true_across_the_seams(bench, monkeypatch, strategy):
    monkeypatch.setattr(catalog, "_plugins", lambda: {"mine": PluginModel("mine", AllenCahn())})
    results = series(bench, "mine", [({"steps": 8}, {})] * 3, adaptation={"strategy": strategy})
    found = allen_cahn_residuals(np.hstack([result.states for result in results]))
    np.testing.assert_allclose(found, np.concatenate([result.residuals for result in results]), atol=1e-11)
    assert (found <= np.concatenate([result.tolerances for result in results])).all()


def test_a_series_that_outlasts_the_models_memory_keeps_its_chain_and_needs_nothing_large(bench):
    name, parts = bench.add(ROD), [(grid(100), {"inputs": TEXTS})] + [(grid(1000), {})] * 5
    results = series(bench, name, parts)
    assert not any(r.summary.full_solves or r.simulation.problem.is_loaded for r in results[1:])
    whole = reference.linear_response(ROD, loads, DT, 5100)
    assert reference.swing_errors(outputs_of(results), whole).max() < 1e-3


@pytest.mark.parametrize("method", ["auto", "trained", "sieve"])
def test_an_error_that_never_fades_stays_on_the_account(bench, method):
    """An insulated rod forgets nothing, and a new parameter ends every stage."""
    K = sp.lil_array(ROD["A"])
    K.setdiag(K.diagonal() - K.sum(axis=1))
    spec = {"A": [{"matrix": "K", "coefficient": "k"}], "E": "E", "parameters": {"k": 1.0}}
    name = bench.add({"E": ROD["E"], "K": sp.csc_array(K), "B": ROD["B"], "C": ROD["C"]}, spec)
    changes = [(0.01 * (1 + number % 3), np.array([1, -1]) * (-1) ** number) for number in range(12)]
    parts = [(grid(20), {"parameters": {"k": k}, "inputs": u.tolist()}) for k, u in changes]
    results = series(bench, name, parts, tolerance={"output": 1e-2}, **METHODS[method])
    pieces = [({**ROD, "A": k * sp.csc_array(K)}, lambda _, u=u: u, DT, 20) for k, u in changes]
    whole = piecewise(pieces, "backward_euler")
    errors = np.abs(outputs_of(results) - whole)
    assert reference.swing_errors(outputs_of(results), whole).max() < 1e-2
    assert (errors[-20:].max(axis=0) <= results[-1].errors.max(axis=0)).all()


def test_a_steady_start_stays_and_fixed_rows_keep_their_values(bench):
    variables = chain_of_masses()
    name = bench.add(variables, {"fixed": [{"row": 1}]})
    still = bench.run(name, grid(20, "crank_nicolson", 1e-3), {"inputs": [3], "initial_state": "steady"})
    sag = variables["C"][:, 1:] @ spsolve(variables["K"][1:, 1:], 3 * variables["B"][1:, 0])
    assert still.outputs == pytest.approx(np.tile(sag, (20, 1)), rel=1e-8)
    for given in (0.5, [0.5] * 300, [0.5] * 300 + [0.0] * 300):
        problem = bench.start(name, grid(1), {"inputs": [0], "initial_state": given}).problem
        assert problem.system.initial_state.tolist() == [0.0] + [0.5] * 299 + [0.0] * 300


def test_an_initial_state_that_cannot_be_had_is_refused(bench):
    with pytest.raises(InputError, match="has 3 values, and the model's state has 120"):
        bench.start(bench.add(ROD), grid(1), {"inputs": [1, 1], "initial_state": [1, 2, 3]})
    floating = {
        "E": sp.eye_array(2),
        "A": np.array([[-1.0, 1.0], [1.0, -1.0]]),
        "B": np.eye(2)[:, :1],
        "C": np.eye(2),
    }
    with pytest.raises(RomsieveError, match="No steady state was found"):
        bench.start(bench.add(floating), grid(1), {"inputs": [1], "initial_state": "steady"})
