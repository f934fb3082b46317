"""Which steps have their true residual, and who may skip some."""

import csv
import io
from functools import partial

import numpy as np
import pytest

from core.discrete.records import Backlog, Block
from core.packing import pack, unpack
from romsieve import Client
from romsieve.cli._report import step_line
from tests.support import reference
from tests.support.requests import short
from tests.support.steps import job_with_estimates

CHECKED = np.arange(12) % 5 == 0
BY_OUTPUTS = {"tolerance": {"output": 1e-2}}


def test_checked_is_wherever_steps_are(api, service):
    job_id = job_with_estimates(service, CHECKED, np.full(12, 0.5))["id"]
    steps, path = api.steps(job_id), f"/v1/simulations/{job_id}"
    assert [step["checked"] for step in steps] == CHECKED.tolist()
    assert api.get(f"{path}/events").text.count('"checked":false') == (~CHECKED).sum()
    assert Client(service.url).result(job_id).checked.tolist() == CHECKED.tolist()
    assert ["estimate" not in step_line(step) for step in steps] == CHECKED.tolist()
    assert "estimated residual" in api.get(f"{path}/plot.svg").text
    plain, more = (
        list(csv.reader(io.StringIO(api.get(f"{path}/steps.csv?checked={wanted}").text)))
        for wanted in ("false", "true")
    )
    assert [row[:-1] for row in more] == plain
    assert [row[-1] for row in more] == ["checked", *map(str, CHECKED.astype(int))]


@pytest.mark.parametrize("verify", [True, False])
def test_a_step_stored_without_the_field_is_checked_if_it_has_a_residual(api, verify):
    job = api.run(short(adaptation={"strategy": "fixed", "verify": verify}))
    assert {step["checked"] for step in api.steps(job["id"])} == {verify}


def test_checked_survives_a_checkpoint():
    values, backlog, restored = np.ones((12, 1)), Backlog(), Backlog()
    backlog.append(Block(1, 1, np.ones(12), np.ones(12), values, values, checked=CHECKED))
    backlog.take(3)
    restored.packed = unpack(bytearray(b"".join(pack(backlog.packed))))
    assert restored.take(9)[0].is_checked.tolist() == CHECKED[3:].tolist()


@pytest.mark.parametrize(
    ("strategy", "more", "given", "completed"),
    [
        ("auto", BY_OUTPUTS, None, None),
        ("auto", BY_OUTPUTS, False, None),
        ("auto", BY_OUTPUTS, True, True),
        ("auto", {}, None, True),
        ("sieve", BY_OUTPUTS, None, True),
        ("fixed", BY_OUTPUTS, None, True),
        ("fixed", {}, False, False),
    ],
)
def test_verify_is_completed_and_carried_on(api, strategy, more, given, completed):
    job = api.run(short(adaptation={"strategy": strategy, "verify": given}, **more))
    later = api.run({"problem": {"start_from": job["id"]}})
    assert [each["request"]["adaptation"]["verify"] for each in (job, later)] == [completed, completed]


@pytest.mark.parametrize("verify", [None, True])
def test_a_checked_step_has_its_true_residual(api, service, verify):
    problem = {"model": "reaction_diffusion", "resolution": 96, "parameters": {"radius": 0.1}}
    settings = {"adaptation": {"strategy": "auto", "verify": verify}, "store_states": True, "learn": True}
    job = api.run({"problem": problem, **BY_OUTPUTS, **settings})
    result = Client(service.url).result(job["id"])
    true = reference.residual_norms(
        partial(reference.reaction_diffusion, radius=0.1), api.states(job["id"]), 0.01
    )
    reduced = result.checked[result.dimension < job["size"]]
    assert reduced.any() and (reduced.all() or not verify)
    np.testing.assert_allclose(result.residual[result.checked], true[result.checked], rtol=1e-3, atol=1e-8)


def test_a_residual_tolerance_checks_every_step_but_does_not_bind_a_continuation(api):
    refused = api.post("/v1/simulations", json=short(adaptation={"strategy": "auto", "verify": False}))
    assert refused.status_code == 422 and "may skip verifying" in refused.json()["detail"]
    job = api.run(short(adaptation={"strategy": "auto"}))
    later = api.run({"problem": {"start_from": job["id"]}, **BY_OUTPUTS})
    assert later["request"]["adaptation"]["verify"] is None
    last = api.run({"problem": {"start_from": later["id"]}, "tolerance": {"residual": 1e-3}})
    assert last["request"]["adaptation"]["verify"] is True
