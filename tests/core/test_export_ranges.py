"""Nonlinear and parametric exports: their FMUs in FMPy, against solves that share no code with ours."""

import numpy as np
import pytest
import scipy.sparse as sp
from fmpy.fmi1 import FMICallException
from scipy.integrate import solve_ivp

from core.analyses.defaults import complete
from core.analyses.export.as_upload import as_upload
from core.analyses.export.envelope import Envelope, Run
from core.analyses.export.parametric import export_for
from core.analyses.export.small_rom import SmallRom
from core.analyses.export.stored import Checked
from core.errors import RomsieveError
from core.expressions import Expression
from core.expressions.nodes import FUNCTIONS
from core.specs.base import validate
from core.specs.exports import Export
from core.specs.simulation import SimulationRequest
from tests.support import models, units
from tests.support.local import Bench, model_of, read
from tests.support.programs import require
from tests.support.units import OUTPUTS, Slave
from worker.fmu.archive import fmu
from worker.fmu.nonlinear import nonlinear_unit

pytestmark = pytest.mark.slow

RANGES = {"h": [0.5, 5.0], "scale": [0.5, 2.0], "heat": [1.0, 1.5]}
ROD = {"inputs": ["600*pulse(t, 0, 1)", "300 + 40*min(t, 1)"], "time": {"step": 0.02, "steps": 100}}


def exported(matrices, spec, problem, ranges=(), reached=None, **request):
    model, info = model_of(matrices, spec)
    request = complete(
        validate(SimulationRequest, {"problem": {"model": info.id, **problem}, **request}), info
    )
    sampled = {f"problem.parameters.{name}": ends for name, ends in dict(ranges).items()}
    return export_for(Envelope.of([Run(request, reached=reached)], sampled, model), model)


def compiled(checked):
    require("cc")
    return fmu(nonlinear_unit(checked))[0]


def unreduced(matrices, spec, tolerance=1e-3):
    """The FMU of a tiny model as it is, which shows the integrator alone."""
    model, _ = model_of(matrices, spec)
    inputs, ones = {name: [-9.0, 9.0] for name in model.input_names}, np.ones(len(model.output_names))
    about = Export(
        states=1, time_scales=[0.1, 10], tolerance=tolerance, checked_runs=1, inputs=inputs, notes=[]
    )
    rom = SmallRom(model, (), np.zeros(len(inputs)))
    return compiled(Checked(rom, about, ones, np.array([-9 * ones, 9 * ones]), np.array([9.0])))


def run(slave, steps, names):
    return np.array([slave.step(length, **values) or slave.get(*names) for length, values in steps])


def share_of_swing(found, true, rest):
    return (np.abs(found - true).max(axis=0) / np.abs(true - rest).max(axis=0)).max()


@pytest.fixture(scope="module")
def rod():
    return exported(*units.rod(), ROD, RANGES)


@pytest.fixture(scope="module")
def rod_unit(rod):
    return compiled(rod)


@pytest.mark.parametrize("seed", range(4))
def test_it_is_within_its_error_at_fresh_points_with_any_steps_and_when_tuned(rod, rod_unit, seed):
    random, steps = np.random.default_rng(seed), []
    for _ in range(2):
        point = {name: random.uniform(*ends) for name, ends in RANGES.items()}
        for length in 10 ** random.uniform(-3, -0.3, 12):
            steps.append(
                (length, {"power": random.uniform(0, 600), "wall": random.uniform(300, 340), **point})
            )
    with Slave(rod_unit) as slave:
        found = run(slave, steps, ["hottest", "time_", "coldest", "extrapolation"])
    assert share_of_swing(found[:, :3], units.rod_outputs(steps), 300) <= rod.about.error <= 1e-3
    assert found[:, 3].max() < 1 and rod.about.states < 0.6 * units.NODES


