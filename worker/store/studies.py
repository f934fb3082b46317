"""Studies. Their runs are ordinary jobs, which wait behind their key's single jobs."""

import json
import time
from collections.abc import Sequence
from typing import Any

from core.specs.results import Progress, Status
from core.specs.study import Pareto, Study, StudyHead, StudyRow, pareto_front
from worker.store import keys, room
from worker.store.database import Database
from worker.store.jobs import Fields, Jobs
from worker.store.pace import pace


class Studies:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._database, self._redis, self._jobs = database, database.redis, jobs

    def fields(self, study_id: str, owner: str | None = None) -> Fields | None:
        return self._database.owned(keys.study(study_id), owner, f"The study {study_id}")

    def newest(self, owner: str, most: int | None) -> list[Fields]:
        names = self._redis.zrevrange(keys.index("study", owner), 0, (most or 0) - 1)
        return [fields for name in names if (fields := self.fields(name.decode()))]

    def pending(self, study_id: str) -> int:
        return int(self._redis.scard(keys.study_pending(study_id)))

    def head(self, fields: Fields) -> StudyHead:
        statuses = [status for [status] in self._jobs.peek(json.loads(fields["jobs"]), "status")]
        return StudyHead(**self._head(fields, statuses))

    def report(self, fields: Fields) -> Study:
        job_ids, rows = json.loads(fields["jobs"]), []
        results = self._jobs.peek(job_ids, "status", "summary", "error", "warnings")
        for index, overrides in enumerate(json.loads(fields["overrides"])):
            status, summary, error, warnings = results[index]
            figures = json.loads(summary or '{"seconds": {}}')
            figures |= {f"{phase}_seconds": seconds for phase, seconds in figures["seconds"].items()}
            about = {
                "index": index,
                "id": job_ids[index],
                "overrides": overrides,
                "status": status or "cancelled",
                "warnings": json.loads(warnings or "[]"),
            }
            rows.append(StudyRow.model_validate({**figures, **about, "error": json.loads(error or "null")}))
        fronts = (pareto_front(rows, cost, fields["error"]) for cost in ("mean_dimension", "online_seconds"))
        return Study(
            **self._head(fields, [row.status for row in rows]),
            rows=rows,
            pareto=Pareto(**dict(zip(("dimension", "seconds"), fronts, strict=True))),
            pareto_error=fields["error"],  # type: ignore[arg-type]
            learned_rom=self._text(fields["id"], "learned_rom"),
        )

    def advance(self, study_id: str) -> None:
        """Queues a chain's next run, or starts the retention of a study that is over. Safe to repeat."""
        reads = self._redis.pipeline(transaction=False).hget(keys.study(study_id), "chain")
        chain, waiting = reads.scard(keys.study_pending(study_id)).execute()
        if waiting and chain == b"1":
            pending = self._redis.smembers(keys.study_pending(study_id))
            job_ids = json.loads(self._text(study_id, "jobs") or "[]")
            for job_id in [job_id for job_id in job_ids if job_id.encode() in pending][:1]:
                self._jobs.redeliver(job_id, 0)
        elif not waiting:
            ended = [
                ("SREM", keys.ACTIVE_STUDIES, study_id),
                ("ZADD", keys.ENDED, "NX", time.time(), study_id),
            ]
            self._database.atomically(ended)

    def active(self) -> list[str]:
        return [name.decode() for name in self._redis.smembers(keys.ACTIVE_STUDIES)]

    def cancel(self, fields: Fields) -> None:
        key = keys.study(fields["id"])
        if self.pending(fields["id"]):
            self._database.guarded(
                [(key, "id", fields["id"])], [("HSET", key, "cancelled", 1)], when_full=True
            )
            # From the back, so that no worker starts a run that is about to be cancelled.
            for job_id in reversed(json.loads(fields["jobs"])):
                self._jobs.cancel(job_id)

    def delete(self, fields: Fields) -> None:
        study_id, owner = fields["id"], fields["owner"]
        self._jobs.delete(owner, *reversed(json.loads(fields["jobs"])))
        self._database.atomically(
            [
                room.refund(keys.study(study_id)),
                (
                    "DEL",
                    keys.study(study_id),
                    keys.study_pending(study_id),
                    keys.job_part(study_id, "tables"),
                ),
                ("SREM", keys.ACTIVE_STUDIES, study_id),
                *(("ZREM", key, study_id) for key in (keys.ENDED, keys.index("study", owner))),
            ]
        )
        self._jobs.delete_exports(owner, [study_id])

    def _head(self, fields: Fields, statuses: Sequence[str | None]) -> dict[str, Any]:
        head = _head(fields, statuses)
        if head["status"] != "running":
            return head
        [[started]], done = self._jobs.peek(json.loads(fields["jobs"])[:1], "started"), head["progress"].step
        return head | pace(started, started, done, len(statuses) - done)

    def _text(self, study_id: str, field: str) -> str | None:
        return (self._redis.hget(keys.study(study_id), field) or b"").decode() or None


def _head(fields: Fields, statuses: Sequence[str | None]) -> dict[str, Any]:
    waiting = sum(status in ("queued", "running") for status in statuses)
    status: Status = "succeeded" if "succeeded" in statuses else "failed"
    if waiting:
        status = "queued" if set(statuses) == {"queued"} else "running"
    elif "cancelled" in fields or not {"succeeded", "failed"} & set(statuses):
        status = "cancelled"
    phase = {"queued": "queued", "running": "stepping"}.get(status, "done")
    progress = Progress.model_validate(
        {"phase": phase, "step": len(statuses) - waiting, "steps": len(statuses)}
    )
    about = {"id": fields["id"], "created": float(fields["created"]), "model": fields.get("model")}
    return {**about, "label": fields.get("label") or None, "status": status, "progress": progress}
