"""Tables, storage terms, extremes and values that follow an input, through the service."""

import io

import numpy as np

from tests.support import conduction, models
from tests.support.conduction import GRID, H_OF_T, INPUTS, K_OF_T, LOADS, TIME, Body
from tests.support.reference import swing_errors

HOTTEST = {"probes": {"hottest": {"max": "all"}}}


def upload(api, body):
    variables, spec = body.upload()
    return api.upload({"body.mat": models.mat_bytes(variables)}, spec)


def request(model, **more):
    return {"problem": {"model": model["id"], "inputs": INPUTS, "time": TIME}, **more}


def test_a_model_with_all_four_runs_and_stores_its_states(api):
    body = Body(GRID, LOADS, None, K_OF_T, H_OF_T, "wall", HOTTEST)
    model, true = upload(api, body), conduction.true_states(body)
    assert (model["tables"], model["extremes"], model["prescribed"]) == (["k", "c"], ["hottest"], ["wall"])
    job = api.run(request(model, store_states=True))
    assert swing_errors(api.outputs(job["id"])[:, 0], true.max(axis=1), 350) < 1e-3
    states = api.states(job["id"])
    assert np.abs(states[GRID.wall].T - true[:, GRID.wall]).max() < 1e-8
    hotter = request(model)
    hotter["problem"]["inputs"] = ["c(400*t)", 0, 800]
    assert sum("leaves the range of the table" in text for text in api.run(hotter)["warnings"]) == 2


def test_a_study_varies_a_wall_and_a_coefficient(api):
    spec = {"parameters": {"p": 0}, "tables": {"f": {"at": [0, 1], "values": [1, 2]}}}
    spec["A"] = {"matrix": "A", "coefficient": "f(p)"}
    model = upload(api, Body(GRID, LOADS, GRID.consistent, wall="wall", spec=spec))
    vary = {"problem.parameters.p": [0, 0.5, 1], "problem.inputs.2": [320, "350 + 100*t"]}
    rows = api.study({"base": request(model, compare=True), "vary": vary})["rows"]
    summaries = [api.job(row["id"])["summary"] for row in rows]
    assert max(max(summary["output_errors"].values()) for summary in summaries) < 1e-3
    assert len({summary["output_ranges"]["last"]["last"] for summary in summaries}) == 6


def test_a_linear_model_with_a_wall_is_exported(api):
    body = Body(GRID, LOADS, GRID.consistent, wall="wall")
    job = api.run(request(upload(api, body)))
    rom = np.load(io.BytesIO(api.get(f"/v1/simulations/{job['id']}/rom.npz").content))
    inputs = np.array([conduction.input_values(t) for t in TIME["step"] * np.arange(TIME["steps"] + 1)])
    z, found = rom["x0"], []
    for u in inputs[1:]:
        z = np.linalg.solve(
            rom["E"] / TIME["step"] - rom["A"], rom["E"] @ z / TIME["step"] + rom["B"] @ u + rom["c"]
        )
        found.append(rom["C"] @ z + rom["D"] @ u + rom["y0"])
    assert swing_errors(np.array(found), conduction.probed(conduction.true_states(body)), 300).max() < 1e-3


def test_a_linear_model_with_an_extreme_has_no_state_space_form(api):
    job = api.run(request(upload(api, Body(GRID, LOADS, GRID.consistent, wall="wall", spec=HOTTEST))))
    refusal = api.get(f"/v1/simulations/{job['id']}/rom.npz")
    assert refusal.is_client_error and "no state-space model" in refusal.text