def test_its_description_gives_the_ranges_and_it_tells_when_it_leaves_them(rod, rod_unit):
    assert (rod.about.parameters, rod.about.inputs) == (RANGES, {"power": [0, 600], "wall": [300, 340]})
    with Slave(rod_unit) as slave:
        h = slave.variables["h"]
        assert (h.causality, h.variability, float(h.min), float(h.max)) == ("parameter", "tunable", 0.5, 5)
        assert (
            "h from 0.5 to 5" in slave.about.description
            and f"{rod.about.error:.2g}" in slave.about.description
        )
        assert slave.get("power", "wall") == [600, 300]
        start = slave.getFMUstate()
        for beyond in ({"h": 0.45}, {"h": 5.2}, {"power": 650}, {"power": -50}, {"wall": 290}):
            slave.setFMUstate(start)
            assert slave.get("extrapolation")[0] < 1
            slave.step(0.01, **beyond)
            assert slave.get("extrapolation")[0] > 1
        slave.step(3, power=3000)
        slave.step(0.001, power=100, wall=320)
        assert slave.get("extrapolation")[0] > 1, "the state is still far too hot"


def test_steps_repeat_exactly_after_a_return(rod_unit):
    steps = [(0.05, {"power": 500, "h": 1}), (0.3, {"wall": 330, "h": 4})]
    with Slave(rod_unit) as slave:
        slave.step(0.2)
        kept, first = slave.getFMUstate(), run(slave, steps, ["hottest"])
        slave.setFMUstate(kept)
        assert np.array_equal(run(slave, steps, ["hottest"]), first)


def test_the_zip_is_a_model_with_the_same_outputs(rod):
    contents, bench = read({"rom.zip": as_upload(rod.to_packable()).getvalue()}), Bench()
    problem = {"inputs": ["300 + 200*sin(5*t)", "330 - 10*t"], "parameters": {"h": 0.7, "scale": 1.8}}
    found, true = (
        bench.run(bench.add(*model), ROD["time"], problem, adaptation={"strategy": "full"})
        for model in ((contents, contents.spec), units.rod())
    )
    assert list(found.simulation.summary().output_ranges) == list(OUTPUTS)
    assert share_of_swing(found.outputs, true.outputs, 300) <= rod.about.error


def wall(n=120):
    """It is heated on its face, and its modes are known."""
    K = models.second_difference(n).toarray()
    K *= 2 * n**2 / np.abs(K).max()
    K[0, 0] /= 2
    matrices = {"K": sp.csr_array(K), "B": n * np.eye(n)[:, :1], "C": np.eye(n)[:1]}
    rates, shapes = np.linalg.eigh(K)

    def face(times):
        return np.expm1(np.outer(times, rates)) / rates @ (n * shapes[0] ** 2)

    return matrices, {"parameters": {"k": 1}, "A": [{"matrix": "K", "coefficient": "k"}]}, face


def test_a_run_that_outlasts_what_was_checked_is_flagged_before_it_is_wrong(rod):
    """Little power for a long time keeps the input, the output and the state within their ranges."""
    matrices, spec, face = wall()
    checked = exported(matrices, spec, {"inputs": [1], "time": {"step": 1e-5, "steps": 100}}, {"k": [1, 2]})
    with Slave(compiled(checked)) as slave:
        found, flag = run(slave, [(1e-3, {"u1": 0.05})] * 100, ["y1", "extrapolation"]).T
    errors = np.abs(found / (0.05 * face(1e-3 * np.arange(1, 101))) - 1)
    assert errors[flag <= 1].max() <= checked.about.error < errors[-1] / 10
    assert checked.about.longest_run > 1e-3 and rod.about.longest_run is None


@pytest.mark.slow
def test_it_holds_within_the_first_step_after_a_jump():
    matrices, spec, face = wall()
    checked = exported(matrices, spec, {"inputs": [1], "time": {"step": 0.2, "steps": 200}}, {"k": [1, 2]})
    times = np.geomspace(0.002, 5, 30)
    with Slave(compiled(checked)) as slave:
        found = run(slave, [(length, {"u1": 1}) for length in np.diff(times, prepend=0)], ["y1"])
    assert share_of_swing(found, face(times)[:, None], 0) <= checked.about.error and not checked.about.notes


def test_a_state_that_leaves_its_range_and_returns_within_one_step_is_flagged():
    matrices = {"A": np.array([[0.0, 1], [-1, 0]]), "B": np.array([[0.0], [1]]), "C": np.eye(2)[:1]}
    with Slave(unreduced(matrices, {})) as slave:
        [(y, flag), (_, later)] = run(slave, [(2 * np.pi, {"u1": 8}), (0.1, {})], ["y1", "extrapolation"])
    assert abs(y) < 0.1 and later < 1 < flag


