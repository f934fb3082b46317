"""The exported ROM of a job or a study, and its FMU.

A worker makes each when it is first asked for, in a job that no list shows. It is kept as long as its source.
"""

import json
from collections.abc import Callable
from contextlib import aclosing
from typing import Any, NamedTuple

from starlette.concurrency import run_in_threadpool

from app.jobs.admission import find_model
from app.jobs.lookup import while_unfinished
from app.web.context import Context
from core.analyses.export.reduction import not_exportable
from core.analyses.export.rom import require_exportable
from core.analyses.export.stored import described, is_state_space
from core.errors import RomsieveError
from core.specs.problem import ProblemSpec
from core.specs.results import ENDED, ModelInfo
from core.specs.simulation import SimulationRequest
from worker.store import keys
from worker.store.jobs import Fields, to_job
from worker.store.submissions import NewJob

_PATIENCE_SECONDS = 600  # a client's is a little longer

Stored = dict[str, Any]


class Source(NamedTuple):
    """A job or a study."""

    id: str
    status: str
    job: Fields  # itself, or the first of its runs that has succeeded


class Wanted(NamedTuple):
    """Any of these asks for a linear job's ROM."""

    arrays: bool = False
    basis: bool = False
    order: int | None = None


async def exported(caller: Context, source: Source, wanted: Wanted) -> Stored:
    """What rom.npz holds, or else a `Checked` ROM."""
    name = keys.export_id(source.id, wanted.basis, wanted.order)
    stored = await _made(caller, name, source.id, lambda: _export_job(caller, source, wanted, name))
    if any(wanted) and not is_state_space(stored):
        raise _no_state_space()
    return stored


async def compiled(caller: Context, source: Source, order: int | None) -> Stored:
    """The `fmu` as bytes, with its description."""
    of = keys.export_id(source.id, False, order)
    if not await run_in_threadpool(_exists, caller, name := keys.fmu_id(of)):
        await exported(caller, source, Wanted(order=order))
    request = SimulationRequest(problem=ProblemSpec(model=""))
    job = NewJob(caller.owner, request, (), 0, {}, True, analysis="fmu", id=name, fields={"of": of})
    stored = await _made(caller, name, source.id, lambda: job)
    if not described(stored).platforms:  # a compiler may be there the next time
        await run_in_threadpool(caller.store.jobs.delete, caller.owner, name)
    return stored


async def _made(caller: Context, name: str, source_id: str, new: Callable[[], NewJob]) -> Stored:
    def submit() -> None:
        if not _exists(caller, name):
            caller.store.submissions.export(new(), of=source_id)

    while True:
        await run_in_threadpool(submit)
        async with aclosing(while_unfinished(caller, name, _PATIENCE_SECONDS)) as unfinished:
            async for _ in unfinished:
                pass
        if stored := await run_in_threadpool(_collect, caller, name, source_id):
            return stored


def _exists(caller: Context, name: str) -> bool:
    return caller.store.jobs.peek([name], "id") != [[None]]


def _export_job(caller: Context, source: Source, wanted: Wanted, name: str) -> NewJob:
    kind, job = "job" if source.job.get("id") == source.id else "study", source.job
    if source.status != "succeeded":
        cure = "Run it again." if source.status in ENDED else "Add ?wait=60 to wait for its end."
        raise RomsieveError("conflict", f"The {kind}'s status is {source.status}, so it has no ROM. {cure}")
    request = SimulationRequest.model_validate_json(caller.store.tables.request(job))
    if request.problem.modes:
        raise not_exportable("A job for modes has no ROM. Export that of a run in time.")
    if not (found := find_model(caller, request.problem.model, request.problem.resolution)):
        raise not_exportable(
            f"This {kind}'s model was deleted, and the export is checked against it. Upload and run it again."
        )
    (model, bundles), problem = found, request.problem
    if kind == "job" and model.linear and not model.extremes:
        require_exportable(request)
        analysis = "basis" if wanted.basis else "export"
        if problem.inputs and problem.initial_state != "steady" and not model.prescribed:
            problem = problem.model_copy(update={"inputs": [0.0] * len(problem.inputs)})  # tables take room
    else:
        _require_ranges(request, model, wanted)
        analysis, problem = "ranges", ProblemSpec(model=problem.model, resolution=problem.resolution)
    request = SimulationRequest(problem=problem, tolerance=request.tolerance)
    outputs, fields = json.loads(job["outputs"]), {"of": source.id, "order": wanted.order or 0}
    return NewJob(
        caller.owner, request, outputs, model.size, bundles, True, analysis=analysis, id=name, fields=fields
    )


def _require_ranges(request: SimulationRequest, model: ModelInfo, wanted: Wanted) -> None:
    if model.kind == "plugin":
        raise not_exportable(
            "A plug-in is Python code, which an export cannot hold. Upload the model as matrices and terms, "
            "or call it through UM-Bridge."
        )
    if not request.problem.time.steps or request.problem.modes:
        raise not_exportable(
            "Only a run in time gives a ROM of this model. Run it with inputs and a time span."
        )
    if any(wanted):
        raise _no_state_space()


def _no_state_space() -> RomsieveError:
    return not_exportable(
        "This ROM is not linear, so it is no state-space model and has no `order` or `basis` to ask for. "
        "Export it as .fmu or .zip."
    )


def _collect(caller: Context, name: str, source_id: str) -> Stored | None:
    """None if it has just been discarded, while its source is still there."""
    stored: Stored | None = caller.store.results.read(name)
    if stored is not None:
        return stored
    if not (fields := caller.store.jobs.fields(name)) or fields["status"] == "cancelled":
        if not fields and (caller.store.jobs.fields(source_id) or caller.store.studies.fields(source_id)):
            return None
        raise RomsieveError("not_found", f"{source_id} was deleted while its export was made.")
    if not (error := to_job(fields).error):
        raise RomsieveError("not_ready", "The export is still being made, or waits for a worker. Ask again.")
    if error.code != "not_exportable":  # another attempt may fare better
        caller.store.jobs.delete(caller.owner, name)
    raise RomsieveError(error.code, error.message)
