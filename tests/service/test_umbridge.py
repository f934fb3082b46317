import itertools
import json
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest
import umbridge

from tests.support import models, reference
from tests.support.requests import ENDLESS, HEAT
from tests.support.service import Service, until
from worker.attempt import Attempt
from worker.settings import Settings
from worker.store import Store
from worker.store.lineages import Lineage

pytestmark = pytest.mark.slow

SPEC = {"parameters": {"k": 1, "gain": 1}, "A": [{"matrix": "A", "coefficient": "k"}]}
CONFIG = {
    "problem": {"inputs": ["gain", "t"], "time": {"step": 0.01, "steps": 300}},
    "training.basis_size": 2,
    "tolerance": {"relative": 1e-4},
}


@pytest.fixture(autouse=True)
def no_proxy(monkeypatch):
    monkeypatch.setenv("no_proxy", "*")


@pytest.fixture
def rod(service):
    return umbridge.HTTPModel(f"{service.url}/umbridge", service.api.upload(HEAT, SPEC)["id"])


def error_at(rod, k, gain=1.0, config=CONFIG):
    heat = models.heat()
    true = reference.backward_euler(
        **{**heat, "A": k * heat["A"]}, inputs=lambda t: [gain, t], dt=0.01, steps=300
    )
    return reference.relative_error(np.array(rod([[k, gain]], config)).T, true)


def newest_job(api):
    return api.get("/v1/simulations?limit=1").json()["simulations"][0]


def learned_roms(api, model):
    return [
        rom["id"]
        for rom in api.get("/v1/roms").json()["roms"]
        if (rom["model"], rom["kind"]) == (model, "learned")
    ]


def test_parameters_go_in_and_output_series_come_out(rod, api):
    assert rod.supports_evaluate() and not rod.supports_apply_hessian()
    assert (rod.get_input_sizes(), rod.get_output_sizes(CONFIG)) == ([2], [300, 300])
    assert error_at(rod, 3.0, -2.0) < 1e-3
    request = newest_job(api)["request"]
    assert (request["training"]["basis_size"], request["tolerance"]["relative"]) == (2, 1e-4)
    assert error_at(rod, 0.5, config=request) < 1e-3  # the input overrides the request's parameters
    assert not learned_roms(api, rod.name)


def test_evaluations_learn_from_one_another_and_keep_one_rom(rod, api):
    config, solves = {**CONFIG, "learn": True}, []
    for k in (1, 0.1, 10, 1, 3):
        assert error_at(rod, k, config=config) < 1e-3
        solves.append(newest_job(api)["summary"]["full_solves"])
    assert solves[0] > 0 == solves[3] == solves[4]
    assert learned_roms(api, rod.name) == [newest_job(api)["rom"]]

    api.delete(f"/v1/roms/{learned_roms(api, rod.name)[0]}")
    with ThreadPoolExecutor(6) as pool:
        assert (
            max(pool.map(lambda k: error_at(rod, k, config=config), np.geomspace(0.01, 100, 18).tolist()))
            < 1e-3
        )
    assert len(learned_roms(api, rod.name)) == 1


@pytest.mark.parametrize("moment", ["start", "end"])
def test_a_rom_that_is_replaced_at_the_worst_moment_is_neither_lost_nor_leaked(tmp_path, monkeypatch, moment):
    """Two attempts run in this process. One runs whole just after the other has read the latest ROM."""
    with Service(tmp_path, "--workers", "0") as service, ThreadPoolExecutor(3) as pool:
        api, store = service.api, Store(service.redis())
        rod = umbridge.HTTPModel(f"{service.url}/umbridge", api.upload(HEAT, SPEC)["id"])
        errors = [pool.submit(error_at, rod, k, config={**CONFIG, "learn": True}) for k in (1, 1e-3, 1e3)]
        until(lambda: len(api.get("/v1/simulations").json()["simulations"]) == 3)
        jobs = api.get("/v1/simulations").json()["simulations"]
        ids = {job["request"]["problem"]["parameters"]["k"]: job["id"] for job in jobs}

        def attempt(k):
            Attempt(store, Settings(), store.jobs.fields(ids[k])).run()

        def latest(lineage, read=Lineage.latest):
            found = read(lineage)
            if next(reads) == ("start", "end").index(moment):
                attempt(1)
            return found

        attempt(1e3)
        reads = itertools.count()
        monkeypatch.setattr(Lineage, "latest", latest)
        attempt(1e-3)
        assert max(error.result() for error in errors) < 1e-3
        first, slow, quick = (api.job(ids[k]) for k in (1e3, 1e-3, 1))
        assert quick["summary"]["learned_rom"] != first["summary"]["learned_rom"]
        assert slow["rom"] == (quick if moment == "start" else first)["summary"]["learned_rom"]
        assert learned_roms(api, rod.name) == [slow["summary"]["learned_rom"]]


