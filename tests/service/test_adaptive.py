"""Adaptive steps through the service: what is stored and drawn has their uneven times."""

import io

import numpy as np
import pytest

from tests.support import events, models
from tests.support.requests import PNG

CASE = events.rod(60)
LOAD = CASE.load("pulses", 3)


@pytest.fixture
def problem(api):
    model = api.upload({"rod.mat": models.mat_bytes(CASE.variables)})["id"]
    return {"model": model, "inputs": [LOAD.given], "time": {"end": CASE.end, "adaptive": True}}


def times_of(api, job_id):
    return np.array([step["time"] for step in api.steps(job_id)])


def test_a_day_of_pulses_is_stored_drawn_exported_and_continued(api, problem):
    job = api.run({"problem": problem, "store_states": True})
    url, times, outputs = f"/v1/simulations/{job['id']}", times_of(api, job["id"]), api.outputs(job["id"])
    assert max(CASE.errors(LOAD, times, outputs, accuracy=1e-6)) < 1e-3 and not job["warnings"]
    time = job["request"]["problem"]["time"]
    assert sum(time["stretches"]["steps"]) == time["steps"] == job["progress"]["steps"] == len(times)
    assert set(time["stretches"]["times"][1:]) <= set(times)

    peak = int(outputs[:, 0].argmax())
    state = api.get(f"{url}/states/{peak + 1}").json()
    assert state["time"] == times[peak] and state["fields"]["state"][0] == pytest.approx(outputs[peak, 0])
    assert api.get(f"{url}/plot.png").content.startswith(PNG)
    assert "A" in np.load(io.BytesIO(api.get(f"{url}/rom.npz?wait=60").content))

    later = api.run({"problem": {"start_from": job["id"]}})
    assert later["start_time"] == CASE.end and times_of(api, later["id"])[-1] == 2 * CASE.end


def test_a_studys_runs_are_given_at_each_others_times(api, problem):
    given = ["pulse(t, 100, 101)", "pulse(t, 100.25, 101.25) + 0*step(t - 1)"]
    study = api.study({"base": {"problem": problem}, "vary": {"problem.inputs.0": given}})
    arrays = np.load(io.BytesIO(api.get(f"/v1/studies/{study['id']}/outputs.npz").content))
    time, (early, late) = arrays["time"], arrays["outputs"][:, :, 1]
    assert np.isfinite(arrays["outputs"]).all()
    assert np.abs(np.interp(time + 0.25, time, late) - early)[time > 1].max() < 1e-3 * early.max()
    own = api.job(study["rows"][1]["id"])["request"]["problem"]["time"]["stretches"]["times"]
    assert {100.25, 101.25} <= set(own)
