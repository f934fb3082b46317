"""Checks a request against its model and ROM, before anything is queued."""

import time
from collections.abc import Iterator

from app.jobs.lookup import WITHOUT_STEPS
from app.web.context import Context
from core import limits
from core.analyses.continuation.request import continued, without_its_rom
from core.analyses.defaults import complete
from core.errors import InputError, suggest
from core.models import catalog
from core.specs.overrides import Overrides
from core.specs.results import ENDED, ModelInfo, RomInfo
from core.specs.simulation import SimulationRequest
from core.specs.study import StudyRequest
from worker.store.endings import Handle
from worker.store.room import size_text
from worker.store.submissions import NewJob
from worker.store.tables import Shrinker

_TURN_SECONDS = 0.002  # a light request waits so long at most, at each of its dozens of changes of thread
_PAUSE_SECONDS = 0.0001  # in which a thread can wake on another core


def find_model(
    caller: Context, name: str, resolution: int | None = None
) -> tuple[ModelInfo, dict[str, str]] | None:
    """Its description and, for an upload, its bundle by its id."""
    if name in catalog.names():
        return catalog.describe(name, resolution), {}
    record = caller.record(caller.store.models, name)
    return (ModelInfo.model_validate_json(record.info), {name: record.bundle}) if record else None


def unknown_model(name: str) -> str:
    return f"Unknown model {name[:200]!r}. {suggest(name, catalog.names())} Or give the id of an upload."


def admit(caller: Context, request: SimulationRequest) -> NewJob:
    start, notes, given_rom = None, [], request.rom
    if request.problem.start_from is not None:
        request, start = _continued(caller, request, request.problem.start_from)
    if request.rom and not given_rom and not caller.record(caller.store.roms, request.rom):
        request, note = without_its_rom(request)
        notes.append(note)
    _require_small_copies(request)
    problem, bundles, rom = request.problem, {}, None
    if request.rom is not None:
        record = caller.record(caller.store.roms, request.rom)
        if record is None:
            raise InputError(
                f"rom: There is no ROM {request.rom!r}. GET /v1/roms lists them; or give `training`."
            )
        rom, bundles[request.rom] = RomInfo.model_validate_json(record.info), record.bundle
        if problem.resolution is None and rom.model == problem.model:
            problem = problem.model_copy(update={"resolution": rom.resolution})
            request = request.model_copy(update={"problem": problem})
    if not (found := find_model(caller, problem.model, problem.resolution)):
        raise InputError(f"problem.model: {unknown_model(problem.model)}")
    model, model_bundles = found
    if rom and (rom.model, rom.size) != (model.id, model.size):
        raise InputError(
            f"rom: It was made for {rom.model} with {rom.size} unknowns, not {model.id} with {model.size}. "
            "Use a ROM of this model, or give `training`."
        )
    return NewJob(
        caller.owner,
        complete(request, model),
        model.outputs,
        model.size,
        bundles | model_bundles,
        model.is_plain,
        model.inputs,
        start=start,
        notes=notes,
    )


def _continued(caller: Context, request: SimulationRequest, job_id: str) -> tuple[SimulationRequest, Handle]:
    """The request with what it takes over from the earlier job, and that job's ending."""

    def refusal(cause: str) -> InputError:
        return InputError(f"problem.start_from: {cause}")

    fields = caller.store.jobs.fields(job_id, caller.owner)
    text = caller.store.tables.request(fields) if fields else b""
    if not fields or caller.store.jobs.peek([job_id], "id") == [[None]]:  # its tables go with it
        raise refusal(
            f"You have no job {job_id!r}. It may have been deleted, have expired, or be another key's. "
            "GET /v1/simulations lists yours."
        )
    if (status := fields["status"]) != "succeeded":
        cure = "Go on from one that has" if status in ENDED else "Wait until it has"
        raise refusal(f"The status of that job is {status!r}. {cure} succeeded.")
    if not (start := Handle.of(fields)):
        raise refusal(
            "That job kept no last state: it was no simulation in time, or a UM-Bridge evaluation, or found "
            "no room, or ran under an earlier version. Submit it as a simulation, and go on from that."
        )
    earlier = SimulationRequest.model_validate_json(text)
    problem, before = request.problem, earlier.problem
    if problem.model not in ("", before.model) or problem.resolution not in (None, before.resolution):
        resolution = f" at resolution {before.resolution}" if before.resolution else ""
        raise refusal(f"That job ran another model: {before.model}{resolution}. Name the same, or none.")
    if not (found := find_model(caller, before.model, before.resolution)):
        raise refusal(f"That job's model, {before.model}, has been deleted. Upload it, and start afresh.")
    if found[0].size != int(fields["size"]):
        raise refusal(f"That job's model, {before.model}, has changed its size since. Start afresh.")
    return continued(request, earlier, start.time, found[0]), start


