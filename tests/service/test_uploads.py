import csv
import io
import json
import subprocess
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from romsieve import Client, ServiceError
from tests.support import models, reference
from tests.support.public import PUBLIC
from tests.support.service import ROMSIEVE, clean_environment, until

HEAT = {"heat.mat": models.mat_bytes(models.heat())}
TIME = {"step": 0.01, "steps": 300}
TABLE = "Run 12\r\nTime;right;left\r\n0;0;1,5\r\n3;3;0\r\n".encode("utf-16")
TABLE_OUTPUTS = reference.backward_euler(
    **models.heat(), inputs=lambda t: [1.5 - t / 2, t], dt=0.01, steps=300
)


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
    job = api.run({"problem": {"model": model["id"], "inputs": ["1.5 - t/2", "t"], "time": TIME}})
    assert reference.relative_error(api.outputs(job["id"]), TABLE_OUTPUTS) < 1e-4
    assert job["summary"]["mean_dimension"] < 100


@pytest.mark.parametrize("name", PUBLIC)
def test_public_models_agree_with_scipy_by_default(api, public_folder, name):
    public = PUBLIC[name]
    model = api.upload(public.files(public_folder), public.spec)
    job = api.run({"problem": public.problem(model)})
    assert reference.worst_output_error(api.outputs(job["id"]), public.scipy_outputs(public_folder)) < 0.01


def test_a_deleted_model_still_serves_the_jobs_that_were_accepted(api, service):
    model = api.upload(HEAT)["id"]
    endless = {"problem": {"model": "fitzhugh_nagumo", "time": {"steps": 10**6}}}
    busy = [api.submit(endless) for _ in range(2)]
    job_id = api.submit({"problem": {"model": model, "inputs": [1, 2], "time": TIME}})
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
        {"problem": {"model": api.upload(HEAT, {"outputs": names})["id"], "inputs": [-1, -1], "time": TIME}}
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
            lambda: [p for p in process.children() if "app.parser_process" in p.cmdline()], pause=0.002
        )
        reader.suspend()
        assert api.run({"problem": {"model": "transmission_line"}})["summary"] and not upload.done()
        reader.kill()
        assert "crashed" in upload.result().json()["detail"]
    assert process.is_running()


def test_the_table_route_takes_a_body_or_a_file(api):
    parsed = api.post("/v1/tables", content=TABLE).json()
    assert parsed["inputs"]["left"] == {"times": [0, 3], "values": [1.5, 0]}
    assert api.post("/v1/tables", files={"file": TABLE}).json() == parsed
    model = api.upload(HEAT, {"inputs": ["left", "right"]})["id"]
    job = api.run({"problem": {"model": model, "inputs": parsed["inputs"], "time": {**TIME, "steps": 400}}})
    assert reference.relative_error(api.outputs(job["id"])[:300], TABLE_OUTPUTS) < 1e-4
    assert "end values are held" in job["notes"][0]


def test_the_command_line_from_files_to_steps(service, tmp_path):
    def romsieve(*arguments):
        environment = clean_environment(ROMSIEVE_URL=service.url)
        return subprocess.run(
            [ROMSIEVE, *arguments], cwd=tmp_path, env=environment, capture_output=True, text=True
        )

    for name, content in {
        **HEAT,
        "inputs.csv": TABLE.replace("left".encode("utf-16-le"), "Left [W]".encode("utf-16-le")),
        "spec.json": b'{"inputs": ["left", "right"]}',
    }.items():
        (tmp_path / name).write_bytes(content)
    model = json.loads(romsieve("upload", "heat.mat", "--spec", "spec.json").stdout)["id"]
    assert list(json.loads(romsieve("table", "inputs.csv").stdout)) == ["right", "Left [W]"]
    run = romsieve("run", "--model", model, "--inputs", "inputs.csv", "--step", "0.01", "--steps", "300")
    last = run.stdout.splitlines()[299]
    assert float(last.split("y2=")[1]) == pytest.approx(TABLE_OUTPUTS[-1, 1], rel=1e-3)
    refused = romsieve("run", "--model", "burger")
    assert (
        refused.returncode == 1
        and "Did you mean 'burgers'" in refused.stderr
        and "Traceback" not in refused.stderr
    )


def test_the_python_client(service):
    with Client(service.url) as client:
        job = client.submit({"problem": {"model": "transmission_line"}})
        assert [step["step"] for step in client.steps(job["id"], after=5)] == list(range(6, 1001))
        assert client.wait(job["id"])["status"] == "succeeded"
        with pytest.raises(ServiceError, match="no model") as caught:
            client.model("absent")
    assert caught.value.status == 404
