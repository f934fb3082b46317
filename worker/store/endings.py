"""What a finished job keeps for those that go on from it: a packed value, and perhaps a part of a ROM.

That part is a copy, outside the cache. All endings in one ROM share it, and it goes with the last of them.
A job that goes on gets its own copy of the value as it is admitted, and holds the ROM like any other.
"""

import json
import secrets
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from core.library import Parts
from core.packing import CHUNK_BYTES, FORMAT_VERSION, Packable, packed, unpack
from worker.store import keys, room
from worker.store.bundles import bundle_name, keep
from worker.store.database import Command, Database, hash_set, in_chunks

_SMALL_BYTES = 2048  # of an ending, beside its vectors and its figures for each output


def ending_bytes(size: int, outputs: int, scheme: str | None) -> int:
    """The states, and an estimate of their error in single precision."""
    return _SMALL_BYTES + 64 * outputs + size * (4 + 8 * (1 if scheme and scheme != "bdf2" else 2))


class Handle(NamedTuple):
    """A finished job's ending, as the job's fields tell of it."""

    job: str
    time: float
    size: int  # in bytes
    roms: list[str]  # the bundle that is kept with it; or that copy's name, and the cache entry for it

    @classmethod
    def of(cls, fields: Mapping[str, str]) -> "Handle | None":
        return cls(fields["id"], *json.loads(fields["last"])) if "last" in fields else None

    def copying(self, job_id: str) -> list[Command]:
        """Into a new job, which is to be promised its `size`."""
        copy = ("COPY", keys.job_part(self.job, "last"), keys.job_part(job_id, "start"))
        return [copy, hash_set(keys.job(job_id), {"start_time": self.time, "start": json.dumps(self.roms)})]


class Endings:
    def __init__(self, database: Database) -> None:
        self._database, self._redis = database, database.redis

    def writing(self, job_id: str, value: Packable, time: float, roms: Sequence[str]) -> list[Command]:
        """The commands that stand first in the write that ends the job. `roms` are as in a `Handle`."""
        buffer, key = packed(value), keys.job_part(job_id, "last")
        size = len(buffer) + room.ENTRY_BYTES * (2 + len(buffer) // CHUNK_BYTES)
        fields = {"last": json.dumps([time, size, roms])} | ({"kept": roms[0]} if len(roms) == 1 else {})
        return [
            room.spend(keys.job(job_id), size),
            *(("HSET", key, *chunk) for chunk in enumerate(in_chunks(buffer))),
            ("HSET", key, "bytes", len(buffer)),
            hash_set(keys.job(job_id), fields),
            *([("SADD", keys.holders(roms[0]), key)] if len(roms) == 1 else []),
        ]

    def start_of(self, job_id: str) -> Packable | None:
        """The ending that this unfinished job goes on from."""
        key = keys.job_part(job_id, "start")
        total = self._redis.hget(key, "bytes")
        buffer = self._database.read_chunks(key, int(total)) if total else None
        return unpack(buffer.toreadonly()) if buffer else None

    def name_of_copy(self, source: str, part: str) -> str | None:
        """A cache entry that is built again may differ, so the name follows from the part's chunks."""
        if is_copy(source):
            return source
        chunks = self._locations(source).get(part)
        return chunks and bundle_name(source.partition(":")[0], f"rom-kept-{chunks[0].rpartition(':')[2]}")

    def exists(self, name: str) -> bool:
        return bool(self._redis.exists(keys.bundle(name)))

    def count_states(self, source: str, part: str, size: int) -> float:
        """Counts a job that ended in this part of a bundle that it holds.

        Returns the room that the states of all such jobs take, as a share of the part's.
        """
        jobs = int(self._redis.hincrby(keys.bundle(source), "endings"))
        return jobs * ending_bytes(size, 0, "backward_euler") / self._locations(source)[part][1]

    def copy(self, source: str, name: str, parts: Sequence[str], own: Parts, share: int) -> bool:
        """The copy shares the chunks of these `parts`, and adds small ones. False for want of room."""
        found, owner = self._locations(source), name.partition(":")[0]
        buffers = {part: packed(value) for part, value in own.items()}
        places = {part: found[part] for part in parts}
        places |= {part: (keys.chunks(secrets.token_hex(12)), len(b)) for part, b in buffers.items()}
        size = sum(total for _, total in places.values())
        about = {"format": FORMAT_VERSION, "owner": owner, "bytes": size}
        commands = [
            room.require_unpromised(size, owner, share),
            *(("HINCRBY", found[part][0], "copies", 1) for part in parts),
            *(("HSET", places[part][0], 0, buffer) for part, buffer in buffers.items()),
            hash_set(keys.bundle(name), {**about, "parts": json.dumps(places)}),
            keep(name),
            ("SADD", keys.ORPHANS, name),
        ]
        try:
            self._database.guarded([(keys.bundle(name), "parts", "")], commands)  # or another job has
        except room.NoRoomError:
            return False
        return True

    def _locations(self, name: str) -> dict[str, tuple[str, int]]:
        found: dict[str, tuple[str, int]] = json.loads(self._redis.hget(keys.bundle(name), "parts") or "{}")
        return found


def is_copy(name: str) -> bool:
    return name.partition(":")[2].startswith("rom-kept-")
