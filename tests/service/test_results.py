"""What the dashboard and the plots are drawn from."""

import csv
import io
from itertools import pairwise
from xml.etree import ElementTree

import numpy as np
import pytest

from app.pictures.plots import envelope
from tests.support import models
from tests.support.requests import FAILS_AT_STEP_31, HEAT, PNG, short


@pytest.mark.parametrize("strategy", ["sieve", "auto"])
def test_steps_tell_when_the_basis_changed_and_what_the_full_model_gave(api, strategy):
    request = short(300, tolerance={"residual": 1e-7}, compare=True)  # so tight that the basis must regrow
    job = api.run({**request, "adaptation": {"strategy": strategy}})
    steps, full = api.steps(job["id"]), api.run({**request, "adaptation": {"strategy": "full"}})["id"]
    for name in ("refinements", "compressions"):
        assert sum(step[name] for step in steps) == job["summary"][name]
    assert job["summary"]["refinements"] > 0
    if strategy == "sieve":
        assert [step["step"] for step in steps if step["compressions"]] == list(range(26, 300, 25))
        grown = [now for before, now in pairwise(steps) if now["dimension"] > before["dimension"]]
        assert grown and all(step["refinements"] or step["compressions"] for step in grown)
    true = api.outputs(full)[:, 0]
    np.testing.assert_allclose([step["full_outputs"]["v1"] for step in steps], true, rtol=1e-8)
    text = api.get(f"/v1/simulations/{job['id']}/steps.csv?full_outputs=true").text
    np.testing.assert_allclose(
        [float(row["v1 (full)"]) for row in csv.DictReader(io.StringIO(text))], true, rtol=1e-8
    )


def test_only_a_compared_job_has_full_outputs_and_it_keeps_them_when_it_fails(api):
    assert api.steps(api.run(short())["id"])[0]["full_outputs"] is None
    steps = api.steps(api.run({**FAILS_AT_STEP_31, "compare": True}, "failed")["id"])
    assert len(steps) == 30 and all(step["full_outputs"] for step in steps)


def test_a_state_comes_by_field_on_its_grid_even_after_its_model_is_gone(api):
    fields = {"even": list(range(0, 200, 2)), "odd": list(range(1, 200, 2))}
    model = api.upload(HEAT, {"fields": fields, "grid": [5, 20]})["id"]
    problem = {"model": model, "inputs": [1, 2], "time": {"step": 0.5, "steps": 4}}
    job_id = api.run({"problem": problem, "store_states": True})["id"]
    api.delete(f"/v1/models/{model}")
    path, odd = f"/v1/simulations/{job_id}/states", api.states(job_id)[1::2, 2]
    whole, thinned = api.get(f"{path}/3").json(), api.get(f"{path}/3?points=20").json()
    assert (whole["time"], whole["grid"], whole["stride"], whole["fields"]["odd"]) == (
        1.5,
        [5, 20],
        1,
        odd.tolist(),
    )
    assert (thinned["grid"], thinned["stride"]) == ([2, 7], 3)
    assert thinned["fields"]["odd"] == odd.reshape(5, 20)[::3, ::3].ravel().tolist()
    assert "has 4 steps" in api.get(f"{path}/5").json()["detail"]


def test_the_brief_list_agrees_with_the_whole_one(api, service):
    older = api.run(short())["id"]
    service.redis().hdel(f"romsieve:job:{older}", "model", "strategy")  # as in stores that lack them
    api.run(short(adaptation={"strategy": "fixed"}))
    whole, brief = (
        api.get(f"/v1/simulations?limit=2&brief={b}").json()["simulations"] for b in (False, True)
    )
    assert [job["strategy"] for job in brief] == ["fixed", "sieve"] and "request" not in brief[0]
    assert all(head.items() <= job.items() for head, job in zip(brief, whole, strict=True))


def test_a_plot_shows_names_as_they_are(api):
    names = [r"$\notmath$", "_<b>"]
    model = api.upload(HEAT, {"outputs": names, "name": "rod & $x$"})["id"]
    job_id = api.submit({"problem": {"model": model, "inputs": [1, 2], "time": {"scheme": "steady"}}})
    picture = api.get(f"/v1/simulations/{job_id}/plot.svg?wait=60")
    texts = {"".join(node.itertext()) for node in ElementTree.fromstring(picture.text).iterfind(".//{*}text")}
    assert {*names, "time"} <= texts and any(text.startswith("rod & $x$, auto") for text in texts)


@pytest.mark.parametrize(
    "request_",
    [
        short(5000, compare=True),
        short(adaptation={"strategy": "fixed", "verify": False}),
        {"problem": {"model": "transmission_line", "inputs": [0], "time": {"steps": 5}}},
        {"problem": {"model": "burgers", "time": {"steps": 50}}},
        FAILS_AT_STEP_31,
    ],
)
def test_any_job_with_steps_has_a_plot(api, request_):
    assert api.get(f"/v1/simulations/{api.submit(request_)}/plot.png?wait=60").content.startswith(PNG)


def test_a_plot_of_nothing_says_why(api):
    failed = api.run(short(tolerance={"residual": 1e-30}), "failed")["id"]
    assert "below round-off" in api.get(f"/v1/simulations/{failed}/plot.png").json()["detail"]
    study = api.study({"base": short(tolerance={"residual": 1e-30}), "vary": [{}]})["id"]
    assert "No run has steps" in api.get(f"/v1/studies/{study}/plot.png").json()["detail"]


def test_thinning_for_a_plot_loses_no_spike():
    table = np.zeros((1000, 2))
    table[123, 0], table[999, 0], table[:500, 1] = 7, -3, np.nan
    thinned = envelope(table, 64)
    assert len(thinned) == 32 and (thinned[:, 0].min(), thinned[:, 0].max()) == (-3, 7)
    assert np.isnan(thinned[:14, 1]).all() and (thinned[14:, 1] == 0).all()


def test_a_run_that_was_hardly_reduced_says_so(api):
    assert "looser tolerance" in api.run({"problem": {"model": "burgers"}})["notes"][-1]
    model = api.upload({"plate.mat": models.mat_bytes(models.plate(30))})["id"]
    problem = {"model": model, "inputs": [1], "time": {"step": 0.01, "steps": 300}}
    assert not api.run({"problem": problem, "tolerance": {"relative": 1e-2}})["notes"]
