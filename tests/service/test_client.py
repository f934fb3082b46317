import http.server
import itertools
import pickle

import numpy as np
import pytest
import scipy.sparse as sp

from romsieve import (
    Client,
    InvalidRequestError,
    JobFailedError,
    NotFoundError,
    ServiceError,
    UnavailableError,
)
from tests.support import models, reference
from tests.support.proxy import cutting_proxy, dead_url, serving
from tests.support.requests import ENDLESS, FAILS_AT_STEP_31, HEAT_INPUTS, HEAT_OUTPUTS, HEAT_TIME, PNG, short


@pytest.fixture
def client(service):
    with Client(service.url) as client:
        yield client


def test_matrices_go_in_and_arrays_come_out(client, api):
    heat = models.heat()
    model = client.upload(
        E=sp.dia_matrix(heat["E"]), A=heat["A"].tolil(), B=heat["B"], C=heat["C"].tolist(), D=None
    )
    times = np.linspace(0, 3, 7)
    inputs = [HEAT_INPUTS[0], {"times": times, "values": times}]
    time = {"step": np.float64(0.01), "steps": np.int64(300)}
    result = client.run(
        {
            "problem": {"model": model["id"], "inputs": inputs, "time": time},
            "compare": True,
            "store_states": True,
        }
    )
    assert reference.worst_output_error(np.column_stack(list(result.outputs.values())), HEAT_OUTPUTS) < 1e-4
    np.testing.assert_allclose(result.full_outputs["y2"], HEAT_OUTPUTS[:, 1], atol=1e-10)
    np.testing.assert_allclose(result.time, 0.01 * np.arange(1, 301))
    states = client.states(result.job["id"])
    np.testing.assert_allclose(heat["C"][0] @ states, result.outputs["y1"], atol=1e-12)
    steps = api.steps(result.job["id"])
    for name in ("residual", "checked", "tolerance"):
        assert getattr(result, name).tolist() == [step[name] for step in steps]
    assert result.dimension.mean() == result.summary["mean_dimension"]


def test_roles_that_only_a_spec_knows_can_be_keywords(client):
    model = client.upload(M=[[1]], K=[[4]], C_velocity=[[1]], initial_state=[0.5], initial_velocity=[3])
    time = {"step": 1e-3, "steps": 1000, "scheme": "crank_nicolson"}
    result = client.run({"problem": {"model": model["id"], "time": time}})
    np.testing.assert_allclose(
        result.outputs["y1"], 3 * np.cos(2 * result.time) - np.sin(2 * result.time), atol=1e-4
    )


def test_the_same_content_is_reused_only_on_request(client):
    first, again, reused = (
        client.upload(A=[[-3]], B=[[1]], reuse=reuse)["id"] for reuse in (False, False, True)
    )
    assert (
        first != again == reused != client.upload(A=[[-3]], B=[[1]], spec={"name": "other"}, reuse=True)["id"]
    )


def test_a_result_spans_pages_and_shows_what_was_not_verified(client):
    result = client.run(short(10_050, adaptation={"strategy": "fixed", "verify": False}))
    assert len(result.time) == len(result.outputs["v1"]) == 10_050 and (np.diff(result.time) > 0).all()
    assert np.isnan(result.residual).all() and result.full_outputs == {}


def test_steps_come_once_each_over_a_connection_that_keeps_breaking(service, client, monkeypatch):
    monkeypatch.setattr("romsieve._connection._PAUSE_SECONDS", 0.0)
    job_id, connections = client.run(short(1000)).job["id"], itertools.count()
    with cutting_proxy(service.url, (9001 for _ in connections)) as url, Client(url) as unlucky:
        assert list(unlucky.steps(job_id, after=5)) == service.api.steps(job_id)[5:]
    assert next(connections) > 20


def test_a_submission_whose_answer_is_lost_makes_one_job(service, client):
    newest = client.run(short()).job["id"]
    with cutting_proxy(service.url, [0, 20]) as url, Client(url) as unlucky:
        result = unlucky.run(short(21))
    assert [job["id"] for job in client.jobs(limit=2)] == [result.job["id"], newest]