def _require_small_copies(request: SimulationRequest) -> None:
    """Completing a request copies the problem's inputs and parameters into each training run."""
    runs = request.training.runs if request.training else None
    if (copies := sum(run.inputs is None or isinstance(run.inputs, dict) for run in runs or ())) > 1:
        (shrinker := Shrinker()).text(request.problem.model_dump())
        _require_at_most(copies * shrinker.whole_bytes, limits.EXPANDED_BYTES, "training.runs", "the inputs")
        _require_at_most(copies * shrinker.copied_bytes, limits.JSON_BYTES, "training.runs", "the inputs")


def _require_at_most(size: int, limit: int, path: str, what: str) -> None:
    if size > limit:
        raise InputError(
            f"{path}: With {what} written out for each run, the request would take {size_text(size)}; the "
            f"limit is {size_text(limit)}. Use fewer runs or shorter tables, and upload matrices "
            "with the model.",
            "too_large",
        )


def admit_study(caller: Context, study: StudyRequest) -> tuple[list[Overrides], Iterator[NewJob]]:
    """Its runs are made, and checked, one at a time as they are asked for."""
    all_overrides, base, varied = study.overrides(), Shrinker(), Shrinker()
    base.text(study.base.model_dump())
    _require_at_most(len(all_overrides) * base.copied_bytes, limits.STUDY_BYTES, "base", "it")
    for done, overrides in enumerate(all_overrides, 1):
        varied.text(overrides)
        if varied.whole_bytes > limits.STUDY_BYTES:
            _require_at_most(
                varied.whole_bytes * len(all_overrides) // done, limits.STUDY_BYTES, "vary", "its values"
            )
    return all_overrides, _giving_way(_runs(caller, study, all_overrides))


def _giving_way(runs: Iterator[NewJob]) -> Iterator[NewJob]:
    """Each run lets go of the GIL for an instant, as for a random id. That is too short for a waiting thread
    to wake, and yet restarts its switch interval, so without a real pause it could wait for many runs."""
    paused = time.monotonic()
    for run in runs:
        if time.monotonic() > paused + _TURN_SECONDS:
            time.sleep(_PAUSE_SECONDS)
            paused = time.monotonic()
        yield run


def _runs(caller: Context, study: StudyRequest, all_overrides: list[Overrides]) -> Iterator[NewJob]:
    models = set()
    try:
        base = admit(caller, study.base).request
    except InputError:
        base = None  # the overrides may supply what it lacks
    for index, overrides in enumerate(all_overrides):
        try:
            request = study.run(overrides, base)
            if kind := WITHOUT_STEPS.get(request.problem.analysis or ""):
                raise InputError(
                    f"{kind.field}: A study compares runs in time. Submit each of these as a job."
                )
            for name in (name for name in request.fitted if f"problem.parameters.{name}" in overrides):
                raise InputError(
                    f"fit.parameters.{name}: The study varies {name}, but the fit would replace each of its "
                    f"values. Do not fit {name} here. To fit it from several starts, submit each as a job."
                )
            job = admit(caller, request)
        except InputError as error:
            bare = overrides.keys() & (base.problem.parameters if base else ())
            cures = (f" To vary the parameter {name}, write problem.parameters.{name}." for name in bare)
            raise InputError(f"Run {index}, with {str(overrides)[:200]}: {error}{''.join(cures)}") from None
        models.add((job.request.problem.model, job.size))
        if study.chain and len(models) > 1:
            raise InputError(
                "chain: The runs of a chain share a ROM, so they need one model at one resolution."
            )
        yield job
