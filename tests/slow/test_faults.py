"""Kills real processes mid-run, and compares what clients see with an undisturbed run."""

import contextlib
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import psutil
import pytest

from romsieve import Client
from tests.support import linear, models, reference
from tests.support.requests import ENDLESS
from tests.support.service import Service, gone, until

pytestmark = pytest.mark.slow
OPTIONS = "--workers", "1", "--threads", "1", "--checkpoint-seconds", "0.1"
STEPS = 4000
REQUEST = {
    "problem": {"model": "fitzhugh_nagumo", "resolution": 128, "time": {"steps": STEPS}},
    "store_states": True,
    "compare": True,
}


def outcome(api, job_id):
    job = api.job(job_id, wait=120)
    assert job["status"] == "succeeded", job["error"]
    return {**job["summary"], "seconds": None}, api.steps(job_id), api.states(job_id).tobytes()


@pytest.fixture(scope="module")
def victim(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("faults"), *OPTIONS) as running:
        yield running


@pytest.fixture(scope="module")
def undisturbed(victim):
    return outcome(victim.api, victim.api.submit(REQUEST))


def past_a_checkpoint(service):
    """A running job, with steps published beyond its checkpoint."""
    job_id = service.api.submit(REQUEST)
    until(lambda: service.redis().exists(f"romsieve:checkpoint:{job_id}"))
    step = service.api.job(job_id)["progress"]["step"]
    until(lambda: service.api.job(job_id)["progress"]["step"] > step)
    return job_id


def streamed(service, job_id):
    with Client(service.url) as client:
        return list(client.steps(job_id))


