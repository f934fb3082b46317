"""Controlled inputs in each form that steps are read in, and advice that is followed through the service."""

import csv
import io

import numpy as np
import pytest

from core.specs.overrides import overridden
from romsieve import Client
from tests.support import models

THERMOSTAT = {"output": "y1", "on_below": 0.5, "off_above": 0.55, "on": 2}


@pytest.fixture(scope="module")
def client(service):
    with Client(service.url) as client:
        yield client


@pytest.fixture(scope="module")
def problem(client):
    inputs = {"u1": {"thermostat": THERMOSTAT}, "u2": 0}
    return {
        "model": client.upload(**models.heat())["id"],
        "inputs": inputs,
        "time": {"step": 0.01, "steps": 200},
    }


def switched(outputs, off_above=0.55):
    values = [2]
    for sensed in outputs[:-1]:
        values.append(2 if sensed < 0.5 else 0 if sensed > off_above else values[-1])
    return values


def test_each_form_of_the_steps_has_the_inputs(client, api, problem):
    result = client.run({"problem": problem, "compare": True})
    job, inputs = result.job["id"], result.inputs["u1"].tolist()
    assert list(result.inputs) == ["u1"] and inputs == switched(result.outputs["y1"]) and 0 in inputs
    assert max(result.summary["output_errors"].values()) < 1e-3
    for steps in (api.steps(job), client.steps(job)):
        assert [step["inputs"] for step in steps] == [{"u1": value} for value in inputs]
    table = api.get(f"/v1/simulations/{job}/steps.csv?full_outputs=true&checked=true").text
    rows = list(csv.DictReader(io.StringIO(table)))
    assert [float(row["u1 (input)"]) for row in rows] == inputs
    assert [float(row["y1 (full)"]) for row in rows] == result.full_outputs["y1"].tolist()
    assert "controlled inputs" in api.get(f"/v1/simulations/{job}/plot.svg").text
    plain = client.run({"problem": problem | {"inputs": [1, 0]}})
    assert plain.inputs == {} and api.steps(plain.job["id"])[0]["inputs"] is None


def test_the_next_job_goes_on_with_the_thermostat_as_it_was(client, problem):
    whole = client.run({"problem": problem})
    outputs, inputs = whole.outputs["y1"], whole.inputs["u1"]
    cut = 1 + int(
        np.flatnonzero((inputs == 0) & (outputs > 0.51) & (outputs < 0.54))[0]
    )  # off, within the band
    first = client.run({"problem": problem | {"time": {"step": 0.01, "steps": cut}}})
    second = client.run({"problem": {"start_from": first.job["id"], "time": {"end": 2}}})
    assert [*first.inputs["u1"], *second.inputs["u1"]] == inputs.tolist()


def test_a_study_varies_a_setting_and_compares_each_run_under_its_own_inputs(client, api, problem):
    vary = {"problem.inputs.u1.thermostat.off_above": [0.55, 0.7], "tolerance.output": [1e-2, 1e-4]}
    study = api.study({"base": {"problem": problem, "compare": True}, "vary": vary})
    for row in study["rows"]:
        result, (off_above, tolerance) = client.result(row["id"]), map(row["overrides"].get, vary)
        assert result.inputs["u1"].tolist() == switched(result.outputs["y1"], off_above)
        assert max(row["output_errors"].values()) < tolerance


def test_each_cure_of_a_warning_can_be_posted(client, problem):
    job = client.run({"problem": problem | {"inputs": ["sin(30*t)", 0]}}).job
    [advice] = job["advice"]
    assert [advice["warning"]] == job["warnings"] and len(advice["cures"]) == 2
    for cure in advice["cures"]:
        cured = client.run(overridden(job["request"], cure["changes"]))
        assert (
            cured.time[-1] == pytest.approx(2, rel=1e-2)
            and cured.job["warnings"] == cured.job["advice"] == []
        )
