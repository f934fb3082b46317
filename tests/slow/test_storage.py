import base64
import contextlib
import gzip
import json
from pathlib import Path

import numpy as np
import pytest

from tests.support import models, reference
from tests.support.requests import ENDLESS, short
from tests.support.service import Service, until

pytestmark = pytest.mark.slow
LINE = short()


def test_a_full_queue_is_429_and_no_worker_is_not_ready(tmp_path):
    with Service(tmp_path, "--workers", "0", "--max-queue", "2") as service:
        first, _ = service.api.submit(LINE), service.api.submit(LINE)
        refused = service.api.post("/v1/simulations", json=LINE)
        assert (refused.status_code, refused.headers["retry-after"]) == (429, "5")
        assert service.api.get("/readyz").json()["code"] == "no_workers"
        service.api.post(f"/v1/simulations/{first}/cancel")
        service.api.submit(LINE)


def test_eviction_spares_uploads_learned_roms_and_roms_in_use(tmp_path):
    with Service(tmp_path, "--workers", "2", "--cache-mb", "0") as service:
        api = service.api
        model = api.upload({"heat.mat": models.mat_bytes(models.heat())})["id"]
        problem = {"model": model, "inputs": [1, 1], "time": {"step": 0.01, "steps": 50}}
        learned = api.run({"problem": problem, "learn": True})["summary"]["learned_rom"]
        running = api.submit(ENDLESS)
        in_use = until(lambda: api.job(running)["rom"])
        unused = api.run(LINE)["rom"]
        until(lambda: api.get(f"/v1/roms/{unused}").status_code == 404)
        assert api.get(f"/v1/roms/{in_use}").status_code == 200
        api.run({"problem": problem, "rom": learned})
        assert api.run(LINE)["rom_cached"] is False
        api.delete(f"/v1/simulations/{running}")
        until(lambda: api.get(f"/v1/roms/{in_use}").status_code == 404)


def test_results_expire_and_leave_nothing_behind(tmp_path):
    with Service(tmp_path, "--workers", "1", "--retention-hours", "0.0005", "--cache-mb", "0") as service:
        job = service.api.run({**LINE, "store_states": True})
        service.api.study({"base": LINE, "vary": [{}, {}]})
        lasting = {b"romsieve:" + name for name in (b"format", b"workers", b"counters")}
        until(
            lambda: (
                not service.api.get("/v1/roms").json()["roms"]
                and set(service.redis().keys("romsieve:*")) == lasting
            )
        )
        assert service.api.get(f"/v1/simulations/{job['id']}").status_code == 404


def test_a_million_unknowns_load_and_a_gigabyte_of_states_is_stored(tmp_path):
    size, steps = 10**6, 135
    model = {"A": models.second_difference(size).tocsc(), "B": np.ones((size, 1))}
    with Service(tmp_path, "--workers", "1") as service:
        uploaded = service.api.upload({"big.mat": models.mat_bytes(model)})
        problem = {"model": uploaded["id"], "inputs": [1], "time": {"step": 0.01, "steps": steps}}
        job = service.api.run({"problem": problem, "store_states": True})
        states = service.api.states(job["id"])
    assert states.shape == (size, steps) and states.nbytes > 2**30
    np.testing.assert_allclose(
        states[size // 2], 0.01 * np.arange(1, steps + 1), rtol=1e-6
    )  # far from the ends


@contextlib.contextmanager
def restored(folder, name):
    """A fixture holds the commands that rebuild a store, and what that store answered."""
    fixture = json.loads(gzip.decompress((Path(__file__).parent / name).read_bytes()))
    with Service(folder, "--workers", "1", "--retention-hours", "1e7") as service:
        api, pipeline = service.api, service.redis().pipeline()
        for command in fixture["commands"]:
            pipeline.execute_command(*map(base64.b64decode, command))
        pipeline.execute()
        for path, answer in fixture["json"].items():
            assert contains(api.get(path).json(), answer), path
        for path, content in fixture["files"].items():
            assert api.get(path).content == base64.b64decode(content), path
        yield api, fixture


def test_data_of_format_1_opens_whole(tmp_path):
    with restored(tmp_path, "format-1.json.gz") as (api, fixture):
        for request, outputs in fixture["requests"]:
            np.testing.assert_allclose(api.outputs(api.run(request)["id"]), outputs, rtol=1e-3, atol=1e-6)
        kept = next(path for path in fixture["files"] if path.endswith(".npy")).removesuffix("/states.npy")
        assert len(api.get(f"{kept}/states/4").json()["fields"]["state"]) == 20
        assert api.get(f"{kept}/plot.png").status_code == 200
        assert len(api.get("/v1/simulations?brief=true").json()["simulations"]) > 2
        assert api.job(fixture["interrupted"], wait=60)["status"] == "succeeded"


def test_jobs_go_on_from_what_format_1_left_for_them(tmp_path):
    """Last states, and the ROMs of linear, second-order and nonlinear models. `whole` is the full model's."""
    with restored(tmp_path, "format-1-reuse.json.gz") as (api, fixture):
        for earlier, whole in fixture["series"]:
            outputs = api.outputs(api.run({"problem": {"start_from": earlier}})["id"])
            errors = np.abs(outputs - whole[-len(outputs) :]).max(axis=0)
            assert (errors <= 1e-3 * np.abs(whole).max(axis=0)).all()
        for problem, whole, *learned in fixture["reused"]:
            job = api.run({"problem": problem, "rom": next(iter(learned), None)})
            # A nonlinear job may take a few full-order steps first, to learn what they cost.
            assert job["rom_cached"] and job["summary"]["reduced_steps"] >= 0.9 * len(whole)
            assert reference.swing_errors(api.outputs(job["id"]), np.array(whole)).max() <= 1e-3


def contains(found, expected):
    """Later versions may add fields."""
    if isinstance(expected, dict):
        return all(name in found and contains(found[name], value) for name, value in expected.items())
    if isinstance(expected, list):
        return len(found) == len(expected) and all(map(contains, found, expected))
    return found == expected


def test_data_of_a_later_format_is_left_alone(tmp_path):
    with Service(tmp_path, "--workers", "0") as service:
        service.redis().set("romsieve:format", 2)
    with pytest.raises(AssertionError, match="Upgrade romsieve"), Service(tmp_path):
        pass
