"""Jobs that go on from earlier ones, and requests with their own initial state."""

import numpy as np
import pytest
from scipy.sparse.linalg import spsolve

from romsieve import Client
from tests.service.test_cli import Shell
from tests.support import models, reference
from tests.support.requests import ENDLESS, FAILS_AT_STEP_31, short
from tests.support.service import Api, Service, until

pytestmark = pytest.mark.slow

SIZE, DT, STEPS = 3000, 0.01, 40
ROD = models.heat(SIZE)
KEYS = "mine", "theirs"


def loads(t):
    return np.array([1 + np.sin(9 * t), t])


def first_request(api, scheme="bdf2", **settings):
    """On a new upload, for which nothing is cached."""
    model = api.upload({"rod.mat": models.mat_bytes(ROD)})["id"]
    time = {"step": DT, "steps": STEPS, "scheme": scheme}
    return {"problem": {"model": model, "inputs": ["1 + sin(9*t)", "t"], "time": time}, **settings}


def after(job, **problem):
    return {"problem": {"start_from": job["id"], **problem}}


def assert_whole(outputs, scheme="bdf2"):
    outputs = np.vstack(outputs)
    whole = reference.linear_response(ROD, loads, DT, len(outputs), scheme)
    assert reference.swing_errors(outputs, whole).max() < 1e-3


def stored_bytes(service, job):
    return int(service.redis().hget(f"romsieve:last:{job['id']}", "bytes"))


@pytest.fixture(scope="module")
def uncached(tmp_path_factory):
    """One worker, two keys, and a cache that keeps nothing for long."""
    options = "--workers", "1", "--cache-mb", "0", "--checkpoint-seconds", "0.2"
    with Service(
        tmp_path_factory.mktemp("continue"), *options, key=KEYS[0], ROMSIEVE_API_KEYS=",".join(KEYS)
    ) as running:
        yield running


@pytest.mark.parametrize(
    ("scheme", "settings"),
    [
        ("crank_nicolson", {}),
        ("bdf2", {"reuse": False}),
        ("bdf2", {"adaptation": {"strategy": "full"}}),
        ("bdf2", {"tolerance": {"relative": 1e-6}, "training": {"runs": [{"steps": 120}]}}),
    ],
)
def test_parts_are_the_whole_and_time_carries_on(api, scheme, settings):
    request = first_request(api, scheme, **settings)
    api.run(request)  # so that the first of the series finds its ROM built
    first = api.run(request)
    second = api.run({**after(first), "store_states": True, "compare": True})
    third = api.run(after(second, time={"step": DT, "end": 3 * STEPS * DT}))
    assert_whole([api.outputs(job["id"]) for job in (first, second, third)], scheme)
    steps = api.steps(second["id"])
    assert [(step["step"], step["time"]) for step in steps[:2]] == [(1, 41 * DT), (2, 42 * DT)]
    assert api.get(f"/v1/simulations/{second['id']}/states/2").json()["time"] == pytest.approx(42 * DT)
    assert (first["start_time"], second["start_time"]) == (0, STEPS * DT)
    assert max(second["summary"]["output_errors"].values()) < 1e-3
    assert pytest.approx(api.outputs(second["id"])) == (ROD["C"] @ api.states(second["id"])).T
    assert_whole([api.outputs(job["id"]) for job in (first, api.run(second["request"]))], scheme)


@pytest.mark.slow
def test_jobs_in_one_rom_share_a_copy_that_outlives_the_cache_and_goes_with_them(uncached):
    api, redis = uncached.api, uncached.redis()
    request = first_request(api)
    study = api.study({"base": {**request, "compare": False}, "vary": [{}] * 3})
    builder, _, reuser = study["rows"]
    assert stored_bytes(uncached, builder) > 16 * SIZE > 4 * stored_bytes(uncached, reuser)
    until(lambda: not redis.zcard("romsieve:cache"))
    assert len(redis.keys("romsieve:bundle:*rom-kept*")) == 1
    onward = [api.run(after(job)) for job in (builder, reuser)]
    for job, second in zip((builder, reuser), onward, strict=True):
        assert_whole([api.outputs(job["id"]), api.outputs(second["id"])])
    api.delete(f"/v1/studies/{study['id']}")
    for job in onward:
        api.delete(f"/v1/simulations/{job['id']}")
    api.delete(f"/v1/models/{request['problem']['model']}")
    until(
        lambda: not any(redis.keys(f"romsieve:{kind}:*") for kind in ("chunks", "holders", "last", "start"))
    )
    assert not [
        name for name in redis.hkeys("romsieve:counters") if name.startswith((b"promised", b"charged"))
    ]