FAULTS = {
    "horse killed": lambda service: service.horses()[0].kill(),
    "worker killed": lambda service: service.children("worker")[0].kill(),
    "worker terminated": lambda service: service.children("worker")[0].terminate(),
    "Redis killed": lambda service: service.children("valkey")[0].kill(),
    "API killed": lambda service: service.children("app")[0].kill(),
    "Redis and worker killed": lambda service: [
        service.children(kind)[0].kill() for kind in ("valkey", "worker")
    ],
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_job_survives_with_each_step_once(victim, undisturbed, fault):
    job_id = past_a_checkpoint(victim)
    [horse] = victim.horses()
    with ThreadPoolExecutor() as pool:
        stream = pool.submit(streamed, victim, job_id)
        FAULTS[fault](victim)
        assert stream.result(120) == undisturbed[1]
    assert outcome(victim.api, job_id) == undisturbed
    job = victim.api.job(job_id)
    if "horse" in fault or "worker" in fault:
        assert job["attempts"] == 2 and 0 < job["resumed_from"] < STEPS
        assert gone([horse])
    crashes = int(victim.redis().hget(f"romsieve:job:{job_id}", "crashes"))
    assert crashes == ("killed" in fault and job["attempts"] > 1)


def test_an_auto_job_on_an_upload_resumes_too(victim):
    model = victim.api.upload({"ladder.mat": models.mat_bytes(models.ladder())})["id"]
    problem = {"model": model, "inputs": ["sign(sin(1e8*t))"], "time": {"step": 2e-10, "steps": 45_000}}
    request = {"problem": problem, "store_states": True, "compare": True}
    victim.api.run({"problem": problem})  # so that the next two start from the same ROM
    expected, job_id = outcome(victim.api, victim.api.submit(request)), victim.api.submit(request)
    until(lambda: victim.redis().exists(f"romsieve:checkpoint:{job_id}"))
    victim.horses()[0].kill()
    summary, steps, states = outcome(victim.api, job_id)
    is_alike = {"steps": steps == expected[1], "states": states == expected[2]}  # too long for a diff
    assert (summary, is_alike) == (expected[0], {"steps": True, "states": True})
    assert victim.api.job(job_id)["resumed_from"]


def assert_resumes_alike(victim, request):
    expected, job_id = victim.api.steps(victim.api.run(request)["id"]), victim.api.submit(request)
    until(lambda: victim.redis().exists(f"romsieve:checkpoint:{job_id}"))
    victim.horses()[0].kill()
    assert victim.api.job(job_id, wait=120)["resumed_from"]
    is_alike = victim.api.steps(job_id) == expected  # too long for a diff
    assert is_alike


def test_adaptive_steps_resume_too(victim):
    model = victim.api.upload({"plate.mat": models.mat_bytes(models.plate(60))})["id"]
    problem = {
        "model": model,
        "inputs": ["pulse(mod(t, 100), 7, 8)"],
        "time": {"end": 1000, "adaptive": True},
    }
    request = {"problem": problem, "adaptation": {"strategy": "full"}}
    victim.api.run({"problem": problem})  # so that the next two choose their steps in the same ROM
    assert_resumes_alike(victim, request)


@pytest.mark.parametrize("strategy", ["auto", "full"])
def test_a_controller_resumes_too(victim, strategy):
    model = victim.api.upload({"heat.mat": models.mat_bytes(models.heat())})["id"]
    pid = {"output": "y1", "target": "0.5 + 0.4*sign(sin(t))", "p": 6, "i": 30, "low": 0, "high": 1.5}
    problem = {"model": model, "inputs": [{"pid": pid}, 0], "time": {"step": 0.01, "steps": 6000}}
    request = {"problem": problem, "adaptation": {"strategy": strategy}, "compare": True}
    victim.api.run({"problem": problem})  # so that the next two start from the same ROM
    assert_resumes_alike(victim, request)


def test_a_frequency_response_resumes_too(victim):
    model = victim.api.upload({"heat.mat": models.mat_bytes(heat := models.heat())})["id"]
    problem = {"model": model, "frequencies": {"start": 0.01, "end": 10, "points": 2500}}
    job_id = victim.api.submit({"problem": problem, "adaptation": {"strategy": "full"}})
    until(lambda: victim.redis().exists(f"romsieve:checkpoint:{job_id}"))
    victim.horses()[0].kill()
    with Client(victim.url) as client:
        result = client.result(job_id)
    assert result.job["attempts"] == 2 and 0 < result.job["resumed_from"] < 2500
    true = linear.transfer(heat, 2j * np.pi * result.frequency[::10])
    assert linear.over_peaks(result.response[::10], true) < 1e-9


def test_a_stale_attempt_cannot_write(tmp_path, undisturbed):
    """A frozen worker loses its job to the other, and thaws while that one is at work."""
    with Service(tmp_path, *OPTIONS, "--workers", "2") as service:
        job_id = past_a_checkpoint(service)
        horse = service.horse_of(job_id)
        worker = horse.parent()
        worker.suspend()
        horse.suspend()
        try:
            until(lambda: service.api.job(job_id)["attempts"] == 2)
            horse.resume()
            until(lambda: "Attempt stopped" in service.log)
        finally:
            worker.resume()
        assert outcome(service.api, job_id) == undisturbed


def test_a_job_that_keeps_killing_its_worker_fails_with_a_reason(victim):
    job_id = victim.api.submit(ENDLESS)

    def kill_until_failed():
        for horse in victim.horses():
            with contextlib.suppress(psutil.NoSuchProcess):
                horse.kill()
        return victim.api.job(job_id)["error"]

    error = until(kill_until_failed, pause=0.3)
    assert (
        error["code"] == "worker_crashed" and "5 times" in error["message"] and "signal 9" in error["message"]
    )
    victim.api.run({"problem": {"model": "transmission_line"}})


def test_a_builder_that_dies_does_not_block_those_who_wait_for_its_rom(tmp_path):
    request = {"problem": {"model": "transmission_line"}, "training": {"runs": [{"steps": 20_000}]}}
    with Service(tmp_path, "--workers", "2") as service:
        first = service.api.submit(request)
        until(lambda: service.redis().keys("romsieve:building:*"))
        second = service.api.submit(request)
        service.api.post(f"/v1/simulations/{first}/cancel")
        assert service.api.job(second, wait=60)["status"] == "succeeded"


def test_jobs_that_arrive_together_build_once_and_outlive_their_builder(tmp_path):
    with Service(tmp_path, "--workers", "2") as service:
        api, files = service.api, {"plate.mat": models.mat_bytes(models.plate(250))}

        def pair():
            problem = {"model": api.upload(files)["id"], "inputs": [1], "time": {"step": 1e-3, "steps": 400}}
            return [api.submit({"problem": problem}) for _ in range(2)]

        jobs = [api.job(job_id, wait=60) for job_id in pair()]
        assert sorted(job["summary"]["full_solves"] > 0 for job in jobs) == [False, True]

        job_ids, redis = pair(), service.redis()
        builder = until(
            lambda: [redis.hget(key, "builder") for key in redis.keys("romsieve:building:*")], pause=0
        )
        service.horse_of(builder[0].split()[0].decode()).kill()
        for job_id in job_ids:
            assert api.job(job_id, wait=60)["status"] == "succeeded"
            np.testing.assert_allclose(api.outputs(job_id), api.outputs(jobs[0]["id"]), rtol=2e-3)


def test_a_worker_that_stops_while_it_waits_to_pass_a_rom_on_ends_its_job(victim):
    api, redis, problem = victim.api, victim.redis(), {"model": "reaction_diffusion", "resolution": 96}
    # Passes do not meet this tolerance in time, so the job has full-order states to add at its end.
    problem["time"] = {"steps": 500}
    request = {"problem": problem, "tolerance": {"output": 1e-8}, "adaptation": {"strategy": "auto"}}
    job_id = api.submit(request)
    until(lambda: api.job(job_id)["progress"]["phase"] == "stepping")
    redis.hset("romsieve:job:another", "delivery", 1)  # which holds the lock for good
    for reused in redis.keys("romsieve:shelf:*"):
        redis.hset(reused.replace(b":shelf:", b":building:") + b":merge", "builder", "another 1")
    until(lambda: (progress := api.job(job_id)["progress"])["step"] == progress["steps"])
    assert api.job(job_id, wait=0.5)["status"] == "running"
    victim.children("worker")[0].terminate()
    job = api.job(job_id, wait=60)
    redis.delete("romsieve:job:another")
    assert (job["status"], job["attempts"]) == ("succeeded", 1)


def taken_over_differently(service):
    """A job whose replay cannot repeat its steps, as on a worker whose round-off leads to other choices."""
    job_id = past_a_checkpoint(service)
    (horse := service.horse_of(job_id)).suspend()
    redis, key = service.redis(), f"romsieve:job:{job_id}"
    request = redis.hget(key, "request")
    assert b'"compress_every":25' in request
    redis.hset(key, "request", request.replace(b'"compress_every":25', b'"compress_every":17'))
    redis.delete(f"romsieve:checkpoint:{job_id}")
    return job_id, horse


def test_a_worker_that_cannot_repeat_the_steps_goes_on_from_those_that_clients_saw(victim, undisturbed):
    api, (job_id, horse) = victim.api, taken_over_differently(victim)
    seen = api.steps(job_id)
    horse.kill()
    _, steps, states = outcome(api, job_id)
    assert api.job(job_id)["resumed_from"] == len(seen) and steps[: len(seen)] == seen
    assert [step["step"] for step in steps] == list(range(1, STEPS + 1)) and steps != undisturbed[1]
    true = reference.residual_norms(
        reference.fitzhugh_nagumo, np.frombuffer(states).reshape(-1, STEPS), 0.008
    )
    np.testing.assert_allclose([step["residual"] for step in steps], true, rtol=1e-5, atol=1e-10)
    assert (true <= [step["tolerance"] for step in steps]).all()


def test_without_its_last_state_such_a_job_fails_truthfully(victim):
    job_id, horse = taken_over_differently(victim)
    victim.redis().delete(f"romsieve:handover:{job_id}")
    horse.kill()
    assert victim.api.job(job_id, wait=60)["error"]["code"] == "resume_mismatch"


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL])
def test_everything_outlives_a_restart(tmp_path, undisturbed, how):
    with Service(tmp_path, *OPTIONS) as service:
        model = service.api.upload({"heat.mat": models.mat_bytes(models.heat())})
        problem = {"model": model["id"], "inputs": [1, "t"], "time": {"step": 0.01, "steps": 100}}
        done = service.api.run({"problem": problem, "learn": True})
        steps = service.api.steps(done["id"])
        running = past_a_checkpoint(service)
        chain = service.api.submit({"base": {"problem": problem}, "vary": [{}, {}], "chain": True}, "studies")
        family = psutil.Process(service.process.pid).children(recursive=True)
        service.stop(how)
        until(lambda: gone(family))
    with Service(tmp_path, *OPTIONS) as service:
        api = service.api
        assert (api.job(done["id"]), api.steps(done["id"])) == (done, steps)
        assert outcome(api, running) == undisturbed and api.job(running)["resumed_from"]
        assert api.job(chain, wait=60, path="studies")["status"] == "succeeded"
        assert (
            api.run({"problem": problem, "rom": done["summary"]["learned_rom"]})["summary"]["full_solves"]
            == 0
        )


