"""Sensitivities and fits through the service, the Python client, the command line and UM-Bridge."""

import contextlib
import io
import json

import numpy as np
import psutil
import pytest
import umbridge

from romsieve import Client
from romsieve.cli._report import print_summary
from tests.service.test_cli import Shell
from tests.support import models
from tests.support.derivatives import INPUT, TIME, Plate
from tests.support.service import Service, until

PLATE = Plate(6, is_linear=True)
TIMES = TIME["step"] * np.arange(TIME["steps"] + 1)
OUTPUTS = PLATE.solve(PLATE.parameters, TIMES).real
MEASURED = {"spot": {"times": TIMES[1:].tolist(), "values": OUTPUTS[:, 0].tolist()}}


def upload(api, plate=PLATE):
    variables, spec = plate.upload()
    model = api.upload({"plate.mat": models.mat_bytes(variables)}, spec)["id"]
    return {"model": model, "inputs": [INPUT], "time": TIME}


@pytest.fixture(scope="module")
def problem(service):
    return upload(service.api)


def test_sensitivities_come_as_arrays_curves_and_a_plot(service, api, problem):
    with Client(service.url) as client:
        result = client.run({"problem": problem, "sensitivities": ["h", "k"]})
    path, true = f"/v1/simulations/{result.job['id']}", PLATE.slopes(["h", "k"], TIMES)
    arrays = np.load(io.BytesIO(api.get(f"{path}/sensitivities.npz").content))
    assert (arrays["names"].tolist(), arrays["parameters"].tolist()) == (["spot", "mean"], ["h", "k"])
    assert (arrays["time"] == result.time).all()
    assert (np.abs(arrays["sensitivities"] - true) < 1e-2 * np.abs(true).max(axis=0)).all()
    assert (result.sensitivities["spot"]["k"] == arrays["sensitivities"][:, 0, 1]).all()
    curves = api.get(f"{path}/sensitivities?parameter=k").json()
    assert curves["outputs"]["spot"] == result.sensitivities["spot"]["k"].tolist()
    assert "d output / d k" in api.get(f"{path}/plot.svg").text
    assert "residual norm" in api.get(f"{path}/plot.svg?show=run").text
    assert api.get(f"{path}/sensitivities?parameter=w").status_code == 404
    assert "has no `fit`" in api.get(f"{path}/fit").json()["detail"]


def test_a_fit_is_one_job_whose_steps_and_continuation_are_the_fitted_runs(service, api, problem):
    mean = {"times": [0.33, 0.5, 0.71], "values": np.interp([0.33, 0.5, 0.71], TIMES[1:], OUTPUTS[:, 1])}
    mean["values"][1] = np.nan
    fit = {"parameters": {"k": {"log": True}, "h": {"low": 0}}, "measured": {**MEASURED, "mean": mean}}
    request = {
        "problem": {**problem, "parameters": {"k": 0.15, "h": 0.5}},
        "fit": fit,
        "sensitivities": ["w"],
    }
    with Client(service.url) as client:
        before = {job["id"] for job in client.jobs()}
        result = client.run(request)
        assert {job["id"] for job in client.jobs()} - before == {result.job["id"]}
        onward, again = client.continue_from(result), client.run(result.job["request"])
    found = result.summary["fit"]
    assert found["parameters"] == pytest.approx({"k": 0.05, "h": 2}, rel=3e-3)
    assert again.summary["fit"]["parameters"] == pytest.approx(found["parameters"], rel=1e-3)
    assert (
        found["start"] == {"k": 0.15, "h": 0.5}
        and found["rms"] < 1e-3
        and np.shape(found["correlations"]) == (2, 2)
    )
    assert np.abs(result.outputs["spot"] - OUTPUTS[:, 0]).max() < 1e-3 * OUTPUTS[:, 0].max()
    assert onward.job["request"]["problem"]["parameters"]["h"] == found["parameters"]["h"]
    assert (
        result.measurements["mean"]["time"].tolist() == [0.33, 0.71]
        and result.sensitivities["spot"]["w"].any()
    )
    np.testing.assert_allclose(result.measurements["spot"]["fitted"], result.outputs["spot"], rtol=1e-12)
    assert "measured less fitted" in api.get(f"/v1/simulations/{result.job['id']}/plot.svg").text


