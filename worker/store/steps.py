"""A job's step records, states and checkpoint.

Records are a stream with one entry for each batch. An entry's id is its last step, and its value the
batch's rows as little-endian float64.
"""

from collections.abc import Iterable, Iterator

import numpy as np

from core.arrays import Array
from core.packing import Packable, pack, unpack
from core.stepping import records
from worker.store import keys
from worker.store.database import Command, Database
from worker.store.jobs import Jobs, StaleAttemptError

_WRITE_BYTES = 8 * 2**20
_MOST_ARGUMENTS = 4000  # Lua unpacks no more than 8000


class Steps:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._database, self._redis, self._jobs = database, database.redis, jobs

    def append(self, job_id: str, delivery: int, rows: Array) -> None:
        """Adds records that follow the job's last step directly. Repeating a call does no harm."""
        key, count = keys.job(job_id), max(1, min(2048, _WRITE_BYTES // rows[0].nbytes))
        first, last = int(rows[0, records.STEP]), int(rows[-1, records.STEP])
        commands: list[Command] = [
            (
                "XADD",
                keys.job_part(job_id, "steps"),
                f"{int(part[-1, records.STEP])}-0",
                "rows",
                part.astype("<f8").tobytes(),
            )
            for part in (rows[start : start + count] for start in range(0, len(rows), count))
        ]
        commands += [
            ("HSET", key, "step", last),
            ("HINCRBY", keys.COUNTERS, "steps", len(rows)),
            ("PUBLISH", keys.CHANGED, job_id),
        ]
        if not any(
            self._database.guarded(key, {"delivery": delivery, "step": step}, todo)
            for step, todo in ((first - 1, commands), (last, []))
        ):
            raise StaleAttemptError

    def read(self, job_id: str, outputs: int, after: int, limit: int) -> Array:
        """Up to `limit` records after step `after`."""
        found = [np.zeros((0, records.OUTPUTS + outputs))]
        while sum(map(len, found)) < limit:
            entries = self._redis.xrange(keys.job_part(job_id, "steps"), f"{after + 1}-0", "+", count=8)
            for _, fields in entries:
                rows = np.frombuffer(fields[b"rows"], "<f8").reshape(-1, records.OUTPUTS + outputs)
                found.append(rows[rows[:, records.STEP] > after])
                after = int(rows[-1, records.STEP])
            if len(entries) < 8:
                break
        return np.concatenate(found)[:limit]

    def write_states(self, job_id: str, delivery: int, states: Iterable[tuple[int, Array]]) -> None:
        """Call it before `append`, so that every published step has its state."""
        pairs: list[int | memoryview] = []
        for step, state in states:
            pairs += [step, np.ascontiguousarray(state, "<f8").data.cast("B")]
            if len(pairs) * state.nbytes >= 2 * _WRITE_BYTES or len(pairs) >= _MOST_ARGUMENTS:
                self._write_states(job_id, delivery, pairs)
                pairs = []
        if pairs:
            self._write_states(job_id, delivery, pairs)

    def _write_states(self, job_id: str, delivery: int, pairs: list[int | memoryview]) -> None:
        self._database.require_room(_WRITE_BYTES)
        self._jobs.write(job_id, delivery, [("HSET", keys.job_part(job_id, "states"), *pairs)])

    def read_states(self, job_id: str, size: int, steps: int) -> Iterator[bytes]:
        count = max(1, _WRITE_BYTES // (8 * size))
        for first in range(1, steps + 1, count):
            wanted = list(range(first, min(first + count, steps + 1)))
            states = self._redis.hmget(keys.job_part(job_id, "states"), wanted)
            if None in states:
                return  # deleted meanwhile; the download then falls short of its Content-Length
            yield b"".join(states)

    def save_checkpoint(self, job_id: str, delivery: int, snapshot: Packable) -> None:
        chunks, total = self._database.write_chunks(pack(snapshot))
        key = keys.job_part(job_id, "checkpoint")
        # Were this repeated after a lost reply, it would leave no chunks, which reads as no checkpoint.
        commands: list[Command] = [
            ("HSET", chunks, "bytes", total),
            ("PERSIST", chunks),
            ("RENAME", chunks, key),
        ]
        try:
            self._jobs.write(job_id, delivery, commands)
        except StaleAttemptError:
            self._redis.unlink(chunks)
            raise

    def load_checkpoint(self, job_id: str) -> Packable | None:
        key = keys.job_part(job_id, "checkpoint")
        total = self._redis.hget(key, "bytes")
        buffer = self._database.read_chunks(key, int(total)) if total else None
        return unpack(buffer) if buffer else None
