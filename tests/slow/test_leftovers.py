"""What deaths and deletions leave in the store. Jobs run in this process, to be stopped at a chosen write."""

import io
from concurrent.futures import ThreadPoolExecutor

import httpx
import numpy as np
import pytest

from app.jobs.admission import admit, admit_study
from app.web.context import Context
from core.errors import InputError
from core.specs.simulation import SimulationRequest
from core.specs.study import StudyRequest
from tests.support import linear, models
from tests.support.requests import HEAT, HEAT_INPUTS, HEAT_TIME, ROOT, short
from tests.support.service import Service, gone, until
from worker.maintenance import Maintenance
from worker.settings import Settings
from worker.store import keys
from worker.tasks import run_job

pytestmark = pytest.mark.slow
LASTING = {keys.FORMAT, keys.COUNTERS, "rq:queues"}
SPEC = {"parameters": {"k": 1}, "A": [{"matrix": "A", "coefficient": "k"}]}
TIMED = {"inputs": HEAT_INPUTS, "time": HEAT_TIME}


class Killed(BaseException):
    pass


@pytest.fixture(scope="module")
def workerless(tmp_path_factory):
    options = "--workers", "0", "--key-storage-mb", "30"
    with Service(tmp_path_factory.mktemp("leftovers"), *options) as running:
        yield running


@pytest.fixture
def service(workerless):
    """Each test ends by deleting all that it has made, and then nothing else may be left."""
    yield workerless
    api, redis = workerless.api, workerless.redis()
    for path in ("simulations", "studies", "models"):
        for item in api.get(f"/v1/{path}").json()[path]:
            api.delete(f"/v1/{path}/{item['id']}")
    left = {key.decode() for key in redis.keys("*")} - LASTING
    ledger = [name for name in redis.hkeys(keys.COUNTERS) if name.startswith((b"promised", b"charged"))]
    redis.delete("", *left), redis.hdel(keys.COUNTERS, "", *ledger)
    assert not {key for key in left if "idempotency" not in key} and not ledger


def work(service, dies_after_a_piece=False):
    """Runs the next job, and returns its id and delivery."""
    store = service.store()
    taken, write = until(store.queues.take), store.jobs.write

    def write_and_die(*arguments, **fields):
        is_written = write(*arguments, **fields)
        if store.database.redis.exists(keys.job_part(taken[0], "result")):
            raise Killed
        return is_written

    if dies_after_a_piece:
        store.jobs.write = write_and_die
        with pytest.raises(Killed):
            run_job(store, Settings(), *taken, lambda _: None)
    else:
        run_job(store, Settings(), *taken, lambda _: None)
    return taken


def run(service, body):
    job_id = service.api.submit(body)
    work(service)
    job = service.api.job(job_id)
    assert job["status"] == "succeeded", job["error"]
    return job


def charged(service, job_id):
    return int(service.redis().hget(keys.job(job_id), "charged"))


def on_rod(service, **problem):
    return {"problem": {"model": service.api.upload(HEAT, SPEC)["id"], **problem}}


def large_response(service):
    """It takes 23 MB of the key's 30, in many writes."""
    random = np.random.default_rng(0)
    rod = {**models.heat(8), "B": random.random((8, 40)), "C": random.random((40, 8))}
    model = service.api.upload({"rod.mat": models.mat_bytes(rod)})["id"]
    return rod, {"problem": {"model": model, "frequencies": {"start": 1, "end": 10, "points": 950}}}


def test_a_response_that_just_fits_is_stored_after_a_kill(service):
    api, (rod, body) = service.api, large_response(service)
    job_id = api.submit(body)
    service.store().jobs.redeliver(*work(service, dies_after_a_piece=True), "it was killed")
    work(service)
    assert api.job(job_id)["status"] == "succeeded"
    response = np.load(io.BytesIO(api.get(f"/v1/simulations/{job_id}/response.npz").content))["response"]
    assert linear.over_peaks(response, linear.transfer(rod, 2j * np.pi * np.geomspace(1, 10, 950))) < 1e-3
    assert response.nbytes < charged(service, job_id) < 1.01 * response.nbytes


@pytest.mark.parametrize("end", ["retried", "cancelled", "failed"])
@pytest.mark.parametrize("kind", ["modes", "sensitivities"])
def test_pieces_of_a_result_are_charged_once_or_dropped(service, kind, end):
    body = on_rod(service, modes=20) if kind == "modes" else {**on_rod(service, **TIMED), kind: ["k"]}
    body["reuse"], jobs, redis = False, service.store().jobs, service.redis()
    _, whole = (run(service, body)["id"] for _ in range(2))  # the first also builds a ROM
    result = int(redis.hget(keys.job_part(whole, "result"), "bytes"))
    job_id = service.api.submit(body)
    taken = work(service, dies_after_a_piece=True)
    if end == "retried":
        jobs.redeliver(*taken, "it was killed")
        work(service)
        assert charged(service, job_id) == pytest.approx(charged(service, whole), abs=result / 10)
    else:
        jobs.end(*taken, end)
        assert not redis.exists(keys.job_part(job_id, "result"))
        assert charged(service, job_id) <= charged(service, whole) - result


