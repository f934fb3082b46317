"""Small requests that could have large effects."""

import asyncio
import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from app.web import formats
from app.web.npz import npz_response
from romsieve import Client
from tests.support import models
from tests.support.service import Service, until

pytestmark = pytest.mark.slow
MB = 2**20
TIMES = np.linspace(0, 1, 12_000)
TABLE = {"times": TIMES.tolist(), "values": (1 + np.sin(9 * TIMES) / 2).tolist()}  # 0.45 MB as JSON
LINE = {"model": "transmission_line", "resolution": 8, "time": {"steps": 10}}


@pytest.fixture(scope="module")
def lone(tmp_path_factory):
    folder = tmp_path_factory.mktemp("large")
    (folder / "tmp").mkdir()
    with Service(folder, "--workers", "1", TMPDIR=str(folder / "tmp")) as running:
        yield running


def growth(service, action):
    """What the action returns, and by how many MB it raised the API's peak memory and the store."""
    [api], redis = service.children("app"), service.redis()

    def peak():
        with open(f"/proc/{api.pid}/status") as status:
            return next(int(line.split()[1]) for line in status if line.startswith("VmHWM")) / 1024

    before = peak(), redis.info("memory")["used_memory"]
    result = action()
    return result, peak() - before[0], (redis.info("memory")["used_memory"] - before[1]) / MB


def test_a_table_in_a_study_is_stored_once_and_still_given_back_whole(lone):
    api = lone.api
    vary = {"problem.inputs.0": [TABLE], "training.tree.seed": list(range(200))}
    body = {"base": {"problem": LINE, "training": {"runs": [{}]}, "compare": False}, "vary": vary}
    response, memory, stored = growth(lone, lambda: api.post("/v1/studies", json=body))
    assert memory < 50 and stored < 15
    study_id, row = response.json()["id"], response.json()["rows"][0]
    assert row["overrides"]["problem.inputs.0"] == TABLE
    job = api.job(row["id"], wait=60)
    assert job["request"]["problem"]["inputs"] == job["request"]["training"]["runs"][0]["inputs"] == [TABLE]
    assert len(api.post(f"/v1/studies/{study_id}/cancel?brief=true").content) < MB / 2
    with api.stream("GET", f"/v1/studies/{study_id}/rows.csv") as download:
        lines = download.iter_lines()
        csv.field_size_limit(MB)
        assert json.loads(next(csv.DictReader(lines))["problem.inputs.0"]) == TABLE
    assert api.steps(api.run(job["request"])["id"]) == api.steps(job["id"])
    api.delete(f"/v1/studies/{study_id}")
    assert not lone.redis().exists(f"romsieve:tables:{study_id}")


def test_a_path_may_point_into_a_shared_table(lone):
    base = {"problem": {**LINE, "inputs": [TABLE]}}
    rows = lone.api.study({"base": base, "vary": [{"problem.inputs.0.values.0": 7}, {}]})["rows"]
    values = [lone.api.job(row["id"])["request"]["problem"]["inputs"][0]["values"] for row in rows]
    assert values == [[7, *TABLE["values"][1:]], TABLE["values"]]


@pytest.mark.parametrize(
    ("path", "body"),
    [
        ("simulations", {"problem": {**LINE, "inputs": [TABLE]}, "training": {"runs": [{}] * 1000}}),
        (
            "studies",
            {"base": {"problem": LINE}, "vary": {"problem.inputs.0": [TABLE], "label": ["a"] * 4000}},
        ),
    ],
)
def test_a_request_that_expands_too_far_is_refused_before_it_is_built(lone, path, body):
    response, memory, _ = growth(lone, lambda: lone.api.post(f"/v1/{path}", json=body))
    assert (response.status_code, response.json()["code"]) == (422, "too_large") and memory < 50


def test_a_large_body_that_is_wrong_is_told_where(lone):
    wrong = {**TABLE, "values": [*TABLE["values"][:-1], "high"]}
    refused = lone.api.post("/v1/simulations", json={"problem": {**LINE, "inputs": [wrong]}})
    assert refused.json()["errors"][0]["field"] == "problem.inputs.0.values.11999"
    cut = json.dumps({"problem": {**LINE, "inputs": [TABLE]}})[:-9]
    refused = lone.api.post("/v1/simulations", content=cut, headers={"Content-Type": "application/json"})
    assert refused.status_code == 422 and "not valid JSON" in refused.json()["detail"]


def test_polls_are_light_and_the_clients_result_is_whole(lone):
    with Client(lone.url) as client:
        job = client.run({"problem": {**LINE, "inputs": [TABLE]}}).job
        assert job["request"]["problem"]["inputs"] == [TABLE]
        assert len(json.dumps(client.wait(job["id"], brief=True))) < 5000
    assert len(lone.api.get(f"/v1/simulations/{job['id']}/events?brief=true").content) < 20_000
    assert lone.api.get("/v1/simulations?limit=1").json()["simulations"] == [job]


