"""Finding a caller's job, waiting for it, and reading its steps."""

import json
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing
from typing import Any, Literal, NamedTuple

from starlette.concurrency import run_in_threadpool

from app.web.context import Context
from app.web.formats import dumps
from app.web.problems import not_found
from core.arrays import Array
from core.discrete import records
from core.errors import RomsieveError
from core.specs.results import ENDED
from worker.store import keys
from worker.store.jobs import Fields, to_job
from worker.store.tables import Shrinker

_VALUES_AT_ONCE = 50_000  # a few megabytes as Python objects, which bounds a reader's memory
_LONG_REQUEST = 2**14  # characters; a shorter request has no lists that are worth leaving out


class Analysis(NamedTuple):
    """A kind of job that has no steps, in the words of messages."""

    noun: str
    field: str


WITHOUT_STEPS = {
    "response": Analysis("a frequency response", "problem.frequencies"),
    "modes": Analysis("modes", "problem.modes"),
}


def find_job(caller: Context, job_id: str) -> Fields:
    fields = caller.store.jobs.fields(job_id, caller.owner)
    if fields is None or fields.get("analysis") not in (None, *WITHOUT_STEPS):
        raise not_found("simulation", job_id)
    return fields


def job_with_steps(caller: Context, job_id: str) -> Fields:
    if name := (fields := find_job(caller, job_id)).get("analysis"):
        raise RomsieveError(
            "conflict",
            f"This job computes {WITHOUT_STEPS[name].noun}, not steps. Download its {name}.npz or .csv.",
        )
    return fields


def stored_result(caller: Context, fields: Fields, analysis: str) -> dict[str, Array]:
    """The arrays of a job of that kind."""
    noun, field = WITHOUT_STEPS[analysis]
    if fields.get("analysis") != analysis:
        raise RomsieveError(
            "conflict",
            f"This job does not compute {noun}. Submit one with `{field}` in place of its inputs and time.",
        )
    return _stored(caller, fields, analysis)


def stored_part(caller: Context, fields: Fields, part: Literal["sensitivities", "fit"]) -> dict[str, Array]:
    """The arrays that this field of a run's request asks for."""
    if part not in json.loads(fields["request"]):
        raise RomsieveError(
            "conflict", f"This job's request has no `{part}`. Submit it again with that field."
        )
    arrays: dict[str, Array] = _stored(caller, fields, part)[part]
    return arrays


def _stored(caller: Context, fields: Fields, what: str) -> dict[str, Any]:
    if (job := to_job(fields)).status != "succeeded":
        cure = "Submit it again." if job.status == "cancelled" else "Add ?wait=60 to wait for its end."
        cause = job.error.message if job.error else f"It is {job.status}. {cure}"
        raise RomsieveError("conflict", f"The job has no {what}. {cause}")
    arrays: dict[str, Array] | None = caller.store.results.read(job.id)
    if arrays is None:
        raise not_found("simulation", job.id)
    return arrays


async def result_after(caller: Context, job_id: str, analysis: str, seconds: float) -> dict[str, Array]:
    return await run_in_threadpool(stored_result, caller, await job_after(caller, job_id, seconds), analysis)


def job_text(caller: Context, fields: Fields, brief: bool) -> Iterator[bytes]:
    """The job as JSON, in pieces. Unless it is `brief`, its request has its long lists."""
    job = to_job(fields)
    if brief:  # a job from an earlier release has them inside its request
        return iter(
            [Shrinker().text(job.model_dump()) if len(fields["request"]) > _LONG_REQUEST else dumps(job)]
        )
    return caller.store.tables.restored(dumps(job), fields)


async def while_unfinished(caller: Context, job_id: str, seconds: float) -> AsyncGenerator[None, None]:
    """Yields now and then, until the job has ended or gone, or the time is up."""
    async with aclosing(caller.changes.of(keys.ending(job_id), seconds)) as news:
        async for _ in news:
            [[owner, status]] = await run_in_threadpool(caller.store.jobs.peek, [job_id], "owner", "status")
            if owner != caller.owner or status in ENDED:
                return
            yield


async def job_after(caller: Context, job_id: str, seconds: float) -> Fields:
    """The job as soon as it has ended, or as it is when the time is up."""
    async with aclosing(caller.changes.of(keys.ending(job_id), seconds)) as news:
        async for _ in news:
            if (fields := await run_in_threadpool(find_job, caller, job_id))["status"] in ENDED:
                break
    return fields


def page_length(outputs: list[str], values: int = _VALUES_AT_ONCE) -> int:
    """How many steps hold about so many values."""
    return max(1, values // (records.OUTPUTS + len(outputs)))


def controlled_inputs(job: Fields) -> list[str]:
    """The names of those that controllers set."""
    names: list[str] = json.loads(job.get("controlled", "[]"))
    return names


def step_pages(caller: Context, job: Fields) -> Iterator[records.Page]:
    """The steps that the job had when it was read, a bounded number at a time."""
    outputs = json.loads(job["outputs"])
    return caller.store.steps.pages(job["id"], len(outputs), page_length(outputs), int(job["step"]))
