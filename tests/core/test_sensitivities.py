"""Sensitivities, against differences of independent solves."""

from functools import cache

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from core.errors import InputError
from tests.support import nonlinear_solids, reference
from tests.support.derivatives import INPUT, TIME, Plate, differentiated, shares

TIMES = TIME["step"] * np.arange(TIME["steps"] + 1)


@pytest.fixture(autouse=True)
def any_cost_is_allowed(monkeypatch):
    """Models that a test can afford are too small to repay a ROM."""
    monkeypatch.setattr("core.budget.Budget.allows", lambda *_: True)


def run(bench, plate, time=TIME, problem=None, names=None, **more):
    problem, names = {"inputs": [INPUT], **(problem or {})}, names or list(plate.parameters)
    return differentiated(bench, bench.add(*plate.upload()), time, problem, sensitivities=names, **more)


@cache
def truth(is_linear, scheme, start):
    plate, times = Plate(is_linear=is_linear), [0, 0] if scheme == "steady" else TIMES
    return plate.slopes(plate.parameters, times, scheme=scheme, from_steady=bool(start))


@pytest.mark.parametrize("strategy", ["auto", "full"])
@pytest.mark.parametrize("is_linear", [True, False])
@pytest.mark.parametrize(
    ("scheme", "start"), [("bdf2", None), ("crank_nicolson", "steady"), ("steady", None)]
)
def test_a_parameter_may_stand_anywhere(bench, strategy, is_linear, scheme, start):
    time, problem = {**TIME, "scheme": scheme}, {"initial_state": start}
    _, found = run(bench, Plate(is_linear=is_linear), time, problem, adaptation={"strategy": strategy})
    error = shares(found, truth(is_linear, scheme, start)).max()
    if strategy == "full":
        assert error < 1e-5 and found.figures.dimension is None
    else:
        assert error < found.figures.estimated_error + 1e-6 < 1e-2 and found.figures.dimension < 150