def test_time_and_memory_limits_end_in_clear_errors(tmp_path):
    with Service(tmp_path, "--workers", "1", "--job-seconds", "3", "--job-memory-mb", "300") as service:
        slow = service.api.run(ENDLESS, status="failed")
        assert slow["error"]["code"] == "time_limit" and "ROMSIEVE_JOB_SECONDS" in slow["error"]["message"]
        assert len(service.api.steps(slow["id"])) == slow["progress"]["step"] > 0
        large = {"problem": {"model": "burgers", "resolution": 3 * 10**6}, "adaptation": {"strategy": "full"}}
        hungry = service.api.run(large, status="failed")
        assert hungry["error"]["code"] == "memory_limit"
        until(lambda: not service.horse_of(hungry["id"]))
        service.api.run({"problem": {"model": "transmission_line"}})


def test_an_absent_redis_is_503_and_passes(victim):
    def kill_and_post():
        for valkey in victim.children("valkey"):
            valkey.kill()
        response = victim.api.post("/v1/simulations", json={"problem": {"model": "transmission_line"}})
        return response.status_code != 202 and response

    refused = until(kill_and_post)
    assert (refused.status_code, refused.headers["retry-after"]) == (503, "5")
    assert victim.api.get("/healthz").status_code == 200
    until(lambda: victim.api.get("/readyz").status_code == 200)
    victim.api.run({"problem": {"model": "transmission_line"}})
