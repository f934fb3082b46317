import csv
import io
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import models, reference
from tests.support.public import PUBLIC
from tests.support.requests import ENDLESS, HEAT, HEAT_INPUTS, HEAT_OUTPUTS, HEAT_TABLE, HEAT_TIME
from tests.support.service import until


def test_an_upload_needs_only_inputs_and_a_time_span(api):
    model = api.upload(HEAT)
    assert (model["size"], model["inputs"], model["outputs"]) == (200, ["u1", "u2"], ["y1", "y2"])
    assert (
        model == api.get(f"/v1/models/{model['id']}").json()
        and model in api.get("/v1/models").json()["models"]
    )
    assert (
        "has 2 input(s)"
        in api.post("/v1/simulations", json={"problem": {"model": model["id"]}}).json()["detail"]
    )
    job = api.run({"problem": {"model": model["id"], "inputs": HEAT_INPUTS, "time": HEAT_TIME}})
    assert reference.relative_error(api.outputs(job["id"]), HEAT_OUTPUTS) < 1e-4
    assert job["summary"]["mean_dimension"] < 100


@pytest.mark.parametrize("name", PUBLIC)
def test_public_models_agree_with_scipy_by_default(api, public_folder, name):
    public = PUBLIC[name]
    model = api.upload(public.files(public_folder), public.spec)
    job = api.run({"problem": public.problem(model)})
    assert reference.worst_output_error(api.outputs(job["id"]), public.scipy_outputs(public_folder)) < 0.01


def test_a_deleted_model_still_serves_the_jobs_that_were_accepted(api, service):
    model = api.upload(HEAT)["id"]
    busy = [api.submit(ENDLESS) for _ in range(2)]
    job_id = api.submit({"problem": {"model": model, "inputs": [1, 2], "time": HEAT_TIME}})
    assert (
        api.delete(f"/v1/models/{model}").status_code == 204
        and api.get(f"/v1/models/{model}").status_code == 404
    )
    for other in busy:
        api.delete(f"/v1/simulations/{other}")
    assert api.job(job_id, wait=60)["status"] == "succeeded"
    until(lambda: not service.redis().keys(f"*{model}*"))
    assert api.delete("/v1/models/burgers").status_code == 409


def test_names_stay_text_in_csv(api):
    names = ["=1+1", 'a,"b"']
    job = api.run(
        {
            "problem": {
                "model": api.upload(HEAT, {"outputs": names})["id"],
                "inputs": [-1, -1],
                "time": HEAT_TIME,
            }
        }
    )
    header, first, *_ = csv.reader(io.StringIO(api.get(f"/v1/simulations/{job['id']}/steps.csv").text))
    assert header[5:] == ["'=1+1", 'a,"b"'] and float(first[5]) < 0
    assert list(api.steps(job["id"])[0]["outputs"]) == names


def test_refusals_are_problem_documents(api):
    assert "heat.mat" in api.try_upload({"heat.mat": HEAT["heat.mat"][:900]}).json()["detail"]
    assert "Did you mean 'parameters'" in api.try_upload(HEAT, {"params": {}}).json()["detail"]
    assert (
        "not valid JSON" in api.post("/v1/models", files={"files": b"1"}, data={"spec": "{"}).json()["detail"]
    )
    assert "No file" in api.post("/v1/models", json={}).json()["detail"]
    unclear = api.try_upload({"x.mat": models.mat_bytes({"G": np.eye(3)})})
    assert (unclear.status_code, unclear.json()["code"]) == (422, "ambiguous")


def test_a_reader_that_hangs_or_crashes_leaves_the_api_serving(api, service):
    [process] = service.children("app")
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(api.try_upload, HEAT)
        [reader] = until(
            lambda: [p for p in process.children() if "app.uploads.parser_process" in p.cmdline()],
            pause=0.002,
        )
        reader.suspend()
        assert api.run({"problem": {"model": "transmission_line"}})["summary"] and not upload.done()
        reader.kill()
        assert "crashed" in upload.result().json()["detail"]
    assert process.is_running()


def test_the_table_route_takes_a_body_or_a_file(api):
    parsed = api.post("/v1/tables", content=HEAT_TABLE).json()
    assert parsed["inputs"]["left"] == {"times": [0, 3], "values": [1.5, 0]}
    assert api.post("/v1/tables", files={"file": HEAT_TABLE}).json() == parsed
    model = api.upload(HEAT, {"inputs": ["left", "right"]})["id"]
    job = api.run(
        {"problem": {"model": model, "inputs": parsed["inputs"], "time": {**HEAT_TIME, "steps": 400}}}
    )
    assert reference.relative_error(api.outputs(job["id"])[:300], HEAT_OUTPUTS) < 1e-4
    assert "end values are held" in job["notes"][0]


def test_a_tables_columns_are_matched_to_a_models_inputs(api):
    by_name, in_order = (api.upload(HEAT, {"inputs": names})["id"] for names in (["Left", "x"], ["a", "b"]))
    parsed = api.post(f"/v1/tables?model={by_name}", content=HEAT_TABLE).json()
    assert list(parsed["inputs"]) == ["Left"] and "'right' is no input" in parsed["notes"][-2]
    assert parsed["notes"][-1] == "No column is for the input 'x'."
    spaced = api.upload(HEAT, {"inputs": ["in_a", "in_b"]})["id"]
    swapped = api.post(f"/v1/tables?model={spaced}", content="t,In B [W],in-a\n0,2,1\n").json()["inputs"]
    assert (swapped["in_a"]["values"], swapped["in_b"]["values"]) == ([1], [2])
    assert api.post(f"/v1/tables?model={in_order}", content=HEAT_TABLE).json()["inputs"]["b"]["values"] == [
        1.5,
        0,
    ]