@pytest.mark.slow
def test_a_steady_start_follows_the_parameters_and_inputs_that_it_is_given():
    problem = {**ROD, "inputs": ["200 + 300*step(t - 1)", 320], "initial_state": "steady"}
    unit, values = (
        compiled(exported(*units.rod(), problem, {"h": [1, 4]})),
        {"power": 400, "wall": 320, "h": 3},
    )
    true = units.rod_outputs([(100, values), (0.3, {**values, "power": 250})])
    with Slave(unit, **values) as slave:
        found = [slave.get("hottest"), run(slave, [(0.3, {"power": 250})], ["hottest"])[0]]
    assert share_of_swing(np.array(found), true[:, :1], true[0, 0]) <= 1e-3


@pytest.mark.slow
def test_a_stiffening_structure_rings_as_the_full_one():
    n, K = 30, -models.second_difference(30).tocsr()
    B, tip = np.sin(np.linspace(0.1, 3, n))[:, None], np.eye(n)[[9]]
    spec = {
        "parameters": {"k": 1},
        "K": [{"matrix": "K", "coefficient": "k"}],
        "rayleigh": {"alpha": 0.3, "beta": 0.002},
        "terms": [{"expression": "-2*x^3", "arguments": {"x": "identity"}}],
    }
    problem = {"inputs": ["4*sin(2*t)"], "time": {"step": 0.03, "steps": 200}}
    K = sp.csr_array(K * (800 / abs(K).max()))
    unit = compiled(exported({"M": sp.eye_array(n), "K": K, "B": B, "C": tip}, spec, problem, {"k": [1, 2]}))
    steps, state, true = (
        [(0.25, {"u1": 3.5 * np.cos(k**2), "k": 1.3}) for k in range(24)],
        np.zeros(2 * n),
        [],
    )
    for length, values in steps:

        def rate(_, state, u=values["u1"]):
            x, v = np.split(state, 2)
            return np.append(v, B[:, 0] * u - 1.3 * K @ (x + 0.002 * v) - 0.3 * v - 2 * x**3)

        state = solve_ivp(rate, (0, length), state, "DOP853", rtol=1e-9, atol=1e-11).y[:, -1]
        true.append([state[9]])
    with Slave(unit) as slave:
        assert share_of_swing(run(slave, steps, ["y1"]), np.array(true), 0) <= 1e-3


@pytest.mark.slow
def test_a_refusal_names_the_range_that_is_too_wide():
    n = 80
    matrices = {"K": models.second_difference(n).tocsr(), "B": np.eye(n)[:, :1], "C": np.eye(n)[[0, 1, 3, 9]]}
    matrices["K"] = matrices["K"] * (2 * n**2 / abs(matrices["K"]).max())
    parts = [{"matrix": "K", "coefficient": "k"}, {"matrix": "identity", "coefficient": "-h"}]
    spec, problem = (
        {"parameters": {"k": 1, "h": 1}, "A": parts},
        {"inputs": [1], "time": ROD["time"], "parameters": {"k": 7}},
    )
    few = {"adaptation": {"max_learned_size": 8}, "tolerance": {"output": 1e-4}}
    with pytest.raises(RomsieveError, match=r"Narrow the range of `k`, 0.001 to 10, at its lower end"):
        exported(matrices, spec, problem, {"h": [1, 1.1], "k": [1e-3, 10]}, **few)
    about = exported(matrices, spec, problem, {"h": [1, 1.1], "k": [5, 10]}, **few).about
    assert about.states <= 8 and "For up to 0.02 after an input jumps" in about.notes[0]


@pytest.mark.slow
def test_a_model_that_runs_away_is_exported_as_far_as_the_job_went():
    spec = {"terms": [{"expression": "x^2", "arguments": {"x": "identity"}}]}
    matrices = {"A": -np.diag([1.0, 2.0]), "B": np.ones((2, 1))}
    problem = {"inputs": ["pulse(t, 0, 0.5)"], "time": {"step": 0.05, "steps": 200}}
    with pytest.raises(RomsieveError, match="model itself fails"):
        exported(matrices, spec, problem)
    checked = exported(matrices, spec, problem, reached=np.array([[0.0], [0.8]]))
    assert "stay near those of the runs" in checked.about.notes[0]
    with Slave(compiled(checked)) as slave:
        slave.step(0.5, u1=1)
        assert slave.get("extrapolation")[0] < 1
        slave.step(1)
        assert slave.get("extrapolation")[0] > 1
        with pytest.raises(FMICallException, match="status 3"):
            slave.step(10)