def test_a_fit_that_leaves_the_steps_to_the_service_holds_against_the_exact_solution(api, problem):
    times = np.linspace(0, 0.8, 401)
    exact = PLATE.solve(PLATE.parameters, times, "crank_nicolson").real[19::20, 0]
    fit = {
        "parameters": {"rho": {}},
        "measured": {"spot": {"times": times[20::20].tolist(), "values": exact.tolist()}},
    }
    for time in ({"end": 0.8}, {"end": 0.8, "adaptive": True}):
        job = api.run({"problem": {**problem, "time": time, "parameters": {"rho": 4}}, "fit": fit})
        assert (
            job["summary"]["fit"]["parameters"]["rho"] == pytest.approx(1.5, rel=3e-3) and not job["warnings"]
        )


@pytest.mark.parametrize(
    ("more", "says"),
    [
        ({"sensitivities": ["hh"]}, "sensitivities: Unknown parameter 'hh'. Did you mean 'h'?"),
        ({"fit": {"parameters": {"kk": {}}, "measured": MEASURED}}, "fit.parameters: Unknown parameter 'kk'"),
        ({"fit": {"parameters": {"h": {"high": 1}}, "measured": MEASURED}}, "outside the bounds"),
    ],
)
def test_bad_input_is_refused_at_once(api, problem, more, says):
    response = api.post("/v1/simulations", json={"problem": problem, **more})
    assert response.status_code == 422 and says in response.json()["detail"]


def test_a_continuation_is_not_differentiated(api, problem):
    request = {"problem": {"start_from": api.run({"problem": problem})["id"]}, "sensitivities": ["h"]}
    assert "Run the whole span as one job" in api.post("/v1/simulations", json=request).json()["detail"]


def test_umbridge_gives_gradients_and_the_jacobians_action(service, api, problem, monkeypatch):
    monkeypatch.setenv("no_proxy", "*")
    model, config = umbridge.HTTPModel(f"{service.url}/umbridge", problem["model"]), {"problem": problem}
    point, true = [[*PLATE.parameters.values()]], PLATE.slopes(PLATE.parameters, TIMES)[:, 1]
    weights, direction = np.linspace(1, 2, 40), np.linspace(1, 2, 6)
    assert model.supports_gradient() and model.supports_apply_jacobian()
    np.testing.assert_allclose(
        model.gradient(1, 0, point, weights.tolist(), config), weights @ true, rtol=1e-2
    )
    np.testing.assert_allclose(
        model.apply_jacobian(1, 0, point, direction.tolist(), config), true @ direction, rtol=1e-2
    )
    body = {
        "name": "burgers",
        "config": {"problem.time.steps": 5},
        "input": [[0, 0]],
        "outWrt": 0,
        "inWrt": 0,
    }
    body |= {"sens": [0] * 5, "vec": [0, 0]}
    for route, size, own in (("Gradient", 2, "sens"), ("ApplyJacobian", 5, "vec")):
        assert api.post(f"/umbridge/{route}", content=json.dumps(body)).json() == {"output": [0] * size}
        for field, wrong in ((own, [0]), ("input", [[0]]), ("outWrt", 2), ("outWrt", -1), ("inWrt", 1)):
            error = api.post(f"/umbridge/{route}", content=json.dumps({**body, field: wrong})).json()["error"]
            assert error["type"] == "InvalidInput" and error["message"].startswith(field)


