"""A job's step records, its checkpoint, and the handover that goes with its last published step.

Records are a stream with one entry for each batch. An entry's id is its last step. Its `rows`, and its
`details`, `errors`, `checked` and `inputs` where it has any, are little-endian float64.
"""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from itertools import chain
from typing import Literal, NamedTuple

import numpy as np

from core.arrays import Array
from core.discrete import records
from core.packing import Packable, pack, packed_size, unpack
from worker.store import keys, room
from worker.store.database import Command, Database
from worker.store.jobs import Jobs, StaleAttemptError

_ENTRY_BYTES = 2**18  # of rows, so that a short page of steps is a short read


class Records(NamedTuple):
    """Consecutive steps, under the names of an entry's fields."""

    rows: Array
    details: Array
    errors: Array | None
    checked: Array | None
    inputs: Array | None

    @classmethod
    def of(cls, batch: records.Batch, chosen: Array) -> "Records":
        optional = batch.errors, batch.checked, batch.inputs
        parts = (None if values is None else values[chosen] for values in optional)
        return cls(batch.records[chosen], batch.details[chosen], *parts)


def _entries(batch: Records) -> Iterator[tuple[int, dict[str, bytes]]]:
    """Each with its last step."""
    rows, named = batch.rows, batch._asdict()
    count = max(1, min(2048, _ENTRY_BYTES // rows[0].nbytes))
    for part in (slice(start, start + count) for start in range(0, len(rows), count)):
        fields = {name: a[part].astype("<f8").tobytes() for name, a in named.items() if a is not None}
        yield int(rows[part][-1, records.STEP]), fields


def _table(entry: Mapping[bytes, bytes], outputs: int) -> Array:
    """An entry's rows beside their details, errors, `checked` and inputs. What it does not hold is NaN."""
    rows = np.frombuffer(entry[b"rows"], "<f8").reshape(-1, records.OUTPUTS + outputs)
    details = np.frombuffer(entry.get(b"details", b""), "<f8").reshape(len(rows), -1)
    unknown = np.full((len(rows), records.FULL_OUTPUTS + outputs - details.shape[1]), np.nan)
    errors = (
        np.frombuffer(entry[b"errors"], "<f8") if b"errors" in entry else np.full(len(rows) * outputs, np.nan)
    )
    has_residual = np.isfinite(rows[:, records.RESIDUAL])
    checked = np.frombuffer(entry[b"checked"], "<f8") if b"checked" in entry else has_residual
    inputs = np.frombuffer(entry.get(b"inputs", b""), "<f8").reshape(len(rows), -1)
    return np.column_stack([rows, details, unknown, errors.reshape(len(rows), outputs), checked, inputs])


class Steps:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._database, self._redis, self._jobs = database, database.redis, jobs

    def append(
        self, job_id: str, delivery: int, batches: Sequence[Records], staged: Sequence[Command]
    ) -> None:
        """Adds records that follow the job's last step directly, and what was `staged` for them.

        Repeating a call does no harm.
        """
        key, stream = keys.job(job_id), keys.job_part(job_id, "steps")
        first, last = int(batches[0].rows[0, records.STEP]), int(batches[-1].rows[-1, records.STEP])
        entries = [entry for batch in batches for entry in _entries(batch)]
        size = sum(room.ENTRY_BYTES + sum(map(len, fields.values())) for _, fields in entries)
        commands = [room.spend(key, size), *staged]
        commands += [("XADD", stream, f"{step}-0", *chain(*fields.items())) for step, fields in entries]
        commands += [
            ("HSET", key, "step", last),
            ("HINCRBY", keys.COUNTERS, "steps", last + 1 - first),
            ("PUBLISH", keys.CHANGED, job_id),
        ]
        with self._unless_refused(staged):
            if not any(
                self._database.guarded([(key, "delivery", delivery), (key, "step", step)], todo)
                for step, todo in ((first - 1, commands), (last, []))
            ):
                raise StaleAttemptError

    def read(self, job_id: str, outputs: int, step: int) -> Array:
        """The record of one published step."""
        [([row], *_)] = self.pages(job_id, outputs, 1, step, after=step - 1)
        found: Array = row
        return found

    def pages(
        self, job_id: str, outputs: int, count: int, last: int, after: int = 0
    ) -> Iterator[records.Page]:
        """The steps after `after` and up to `last`, at most `count` at a time.

        `records.by_output` takes the details apart. Each stored entry is read once. The pages stop short if
        the job is deleted meanwhile.
        """
        key, width = keys.job_part(job_id, "steps"), records.OUTPUTS + outputs
        widths = [width, width + records.FULL_OUTPUTS + 2 * outputs + 1]
        while after < last:
            # The entries that end within the page, or else the one that reaches beyond it.
            entries = self._redis.xrange(key, f"{after + 1}-0", f"{min(after + count, last)}-0")
            if not (entries := entries or self._redis.xrange(key, f"{after + 1}-0", "+", count=1)):
                return
            table = np.concatenate([_table(fields, outputs) for _, fields in entries])
            table = table[(table[:, records.STEP] > after) & (table[:, records.STEP] <= last)]
            for start in range(0, len(table), count):
                yield records.Page(*np.hsplit(table[start : start + count], widths))
            after = int(table[-1, records.STEP])

    def stage(self, job_id: str, part: Literal["checkpoint", "handover"], value: Packable) -> list[Command]:
        """Writes the value, and returns the commands that put it in the place of the one before."""
        total = packed_size(value)
        chunks = self._database.write_chunks(pack(value), room.require_unpromised, total)
        return [
            ("HSET", chunks, "bytes", total),
            ("PERSIST", chunks),
            ("RENAME", chunks, keys.job_part(job_id, part)),
        ]

    def save_checkpoint(self, job_id: str, delivery: int, snapshot: Packable) -> None:
        # Were this repeated after a lost reply, it would leave no chunks, which reads as no checkpoint.
        with self._unless_refused(staged := self.stage(job_id, "checkpoint", snapshot)):
            self._jobs.write(job_id, delivery, staged)

    @contextlib.contextmanager
    def _unless_refused(self, staged: Sequence[Command]) -> Iterator[None]:
        """What was staged for a write that is refused goes at once, and does not wait to expire."""
        try:
            yield
        except (StaleAttemptError, room.NoRoomError):
            if staged:
                self._redis.unlink(staged[0][1])
            raise

    def load(self, job_id: str, part: Literal["checkpoint", "handover"]) -> Packable | None:
        key = keys.job_part(job_id, part)
        total = self._redis.hget(key, "bytes")
        buffer = self._database.read_chunks(key, int(total)) if total else None
        return unpack(buffer) if buffer else None
