"""From a mesh to a run, through the service and its clients."""

import json
import subprocess

import meshio
import numpy as np
import pytest

from romsieve import Client, InvalidRequestError
from tests.support.heat import EXAMPLES, MODULE
from tests.support.service import ROMSIEVE, clean_environment

FOLDER = EXAMPLES / "module"
MESH = FOLDER / "module.msh"


def test_the_example_runs_within_its_tolerance_and_is_drawn(service, api, tmp_path):
    with Client(service.url) as client:
        model = client.upload(FOLDER)
        regions = {region["name"]: region for region in model["regions"]}
        assert regions["sink"]["volume"] == pytest.approx(16e-6) and not model["warnings"]
        assert regions["fins"]["area"] == pytest.approx(84e-4)
        assert model["heat_capacity"] == pytest.approx(38.78 + 3.815 + 0.188, rel=1e-3)
        problem = {
            "model": model["id"],
            "inputs": ["120*pulse(t, 0, 90)"],
            "time": {"step": 0.5, "steps": 400},
        }
        result = client.run({"problem": problem, "compare": True, "store_states": True})
        assert result.summary["reduced_steps"] > 300 and max(result.summary["output_errors"].values()) < 1e-3
        client.save(result.job["id"], tmp_path / "hot.vtu", step=170)
    field = meshio.read(tmp_path / "hot.vtu").point_data["temperature"]
    assert field.max() == pytest.approx(result.outputs["junction"][169], abs=0.3) and field.max() > 550

    picture = api.get(f"/v1/models/{model['id']}/regions").json()
    a, b, c = np.reshape(picture["points"], (-1, 3))[
        np.reshape(picture["shapes"]["plate"]["triangles"], (-1, 3)).T
    ]
    assert np.linalg.norm(np.cross(b - a, c - a), axis=1).sum() / 2 == pytest.approx(2 * (26 * 24 + 50 * 2))
    assert api.get("/v1/models/burgers/regions").status_code == 404


def test_a_mesh_alone_is_answered_with_a_spec_that_runs(service):
    with Client(service.url) as client:
        with pytest.raises(InvalidRequestError, match=r"its regions are: .*sink \(1.6e-05 m\^3\)") as refusal:
            client.upload(MESH)
        spec = refusal.value.spec
        assert refusal.value.code == "mesh_alone" and spec["heat"]["length_unit"] == "mm"
        assert spec["heat"]["materials"].keys() == MODULE["heat"]["materials"].keys()
        model = client.upload(MESH, spec=spec)
        assert [r["volume"] for r in model["regions"]] == [r["volume"] for r in refusal.value.regions]
        result = client.run(
            {"problem": {"model": model["id"], "inputs": [100], "time": {"step": 0.1, "steps": 10}}}
        )
    assert result.outputs["mean"][-1] - 293.15 == pytest.approx(100 / model["heat_capacity"], rel=5e-3)


def test_the_command_line_lists_the_regions_and_prints_the_spec(service):
    done = subprocess.run(
        [ROMSIEVE, "upload", MESH, "--url", service.url],
        capture_output=True,
        text=True,
        env=clean_environment(),
    )
    assert done.returncode == 1 and json.loads(done.stdout)["mesh"] == "module.msh"
    assert ["fins", "surface", "1,480", "0.0084"] in [line.split() for line in done.stderr.splitlines()]
