import csv
import io
import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from tests.support import reference
from tests.support.requests import ENDLESS, FAILS_AT_STEP_31, short
from tests.support.service import is_idle, until

LINE = {"problem": {"model": "transmission_line"}}


@pytest.mark.parametrize(
    ("model", "dt", "tolerance", "dimension", "error"),
    [("fitzhugh_nagumo", 0.008, 5e-4, 48, 0.007), ("transmission_line", 0.01, 1e-3, 13, 0.019)],
)
def test_the_papers_runs_keep_the_promise_and_beat_the_paper(api, model, dt, tolerance, dimension, error):
    request = {"problem": {"model": model}, "store_states": True}
    job = api.run({**request, "compare": True})
    summary, steps, states = job["summary"], api.steps(job["id"]), api.states(job["id"])
    residuals = reference.residual_norms(reference.RATES[model], states, dt)
    assert residuals.max() <= tolerance and summary["full_solves"] == 0
    np.testing.assert_allclose([step["residual"] for step in steps], residuals, atol=1e-11)
    assert [(step["step"], step["tolerance"]) for step in steps] == [(k, tolerance) for k in range(1, 1001)]
    assert summary["mean_dimension"] == pytest.approx(np.mean([step["dimension"] for step in steps]))
    assert summary["mean_dimension"] < dimension and summary["state_error"] < error

    full = api.run({**request, "adaptation": {"strategy": "full"}})["id"]
    true = api.states(full)
    assert reference.residual_norms(reference.RATES[model], true, dt).max() < 1e-10
    assert summary["state_error"] == pytest.approx(
        np.mean(np.linalg.norm(states - true, axis=0) / np.linalg.norm(true, axis=0))
    )
    assert summary["output_error"] == pytest.approx(
        reference.relative_error(api.outputs(job["id"]), api.outputs(full))
    )


@pytest.mark.parametrize(
    ("model", "dt", "start"), [("burgers", 0.05, 1.0), ("reaction_diffusion", 0.01, 0.0)]
)
def test_the_other_defaults_keep_the_promise(api, model, dt, start):
    job = api.run({"problem": {"model": model}, "store_states": True})
    run = reference.RATES[model], api.states(job["id"]), dt, start
    still = np.maximum.accumulate(reference.residual_norms(*run, standing_still=True))
    thresholds = np.array([step["tolerance"] for step in api.steps(job["id"])])
    assert (reference.residual_norms(*run) <= thresholds).all()
    assert (thresholds <= (1 + 1e-6) * job["request"]["tolerance"]["relative"] * still).all()


def test_a_job_shows_its_defaults_and_they_run_again_as_they_are(api):
    response = api.post("/v1/simulations", json=short())
    job = api.get(response.headers["location"], params={"wait": 60}).json()
    assert (
        job["request"]["training"]["basis_size"] == 4 and job["request"]["adaptation"]["strategy"] == "sieve"
    )
    assert job["progress"] == {"phase": "done", "step": 20, "steps": 20}
    again = api.run(job["request"])
    assert (again["request"], again["rom"], again["rom_cached"]) == (job["request"], job["rom"], True)
    assert api.steps(again["id"]) == api.steps(job["id"])


def test_requests_that_arrive_together_build_their_rom_once(api):
    request = short(training={"runs": [{"inputs": ["0.77"], "steps": 3000}]})
    jobs = [api.job(job_id, wait=60) for job_id in [api.submit(request) for _ in range(3)]]
    assert sorted(job["rom_cached"] for job in jobs) == [False, True, True]
    assert api.get(f"/v1/roms/{jobs[0]['rom']}").json()["dimension"] == 4


def test_steps_arrive_while_the_job_runs_and_cancel_keeps_them(api, service):
    job_id, names = api.submit(ENDLESS), []
    for name, event_id, data in api.events(job_id):
        names.append(name)
        if event_id == "30":
            assert api.job(job_id)["status"] == "running" and data["step"] == 30
            assert api.post(f"/v1/simulations/{job_id}/cancel").json()["status"] == "cancelled"
    assert (names[0], names[-1], data["status"]) == ("status", "end", "cancelled")
    until(lambda: is_idle(service.horse_of(job_id)))
    assert len(api.steps(job_id)) == names.count("step") == api.job(job_id)["progress"]["step"]


