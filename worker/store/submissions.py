"""Admits a job or a study in one atomic write: once, within the queue's limits, and with its room."""

import hashlib
import json
import time
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from core import limits
from core.discrete import records
from core.errors import InputError, RomsieveError
from core.packing import FORMAT_VERSION
from core.specs.frequencies import listed
from core.specs.overrides import Overrides
from core.specs.simulation import SimulationRequest
from core.specs.study import StudyRequest
from worker.settings import Settings
from worker.store import keys, room
from worker.store.bundles import hold, is_there
from worker.store.database import Command, Database, RefusedError, hash_set, new_id
from worker.store.drafts import Draft
from worker.store.endings import Handle, ending_bytes
from worker.store.jobs import Fields, Jobs
from worker.store.queues import Queues
from worker.store.results import derivative_bytes, modes_bytes, response_bytes
from worker.store.states import require_few_states

_IDEMPOTENCY_SECONDS = 24 * 3600  # far longer than any client goes on retrying
_JOB_BYTES = 4096  # a job's fields, summary and index entries
_MOST_BATCHES = 20_000  # that are allowed for; a job publishes at most 20 a second
_UNREDUCED_STATES = ("full", "sieve")  # the strategies whose states are all stored whole

Idempotency = tuple[str, bytes] | None  # the client's key, and the request


@dataclass(frozen=True)
class NewJob:
    owner: str
    request: SimulationRequest
    outputs: Sequence[str]
    size: int
    bundles: Mapping[str, str]  # the request's model and ROM ids, to their bundles
    is_linear: bool
    inputs: Sequence[str] = ()
    lineage: str | None = None  # the jobs with which it shares what it learns
    start: Handle | None = None  # the ending that it goes on from
    is_evaluation: bool = False  # of UM-Bridge, which nothing goes on from
    analysis: str | None = None  # "export", "basis", "ranges" or "fmu", for a job that makes an export
    fields: Mapping[str, Any] = field(default_factory=dict)  # that such a job needs beside its request
    notes: Sequence[str] = ()  # of its admission
    id: str = field(default_factory=lambda: new_id("job"))


def promised_bytes(request: SimulationRequest, size: int, outputs: int) -> int:
    """All that a job is known to store as it runs. Each such write spends it with `room.spend`."""
    steps, has_errors = request.problem.time.steps or 0, bool(request.tolerance and request.tolerance.output)
    columns = records.OUTPUTS + records.FULL_OUTPUTS + outputs * (1 + request.compare + has_errors)
    columns += request.adaptation.verify is None  # for `checked`
    columns += len(request.problem.controlled)
    step_records = 8 * columns * steps + room.ENTRY_BYTES * min(steps, _MOST_BATCHES)
    if request.store_states and request.adaptation.strategy in _UNREDUCED_STATES:
        require_few_states(8 * size * steps)
        return step_records + (8 * size + room.ENTRY_BYTES) * steps
    return step_records


def _room_to_go_on(job: NewJob, in_study: bool) -> int:
    """For the ending that it starts from, and its own. Most runs of a linear sweep keep only coordinates."""
    request = job.request
    is_swept = in_study and job.is_linear and request.adaptation.strategy in ("auto", "fixed")
    own = ending_bytes(0 if is_swept else job.size, len(job.outputs), request.problem.time.scheme)
    return (job.start.size if job.start else 0) + (0 if job.is_evaluation else own)


def promising(job: Fields, request: SimulationRequest) -> list[Command]:
    """The commands that reserve the room of a job whose steps were not known when it was admitted."""
    outputs = json.loads(job["outputs"])
    count = promised_bytes(request, int(job["size"]), len(outputs)) + derivative_bytes(request, outputs)
    return [
        room.require(count, job["owner"], int(job.get("share", 0))),
        room.charge(keys.job(job["id"]), 0, count),
    ]


