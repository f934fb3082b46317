"""Jobs with nothing set start from the ROM that earlier jobs of their key have built."""

import numpy as np
import pytest

from core.library import EARLIER_KEPT
from tests.support import models, reference, solids
from tests.support.requests import ENDLESS
from tests.support.service import Api, Service, until

pytestmark = pytest.mark.slow

PLATE, DT, STEPS = models.plate(40), 2e-3, 200


@pytest.fixture(scope="module")
def pair(tmp_path_factory):
    folder = tmp_path_factory.mktemp("reuse")
    with Service(folder, "--workers", "2", key="first", ROMSIEVE_API_KEYS="first,second") as running:
        yield running


def on_a_new_plate(api):
    """Makes requests whose input is a sine of a given frequency."""
    model = api.upload({"plate.mat": models.mat_bytes(PLATE)})["id"]

    def request(frequency, steps=STEPS, **more):
        time = {"step": DT, "steps": steps}
        return {"problem": {"model": model, "inputs": [f"sin({frequency}*t)"], "time": time}, **more}

    return request


def on_a_new_solid(api, solid, refinement):
    matrices, spec, problem = solid(refinement)
    model = api.upload({"solid.mat": models.mat_bytes(matrices)}, spec)["id"]
    return lambda **changes: {"problem": {**problem, "model": model, **changes}}


def swirl(radius, resolution=96, steps=300):
    problem = {"model": "reaction_diffusion", "resolution": resolution, "parameters": {"radius": radius}}
    settings = {"tolerance": {"output": 1e-2}, "adaptation": {"strategy": "auto"}}
    return {"problem": {**problem, "time": {"steps": steps}}, **settings}


def error(api, job, frequency):
    """Over the swing, against a plain stepping loop."""
    found = api.outputs(job["id"])
    true = reference.backward_euler(
        **PLATE, inputs=lambda t: [np.sin(frequency * t)], dt=DT, steps=len(found)
    )
    return np.abs(found - true).max() / np.abs(true).max()


def solves(job):
    return job["summary"]["full_solves"]


def together(api, *requests):
    return [api.job(job_id, wait=60) for job_id in [api.submit(request) for request in requests]]


def test_another_worker_reuses_the_rom_for_other_inputs_and_another_time_span(pair):
    api, request = pair.api, on_a_new_plate(pair.api)
    first = api.run(request(9))
    builder, blockers = pair.horse_of(first["id"]), [api.submit(ENDLESS) for _ in range(2)]
    blockers.sort(key=lambda job_id: pair.horse_of(job_id) == builder)
    api.delete(f"/v1/simulations/{blockers[0]}")
    second = api.run(request(20, steps=300))
    api.delete(f"/v1/simulations/{blockers[1]}")
    assert pair.horse_of(second["id"]) != builder
    assert solves(second) < solves(first) / 4  # faster inputs may need a vector more
    assert error(api, second, 20) < 1e-3


def test_a_studys_runs_build_one_rom_between_them_and_leave_it_to_later_jobs(pair):
    api, request = pair.api, on_a_new_plate(pair.api)
    vary = {"problem.inputs.0": [f"sin({frequency}*t)" for frequency in range(5, 11)]}
    runs = [api.job(row["id"]) for row in api.study({"base": request(1), "vary": vary})["rows"]]
    most = max(map(solves, runs))
    assert sum(map(solves, runs)) < 1.5 * most
    assert max(error(api, run, frequency) for frequency, run in enumerate(runs, 5)) < 1e-3
    assert solves(api.run(request(7.5))) < most / 4


def test_linear_jobs_at_other_parameters_and_time_scales_all_leave_what_they_built(pair):
    api, request = pair.api, on_a_new_solid(pair.api, solids.package, 0.4)
    requests = [request(parameters={"h": h}) for h in (20, 2e5)] + [request(time={"step": 5, "steps": 600})]
    first, second = together(api, *requests), together(api, *requests)
    assert all(map(solves, first)) and not any(map(solves, second))
    for one, other in zip(first, second, strict=True):
        assert (api.outputs(one["id"]) == api.outputs(other["id"])).all()


def test_only_the_last_few_roms_are_kept_for_reuse(pair):
    api, request = pair.api, on_a_new_plate(pair.api)
    roms = []
    for power in range(EARLIER_KEPT + 2):
        (body := request(1))["problem"] |= {"inputs": [1], "time": {"step": 1e-5 * 8**power, "steps": STEPS}}
        roms.append(api.run(body)["rom"])
    assert len(set(roms)) == len(roms)
    until(lambda: api.get(f"/v1/roms/{roms[0]}").status_code == 404)
    assert all(api.get(f"/v1/roms/{rom}").is_success for rom in roms[1:])


@pytest.mark.slow
def test_nonlinear_jobs_that_run_together_both_leave_what_they_added(pair):
    api, requests = pair.api, [swirl(radius, 160) for radius in (0.1, 0.3)]
    first, second = together(api, *requests)
    again = [api.run(request) for request in requests]
    assert solves(again[0]) < solves(first) / 4 and solves(again[1]) < solves(second) / 4
    with Api(pair.url, "second") as other:  # one job's additions would not have served the other
        assert [solves(other.run(request)) for request in requests][1] > solves(second) / 4


def test_keys_share_no_rom_even_of_a_built_in_model(pair):
    request = swirl(0.3)
    with Api(pair.url, "second") as other:
        jobs = [api.run(request) for api in (pair.api, pair.api, other)]
        assert [job["rom_cached"] for job in jobs] == [False, True, False]
        assert other.get(f"/v1/roms/{jobs[0]['rom']}").status_code == 404


def test_without_reuse_a_job_neither_takes_from_other_jobs_nor_leaves_to_them(pair):
    api, fresh, used = pair.api, on_a_new_plate(pair.api), on_a_new_plate(pair.api)
    expected = api.outputs(api.run(fresh(9, reuse=False))["id"])
    assert solves(api.run(fresh(9))) > 0
    api.run(used(30, tolerance={"output": 1e-8}))
    assert (api.outputs(api.run(used(9))["id"]) != expected).any()
    for _ in range(2):
        assert (api.outputs(api.run(used(9, reuse=False))["id"]) == expected).all()


@pytest.mark.slow
def test_eviction_harms_neither_a_later_job_nor_one_that_is_interrupted(tmp_path):
    with Service(tmp_path, "--workers", "1", "--cache-mb", "0") as service:
        api, request = service.api, on_a_new_plate(service.api)
        first = api.run(request(9, store_states=True))
        until(lambda: api.get(f"/v1/roms/{first['rom']}").status_code == 404)
        np.testing.assert_allclose((PLATE["C"] @ api.states(first["id"])).T, api.outputs(first["id"]))
        second = api.run(request(20))
        assert solves(second) > 0 and error(api, second, 20) < 1e-3

        job_id = api.submit(request(9, steps=500, compare=True))
        until(lambda: api.job(job_id)["progress"]["step"])
        rom, horse = api.job(job_id)["rom"], service.horse_of(job_id)
        horse.suspend()
        service.store().bundles.tidy(budget=0)
        horse.kill()
        job = api.job(job_id, wait=60)
        assert (job["status"], job["attempts"], job["rom"]) == ("succeeded", 2, rom)
        assert error(api, job, 9) < 1e-3 and "replay differed" not in service.log