def test_wide_steps_are_read_once_and_never_held_whole(lone):
    api, rod = lone.api, {**models.heat(50), "C": np.random.default_rng(0).random((1000, 50))}
    problem = {"model": api.upload({"rod.mat": models.mat_bytes(rod)})["id"], "inputs": [1, 1]}
    job_id = api.run({"problem": {**problem, "time": {"step": 1e-3, "steps": 2000}}})["id"]
    stored = lone.redis().memory_usage(f"romsieve:steps:{job_id}", samples=0)
    for name in ("steps.csv", "steps"):
        sent = lone.redis().info("stats")["total_net_output_bytes"]
        response, memory, _ = growth(lone, lambda name=name: api.get(f"/v1/simulations/{job_id}/{name}"))
        assert lone.redis().info("stats")["total_net_output_bytes"] - sent < 1.2 * stored and memory < 50
    assert [step["step"] for step in response.json()["steps"]] == list(range(1, 2001))


def test_a_response_of_many_pairs_with_long_names_is_never_held_as_text(lone):
    api, random, count = lone.api, np.random.default_rng(0), 150
    rod = {**models.heat(8), "B": random.random((8, count)), "C": random.random((count, 8))}
    names = {
        side: [f'{number}, "{side}"'.ljust(100, "é") for number in range(count)]
        for side in ("inputs", "outputs")
    }
    model = api.upload({"rod.mat": models.mat_bytes(rod)}, names)["id"]
    path = f"/v1/simulations/{api.run({'problem': {'model': model, 'frequencies': [1, 2]}})['id']}/response"
    download, memory, _ = growth(lone, lambda: api.get(f"{path}.csv"))
    assert len(download.content) > 30 * MB and memory < 20
    header, *rows = csv.reader(io.StringIO(download.text))
    assert header[-4] == f"{names['outputs'][-1]} / {names['inputs'][-1]} (real)"
    table, response = np.array(rows, float), np.load(io.BytesIO(api.get(f"{path}.npz").content))["response"]
    assert table.shape == (2, len(header)) and table[:, 0].tolist() == [1, 2]
    assert (table[:, 1::4] + 1j * table[:, 2::4] == response.reshape(2, -1)).all()


def test_long_arrays_are_the_same_json_in_small_pieces():
    values = np.random.default_rng(0).random(120_000)
    values[7] = np.nan
    arrays = {f"{shape}": values.reshape(shape) for shape in (-1, (2, -1), (-1, 3), (1, 2, -1))}
    arrays |= {"none": np.zeros(0), "empty rows": np.zeros((2, 0)), "names": np.array(['"é"'])}
    pieces = list(formats.json_pieces({"a": arrays, "b": None}))
    lists = {name: array.tolist() for name, array in arrays.items()}
    assert b"".join(pieces) == formats.dumps({"a": lists, "b": None}) and max(map(len, pieces)) < MB / 2


def test_an_npz_is_numpys_own_and_needs_no_disk(monkeypatch):
    async def whole(response):
        return b"".join([chunk async for chunk in response.body_iterator])

    monkeypatch.setattr("tempfile.tempdir", "/no/such/folder")
    wide = np.random.default_rng(0).random((400, 500)) * 1j
    arrays = {"wide": wide, "turned": wide.T, "gaps": wide[::3, 1::2], "none": np.zeros((0, 2)), "one": 1.5}
    arrays |= {"names": np.array(["é", ""]), "no names": np.array([], str), "text": "a", "list": [True]}
    np.savez(expected := io.BytesIO(), **arrays)
    body = asyncio.run(whole(response := npz_response(arrays, "a.npz")))
    assert body == expected.getvalue() and response.headers["content-length"] == str(len(body))


def test_too_many_files_are_refused_by_name(lone):
    for count in (1001, 1002):
        refused = lone.api.try_upload({f"A{number}.txt": b"1" for number in range(count)})
        assert (refused.status_code, refused.json()["code"]) == (422, "too_large")


def test_a_killed_apis_upload_is_removed(lone):
    text, temporary = io.StringIO(), lone.folder / "tmp"
    np.savetxt(text, np.arange(600_000).reshape(-1, 2))
    with ThreadPoolExecutor() as pool:
        upload = pool.submit(lone.api.post, "/v1/tables", content=text.getvalue())
        until(lambda: list(temporary.glob("*/order.json")))
        lone.children("app")[0].kill()
        assert upload.exception()
    until(lambda: not list(temporary.iterdir()))
