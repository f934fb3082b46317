"""Modes through the API, the client and the command line."""

import csv
import io
import json
import subprocess

import meshio
import numpy as np
import pytest

from romsieve import Client
from tests.support import meshes, models
from tests.support.requests import PNG
from tests.support.service import ROMSIEVE, clean_environment

BLOCK = meshes.structure()
HERTZ = np.sqrt(np.linalg.eigvalsh(BLOCK["K"].toarray())) / (2 * np.pi)


def test_every_form_of_the_answer_agrees_with_numpy(service, api, tmp_path):
    files = {"block.mat": models.mat_bytes(BLOCK), "block.vtu": meshes.mesh_bytes("block.vtu")}
    model = api.upload(files, {"rayleigh": {"alpha": 0.01, "beta": 0}})["id"]
    with Client(service.url) as client:
        result = client.run({"problem": {"model": model, "modes": 7}})
        for name in ("a.csv", "a.npz", "a.png", "a.vtu"):
            client.save(result.job["id"], tmp_path / name)
    job, path = result.job, f"/v1/simulations/{result.job['id']}"
    np.testing.assert_allclose(result.frequency, HERTZ[:7])
    np.testing.assert_allclose(result.poles.real, -0.005)
    np.testing.assert_allclose(result.damping_ratio, 0.005 / (2 * np.pi * HERTZ[:7]))
    assert job["progress"] == {"phase": "done", "step": 7, "steps": 7}
    assert [mode["time_constant"] for mode in job["summary"]["modes"]] == pytest.approx([200] * 7)
    assert (np.load(tmp_path / "a.npz")["shapes"] == result.shapes).all()
    assert (tmp_path / "a.png").read_bytes().startswith(PNG)
    rows = list(csv.DictReader(io.StringIO((tmp_path / "a.csv").read_text())))
    assert [float(row["frequency"]) for row in rows] == result.frequency.tolist()
    assert (
        meshio.read(tmp_path / "a.vtu").point_data["position, mode 7"].ravel() == result.shapes[:, 6]
    ).all()
    assert list(api.get(f"{path}/modes/7/surface").json()["fields"]) == ["position"]
    assert api.run(job["request"])["request"] == job["request"]
    study = {"base": {"problem": job["request"]["problem"]}, "vary": {"problem.modes": [1, 2]}}
    for answer, status, cure in (
        (api.get(f"{path}/modes/8/surface"), 404, "has 7 modes"),
        (api.get(f"{path}/steps.csv"), 409, "modes.npz"),
        (api.get(f"{path}/response.npz"), 409, "problem.frequencies"),
        (api.get(f"{path}/rom.npz"), 409, "modes"),
        (api.post("/v1/simulations", json={"problem": {"start_from": job["id"]}}), 422, "start_from"),
        (api.post("/v1/simulations", json={"problem": {"model": model, "modes": 201}}), 422, "200"),
        (api.post("/v1/studies", json=study), 422, "as a job"),
    ):
        assert (answer.status_code, cure in answer.json()["detail"]) == (status, True), answer.text


def test_a_built_in_nonlinear_model_has_modes(api):
    job = api.run({"problem": {"model": "transmission_line", "modes": 3, "resolution": 50}})
    assert job["status"] == "succeeded" and "small motions" in job["notes"][0]
    poles = np.load(io.BytesIO(api.get(f"/v1/simulations/{job['id']}/modes.npz").content))["poles"]
    assert "has no ROM" in api.get(f"/v1/simulations/{job['id']}/rom.fmu").json()["detail"]
    at_rest = 41 * models.second_difference(50).toarray()
    at_rest[-1, -1] += 40  # the last node has no diode to the ground
    np.testing.assert_allclose(poles, np.linalg.eigvalsh(at_rest)[:-4:-1])


def test_the_command_line_needs_no_load(service, tmp_path):
    (tmp_path / "block.mat").write_bytes(models.mat_bytes({name: BLOCK[name] for name in "MK"}))
    command = [ROMSIEVE, "run", "block.mat", "--modes", "4", "--shapes", "modes.npz"]
    environment = clean_environment(ROMSIEVE_URL=service.url)
    printed = subprocess.run(command, cwd=tmp_path, env=environment, check=True, capture_output=True).stdout
    assert [mode["frequency"] for mode in json.loads(printed)["modes"]] == pytest.approx(HERTZ[:4])
    assert np.load(tmp_path / "modes.npz")["shapes"].shape == (len(HERTZ), 4)
