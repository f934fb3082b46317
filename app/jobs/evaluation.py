"""One evaluation of a model at a point: an ordinary job, from its request to its output series."""

import dataclasses
import hashlib
import json
import math
from collections.abc import Awaitable, Callable
from contextlib import aclosing
from typing import Any

import numpy as np
from starlette.concurrency import run_in_threadpool

from app.jobs.admission import admit
from app.jobs.lookup import WITHOUT_STEPS, step_pages, stored_part, while_unfinished
from app.web.context import Context
from core import limits
from core.arrays import Array
from core.discrete import records
from core.errors import InputError, RomsieveError
from core.specs.base import validate
from core.specs.overrides import overridden
from core.specs.results import ENDED, ModelInfo
from core.specs.simulation import SimulationRequest
from worker.store.jobs import to_job
from worker.store.submissions import NewJob


def admit_evaluation(
    caller: Context, model: ModelInfo, config: dict[str, Any], point: list[float] | None = None
) -> NewJob:
    """`config` is a partial request, nested or by dotted paths. The point sets the parameters, in order."""
    whole_parts_first = dict(sorted(config.items(), key=lambda item: item[0].count(".")))
    body = overridden({}, whole_parts_first, model.defaults)
    problem = body.setdefault("problem", {})
    if isinstance(problem, dict) and problem.setdefault("model", model.id) != model.id:
        raise InputError(f"problem.model: It differs from the name, {model.id!r}. Leave it out.")
    request = validate(
        SimulationRequest, {"reuse": False, **body}
    )  # a sampler may need the same answer twice
    if point is not None:
        parameters = request.problem.parameters | dict(zip(model.parameters, point, strict=True))
        at_point = request.problem.model_copy(update={"parameters": parameters})
        request = request.model_copy(update={"problem": at_point})
    job = dataclasses.replace(admit(caller, request), is_evaluation=True)
    if kind := WITHOUT_STEPS.get(job.request.problem.analysis or ""):
        raise InputError(f"{kind.field}: An evaluation is a run in time. Submit this request as a job.")
    if job.request.problem.time.steps is None:
        raise InputError(
            "problem.time: The output's size must be known in advance. Give `steps` too, and no `adaptive`."
        )
    if len(job.outputs) * (job.request.problem.time.steps or 1) > limits.EVALUATION_VALUES:
        raise InputError(f"The output would have over {limits.EVALUATION_VALUES:,} values. Take fewer steps.")
    if request.fit:
        raise InputError("fit: An evaluation is a run at the given parameters. Submit this request as a job.")
    if not request.learn:
        return job
    # A learned ROM serves any parameters, inputs, time span and tolerance, so those are left out.
    origin = json.dumps(
        [model.id, job.size, request.model_dump(mode="json", include={"rom", "training"})], sort_keys=True
    )
    return dataclasses.replace(job, lineage=hashlib.sha256(origin.encode()).hexdigest()[:24])


async def evaluate(
    caller: Context, job: NewJob, is_abandoned: Callable[[], Awaitable[bool]], differentiated: bool = False
) -> Array:
    """The (outputs, steps) series, or its (outputs, steps, parameters) sensitivities.

    A job that nobody waits for any more is cancelled.
    """
    await run_in_threadpool(caller.store.submissions.job, job)
    async with aclosing(while_unfinished(caller, job.id, math.inf)) as unfinished:
        async for _ in unfinished:
            if await is_abandoned():
                break
    return await run_in_threadpool(_collect, caller, job.id, differentiated)


def _collect(caller: Context, job_id: str, differentiated: bool) -> Array:
    store, deleted = caller.store, RomsieveError("job_failed", f"Its job, {job_id}, was deleted. Try again.")
    if not (fields := store.jobs.fields(job_id)):
        raise deleted
    if fields["status"] not in ENDED:
        store.jobs.cancel(job_id)
        raise RomsieveError("stopping", "The service is stopping. Evaluate again when it is back.")
    if fields["status"] != "succeeded":
        error = to_job(fields).error
        raise RomsieveError("job_failed", f"{error.message if error else 'It was cancelled.'} (Job {job_id})")
    pages = [page.rows[:, records.OUTPUTS :] for page in step_pages(caller, fields)]
    if sum(map(len, pages)) < int(fields["steps"]):
        raise deleted
    series = (
        stored_part(caller, fields, "sensitivities")["sensitivities"]
        if differentiated
        else np.concatenate(pages)
    )
    retention = 3600 * caller.settings.retention_hours
    store.evaluations.keep_recent(caller.owner, job_id, limits.EVALUATIONS_KEPT, retention)
    return series.swapaxes(0, 1)
