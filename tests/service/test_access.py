import subprocess

import pytest
import umbridge

from romsieve import AccessError, Client
from tests.support import models
from tests.support.requests import short
from tests.support.service import ROMSIEVE, Api, Service, clean_environment

LINE = short()
KEYS = "first-secret", "second-secret"


@pytest.fixture(scope="module")
def guarded(tmp_path_factory):
    options = "--workers", "1", "--max-upload-mb", "0.1", "--allowed-hosts", "lab.example"
    with Service(
        tmp_path_factory.mktemp("keys"), *options, key=KEYS[0], ROMSIEVE_API_KEYS=", ".join(KEYS)
    ) as running:
        yield running


@pytest.mark.parametrize("key", [None, "first", "first-secret-and-more"])
def test_only_health_checks_and_static_pages_need_no_key(guarded, key):
    with Api(guarded.url, key) as stranger:
        for path, operations in stranger.get("/openapi.json").json()["paths"].items():
            for method in operations:
                status = stranger.request(method, path).status_code
                assert status == (200 if path in ("/healthz", "/readyz") else 401), path
        assert stranger.get("/").status_code == stranger.get("/docs").status_code == 200


def test_each_key_sees_only_its_own(guarded):
    owner = guarded.api
    job = owner.run({**LINE, "learn": True, "store_states": True})
    model, study = (
        owner.upload({"heat.mat": models.mat_bytes(models.heat())}),
        owner.study({"base": LINE, "vary": [{}]}),
    )
    paths = {
        f"simulations/{job['id']}": [
            "",
            "/steps",
            "/events",
            "/steps.csv",
            "/states.npy",
            "/states/1",
            "/plot.png?wait=1",
        ],
        f"simulations/{study['rows'][0]['id']}": [""],
        f"models/{model['id']}": [""],
        f"roms/{job['rom']}": [""],
        f"roms/{job['summary']['learned_rom']}": [""],
        f"studies/{study['id']}": ["", "/rows.csv", "/plot.png"],
    }
    with Api(guarded.url, KEYS[1]) as other:
        for path, endings in paths.items():
            assert (
                other.delete(f"/v1/{path}").status_code == other.post(f"/v1/{path}/cancel").status_code == 404
            )
            for ending in endings:
                assert (
                    other.get(f"/v1/{path}{ending}").status_code,
                    owner.get(f"/v1/{path}{ending}").status_code,
                ) == (404, 200)
        assert [other.get(f"/v1/{kind}").json()[kind] for kind in ("simulations", "roms", "studies")] == [
            [],
            [],
            [],
        ]
        assert {entry["kind"] for entry in other.get("/v1/models").json()["models"]} == {"builtin"}
        assert "no ROM" in other.post("/v1/simulations", json={**LINE, "rom": job["rom"]}).text
        assert "Unknown model" in other.post("/v1/simulations", json={"problem": {"model": model["id"]}}).text
        assert other.run(LINE)["rom_cached"] is False
        same_key = {"json": LINE, "headers": {"Idempotency-Key": "shared"}}
        assert (
            other.post("/v1/simulations", **same_key).json()["id"]
            != owner.post("/v1/simulations", **same_key).json()["id"]
        )
    stored = b"".join(path.read_bytes() for path in guarded.folder.rglob("*") if path.is_file())
    assert b"job-" in stored and b"-secret" not in stored


@pytest.mark.parametrize("prefix", ["/umbridge", ""])
def test_umbridge_clients_give_their_key_in_the_url(guarded, monkeypatch, prefix):
    def url(credentials):
        return guarded.url.replace("//", f"//{credentials}@") + prefix

    monkeypatch.setenv("no_proxy", "*")
    model = guarded.api.upload({"A.txt": b"-1", "B.txt": b"1"}, {"parameters": {"gain": 1}})["id"]
    config = {"problem": {"inputs": ["gain"], "time": {"scheme": "steady"}}, "learn": True}
    for credentials in (f":{KEYS[0]}", f"me:{KEYS[0]}", f"{KEYS[0]}:"):
        assert umbridge.HTTPModel(url(credentials), model)([[3.0]], config) == [[pytest.approx(3)]]
    assert model not in umbridge.supported_models(url(f":{KEYS[1]}"))
    with Api(guarded.url) as api:
        assert (
            api.post("/umbridge/Evaluate", json={"name": model}, auth=("", KEYS[1])).json()["error"]["type"]
            == "ModelNotFound"
        )
        assert ":KEY@" in api.get(f"{prefix}/Info", auth=("", "wrong")).json()["detail"]
        assert api.get("/v1/models", auth=("", KEYS[0])).status_code == 401


def test_the_client_sends_its_key(guarded, monkeypatch):
    monkeypatch.setenv("ROMSIEVE_API_KEY", KEYS[0])
    with Client(guarded.url) as client:
        assert len(client.run(LINE).time) == 20
    with Client(guarded.url, "wrong") as client, pytest.raises(AccessError, match="ROMSIEVE_API_KEY"):
        client.models()


def test_a_web_page_cannot_drive_the_service(api, service, guarded):
    assert api.get("/v1/models", headers={"Host": "rebound.example"}).json()["code"] == "bad_host"
    for origin in ("http://other.example", "null", "http://127.0.0.1:1"):
        assert (
            api.post("/v1/simulations", json=LINE, headers={"Origin": origin}).json()["code"] == "bad_origin"
        )
    assert api.post("/v1/simulations", json=LINE, headers={"Origin": service.url}).status_code == 202
    assert guarded.api.get("/v1/models", headers={"Host": "lab.example:8000"}).status_code == 200


def test_a_body_past_the_limit_is_413_with_or_without_a_length(guarded):
    assert guarded.api.try_upload({"A.txt": bytes(200_000)}).status_code == 413
    chunks = [b'--x\r\nContent-Disposition: form-data; name="files"; filename="A"\r\n\r\n', bytes(200_000)]
    headers = {"Content-Type": "multipart/form-data; boundary=x"}
    assert guarded.api.post("/v1/models", content=iter(chunks), headers=headers).status_code == 413


def test_binding_beyond_loopback_needs_keys_or_an_opt_out(tmp_path):
    command = [ROMSIEVE, "serve", "--host", "0.0.0.0", "--port", "0", "--data-dir", str(tmp_path)]
    refused = subprocess.run(command, env=clean_environment(), capture_output=True, text=True, timeout=60)
    assert (
        refused.returncode == 1
        and "ROMSIEVE_API_KEYS" in refused.stderr
        and "--allow-anonymous" in refused.stderr
    )
