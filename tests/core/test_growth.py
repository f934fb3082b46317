"""Growth at a place that next to nothing of the loads reaches. Each run is held to an independent solve."""

import numpy as np
import pytest
import scipy.sparse as sp

from tests.support import reference, suite, thresholds

POINTS, TIME = 600, {"step": 0.02, "steps": 200}
X = (np.arange(POINTS) + 0.5) / POINTS
EYE = sp.eye_array(POINTS, format="csr")
DIFFERENCE = POINTS * (EYE[1:] - EYE[:-1])
ROD = -3e-3 * DIFFERENCE.T @ DIFFERENCE - 2 * EYE
LOAD, PATCH = (np.exp(-(((X - place) / 0.05) ** 2)) for place in (0.2, 0.8))
LOOSE = {"output": 1e-2}


def observed(A):
    """One or more fields on the rod. The first is loaded, and its mean is the output."""
    rest = (0, A.shape[0] - POINTS)
    B, C = np.pad(LOAD, rest)[:, None], np.pad(np.full(POINTS, 1 / POINTS), rest)[None]
    return {"E": sp.eye_array(A.shape[0], format="csc"), "A": sp.csc_array(A), "B": B, "C": C}


def error(result, model, steps=200):
    true = reference.linear_response(model, lambda t: 1, 0.02, steps)
    return reference.swing_errors(result.outputs, true).max()


def bed(gain):
    """A membrane on an elastic bed, which `gain` times the patch's weights takes away."""
    square = thresholds.Square(36, is_held=True)
    load, patch = (np.exp(-((square.distances(at, at) / 0.09) ** 2)) for at in (0.25, 0.75))
    K = 30 * square.eye - 0.02 * square.laplacian - gain * sp.diags_array(patch)
    variables = {"M": square.eye, "K": K, "damping": 2 * square.eye, "B": 30 * load[:, None]}
    return variables | {"C": np.full((1, len(load)), 1 / len(load))}, patch


@pytest.mark.parametrize(
    "A",
    [
        *(ROD + gain * sp.diags_array(PATCH) for gain in (10, 14, 20)),
        sp.block_array([[ROD, 1400 * sp.diags_array(PATCH)], [0.14 * sp.diags_array(PATCH), ROD]]),
    ],
)
def test_a_linear_model_that_feeds_itself_far_from_its_load(bench, A):
    result = bench.run(bench.add(model := observed(A)), TIME, {"inputs": [1]})
    assert error(result, model) < 1e-3


def test_mild_growth_is_reduced_but_a_longer_run_does_not_trust_that_rom(bench):
    name = bench.add(model := observed(ROD + 14 * sp.diags_array(PATCH)))
    short, long = (bench.run(name, {**TIME, "steps": steps}, {"inputs": [1]}) for steps in (50, 200))
    assert short.summary.reduced_steps == 50
    assert error(short, model, 50) < 1e-3 and error(long, model) < 1e-3


def test_a_pool_of_stable_jobs_does_not_serve_parameters_at_which_the_model_grows(bench):
    spec = {
        "parameters": {"d": 1, "k": 0},
        "A": [{"matrix": "A", "coefficient": "d"}, {"matrix": "P", "coefficient": "k"}],
    }
    name = bench.add(observed(ROD) | {"P": sp.diags_array(PATCH)}, spec)

    def run(**parameters):
        return bench.run(name, TIME, {"inputs": [1], "parameters": parameters}, tolerance=LOOSE)

    for d in (0.5, 2, 0.7, 1.5, 0.85, 1.3, 0.6, 1.1):
        stable = run(d=d)
    assert stable.summary.full_solves == 0
    assert error(run(k=14), observed(ROD + 14 * sp.diags_array(PATCH))) < 1e-2


@pytest.mark.parametrize("is_a_term", [False, True])
def test_a_far_place_that_buckles(bench, monkeypatch, is_a_term):
    time, gain = {"step": 0.02, "steps": 300, "scheme": "bdf2"}, 85
    (soft, patch), (stiff, _) = bed(gain), bed(0)
    if is_a_term:
        monkeypatch.setattr("core.budget.Budget.allows", lambda *_: True)
        term = {"matrix": "M", "expression": "k*w*z", "arguments": {"z": "M", "w": "W"}}
        name = bench.add(stiff | {"W": patch}, {"parameters": {"k": 0}, "terms": [term]})
        bench.run(name, time, {"inputs": [1]}, tolerance=LOOSE)
        problem, more = {"parameters": {"k": gain}}, {"adaptation": {"max_learned_size": 60}}
    else:
        name, problem, more = bench.add(soft), {}, {}
    result = bench.run(name, time, {"inputs": [1], **problem}, tolerance=LOOSE, **more)
    case = suite.structure_case(soft, lambda q: soft["K"] @ q, lambda _: soft["K"], time)
    assert reference.swing_errors(result.outputs, case.solve([lambda t: [1]])[0]).max() < 1e-2


def test_two_species_that_feed_each_other_only_in_a_later_job(bench, monkeypatch):
    monkeypatch.setattr("core.budget.Budget.allows", lambda *_: True)
    first, second = sp.kron([[1, 0]], EYE), sp.kron([[0, 1]], EYE)
    variables = observed(sp.block_diag([ROD, ROD])) | {"U": first, "V": second, "W": PATCH}
    terms = [
        {"matrix": "FU", "expression": "k*w*v", "arguments": {"v": "V", "w": "W"}},
        {"matrix": "FV", "expression": "k*w*u/1e4", "arguments": {"u": "U", "w": "W"}},
    ]
    name = bench.add(variables | {"FU": first.T, "FV": second.T}, {"parameters": {"k": 0}, "terms": terms})
    bench.run(name, TIME, {"inputs": [1]})
    result = bench.run(
        name, TIME, {"inputs": [1], "parameters": {"k": 1200}}, adaptation={"max_learned_size": 60}
    )
    W = 1200 * sp.diags_array(PATCH)
    assert error(result, observed(sp.block_array([[ROD, W], [W / 1e4, ROD]]))) < 1e-3


@pytest.mark.parametrize("make", [suite.package, suite.cantilever])
def test_a_sound_model_takes_no_solves_to_look_for_growth(bench, make):
    case = make(0.5)
    problem = {"inputs": case.signals("step")[0], **case.problem}
    summary = bench.run(bench.add(case.variables, case.spec), case.time, problem).summary
    assert 0 < summary.full_solves == summary.mean_basis_size
