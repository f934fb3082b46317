"""Jobs, from the queue to their removal.

Each time a job is handed to RQ is a numbered delivery. The job's `delivery` field fences writes: an
attempt may write only while that field is its own number, and it reads "ended" for good afterwards.
"""

import contextlib
import json
import os
import time
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from redis.exceptions import WatchError

from core.packing import FORMAT_VERSION
from core.specs.results import ENDED, Failure, Job, JobHead, Status
from worker.store import keys, pace, room
from worker.store.database import Command, Condition, Database, decoded, hash_set
from worker.store.queues import Queues, rq_id

MOST_CRASHES = 5  # a job that kills its worker each time must end; a few restarts must not end one
_DELETED_AT_ONCE = 200  # in one script, during which Redis serves nobody else
_LEASE_SECONDS = 6  # without a word from its worker, after which a running job counts as lost
_HEAD = ("id", "status", "created", "model", "strategy", "phase", "step", "steps")
_HEAD_IF_ANY = ("label", *pace.FIELDS)
_PARTS = ("steps", "states", "checkpoint", "handover", "holds", "start", "last", "tables", "result")

Fields = dict[str, str]


class StaleAttemptError(Exception):
    """The job was cancelled, removed, or handed to another attempt."""


def to_job(fields: Fields) -> Job:
    """Its request has stand-ins for long lists; see `tables.py`."""

    def optional(name: str, default: Any = None) -> Any:
        return json.loads(fields[name]) if name in fields else default

    request = optional("request")
    obstacle = fields.get("obstacle") if fields["status"] == "queued" else None
    return Job.model_validate(
        {
            **fields,
            **{name: fields.get(name) for name in ("study", "rom", "resumed_from")},
            **{name: optional(name) for name in ("rom_cached", "summary", "error")},
            "notes": optional("first_notes", []) + optional("notes", []),
            "advice": optional("advice", []),
            "warnings": optional("warnings", []) + ([obstacle] if obstacle else []),
            "model": request["problem"]["model"],
            "strategy": request["adaptation"]["strategy"],
            "request": request,
            "progress": {**fields, "fit": optional("fit_progress")},
            **pace.job_pace(fields),
        }
    )


def _removal(job_id: str, owner: str, kept: str | None) -> list[Command]:
    """`kept` is the bundle that its ending holds."""
    return [
        *([("SREM", keys.holders(kept), keys.job_part(job_id, "last"))] if kept else []),
        room.refund(keys.job(job_id)),
        ("UNLINK", keys.job(job_id), *(keys.job_part(job_id, part) for part in _PARTS)),
        ("ZREM", keys.index("job", owner), job_id),
        ("ZREM", keys.ENDED, job_id),
        ("PUBLISH", keys.CHANGED, job_id),
    ]


def dropping_result(job_id: str) -> list[Command]:
    """Of the pieces that an attempt has stored without succeeding."""
    return [room.promise_again(keys.job(job_id), "result_bytes"), ("UNLINK", keys.job_part(job_id, "result"))]