@pytest.mark.slow
def test_a_fit_streams_its_progress_survives_a_kill_and_can_be_cancelled(tmp_path):
    plate = Plate(10)
    values = plate.solve(plate.parameters, TIMES).real[:, 0].tolist()
    fit = {
        "parameters": {"k": {"log": True}, "cubic": {"log": True}},
        "measured": {"spot": {**MEASURED["spot"], "values": values}},
    }
    with Service(tmp_path, "--workers", "1") as service:
        api = service.api
        problem = {
            **upload(api, plate),
            "parameters": {"k": 0.5, "cubic": 20},
            "time": {"step": 0.02, "steps": 100},
        }
        request = {"problem": problem, "fit": fit, "adaptation": {"strategy": "full"}}
        job_id, seen = api.submit(request), []
        with api.stream("GET", f"/v1/simulations/{job_id}/events") as stream:
            for line in stream.iter_lines():
                if line.startswith("data:") and (progress := json.loads(line[5:]).get("progress", {})).get(
                    "fit"
                ):
                    seen.append((progress["phase"], progress["fit"]["runs"], progress["fit"]["rms"]))
                    if len(seen) == 3:
                        break
        for horse in service.horses():
            with contextlib.suppress(psutil.NoSuchProcess):
                horse.kill()
        job = api.job(job_id, wait=60)
        assert (
            [phase for phase, *_ in seen] == ["fitting"] * 3
            and seen[0][1] < seen[2][1]
            and seen[0][2] > seen[2][2]
        )
        assert (job["status"], job["attempts"], job["summary"]["fit"]["start"]["k"]) == ("succeeded", 2, 0.5)
        assert job["summary"]["fit"]["parameters"] == pytest.approx({"k": 0.05, "cubic": 2}, rel=1e-3)

        endless = api.submit({**request, "problem": {**problem, "time": {"step": 0.02, "steps": 400_000}}})
        until(lambda: api.job(endless)["progress"]["phase"] == "fitting")
        assert api.post(f"/v1/simulations/{endless}/cancel").json()["status"] == "cancelled"
        api.run({"problem": {"model": "transmission_line"}})  # so its one worker is free again


def test_the_command_line_fits_to_a_log_and_saves_the_sensitivities(service, problem, tmp_path):
    shell = Shell(tmp_path, ROMSIEVE_URL=service.url)
    rows = zip(TIMES[1:], *OUTPUTS.T, strict=True)
    lines = [f"{t},{spot if t < 0.7 else ''},{mean},20" for t, spot, mean in rows]
    shell.write({"log.csv": "\n".join(["time,Spot [K],mean,room", *lines]).encode()})
    run = "run", problem["model"], "--input", INPUT, "--step", "0.02", "--steps", "40", "--parameter", "h=6"
    fit = "--fit", "h=1,10,log", "--fit", "k", "--measured", "log.csv", "--weight", "mean=10"
    job = shell.json(*run, *fit, "--sensitivity", "w", "--sensitivities", "s.npz", "--plot", "fit.svg")
    assert job["summary"]["fit"]["parameters"] == pytest.approx({"h": 2, "k": 0.05}, rel=3e-3)
    assert job["request"]["fit"]["parameters"]["h"] == {"low": 1, "high": 10, "log": True}
    assert job["request"]["fit"]["weights"] == {"mean": 10} and "fitted" in (tmp_path / "fit.svg").read_text()
    assert np.load(tmp_path / "s.npz")["sensitivities"].shape == (40, 2, 1)
    assert "--measured" in shell(*run, "--fit", "h", status=1).stderr
    with contextlib.redirect_stdout(io.StringIO()) as shown:
        print_summary(job)
    assert "standard error" in shown.getvalue() and "Sensitivities" in shown.getvalue()


def test_a_study_cannot_vary_what_it_fits(api, problem):
    base = {"problem": problem, "fit": {"parameters": {"h": {}}, "measured": MEASURED}}
    answer = api.post("/v1/studies", json={"base": base, "vary": {"problem.parameters.h": [1, 2]}})
    assert answer.status_code == 422 and "the fit would replace" in answer.text