def test_a_queued_job_is_cancelled_without_running(api):
    busy = [api.submit(ENDLESS) for _ in range(2)]
    queued = api.submit(LINE)
    assert api.job(queued, wait=0.2)["status"] == "queued"
    api.post(f"/v1/simulations/{queued}/cancel")
    assert [api.delete(f"/v1/simulations/{job_id}").status_code for job_id in busy] == [204, 204]
    api.run(short())
    assert (api.job(queued)["status"], api.job(queued)["attempts"]) == ("cancelled", 0)
    assert api.get(f"/v1/simulations/{busy[0]}").status_code == 404


def test_polling_streaming_and_csv_agree(api):
    job_id = api.run(LINE)["id"]
    steps = api.steps(job_id)
    assert api.get(f"/v1/simulations/{job_id}/steps?after=497&limit=5").json()["steps"] == steps[497:502]
    resumed = [
        (event_id, data)
        for name, event_id, data in api.events(job_id, **{"Last-Event-ID": "990"})
        if name == "step"
    ]
    assert resumed == [(str(step["step"]), step) for step in steps[990:]]
    rows = list(csv.DictReader(io.StringIO(api.get(f"/v1/simulations/{job_id}/steps.csv").text)))
    assert [(int(row["step"]), float(row["v1"])) for row in rows] == [
        (s["step"], s["outputs"]["v1"]) for s in steps
    ]
    assert "store_states" in api.get(f"/v1/simulations/{job_id}/states.npy").json()["detail"]


def test_unverified_steps_have_a_null_residual(api):
    job = api.run(short(adaptation={"strategy": "fixed", "verify": False}))
    assert api.steps(job["id"])[0]["residual"] is None is job["summary"]["max_residual"]


def test_a_failed_job_names_the_step_and_keeps_those_before(api):
    request = {**FAILS_AT_STEP_31, "store_states": True}
    job = api.run(request, status="failed")
    assert job["error"]["code"] == "input_not_finite" and job["error"]["message"].startswith("Step 31:")
    assert len(api.steps(job["id"])) == 30 and api.states(job["id"]).shape == (100, 30)


def test_an_idempotency_key_makes_one_job(api):
    def post(body):
        return api.post("/v1/simulations", json=body, headers={"Idempotency-Key": "once"})

    with ThreadPoolExecutor(8) as pool:
        assert len({response.json()["id"] for response in pool.map(post, [short()] * 8)}) == 1
    assert post(short(21)).status_code == 422


def test_listing_is_newest_first_paged_and_filtered(api):
    ids = [api.run(short())["id"] for _ in range(3)]
    failed = api.run(short(tolerance={"residual": 1e-30}), status="failed")["id"]
    page = api.get("/v1/simulations?limit=2").json()
    following = api.get("/v1/simulations", params={"limit": 2, "cursor": page["next"]}).json()
    assert [job["id"] for job in page["simulations"] + following["simulations"]] == [failed, *ids[::-1]]
    assert api.get("/v1/simulations?status=succeeded&limit=1").json()["simulations"][0]["id"] == ids[-1]


def test_a_learned_rom_outlives_its_parent(api):
    auto = {"adaptation": {"strategy": "auto"}, "tolerance": {"residual": 1e-5}}
    first = api.run({**LINE, **auto, "learn": True})
    learned = first["summary"]["learned_rom"]
    second = api.run({**LINE, **auto, "tolerance": {"residual": 1e-4}, "rom": learned, "learn": True})
    assert first["summary"]["full_solves"] > 0 == second["summary"]["full_solves"]
    assert api.delete(f"/v1/roms/{learned}").status_code == 204
    assert api.post("/v1/simulations", json={**LINE, "rom": learned}).status_code == 422
    child = second["summary"]["learned_rom"]
    assert (
        api.run({**LINE, "rom": child})["rom"]
        == child
        in [rom["id"] for rom in api.get("/v1/roms").json()["roms"]]
    )
    assert (
        "made for transmission_line"
        in api.post("/v1/simulations", json={"problem": {"model": "burgers"}, "rom": child}).text
    )