class Jobs:
    def __init__(self, database: Database, queues: Queues) -> None:
        self._database, self._redis, self._queues = database, database.redis, queues

    def deliver(
        self, pipeline: Any, job_id: str, delivery: int, owner: str, in_study: bool, at_front: bool
    ) -> None:
        queued = {"delivery": delivery, "status": "queued", "phase": "queued", "lease": 0}
        pipeline.hset(keys.job(job_id), mapping=queued).hset(keys.ACTIVE_JOBS, job_id, delivery)
        self._queues.put(pipeline, self._queues.of(owner, in_study), job_id, delivery, at_front)

    def claim(self, job_id: str, delivery: int) -> Fields | None:
        """Starts an attempt at a delivery that was taken from its queue. None if that delivery is over."""
        key, now = keys.job(job_id), time.time()
        start: list[Command] = [
            hash_set(
                key,
                {"status": "running", "phase": "training", "lease": now + _LEASE_SECONDS, "pid": os.getpid()},
            ),
            ("HINCRBY", key, "attempts", 1),
            ("HSETNX", key, "started", now),
            ("HDEL", key, "obstacle"),
            ("DEL", record := self._queues.record(job_id, delivery)),
            ("PUBLISH", keys.CHANGED, job_id),
        ]
        fields = self._database.write_and_read(
            [(key, "format", FORMAT_VERSION), (key, "delivery", delivery)], start, key
        )
        if fields is None:
            self._redis.delete(record)
        return fields

    def renew(self, job_id: str, delivery: int) -> None:
        """Vouches that the attempt is alive, for a few seconds more."""
        key = keys.job(job_id)
        lease = ("HSET", key, "lease", time.time() + _LEASE_SECONDS)
        self._database.guarded([(key, "delivery", delivery)], [lease], when_full=True)

    def redeliver(self, job_id: str, delivery: int, crash: str | None = None, obstacle: str = "") -> bool:
        """Queues the job again, unless `delivery` is already over. Too many crashes fail it instead.

        An `obstacle` is shown as a warning until the job starts again.
        """
        with self._redis.pipeline() as pipeline, contextlib.suppress(WatchError):
            pipeline.watch(keys.job(job_id))
            current, crashes, owner, study = pipeline.hmget(
                keys.job(job_id), "delivery", "crashes", "owner", "study"
            )
            if current != str(delivery).encode():
                return False
            if crash and int(crashes) + 1 >= MOST_CRASHES:
                message = (
                    f"The job was interrupted {MOST_CRASHES} times, last because {crash}. If it is running "
                    "out of memory, use a smaller model or basis, or give the workers more."
                )
                return self.end(
                    job_id, delivery, "failed", failure=Failure(code="worker_crashed", message=message)
                )
            pipeline.multi()
            pipeline.hset(keys.job(job_id), "obstacle", obstacle)
            pipeline.delete(self._queues.record(job_id, delivery))  # if it was taken and never claimed
            if crash:
                pipeline.hincrby(keys.job(job_id), "crashes")
                pipeline.hincrby(keys.COUNTERS, "recoveries")
            self.deliver(
                pipeline, job_id, delivery + 1, owner.decode(), study is not None, at_front=delivery > 0
            )
            pipeline.publish(keys.CHANGED, job_id)
            pipeline.execute()
            return True
        return False

    def fields(self, job_id: str, owner: str | None = None) -> Fields | None:
        return self._database.owned(keys.job(job_id), owner, f"The job {job_id}")

    def peek(self, job_ids: Sequence[str], *names: str) -> list[list[str | None]]:
        """A few fields of each job, without its request."""
        pipeline = self._redis.pipeline(transaction=False)
        for job_id in job_ids:
            pipeline.hmget(keys.job(job_id), names)
        return [[value and value.decode() for value in values] for values in pipeline.execute()]

    def heads(self, job_ids: Sequence[str]) -> Iterator[JobHead]:
        """Spares reading the requests, which can hold large tables. Jobs that are gone are left out."""
        names = _HEAD + _HEAD_IF_ANY
        for job_id, values in zip(job_ids, self.peek(job_ids, *names), strict=True):
            head = {name: value for name, value in zip(names, values, strict=True) if value is not None}
            if head.keys() >= set(_HEAD):
                yield JobHead.model_validate({**head, "progress": head, **pace.job_pace(head)})
            elif fields := self.fields(job_id):  # its model and strategy stand only in its request
                yield JobHead.model_validate(dict(to_job(fields)))

    def newest(self, owner: str, before: float | None, status: Status | None) -> Iterator[tuple[str, float]]:
        """The owner's jobs outside studies, with the cursor that follows each."""
        while page := self._redis.zrevrangebyscore(
            keys.index("job", owner), "+inf" if before is None else f"({before!r}", "-inf", 0, 200, True
        ):
            ids, before = [job_id.decode() for job_id, _ in page], page[-1][1]
            for job_id, (_, cursor), [found] in zip(ids, page, self.peek(ids, "status"), strict=True):
                if status in (None, found):
                    yield job_id, cursor

    def write(
        self,
        job_id: str,
        delivery: int,
        commands: Iterable[Command] = (),
        provided: Sequence[Condition] = (),
        **fields: Any,
    ) -> bool:
        """A fenced write, with these fields of the job. False if what it is `provided` does not hold."""
        key, commands = keys.job(job_id), list(commands)
        if fields:
            commands.append(hash_set(key, fields))
            commands.append(("PUBLISH", keys.CHANGED, job_id))
        is_written = self._database.guarded([(key, "delivery", delivery), *provided], commands)
        if not is_written:
            self.require_current(job_id, delivery)
        return is_written

    def is_current(self, job_id: str, delivery: int) -> bool:
        return self.peek([job_id], "delivery")[0] == [str(delivery)]

    def require_current(self, job_id: str, delivery: int) -> None:
        if not self.is_current(job_id, delivery):
            raise StaleAttemptError

    def end(
        self,
        job_id: str,
        delivery: int | str,
        status: Status,
        commands: Iterable[Command] = (),
        failure: Failure | None = None,
        provided: Sequence[Condition] = (),
        **fields: Any,
    ) -> bool:
        """Ends the job, if `delivery` is still current. `commands` take effect with it, or not at all."""
        key = keys.job(job_id)
        reads = (
            self._redis.pipeline(transaction=False)
            .hget(key, "study")
            .smembers(keys.job_part(job_id, "holds"))
        )
        study, holds = reads.execute()
        fields |= {"status": status, "phase": "done", "delivery": "ended"}
        if failure:
            fields["error"] = failure.model_dump_json()
        ending: list[Command] = [
            hash_set(key, fields),
            *([] if status == "succeeded" else dropping_result(job_id)),
            room.refund(key, "promised"),
            ("DEL", self._queues.record(job_id, delivery)),
            ("HDEL", keys.ACTIVE_JOBS, job_id),
            (
                "UNLINK",
                *(keys.job_part(job_id, part) for part in ("checkpoint", "handover", "holds", "start")),
            ),
            *(("SREM", keys.holders(name.decode()), key) for name in holds),
            ("HINCRBY", keys.COUNTERS, status, 1),
            ("PUBLISH", keys.CHANGED, job_id),
            ("PUBLISH", keys.CHANGED, keys.ending(job_id)),
        ]
        if study:
            ending += [("SREM", keys.study_pending(study.decode()), job_id), ("PUBLISH", keys.CHANGED, study)]
        else:
            ending.append(("ZADD", keys.ENDED, time.time(), job_id))
        return self._database.guarded(
            [(key, "delivery", delivery), *provided], [*commands, *ending], when_full=True
        )

    def cancel(self, job_id: str) -> None:
        """A running attempt stops at its next write, or is killed by its worker within a second."""
        while True:
            [[delivery, status, owner, study]] = self.peek([job_id], "delivery", "status", "owner", "study")
            if delivery is None or owner is None or status in ENDED:
                return
            if self.end(job_id, delivery, "cancelled") and status == "queued":
                self._queues.withdraw(self._queues.of(owner, study is not None), job_id, delivery)

    def delete(self, owner: str, *job_ids: str) -> None:
        """With their exports."""
        self._delete(owner, job_ids)
        self.delete_exports(owner, job_ids)

    def delete_exports(self, owner: str, source_ids: Sequence[str]) -> None:
        """Of jobs or studies that are gone. An earlier release has listed none, and made only two kinds."""
        if lists := [keys.job_part(name, "exports") for name in source_ids]:
            names = {name.decode() for name in self._redis.sunion(lists)}
            names |= {keys.export_id(name, with_basis) for name in source_ids for with_basis in (False, True)}
            self._delete(owner, [name for [name] in self.peek(list(names), "id") if name])
            self._redis.unlink(*lists)

    def _delete(self, owner: str, job_ids: Sequence[str]) -> None:
        for start in range(0, len(job_ids), _DELETED_AT_ONCE):
            group = job_ids[start : start + _DELETED_AT_ONCE]
            for job_id, [status] in zip(group, self.peek(group, "status"), strict=True):
                if status not in ENDED:
                    self.cancel(job_id)
            self._database.atomically(
                command
                for job_id, [kept] in zip(group, self.peek(group, "kept"), strict=True)
                for command in _removal(job_id, owner, kept)
            )

    def undelivered(self) -> set[tuple[str, int]]:
        """Deliveries that are in no queue, and that no worker vouches for."""
        pipeline = self._redis.pipeline().hgetall(keys.ACTIVE_JOBS)
        for queue in (*self._queues.all(False), *self._queues.all(True)):
            pipeline.lrange(queue.key, 0, -1)
        active, *queues = pipeline.execute()
        queued = {entry.decode() for entries in queues for entry in entries}
        taken = {job: number for job, number in decoded(active).items() if rq_id(job, number) not in queued}
        leases = zip(taken.items(), self.peek(list(taken), "lease"), strict=True)
        return {(job, int(number)) for (job, number), [lease] in leases if float(lease or 0) < time.time()}
