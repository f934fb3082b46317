"""What browsers, probes and spreadsheets expect."""

import numpy as np
import pytest

from app.web.formats import step_columns
from romsieve import Client
from tests.support import models
from tests.support.requests import FAILS_AT_STEP_31, HEAT, HEAT_TIME, short


@pytest.mark.parametrize("path", ["/healthz", "/readyz"])
def test_the_health_checks_answer_head(api, path):
    assert api.head(path).status_code == 200


@pytest.mark.parametrize(
    ("request_", "status", "steps"),
    [
        (short(5), "succeeded", 5),
        (FAILS_AT_STEP_31, "failed", 30),
        ({"problem": {"model": "transmission_line", "inputs": ["sqrt(-t)"]}}, "failed", 0),
    ],
)
def test_a_finished_stream_that_is_resumed_says_204(api, request_, status, steps):
    path = f"/v1/simulations/{api.run(request_, status)['id']}/events"
    last_id = [line[4:] for line in api.get(path).text.splitlines() if line.startswith("id: ")][-1]
    assert last_id == str(steps) and api.get(path, headers={"Last-Event-ID": last_id}).status_code == 204
    assert "event: end" in api.get(path, params={"after": steps}).text
    assert not steps or "event: step" in api.get(path, headers={"Last-Event-ID": str(steps - 1)}).text


def test_no_two_columns_of_a_csv_file_have_one_name(api):
    model = api.upload(HEAT, {"outputs": ["time", "step"]})["id"]
    job_id = api.run({"problem": {"model": model, "inputs": [1, 1], "time": HEAT_TIME}})["id"]
    header = api.get(f"/v1/simulations/{job_id}/steps.csv").text.splitlines()[0]
    assert header == "step,time,dimension,residual,tolerance,time (output),step (output)"
    names = step_columns(["time", "time (output)", "y", "y (full)"], compared=True)
    assert len(set(names)) == 13 and names[6:9] == ["time (output)", "y", "y (full)"]


def test_an_oversized_body_gets_one_answer_whether_or_not_it_is_declared(api):
    body, json = [b" " * 2**20] * 65, {"Content-Type": "application/json"}
    declared, chunked = (
        api.post("/v1/studies", content=c, headers=json) for c in (b"".join(body), iter(body))
    )
    assert declared.json() == chunked.json() and chunked.json()["code"] == "too_large"


@pytest.mark.parametrize("more", [{}, {"compare": True, "tolerance": {"output": 1e-2}}])
def test_the_clients_arrays_are_the_steps_over_several_pages(api, service, more):
    rod = {**models.heat(50), "C": np.random.default_rng(0).random((1000, 50))}
    model = api.upload({"rod.mat": models.mat_bytes(rod)})["id"]
    request = {
        "problem": {"model": model, "inputs": [1, "t"], "time": HEAT_TIME},
        "tolerance": {"relative": 0.01},
    }
    with Client(service.url) as client:
        result = client.run({**request, **more})
    steps = api.steps(result.job["id"])
    for name in ("time", "dimension", "residual", "tolerance"):
        assert getattr(result, name).tolist() == [step[name] for step in steps]
    for kind in ("outputs", "full_outputs", "errors"):
        expected = {name: [step[kind][name] for step in steps] for name in steps[0][kind] or ()}
        assert {name: values.tolist() for name, values in getattr(result, kind).items()} == expected
    assert bool(result.errors) == bool(result.full_outputs) == bool(more)
