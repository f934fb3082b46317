"""A job's states: a hash from each step to its state, in little-endian float64.

A state is stored whole, or else it is shorter: two int64, which are the number of a basis and how many of
its rows are used, and then the coordinates. A basis is stored once, a row to a field, and may grow.
"""

import json
import struct
from collections.abc import Iterable, Iterator
from dataclasses import asdict, dataclass
from itertools import groupby, islice

import numpy as np

from core import limits
from core.arrays import Array
from core.discrete import records
from core.discrete.records import Batch, Block, lift
from core.errors import InputError
from core.models.form import Layout
from core.packing import pack, unpack
from worker.store import keys, room
from worker.store.database import Command, Database
from worker.store.jobs import Jobs

_AT_ONCE_BYTES = 8 * 2**20  # in one read or write, which bounds memory and the wait of Redis's other clients
_MOST_FIELDS = 2000  # in one command: Lua unpacks no more than 8000 arguments
_HEADER = struct.Struct("<qq")
_SAMPLED_COLUMNS = 256  # of a basis, to tell when its buffer was written over

Field = tuple[int | str, bytes | memoryview]


def require_few_states(count: int) -> None:
    if count > limits.STORED_STATE_BYTES:
        raise InputError(
            f"store_states: The states would take {room.size_text(count)}, and a job may store "
            f"{room.size_text(limits.STORED_STATE_BYTES)}. Take fewer steps.",
            "too_large",
        )