@pytest.mark.parametrize("is_linear", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_adaptive_steps_are_differentiated_as_they_are(bench, is_linear):
    plate, time = Plate(8, is_linear), {"end": 0.8, "adaptive": True, "scheme": "bdf2"}
    result, found = run(bench, plate, time, names=["k", "w"], tolerance={"output": 3e-3})
    stretches, times = result.simulation.request.problem.time.stretches, np.append(0, found.arrays["time"])
    restarts = np.cumsum([0, *stretches.steps])[stretches.restarts].tolist()
    assert np.ptp(np.diff(times)) > 1e-3
    assert shares(found, plate.slopes(["k", "w"], times, scheme="bdf2", restarts=[0, *restarts])).max() < 1e-2


def test_a_basis_that_is_exact_for_the_outputs_may_know_nothing_of_a_derivative(bench):
    """The load is the first mode. Only the derivative by a link to a far corner has any other."""
    plate, side = Plate(20, True), np.sin(np.pi * np.arange(1, 21) / 21)
    mode, corner = np.outer(side, side).ravel(), np.arange(400) == 65
    link = sp.csr_array(np.outer(corner, np.arange(400) == 210) * 1.0)
    variables = {
        "L": 0.05 * plate.L,
        "link": link,
        "B": mode[:, None],
        "C": np.array([mode, corner + mode / 50]),
    }
    spec = {"parameters": {"g": 0}, "A": ["L", {"matrix": "link", "coefficient": "g"}]}
    _, found = differentiated(bench, bench.add(variables, spec), TIME, {"inputs": [1]}, sensitivities=["g"])
    ahead, behind = (
        reference.backward_euler(
            plate.eye, variables["L"] + g * link, mode[:, None], variables["C"], lambda t: [1], 0.02, 40
        )
        for g in (1e-4, -1e-4)
    )
    assert shares(found, ((ahead - behind) / 2e-4)[:, :, None]).max() < 1e-2 and found.figures.dimension < 100


@pytest.mark.slow
@pytest.mark.parametrize("tolerance", [1e-3, 1e-4])
def test_sampled_terms_serve_parameters_that_stand_in_them(bench, tolerance):
    variables, spec, problem = nonlinear_solids.hot_package(0.35)
    spec["parameters"] |= {"k0": 148, "a": 1.3}
    spec["terms"][0]["expression"] = "k0*(T/300)^(-a)*g"
    model, time, names = bench.add(variables, spec), {"step": 0.5, "steps": 40}, ["h", "k0", "a"]
    request = {"sensitivities": names, "tolerance": {"output": tolerance}}
    _, found = differentiated(bench, model, time, {"inputs": problem["inputs"]}, **request)
    rom = bench.library.reused(next(reversed(bench.library._reused))).latest().load("operators")
    assert len(rom["quadrature"]["groups"][0][0]) < variables["F"].shape[1] / 2 or tolerance < 1e-3
    assert shares(found, package_slopes()).max() < 10 * tolerance and found.figures.dimension < 100


@cache
def package_slopes():
    m, _, _ = nonlinear_solids.hot_package(0.35)
    F, value, slope = (sp.csr_array(m[name]) for name in ("F", "value", "slope"))
    solve = splu(sp.csc_array(m["E"] + 0.5 * (m["K"] + 4000 * m["S"] - 120 * F @ slope))).solve

    def outputs(h, k0, a):
        x, found = np.full(F.shape[0], 300.0), []
        for t in 0.5 * np.arange(1, 41):
            known = m["E"] @ x + 0.5 * (
                m["B"] @ [120 + 80 * np.sin(t / 4), 180 * (t > 5.05)] + 300 * h * m["area"][:, 0]
            )
            for _ in range(25):
                flux = F @ (k0 * (value @ x / 300) ** -a * (slope @ x)) - m["K"] @ x - h * (m["S"] @ x)
                x = x - solve(m["E"] @ x - 0.5 * flux - known)
            found.append(m["C"] @ x)
        return np.array(found)

    point = np.array([4000, 148, 1.3])
    return np.dstack(
        [(outputs(*point + d) - outputs(*point - d)) / (2 * d.sum()) for d in np.diag(1e-3 * point)]
    )


@pytest.mark.parametrize("strategy", ["auto", "full"])
def test_a_ringing_structure_with_stiffness_in_large_units(bench, strategy):
    n, times = 150, 2e-5 * np.arange(201)
    K = sp.diags_array([-1.0, 2.0, -1.0], offsets=[-1, 0, 1], shape=(n, n), format="csr")
    M, b = sp.eye_array(n, format="csr"), np.sin(np.arange(n) / 30)[:, None] ** 8
    spec = {"parameters": {"Y": 2e11, "beta": 1e-6}, "M": "M", "K": [{"matrix": "K", "coefficient": "Y"}]}
    spec["damping"] = [{"matrix": "K", "coefficient": "beta*Y"}]
    model, time = (
        bench.add({"M": M, "K": K, "B": b, "C": b.T}, spec),
        {"step": 2e-5, "steps": 200, "scheme": "crank_nicolson"},
    )
    request = {"sensitivities": ["Y", "beta"], "adaptation": {"strategy": strategy}}
    _, found = differentiated(bench, model, time, {"inputs": ["sin(8000*t)"]}, **request)

    def outputs(Y, beta):
        A = sp.block_array([[None, M], [-Y * K, -beta * Y * K]])
        solve, x, values = (
            splu(sp.csc_array(sp.eye_array(2 * n) - 1e-5 * A)).solve,
            np.zeros(2 * n, complex),
            [],
        )
        for u in np.sin(8000 * times[1:]) + np.sin(8000 * times[:-1]):
            x = solve(x + 1e-5 * (A @ x + np.append(0 * b, u * b)))
            values.append(b.T @ x[:n])
        return np.array(values).imag

    true = np.dstack([outputs(2e11 + 1e-3j, 1e-6) * 1e3, outputs(2e11, 1e-6 + 1e-20j) * 1e20])
    assert shares(found, true).max() < (1e-2 if strategy == "auto" else 1e-6)
    assert (found.figures.dimension is None) == (strategy == "full")


@pytest.mark.parametrize("strategy", ["auto", "full"])
def test_an_extreme_a_table_and_a_wall_that_follows_an_input(bench, strategy):
    plate = Plate(14, True)
    spec = {
        "parameters": {"k": 0.05, "wall": 0.5, "loss": 1.0},
        "tables": {"sink": {"at": [-1, 1, 10], "values": [-1, 1, 20]}},
        "inputs": ["u", "outside"],
        "A": [{"matrix": "L", "coefficient": "k"}],
        "terms": [{"matrix": "eye", "expression": "-loss*sink(z)", "arguments": {"z": "eye"}}],
        "fixed": [{"row": "1-14", "value": {"input": "outside"}}],
        "probes": {"peak": {"max": "all"}},
    }
    variables = {"L": plate.L, "eye": plate.eye, "B": np.outer(plate.b, [1, 0])}
    problem, names = {"inputs": [1, "wall*(sink(t) - 1)"]}, list(spec["parameters"])
    model = bench.add(variables, spec)
    _, found = differentiated(
        bench, model, TIME, problem, sensitivities=names, adaptation={"strategy": strategy}
    )

    def peaks(k, wall, loss):
        x, values, solve = (
            np.zeros(196),
            [],
            splu(sp.csc_array(plate.eye - 0.02 * k * plate.L)[14:, 14:]).solve,
        )
        for t in TIMES[1:]:
            x[:14] = wall * (t - 1)
            known = (x + 0.02 * (plate.b + k * plate.L[:, :14] @ x[:14]))[14:]
            for _ in range(12):
                x[14:] = solve(known - 0.02 * loss * np.interp(x[14:], [-1, 1, 10], [-1, 1, 20]))
            values.append([x.max()])
        return np.array(values)

    point = np.array([0.05, 0.5, 1.0])
    true = np.dstack([(peaks(*point + d) - peaks(*point - d)) / (2 * d.sum()) for d in np.diag(1e-5 * point)])
    assert shares(found, true).max() < (1e-2 if strategy == "auto" else 1e-3)


def test_a_later_job_needs_no_full_order_solve(bench, monkeypatch):
    plate = Plate()
    model, request = bench.add(*plate.upload()), {"sensitivities": ["k", "h", "cubic", "w"]}
    differentiated(
        bench, model, TIME, {"inputs": ["2.1 + sin(1.1*w*t)"]}, tolerance={"output": 2e-4}, **request
    )
    monkeypatch.delattr("core.linalg.solver.LinearSolver.set_matrix")
    _, found = differentiated(bench, model, TIME, {"inputs": [INPUT]}, **request)
    assert shares(found, plate.slopes(request["sensitivities"], TIMES)).max() < 1e-2


def test_where_no_rom_is_worth_it_they_are_the_full_models(bench):
    _, found = run(bench, Plate(), {**TIME, "scheme": "bdf2"}, adaptation={"max_learned_size": 8})
    assert shares(found, truth(False, "bdf2", None)).max() < 1e-5 and found.figures.dimension is None


def test_a_term_that_jumps_is_warned_of(bench):
    variables, spec = Plate(6).upload()
    spec["terms"][0]["expression"] = "-cubic*step(z - 100)"
    _, found = differentiated(bench, bench.add(variables, spec), TIME, {"inputs": [1]}, sensitivities=["k"])
    assert "may jump" in found.warnings[0]


THERMOSTAT = {"thermostat": {"output": "spot", "on_below": 1, "off_above": 2}}


@pytest.mark.parametrize(
    ("names", "problem", "says"),
    [
        (["kk"], {}, "Unknown parameter 'kk'. Did you mean 'k'"),
        (["k", "k"], {}, "twice"),
        (["w"], {"inputs": ["pulse(t, 0.1, w)"]}, "'w' moves a jump of the input 'u'"),
        (["k"], {"inputs": [THERMOSTAT]}, "controller"),
        (["k"], {"inputs": None, "time": {}, "modes": 2}, "need a run in time"),
        (["k", "h"], {"time": {"step": 1, "steps": 600_000}}, "fewer steps or parameters"),
    ],
)
def test_what_cannot_be_differentiated_is_refused(bench, names, problem, says):
    with pytest.raises(InputError, match=says):
        run(bench, Plate(4), problem=problem, names=names)
