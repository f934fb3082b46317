"""A job's exported ROM. A worker makes it when it is first asked for, and it is kept as long as the job."""

import json
from contextlib import aclosing

from starlette.concurrency import run_in_threadpool

from app.jobs.admission import find_model
from app.jobs.lookup import job_after, while_unfinished
from app.web.context import Context
from app.web.problems import not_found
from core.analyses.export.rom import require_exportable
from core.arrays import Array
from core.errors import RomsieveError
from core.specs.results import ENDED
from core.specs.simulation import SimulationRequest
from worker.store import keys
from worker.store.jobs import Fields, to_job
from worker.store.submissions import NewJob

_PATIENCE_SECONDS = 600  # a client's is a little longer


async def exported(caller: Context, job_id: str, with_basis: bool, wait: float) -> dict[str, Array]:
    """What rom.npz holds. `wait` is for the job's own end."""
    job, name = await job_after(caller, job_id, wait), keys.export_id(job_id, with_basis)
    await run_in_threadpool(_order, caller, job, name, with_basis)
    async with aclosing(while_unfinished(caller, name, _PATIENCE_SECONDS)) as unfinished:
        async for _ in unfinished:
            pass
    return await run_in_threadpool(_collect, caller, job_id, name)


def _order(caller: Context, job: Fields, name: str, with_basis: bool) -> None:
    if caller.store.jobs.peek([name], "id") != [[None]]:
        return
    request = SimulationRequest.model_validate_json(caller.store.tables.request(job))
    model, bundles = find_model(caller, request.problem.model, request.problem.resolution) or (None, {})
    require_exportable(
        request, model.linear if model else job.get("linear") != "0", model.extremes if model else ()
    )
    if job["status"] != "succeeded":
        cure = "Run it again." if job["status"] in ENDED else "Add ?wait=60 to wait for its end."
        raise RomsieveError("conflict", f"The job's status is {job['status']}, so it has no ROM. {cure}")
    if model is None:
        raise RomsieveError(
            "not_exportable",
            "This job's model was deleted, and the export is checked against it. Upload and run it again.",
        )
    problem = request.problem
    if (
        problem.inputs and problem.initial_state != "steady" and not model.prescribed
    ):  # tables would only take room
        problem = problem.model_copy(update={"inputs": [0.0] * len(problem.inputs)})
    request = SimulationRequest(problem=problem, tolerance=request.tolerance)
    outputs, analysis = json.loads(job["outputs"]), "basis" if with_basis else "export"
    new = NewJob(caller.owner, request, outputs, model.size, bundles, True, analysis=analysis, id=name)
    caller.store.submissions.export(new, of=job["id"])


def _collect(caller: Context, job_id: str, name: str) -> dict[str, Array]:
    arrays: dict[str, Array] | None = caller.store.results.read(name)
    if arrays is not None:
        return arrays
    if not (fields := caller.store.jobs.fields(name)) or fields["status"] == "cancelled":
        raise not_found("simulation", job_id)
    if not (error := to_job(fields).error):
        raise RomsieveError("not_ready", "The export is still being made, or waits for a worker. Ask again.")
    if error.code != "not_exportable":  # another attempt may fare better
        caller.store.jobs.delete(caller.owner, name)
    raise RomsieveError(error.code, error.message)