class States:
    def __init__(self, database: Database, jobs: Jobs) -> None:
        self._redis, self._jobs = database.redis, jobs

    def write_layout(self, job_id: str, delivery: int, layout: Layout) -> None:
        """Kept with the states, which can then be drawn after their model is gone."""
        packed = b"".join(pack((dict(layout.fields), layout.grid)))
        self._jobs.write(job_id, delivery, [("HSET", _key(job_id), "layout", packed)])

    def write(self, job_id: str, delivery: int, fields: Iterable[Field]) -> None:
        group: list[Field] = []
        held = 0
        for field in fields:
            group.append(field)
            held += len(field[1]) + room.ENTRY_BYTES
            if held >= _AT_ONCE_BYTES or len(group) == _MOST_FIELDS:
                self._write(job_id, delivery, group, held)
                group, held = [], 0
        if group:
            self._write(job_id, delivery, group, held)

    def _write(self, job_id: str, delivery: int, group: list[Field], count: int) -> None:
        key = keys.job(job_id)
        stored = ("HSET", _key(job_id), *(item for field in group for item in field))
        self._jobs.write(
            job_id, delivery, [room.spend(key, count), stored, ("HINCRBY", key, "state_bytes", count)]
        )

    def dropping(self, job_id: str) -> list[Command]:
        """The commands that free a job's states."""
        key = keys.job(job_id)
        return [room.refund(key, "state_bytes"), ("UNLINK", _key(job_id)), ("HSET", key, "states_dropped", 1)]

    def tally(self, job_id: str) -> "Tally":
        return Tally(**json.loads(self._redis.hget(_key(job_id), "tally") or "{}"))

    def rows(self, job_id: str, basis: int, start: int, stop: int) -> Iterator[tuple[int, Array]]:
        """Rows of a basis, a few at a time, each group with the index of its first."""
        count = 1
        while start < stop:
            names = [_row_field(basis, row) for row in range(start, min(start + count, stop))]
            if None in (found := self._redis.hmget(_key(job_id), names)):
                raise LookupError
            yield start, np.frombuffer(b"".join(found), "<f8").reshape(len(found), -1)
            start, count = start + len(found), max(1, _AT_ONCE_BYTES // len(found[0]))

    def read_one(self, job_id: str, size: int, step: int, steps: int) -> tuple[Array, Layout] | None:
        """It is lifted with its neighbours, as in `read_all`, so that both round alike."""
        stored, layout = self._redis.hmget(_key(job_id), step, "layout")
        if stored and len(stored) != 8 * size:
            offset = (step - 1) % _page_length(size)
            last = min(steps, step - offset + _page_length(size) - 1)
            stored = b"".join(self.read_all(job_id, size, last, step - offset))[8 * size * offset :][
                : 8 * size
            ]
        if not stored:
            return None
        return np.frombuffer(stored, "<f8"), Layout(*unpack(bytearray(layout))) if layout else Layout()

    def read_all(self, job_id: str, size: int, steps: int, start: int = 1) -> Iterator[bytes]:
        """The whole states, one after another. They stop short if the job is deleted meanwhile."""
        count, basis = _page_length(size), _LoadedBasis(self, job_id)
        for first in range(start, steps + 1, count):
            page = self._redis.hmget(_key(job_id), list(range(first, min(first + count, steps + 1))))
            if None in page:
                return
            for header, run in groupby(
                page, lambda item: item[: _HEADER.size] if len(item) != 8 * size else b""
            ):
                try:
                    rows = basis.rows(*_HEADER.unpack(header)) if header else None
                except LookupError:
                    return
                stored = list(run)
                yield b"".join(stored) if rows is None else lift(_coordinates(stored), rows).tobytes()


class _LoadedBasis:
    """Holds one stored basis at a time, and reads each of its rows once."""

    def __init__(self, states: States, job_id: str) -> None:
        self._states, self._job_id = states, job_id
        self._number, self._count, self._buffer = 0, 0, np.empty((0, 0))

    def rows(self, number: int, used: int) -> Array:
        if number != self._number:
            self._number, self._count, self._buffer = number, 0, np.empty((0, 0))
        for start, rows in self._states.rows(self._job_id, number, self._count, used):
            if used > len(self._buffer):  # pages that are not written take no memory
                earlier, self._buffer = self._buffer[:start], np.empty((2 * used, rows.shape[1]))
                self._buffer[:start] = earlier.reshape(start, rows.shape[1])
            self._buffer[start : start + len(rows)] = rows
        self._count = max(self._count, used)
        return self._buffer[:used]


@dataclass
class Tally:
    """What a job has stored so far, for the attempt that takes it over."""

    basis: int = 0  # the number of the latest
    rows: int = 0  # of that basis
    saved: int = 0  # reduced steps that were stored as coordinates, less all the rows stored for them
    passed: int = 0  # reduced steps that were stored whole, since rows were last stored
    bytes: int = 0


class StateWriter:
    """Stores reduced steps as coordinates, wherever that promises to take less room than whole states."""

    def __init__(self, states: States, job_id: str, delivery: int, steps: int) -> None:
        self._states, self._fence, self._steps = states, (job_id, delivery), steps
        self._tally = tally = states.tally(job_id)
        self._remember(_LoadedBasis(states, job_id).rows(tally.basis, tally.rows))

    def write(self, batch: Batch, after: int) -> None:
        """Call it before the steps are published, so that each of those has its state."""
        self._states.write(*self._fence, self._counted(batch, after))

    def _counted(self, batch: Batch, after: int) -> Iterator[Field]:
        last = int(batch.records[-1, records.STEP])
        for block in batch.blocks:
            if steps := range(max(after + 1, block.first), min(last + 1, block.first + len(block))):
                for field in self._fields(block, steps):
                    self._tally.bytes += len(field[1])
                    require_few_states(self._tally.bytes)
                    yield field
        if self._tally.basis:
            yield "tally", json.dumps(asdict(self._tally)).encode()

    def _fields(self, block: Block, steps: range) -> Iterator[Field]:
        tally, (start, stop) = self._tally, (steps.start - block.first, steps.stop - block.first)
        rows = block.basis() if block.basis else None
        if rows is not None and 0 < len(rows) <= rows.shape[1] // 2 - 2:
            shared = self._rows_in_common(rows)
            if self._is_worth(len(rows) - shared, steps):
                yield from self._new_rows(rows, shared)
                tally.saved += len(steps)
                header = _HEADER.pack(tally.basis, len(rows))
                yield from zip(
                    steps, (header + _bytes(z) for z in block.coordinates[start:stop]), strict=True
                )
                return
            tally.passed += len(steps)
        yield from zip(steps, map(_bytes, islice(block.states(), start, stop)), strict=True)

    def _is_worth(self, new_rows: int, steps: range) -> bool:
        """A basis is stored on trust while the earlier ones have paid, and otherwise ever more seldom."""
        tally, is_early = self._tally, new_rows < self._steps - steps.start
        return new_rows <= len(steps) or (is_early and (tally.saved >= 0 or tally.passed >= -tally.saved))

    def _new_rows(self, rows: Array, shared: int) -> Iterator[Field]:
        tally = self._tally
        if shared < len(rows):
            tally.basis += not shared
            tally.rows, tally.saved, tally.passed = len(rows), tally.saved - (len(rows) - shared), 0
            yield from ((_row_field(tally.basis, row), _bytes(rows[row])) for row in range(shared, len(rows)))
        if len(rows) >= len(self._stored) or not shared:
            self._remember(rows)

    def _remember(self, rows: Array) -> None:
        self._stored, self._sample = rows, _sample(rows).copy()  # held, so that its address stays its own

    def _rows_in_common(self, rows: Array) -> int:
        """With the stored basis: all that both have, or none."""
        count = min(len(rows), len(self._stored))
        new, old = rows[:count], self._stored[:count]
        if not count or not np.array_equal(_sample(new), self._sample[:count]):
            return 0
        is_same_memory = new.ctypes.data == old.ctypes.data and new.strides == old.strides
        return count if is_same_memory or np.array_equal(new, old) else 0


def _key(job_id: str) -> str:
    return keys.job_part(job_id, "states")


def _page_length(size: int) -> int:
    return max(1, min(_MOST_FIELDS, _AT_ONCE_BYTES // (8 * size)))


def _row_field(basis: int, row: int) -> str:
    return f"basis:{basis}:{row}"


def _sample(rows: Array) -> Array:
    return rows[:, :: 1 + rows.shape[1] // _SAMPLED_COLUMNS]


def _bytes(vector: Array) -> memoryview:
    return np.ascontiguousarray(vector, "<f8").data.cast("B")


def _coordinates(stored: Iterable[bytes]) -> Array:
    return np.array([np.frombuffer(item, "<f8", offset=_HEADER.size) for item in stored])