@pytest.mark.slow
def test_a_job_goes_on_from_its_states_once_its_rom_is_evicted(uncached):
    api = uncached.api
    first = api.run(first_request(api))
    until(lambda: not uncached.redis().zcard("romsieve:cache"))
    second = api.run(after(first))
    assert_whole([api.outputs(first["id"]), api.outputs(second["id"])])
    assert second["summary"]["reduced_steps"] == STEPS


@pytest.mark.slow
def test_the_earlier_job_may_be_deleted_while_the_next_is_queued_and_then_interrupted(uncached):
    api = uncached.api
    first = api.run(first_request(api))
    second = api.run(after(first))
    outputs = [api.outputs(job["id"]) for job in (first, second)]
    blocker = api.submit(ENDLESS)
    third = api.submit({**after(second, time={"steps": 4000}), "compare": True})
    for job_id in (first["id"], second["id"], blocker):
        api.delete(f"/v1/simulations/{job_id}")
    until(lambda: api.job(third)["progress"]["step"])
    uncached.horse_of(third).kill()
    job = api.job(third, wait=120)
    assert (job["status"], job["attempts"]) == ("succeeded", 2)
    assert_whole([*outputs, api.outputs(third), api.outputs(api.run(after(job, time={"steps": 5}))["id"])])


@pytest.mark.slow
def test_refusals_name_their_cause(uncached):
    api = uncached.api
    done, failed = api.run(short()), api.run(FAILS_AT_STEP_31, "failed")
    orphan, running = api.run(first_request(api)), {"id": api.submit(ENDLESS)}
    api.delete(f"/v1/models/{orphan['model']}")
    with Api(uncached.url, KEYS[1]) as other:
        cases = [
            (other, after(done), "You have no job"),
            (api, after({"id": "job-0"}), "You have no job"),
            (api, after(running), "Wait until it has succeeded"),
            (api, after(failed), "is 'failed'"),
            (api, after(done, model="burgers"), "another model: transmission_line"),
            (api, after(done, resolution=7), "at resolution 100"),
            (api, after(orphan), "has been deleted"),
            (api, after(done, initial_state=1), "not both"),
            (api, after(done, time={"end": 1e-3}), "time carries on"),
            (api, {"problem": {"model": "burgers", "initial_state": [1, 2]}}, "has 2 values"),
            (api, {"problem": {"model": "burgers", "initial_state": "cold"}}, "'steady'"),
        ]
        for caller, request, says in cases:
            response = caller.post("/v1/simulations", json=request)
            assert response.status_code == 422 and says in response.json()["detail"], response.text
    api.delete(f"/v1/simulations/{running['id']}")


@pytest.mark.parametrize(
    "settings", [{}, {"tolerance": {"relative": 1e-6}}, {"adaptation": {"strategy": "fixed"}}], ids=str
)
def test_a_series_goes_on_without_the_rom_that_it_began_with(api, settings):
    request = first_request(api, **settings)
    training = {"runs": [{"steps": 3 * STEPS}], "basis_size": 20} if settings else None
    rom = api.run({**request, "training": training})["rom"]
    first = api.run({**request, "rom": rom})
    assert api.delete(f"/v1/roms/{rom}").status_code == 204
    second = api.run(after(first))
    third = api.run(after(second))
    assert_whole([api.outputs(job["id"]) for job in (first, second, third)])
    assert rom in second["notes"][0] and rom not in "".join(third["notes"])
    assert api.post("/v1/simulations", json={**after(first), "rom": rom}).status_code == 422