def test_every_function_has_the_value_that_it_has_in_a_job():
    calls = [
        f"{name}({', '.join(['u1/3', '-0.4', '0.5'][: len(own.partials)])})"
        for name, own in FUNCTIONS.items()
    ]
    texts = [text.replace("u1/3", "abs(u1)") if "log" in text or "sqrt" in text else text for text in calls]
    texts += ["k(u1)", "-u1^3 + 2^u1", "integral(k(u1)*u1, 0, u1)"]
    n, table = len(texts), {"at": [-1, 0.3, 1], "values": [2, 1, 4]}
    terms = [{"matrix": f"F{row}", "expression": text} for row, text in enumerate(texts)]
    matrices = {f"F{row}": np.eye(n)[:, [row]] for row in range(n)}
    matrices |= {"E": np.zeros((n, n)), "A": -np.eye(n), "B": np.zeros((n, 1)), "C": np.eye(n)}
    tables = model_of(matrices, spec := {"terms": terms, "tables": {"k": table}})[0].tables
    with Slave(unreduced(matrices, spec)) as slave:
        for u in (-2.5, -0.7, 0.3, 0.9, 2.2):
            slave.step(1, u1=u)
            true = [Expression(text, tables)({"u1": u}) for text in texts]
            np.testing.assert_allclose(slave.get(*(f"y{row + 1}" for row in range(n))), true, 1e-12, 1e-12)


@pytest.mark.parametrize("tolerance", [1e-2, 1e-5])
def test_one_long_step_melts_a_narrow_range_and_finds_a_pulse_in_a_term(tolerance):
    """The enthalpy x + 3 (melted share) rises by 2 t + 1, of which the 1 comes in a pulse."""
    terms = [
        {"expression": "3*min(max((x - 1)/1e-3, 0), 1)", "arguments": {"x": "identity"}, "storage": True},
        {"expression": "5*pulse(t, 2.4, 2.6)"},
    ]
    matrices = {"E": np.eye(2), "A": np.zeros((2, 2)), "B": np.array([[1.0], [0.0]]), "C": np.eye(2)[:1]}
    with Slave(unreduced(matrices, {"terms": terms}, tolerance)) as slave:
        found = run(slave, [(1.25, {"u1": 2}), (2.75, {})], ["y1"])
    np.testing.assert_allclose(found[:, 0], [1.0005, 6], atol=6 * tolerance / 10)


def test_forty_periods_in_one_step_keep_their_phase():
    matrices = {"A": np.array([[0.0, 1], [-1, 0]]), "B": np.array([[0.0], [1]]), "C": np.eye(2)[:1]}
    spec = {"parameters": {"w": 1}, "A": [{"matrix": "A", "coefficient": "w"}]}
    checked = exported(matrices, spec, {"inputs": [1], "time": {"step": 0.5, "steps": 500}}, {"w": [0.5, 1]})
    with Slave(compiled(checked)) as slave:
        assert run(slave, [(250, {"u1": 1})], ["y1"])[0, 0] == pytest.approx(1 - np.cos(250), abs=2e-4)
    assert checked.about.longest_run == 250, "its phase drifts on beyond the span"


def test_an_algebraic_diode_follows_a_jump():
    terms = [{"matrix": "F", "expression": "1e-9*(exp(v/0.025) - 1)", "arguments": {"v": "G"}}]
    matrices = {"E": np.diag([0.0, 1.0]), "A": np.array([[-1.0, 0], [1, -1]]), "B": np.eye(2)[:, :1]}
    matrices |= {"F": -np.eye(2)[:, :1], "G": np.eye(2)[:1], "C": np.eye(2)}
    with Slave(unreduced(matrices, {"terms": terms})) as slave:
        v, filtered = run(slave, [(1.0, {"u1": 5})], ["y1", "y2"])[0]
    assert v == pytest.approx(0.025 * np.log((5 - v) * 1e9), 1e-4)
    assert filtered == pytest.approx(v * (1 - np.exp(-1)), 1e-4)