def test_an_export_and_its_fmu_are_charged_once(service):
    job_id = run(service, on_rod(service, **TIMED))["id"]
    with ThreadPoolExecutor() as pool:
        download = pool.submit(service.api.get, f"/v1/simulations/{job_id}/rom.fmu")
        for _ in ("export", "FMU"):
            taken = work(service, dies_after_a_piece=True)
            first = charged(service, taken[0])
            service.store().jobs.redeliver(*taken, "it was killed")
            work(service)
            assert charged(service, taken[0]) == pytest.approx(first, rel=0.05)
        assert download.result().status_code == 200


@pytest.mark.parametrize("end", ["retried", "deleted"])
def test_a_job_that_was_taken_and_never_started_leaves_no_record(service, end):
    job_id, store = service.api.submit(on_rod(service, **TIMED)), service.store()
    taken = store.queues.take()
    if end == "retried":
        store.jobs.redeliver(*taken)
        work(service)
        assert service.api.job(job_id)["status"] == "succeeded"
    else:
        service.api.delete(f"/v1/simulations/{job_id}")
    assert not service.redis().keys("rq:job:*")


def test_the_cache_of_a_model_goes_with_it_and_no_other(service):
    api, bodies = service.api, [on_rod(service, **TIMED) for _ in range(2)]
    kept = run(service, bodies[0])["rom"]
    for settings in ({"compare": True}, {"training": {"basis_size": 4}}, {"sensitivities": ["k"]}):
        run(service, {**bodies[1], **settings})
    accepted = api.submit({**bodies[1], "reuse": False})
    api.delete(f"/v1/models/{bodies[1]['problem']['model']}")
    work(service)
    assert api.job(accepted)["status"] == "succeeded"
    Maintenance(service.store(), Settings()).tidy()
    assert [rom["id"] for rom in api.get("/v1/roms").json()["roms"]] == [kept]
    assert service.redis().zcard(keys.CACHE) == 1


@pytest.mark.parametrize("deleted", ["simulations", "models"])
@pytest.mark.parametrize("runs", [0, 300])
def test_what_is_deleted_between_the_check_and_the_write_refuses_the_request(service, deleted, runs):
    first, store = run(service, on_rod(service, **TIMED)), service.store()
    caller = Context(store, Settings(), None, keys.ANONYMOUS)
    request = SimulationRequest(problem={"start_from": first["id"]})
    study = StudyRequest(base=request, vary=[{}] * (runs or 1))
    overrides, jobs = admit_study(caller, study)
    jobs = list(jobs)
    service.api.delete(f"/v1/{deleted}/{first['id' if deleted == 'simulations' else 'model']}")
    with pytest.raises(InputError, match="was deleted"):
        if runs:
            store.submissions.study(caller.owner, study, overrides, jobs, None)
        else:
            store.submissions.job(jobs[0])


def test_a_study_of_many_portions_is_queued_once_in_order_and_for_good(service):
    api, redis = service.api, service.redis()
    body = {"base": short(), "vary": {"label": list(map(str, range(1100)))}}
    first, again = (api.post("/v1/studies", json=body, headers={"Idempotency-Key": "a"}) for _ in range(2))
    ids = [row["id"] for row in first.json()["rows"]]
    assert again.json()["id"] == first.json()["id"] and len(redis.keys(keys.job("*"))) == 1100
    assert redis.lrange(f"rq:queue:{keys.QUEUES[1]}", 0, -1) == [f"{name}-1".encode() for name in ids]
    assert redis.info("keyspace")["db0"]["expires"] == 1  # the Idempotency-Key
    too_many = api.post("/v1/studies", json={**body, "vary": [{}] * 2500})
    assert "this key's share" in too_many.json()["detail"]


def test_long_tables_are_kept_whole_and_for_good_or_not_at_all(service):
    times = np.arange(100_001) / 7
    table = {"times": times.tolist(), "values": np.sin(times).tolist()}
    body = on_rod(service, inputs=[table, *HEAT_INPUTS[1:]], time=HEAT_TIME)
    job_id, redis, store = service.api.submit(body), service.redis(), service.store()
    assert service.api.job(job_id)["request"]["problem"]["inputs"][0].items() >= table.items()
    assert redis.ttl(kept := keys.job_part(job_id, "tables")) == -1
    job = admit(Context(store, Settings(), None, keys.ANONYMOUS), SimulationRequest(**body))
    for path in (f"simulations/{job_id}", f"models/{body['problem']['model']}"):
        service.api.delete(f"/v1/{path}")
    with pytest.raises(InputError, match="was deleted"):
        store.submissions.job(job)
    assert not redis.exists(kept, keys.job_part(job.id, "tables"))


def test_a_killed_horse_leaves_neither_its_compiler_nor_its_folder(tmp_path):
    (tmp_path / "ziglang.py").write_text("import time; time.sleep(600)")
    (temporary := tmp_path / "tmp").mkdir()
    environment = {"TMPDIR": str(temporary), "PYTHONPATH": f"{tmp_path}:{ROOT}"}
    with ThreadPoolExecutor() as pool, Service(tmp_path, "--workers", "1", **environment) as service:
        job_id = service.api.run(on_rod(service, **TIMED))["id"]
        download = pool.submit(
            httpx.get, f"{service.url}/v1/simulations/{job_id}/rom.fmu", timeout=60, trust_env=False
        )
        [horse] = service.horses()
        compilers, folders = until(horse.children), list(temporary.iterdir())
        horse.kill()
        until(lambda: gone(compilers) and not any(folder.exists() for folder in folders))
        service.api.delete(f"/v1/simulations/{job_id}")
        assert folders and download.result().status_code == 404