def test_a_timeout_ends_the_retrying(service, client):
    job_id = client.run(short()).job["id"]
    with (
        cutting_proxy(service.url, itertools.repeat(0)) as url,
        Client(url, reconnect_seconds=1e9) as unlucky,
        pytest.raises(UnavailableError),
    ):
        unlucky.wait(job_id, timeout=0.1)


def test_names_may_hold_what_python_takes_for_line_breaks(client):
    model = client.upload(A=[[-1]], B=[[1]], spec={"outputs": ["a\u2028b\x85c"]})
    job = client.submit({"problem": {"model": model["id"], "inputs": [1], "time": HEAT_TIME}})
    assert list(next(client.steps(job["id"]))["outputs"]) == ["a\u2028b\x85c"]


def test_a_failed_job_raises_with_its_steps(client):
    with pytest.raises(JobFailedError, match="Step 31") as caught:
        client.run(FAILS_AT_STEP_31)
    error = pickle.loads(pickle.dumps(caught.value))  # as between the processes of a pool
    assert (error.code, len(error.result.outputs["v1"]), error.result.summary) == ("input_not_finite", 30, {})
    assert client.wait(error.result.job["id"])["status"] == "failed"


def test_jobs_and_studies_are_listed_cancelled_saved_and_deleted(client, tmp_path):
    job_id = client.submit(ENDLESS)["id"]
    assert client.wait(job_id, timeout=0.1)["status"] in ("queued", "running")
    assert client.cancel(job_id)["status"] == "cancelled"
    assert client.jobs(status="cancelled", limit=1)[0]["id"] == job_id
    with pytest.raises(JobFailedError, match="cancelled"):
        client.result(job_id)
    study = client.wait(
        client.submit_study({"base": short(), "vary": {"training.basis_size": range(1, 4)}})["id"]
    )
    assert len(study["rows"]) == 3 and client.studies(limit=1)[0]["id"] == study["id"]
    client.save(study["id"], tmp_path / "fronts.png")
    client.delete(study["id"])
    with pytest.raises(NotFoundError):
        client.save(study["id"], tmp_path / "fronts.png")
    assert [file.read_bytes()[:8] for file in tmp_path.iterdir()] == [PNG]


@pytest.mark.parametrize(
    ("action", "kind", "status", "says"),
    [
        (lambda c: c.model("absent"), NotFoundError, 404, "no model"),
        (lambda c: c.run({"problem": {"model": "burger"}}), InvalidRequestError, 422, "Did you mean"),
        (
            lambda c: c.run(short(tolerance={"residual": np.nan})),
            InvalidRequestError,
            422,
            "tolerance.residual",
        ),
        (lambda c: c.run(short(compare=np.sin)), InvalidRequestError, None, "cannot be sent"),
        (lambda c: c.run({(1, 2): 3}), InvalidRequestError, None, "cannot be sent"),
        (lambda c: c.upload(A=[[-1]], inputs=["power"]), InvalidRequestError, None, "belong in `spec`"),
        (lambda c: c.upload(A=[[1j]], B=[[1]]), InvalidRequestError, 422, "complex"),
        (lambda c: c.wait({"id": "job-0"}), InvalidRequestError, None, "no id"),
        (lambda c: c.save("job-0", "out.xlsx"), InvalidRequestError, None, ".csv"),
    ],
)
def test_errors_have_types(client, action, kind, status, says):
    with pytest.raises(kind, match=says) as caught:
        action(client)
    assert isinstance(caught.value, ServiceError) and caught.value.status == status


def test_a_wrong_address_is_named():
    with dead_url() as url, Client(url.removeprefix("http://"), reconnect_seconds=0) as client:
        for action in (lambda: client.run(short()), lambda: next(client.steps("job-0"))):
            with pytest.raises(UnavailableError, match=f"Cannot reach {url}"):
                action()
    stranger = http.server.ThreadingHTTPServer(("127.0.0.1", 0), http.server.BaseHTTPRequestHandler)
    with (
        serving(stranger) as url,
        Client(url) as client,
        pytest.raises(ServiceError, match="not as romsieve"),
    ):
        client.models()