def test_the_runs_of_a_study_branch_from_one_job(api):
    first = api.run(first_request(api))
    study = api.study({"base": after(first), "vary": {"problem.inputs.1": ["t", 5]}})
    same, other = (api.outputs(row["id"]) for row in study["rows"])
    assert_whole([api.outputs(first["id"]), same])
    assert np.abs(other - same).max() > 0.01 * np.abs(same).max()


@pytest.mark.slow
def test_the_later_runs_of_a_sweep_keep_coordinates_and_can_be_gone_on_from(service, api):
    variables = {"E": ROD["E"], "K": ROD["A"], "B": ROD["B"], "C": ROD["C"]}
    spec = {"A": [{"matrix": "K", "coefficient": "k"}], "E": "E", "parameters": {"k": 1.0}}
    model = api.upload({"rod.mat": models.mat_bytes(variables)}, spec)["id"]
    sample = {"runs": 120, "seed": 0, "ranges": {"problem.parameters.k": {"low": 0.5, "high": 2}}}
    base = {"problem": {**first_request(api)["problem"], "model": model}}
    rows = api.study({"base": base, "sample": sample})["rows"]
    row = min(rows, key=lambda row: stored_bytes(service, row))
    assert stored_bytes(service, row) < 4 * SIZE
    outputs = np.vstack([api.outputs(job["id"]) for job in (row, api.run(after(row)))])
    scaled = {**ROD, "A": row["overrides"]["problem.parameters.k"] * ROD["A"]}
    whole = reference.linear_response(scaled, loads, DT, 2 * STEPS, "bdf2")
    assert reference.swing_errors(outputs, whole).max() < 1e-3


def test_a_twin_in_python_starts_steady_and_takes_new_readings(service, api):
    problem = {**first_request(api)["problem"], "inputs": [1, 2], "initial_state": "steady"}
    with Client(service.url) as client:
        first = client.run({"problem": problem})
        second = client.continue_from(first, inputs={"u2": 0}, time={"steps": 60}, label="later")
        x0 = spsolve(-ROD["A"], ROD["B"] @ [1, 2])
        given = client.run({"problem": {**problem, "inputs": [1, 0], "initial_state": x0}})
    assert first.outputs["y2"] == pytest.approx(ROD["C"][1] @ x0 * np.ones(STEPS), rel=1e-6)
    assert second.time[-1] == pytest.approx(1.0) and second.job["label"] == "later"
    whole = reference.linear_response({**ROD, "x0": x0}, lambda t: [1, 2 * (t < 0.405)], DT, 100, "bdf2")
    alone = reference.linear_response({**ROD, "x0": x0}, lambda t: [1, 0], DT, STEPS, "bdf2")
    for result, exact in ((second, whole[STEPS:]), (given, alone)):
        outputs = np.column_stack(list(result.outputs.values()))
        assert reference.swing_errors(outputs, exact, ROD["C"] @ x0).max() < 1e-3


def test_the_command_line_starts_from_a_file_and_goes_on(service, tmp_path):
    romsieve, x0 = Shell(tmp_path, ROMSIEVE_URL=service.url), np.linspace(0, 0.01, 100)
    np.savetxt(tmp_path / "x0.txt", x0)
    options = "transmission_line", "--strategy", "full", "--initial-state", "x0.txt"
    first = romsieve.json("run", *options, "--steps", "20")
    romsieve("run", "--start-from", first["id"], "--end", "0.5", "--csv", "later.csv")
    problem = {"model": "transmission_line", "initial_state": x0.tolist(), "time": {"steps": 50}}
    whole = service.api.outputs(
        service.api.run({"problem": problem, "adaptation": {"strategy": "full"}})["id"]
    )
    assert romsieve.table("later.csv")[:, 5] == pytest.approx(whole[20:, 0], rel=1e-9)
    assert "Give `steady`" in romsieve("run", "burgers", "--initial-state", "warm", status=1).stderr