def test_the_order_of_a_configs_keys_does_not_matter(api):
    config = {"problem.time.steps": 7, "problem": {"inputs": [1]}}
    answer = api.post("/umbridge/OutputSizes", json={"name": "transmission_line", "config": config})
    assert answer.json() == {"outputSizes": [7]}


def test_learning_from_a_users_rom_leaves_that_rom(rod, api):
    problem = {"model": rod.name, **CONFIG["problem"]}
    mine = api.run({"problem": problem, "tolerance": {"relative": 0.1}, "learn": True})["summary"][
        "learned_rom"
    ]
    config = {"problem": problem, "tolerance": CONFIG["tolerance"], "rom": mine, "learn": True}
    assert max(error_at(rod, k, config=config) for k in (0.01, 100)) < 1e-3
    assert learned_roms(api, rod.name)[1:] == [mine]


@pytest.mark.parametrize("prefix", ["/umbridge", ""])
def test_the_first_model_evaluates_at_zero_with_no_content_type(api, prefix):
    info = api.get(f"{prefix}/Info").json()
    assert list(info) == ["protocolVersion", "models"]

    def post(route, **more):
        return api.post(f"{prefix}/{route}", content=json.dumps({"name": info["models"][0], **more})).json()

    answer = post("Evaluate", input=[[0] * size for size in post("InputSizes")["inputSizes"]], config={})
    assert list(answer) == ["output"]
    assert {"outputSizes": [len(series) for series in answer["output"]]} == post("OutputSizes")


def test_a_model_without_parameters_takes_an_empty_vector(service):
    line = umbridge.HTTPModel(f"{service.url}/umbridge", "transmission_line")
    assert line.get_input_sizes() == [0] and len(line([[]], {"problem.time.steps": 7})[0]) == 7


@pytest.mark.parametrize(
    ("route", "body", "kind", "says"),
    [
        *(
            (route, {"name": "burger"}, "ModelNotFound", "Did you mean")
            for route in ("ModelInfo", "InputSizes", "OutputSizes", "Evaluate", "Gradient")
        ),
        *(
            (route, {"name": "transmission_line"}, "UnsupportedFeature", "no derivatives")
            for route in ("Gradient", "ApplyJacobian", "ApplyHessian")
        ),
        ("Evaluate", [], "InvalidInput", "JSON object"),
        ("Evaluate", {"name": "burgers"}, "InvalidInput", "input: This field is required"),
        ("Evaluate", {"name": "burgers", "input": [[1, 2, 3]]}, "InvalidInput", "[[mu1, mu2]]"),
        ("Evaluate", {"name": "burgers", "input": [[1, float("nan")]]}, "InvalidInput", "finite"),
        ("OutputSizes", {"name": "burgers", "config": {"tolerence": {}}}, "InvalidInput", "'tolerance'?"),
        ("OutputSizes", {"name": "burgers", "config": {"problem.model": "x"}}, "InvalidInput", "differs"),
        (
            "Evaluate",
            {"name": "transmission_line", "input": [[]], "config": {"problem.inputs.0": "sqrt(0.305 - t)"}},
            "InvalidOutput",
            "Step 31",
        ),
    ],
)
def test_errors_have_the_protocols_form(api, route, body, kind, says):
    response = api.post(f"/umbridge/{route}", content=json.dumps(body))
    [(name, error)] = response.json().items()
    assert (response.status_code, name, list(error), error["type"]) == (
        400,
        "error",
        ["type", "message"],
        kind,
    )
    assert says in error["message"]


def test_an_evaluation_is_cancelled_when_its_client_hangs_up(api):
    body = {"name": "fitzhugh_nagumo", "input": [[0.015, 0.5, 0.05, 2]], "config": ENDLESS}
    with pytest.raises(httpx.ReadTimeout):
        api.post("/umbridge/Evaluate", json=body, timeout=0.5)
    until(lambda: (job := newest_job(api))["model"] == body["name"] and job["status"] == "cancelled")


def test_an_evaluation_whose_job_is_deleted_says_so(api):
    body = {"name": "fitzhugh_nagumo", "input": [[0.015, 0.5, 0.05, 2]], "config": ENDLESS}
    with ThreadPoolExecutor() as pool:
        answer = pool.submit(api.post, "/umbridge/Evaluate", json=body)
        [job] = until(lambda: api.get("/v1/simulations?status=running").json()["simulations"])
        api.delete(f"/v1/simulations/{job['id']}")
        assert answer.result().json()["error"]["type"] == "InvalidOutput"


def test_only_the_newest_evaluations_are_kept(service, api):
    redis, ids = service.redis(), []
    redis.delete("romsieve:evaluations:local")
    for _ in range(2):
        api.post(
            "/umbridge/Evaluate",
            json={"name": "burgers", "input": [[1, 0]], "config": {"problem.time.steps": 2}},
        )
        ids.append(newest_job(api)["id"])
    Store(redis).evaluations.keep_recent("local", "job-another", most=2, seconds=60)
    assert [api.get(f"/v1/simulations/{job_id}").status_code for job_id in ids] == [404, 200]