@pytest.mark.parametrize(
    ("path", "value", "says"),
    [
        ("tolerence", {}, "Unknown field 'tolerence'. Did you mean 'tolerance'?"),
        (
            "adaptation",
            {"compres_every": 5},
            "adaptation: Unknown field 'compres_every'. Did you mean 'compress_every'?",
        ),
        ("adaptation", {"strategy": "fast"}, "adaptation.strategy: Input should be 'auto'"),
        ("adaptation", {"output": "v2"}, "adaptation.output: Unknown output 'v2'. Use one of: v1."),
        ("adaptation", {"verify": False}, "Only the strategy 'fixed'"),
        ("tolerance", {"residual": float("nan")}, "tolerance.residual: Input should be a finite number"),
        ("tolerance", {"residual": 1, "relative": 0.1}, "exactly one"),
        ("training", {"basis": [[1, 2]]}, "training.basis: The matrix is 1 x 2"),
        ("training", {"tree": {"leaves": np.ones((100, 100)).tolist()}}, "not orthogonal"),
        ("training", {"runs": [{"inputs": [1, 2]}]}, "training.runs.0.inputs: The model has 1 input"),
        ("problem", {"model": "transmission_line", "inputs": [[0, 1]]}, "inputs.0: A list of values needs"),
        ("problem", {"model": "fitzhugh"}, "Did you mean 'fitzhugh_nagumo'?"),
        (
            "problem",
            {"model": "burgers", "parameters": {"mu": 1}},
            "problem.parameters: Unknown parameter 'mu'",
        ),
        (
            "problem",
            {"model": "transmission_line", "inputs": ["sin(x)"]},
            "problem.inputs.0: Unknown name 'x'",
        ),
        (
            "problem",
            {"model": "transmission_line", "inputs": ["t.real"]},
            "problem.inputs.0: The expression holds",
        ),
        (
            "problem",
            {"model": "transmission_line", "inputs": [{"times": [1, 0], "values": [0, 0]}]},
            "Sort the times",
        ),
        (
            "problem",
            {"model": "burgers", "time": {"steps": 10**9}},
            "problem.time.steps: Input should be less",
        ),
        ("problem", {"model": "burgers", "time": {"end": 1e300}}, "problem.time.steps"),
        ("problem", {"model": "reaction_diffusion", "resolution": 10**6}, "the limit is 20,000,000"),
        (
            "problem",
            {"model": "fitzhugh_nagumo", "resolution": 10**5, "time": {"steps": 10**4}},
            "store_states: The states would take",
        ),
    ],
)
def test_a_bad_request_names_the_field_and_queues_nothing(api, path, value, says):
    before = api.get("/v1/simulations?limit=1").json()
    body = json.dumps({**LINE, "store_states": True, path: value})
    response = api.post("/v1/simulations", content=body, headers={"Content-Type": "application/json"})
    assert (response.status_code, response.headers["content-type"]) == (422, "application/problem+json")
    assert says in response.json()["detail"]
    assert [job["id"] for job in api.get("/v1/simulations?limit=1").json()["simulations"]] == [
        job["id"] for job in before["simulations"]
    ]


def test_a_body_that_is_not_json(api):
    assert (
        "Content-Type: application/json"
        in api.post("/v1/simulations", content=json.dumps(LINE)).json()["detail"]
    )
    broken = api.post("/v1/simulations", content="{", headers={"Content-Type": "application/json"})
    assert "not valid JSON" in broken.json()["detail"]


@pytest.mark.parametrize("path", ["", "/steps", "/events", "/steps.csv", "/states.npy"])
def test_an_unknown_job_is_404(api, path):
    assert api.get(f"/v1/simulations/job-0{path}").json()["status"] == 404


def test_metrics_and_logs_follow_the_jobs(api, service):
    def succeeded():
        return float(api.get("/metrics").text.split('romsieve_jobs_total{status="succeeded"} ')[1].split()[0])

    before, job_id = succeeded(), api.run(short())["id"]
    assert succeeded() >= before + 1 and "romsieve_workers 2.0" in api.get("/metrics").text

    def logged():
        entries = [json.loads(line) for line in service.log.splitlines() if job_id in line]
        return [entry["message"] for entry in entries if entry["job_id"] == job_id]

    until(lambda: logged() == ["Job started (delivery 1)", "Job succeeded"])