class Submissions:
    def __init__(self, database: Database, jobs: Jobs, queues: Queues, settings: Settings) -> None:
        self._database, self._redis, self._jobs, self._queues = database, database.redis, jobs, queues
        self._settings, self._share = settings, settings.key_storage_bytes

    def job(self, job: NewJob, idempotency: Idempotency = None) -> str:
        draft = Draft(self._database, job.owner, self._share)
        self._stage(draft, job, {}, deliver=True)
        draft.add_tables(keys.job(job.id), job.id)
        draft.add(("ZADD", keys.index("job", job.owner), time.time(), job.id))
        return self._admit(draft, job.id, self._queue_checks(job.owner, False, 1), idempotency)

    def export(self, job: NewJob, of: str) -> None:
        """Queues it, unless it exists already or the job or study that it is `of` is gone."""
        draft = Draft(self._database, job.owner, self._share)
        self._stage(draft, job, {}, deliver=True)
        draft.add_tables(keys.job(job.id), job.id, is_id_new=False)
        draft.add(("SADD", keys.job_part(of, "exports"), job.id))
        source = keys.study(of) if of.startswith("study") else keys.job(of)
        draft.require((keys.job(job.id), "id", ""), (source, "id", of))
        try:
            draft.write(self._queue_checks(job.owner, False, 1))
        except RefusedError as refusal:
            _earlier(refusal, "")

    def study(
        self,
        owner: str,
        request: StudyRequest,
        overrides: Sequence[Overrides],
        runs: Iterable[NewJob],
        idempotency: Idempotency,
    ) -> str:
        """Only one of the `runs` is in memory at a time."""
        checks = self._queue_checks(owner, True, len(overrides))
        study_id, draft = new_id("study"), Draft(self._database, owner, self._share)
        key, varied, job_ids, model = keys.study(study_id), draft.shrinker.text(overrides), list[str](), ""
        for job in runs:
            self._stage(
                draft,
                job,
                {"study": study_id, "chain": int(request.chain)},
                deliver=not job_ids or not request.chain,
            )
            if draft.shrinker.copied_bytes > 2 * limits.STUDY_BYTES:  # with the copies in `training.runs`
                raise InputError("The runs' requests are too large together. Split the study.", "too_large")
            draft.add(("SADD", keys.study_pending(study_id), job.id))
            job_ids.append(job.id)
            model = model or job.request.problem.model
        fields = {
            **_identity(study_id, owner),
            "chain": int(request.chain),
            "error": request.error,
            "count": len(job_ids),
            "model": model,
            "label": request.label or request.base.label or "",
            "jobs": json.dumps(job_ids),
            "overrides": varied,
        }
        if request.sample:
            ranges = request.sample.ranges.items()
            fields["ranges"] = json.dumps({path: [ends.low, ends.high] for path, ends in ranges})
        draft.require((keys.job(job_ids[0]), "id", job_ids[0]))  # the first to expire
        draft.add(hash_set(key, fields), ("SADD", keys.ACTIVE_STUDIES, study_id))
        draft.add(("ZADD", keys.index("study", owner), time.time(), study_id))
        draft.charge(key, len(varied))
        draft.add_tables(key, study_id)
        return self._admit(draft, study_id, checks, idempotency)

    def _stage(self, draft: Draft, job: NewJob, of_study: Mapping[str, Any], deliver: bool) -> None:
        request, outputs = draft.shrinker.text(job.request.model_dump()), json.dumps(job.outputs)
        optional = {"label": job.request.label, "lineage": job.lineage, "share": self._share}
        optional["is_evaluation"] = int(job.is_evaluation)
        optional["first_notes"] = json.dumps(job.notes) if job.notes else None
        if controlled := job.request.problem.controlled:
            optional["controlled"] = json.dumps([job.inputs[column] for column in controlled])
        fields = {
            **_identity(job.id, job.owner),
            **dict.fromkeys(("status", "phase"), "queued"),
            **dict.fromkeys(("step", "delivery", "attempts", "crashes"), 0),
            "steps": job.request.problem.time.steps or 0,  # until the worker has chosen them
            "linear": int(job.is_linear),
            "size": job.size,
            "model": job.request.problem.model,
            "strategy": job.request.adaptation.strategy,
            "request": request,
            "outputs": outputs,
            "bundles": json.dumps(job.bundles),
            **of_study,
            **{name: value for name, value in optional.items() if value},
        }
        promised = promised_bytes(job.request, job.size, len(job.outputs))
        promised += _room_to_go_on(job, bool(of_study))
        if job.analysis:  # its size is not known, so it must find room as it ends
            fields, promised = {**fields, **job.fields, "analysis": job.analysis}, 0
        elif count := len(listed(job.request.problem.frequencies)):
            fields |= {"analysis": "response", "steps": count}
            promised = response_bytes(count, job.outputs, job.inputs)
        elif count := job.request.problem.modes or 0:
            fields |= {"analysis": "modes", "steps": count}
            promised = modes_bytes(count, job.size)
        elif count := derivative_bytes(job.request, job.outputs):
            fields["derivatives"], promised = 1, promised + count
        draft.add(hash_set(keys.job(job.id), fields))
        draft.charge(keys.job(job.id), stored := _JOB_BYTES + len(request) + len(outputs), promised)
        if not job.analysis:  # an export must be queued: its request waits for the worker's answer
            draft.require(*map(is_there, job.bundles.values()))
        if job.start:
            draft.add(*job.start.copying(job.id))
            draft.require((keys.job(job.start.job), "id", job.start.job))
        for name in (*job.bundles.values(), *(job.start.roms if job.start else ())):
            draft.add(*hold(name, job.id))
        if deliver:
            self._jobs.deliver(draft.pipeline, job.id, 1, job.owner, bool(of_study), at_front=False)
        if of_study:
            own = [keys.job(job.id), keys.job_part(job.id, "holds"), self._queues.record(job.id, 1)]
            own += [keys.job_part(job.id, "start")] if job.start else []
            draft.put_ahead(own, stored + (job.start.size if job.start else 0))

    def _queue_checks(self, owner: str, in_study: bool, count: int) -> list[Command]:
        checks, settings = [], self._settings
        held_back = self._held_back() if in_study else []
        for setting, most, whose in (
            ("ROMSIEVE_MAX_QUEUE", settings.max_queue, None),
            ("ROMSIEVE_KEY_QUEUE", settings.key_queue, owner),
        ):
            if most and count > most:
                raise InputError(
                    f"The study has {count} runs, and at most {most} may wait. Split it, or raise {setting}.",
                    "too_large",
                )
            if most:
                waiting = sum(runs for of, runs in held_back if whose in (None, of))
                checks.append(self._queues.require_at_most(most - count - waiting, whose, in_study, setting))
        return checks

    def _held_back(self) -> list[tuple[str, int]]:
        """For each chain, its owner and how many of its runs wait for their turn outside the queues."""
        pipeline = self._redis.pipeline(transaction=False)
        for name in self._redis.smembers(keys.ACTIVE_STUDIES):
            pipeline.hmget(keys.study(name.decode()), "owner", "chain").scard(
                keys.study_pending(name.decode())
            )
        found = pipeline.execute()
        studies = zip(found[::2], found[1::2], strict=True)
        return [(owner.decode(), max(0, runs - 1)) for (owner, chain), runs in studies if chain == b"1"]

    def _admit(self, draft: Draft, name: str, checks: list[Command], idempotency: Idempotency) -> str:
        body = ""
        if idempotency:
            digest, body = (hashlib.sha256(x).hexdigest() for x in (idempotency[0].encode(), idempotency[1]))
            key = keys.idempotency(draft.owner, digest)
            checks = [("REQUIRE_NEW", key, keys.job(""), keys.study("")), *checks]
            draft.add(("SET", key, f"{name} {body}", "EX", _IDEMPOTENCY_SECONDS))
        try:
            if not draft.write(checks):
                raise InputError(
                    "The request's model, its `rom` or its `problem.start_from` was deleted as it was "
                    "submitted. Name one that is still there."
                )
        except room.NoRoomError as error:
            what = "The study" if name.startswith("study") else "The job"
            raise error.for_request(what, "Take fewer steps or outputs, store no states") from None
        except RefusedError as refusal:
            return _earlier(refusal, body)
        return name


def _identity(name: str, owner: str) -> dict[str, Any]:
    return {"format": FORMAT_VERSION, "id": name, "owner": owner, "created": time.time()}


def _earlier(refusal: RefusedError, body: str) -> str:
    """What the same request created before. Every other refusal is an error."""
    cause, *details = refusal.args
    if cause != "repeated":
        whose = "This key's share of the queue" if cause == "ROMSIEVE_KEY_QUEUE" else "The queue"
        raise RomsieveError(
            "queue_full",
            f"{whose} is full. Try again when some jobs have run, add workers, or raise {cause}.",
        )
    name, earlier_body = details[0].split()
    if earlier_body != body:
        raise InputError("This Idempotency-Key came with another request before. Use a new key.")
    return str(name)
