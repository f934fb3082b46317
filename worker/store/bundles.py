"""Immutable arrays: uploaded models, ROMs, trees, snapshots and reference solves.

A bundle lives while anything holds it: a model's or learned ROM's record, an unfinished job, or the ending
of a finished one. Unheld, it stays only as a cache entry, within the budget and as long as its model.
"""

import json
import time
from collections.abc import Callable, Iterable, Mapping
from contextlib import ExitStack, suppress
from functools import partial
from pathlib import Path

from redis.exceptions import ResponseError

from core.errors import RomsieveError
from core.library import Bundle, Parts
from core.packing import CHUNK_BYTES, FORMAT_VERSION, Packable, check_version, packed, unpack
from worker.store import keys, room
from worker.store.database import Command, Condition, Database, hash_set, in_chunks
from worker.store.parts import LoadedParts

# KEYS: the bundle, its holders, the cache, the orphans, the ledger.
# A job's hold counts only while it is unfinished. Endings can be many, so one holder is tried first.
_REMOVE_UNLESS_HELD = """#!lua flags=allow-oom
for _, listing in ipairs({{'SRANDMEMBER', KEYS[2], 1}, {'SMEMBERS', KEYS[2]}}) do
  for _, key in ipairs(redis.call(unpack(listing))) do
    if redis.call('EXISTS', key) == 1 and redis.call('HGET', key, 'delivery') ~= 'ended' then return 0 end
  end
end
for _, part in pairs(cjson.decode(redis.call('HGET', KEYS[1], 'parts') or '{}')) do
  if redis.call('HINCRBY', part[1], 'copies', -1) < 0 then redis.call('UNLINK', part[1]) end
end
local owner, charged = unpack(redis.call('HMGET', KEYS[1], 'owner', 'charged'))
if charged and redis.call('HINCRBY', KEYS[5], 'charged:' .. owner, 0 - charged) == 0 then
  redis.call('HDEL', KEYS[5], 'charged:' .. owner)
end
redis.call('DEL', KEYS[1], KEYS[2])
redis.call('ZREM', KEYS[3], ARGV[1])
redis.call('SREM', KEYS[4], ARGV[1])
return 1
"""


def bundle_name(owner: str, key: str) -> str:
    return f"{owner}:{key}"


def hold(name: str, job_id: str) -> list[Command]:
    return [("SADD", keys.holders(name), keys.job(job_id)), ("SADD", keys.job_part(job_id, "holds"), name)]


def keep(name: str) -> Command:
    """Counts a published bundle against its owner's share, as it is no cache entry."""
    return room.charge_once(keys.bundle(name), "bytes")


def is_there(name: str) -> Condition:
    return keys.bundle(name), "format", FORMAT_VERSION


def of_model(name: str, model: str) -> Command:
    """Ties a cache entry to the bundle of the upload that it was built from."""
    return "HSET", keys.bundle(name), "model", model


def _owner(name: str) -> str:
    return name.partition(":")[0]


def _publishing(name: str, written: Mapping[str, tuple[str, int]]) -> list[Command]:
    size, parts = sum(total for _, total in written.values()), json.dumps(written)
    fields = {"format": FORMAT_VERSION, "owner": _owner(name), "bytes": size, "parts": parts}
    return [hash_set(keys.bundle(name), fields), *(("PERSIST", key) for key, _ in written.values())]


class Bundles:
    def __init__(self, database: Database, loaded: LoadedParts) -> None:
        self._database, self._redis, self._loaded = database, database.redis, loaded
        database.evict = self._make_room
        self._remove_unless_held = self._redis.register_script(_REMOVE_UNLESS_HELD)

    def write(self, name: str, parts: Parts) -> list[Command]:
        """Writes the parts, and returns the commands that publish them. They stay loaded in this process."""
        buffers = {part: packed(value).toreadonly() for part, value in parts.items()}
        sources = {part: (in_chunks(buffer), len(buffer)) for part, buffer in buffers.items()}
        written = self._write(sources, room.require_unpromised)
        for part, (chunks, size) in written.items():
            self._loaded.get(chunks, size, partial(unpack, buffers[part]))
        return _publishing(name, written)

    def write_files(self, name: str, files: Mapping[str, Path], share: int) -> list[Command]:
        """As `write`, for an upload's packed parts, which must fit in their owner's `share`, if any."""
        sizes = {part: path.stat().st_size for part, path in files.items()}
        self._database.atomically([room.require(sum(sizes.values()), _owner(name), share)])
        with ExitStack() as stack:
            reads = {
                part: partial(stack.enter_context(path.open("rb")).read, CHUNK_BYTES)
                for part, path in files.items()
            }
            sources = {part: (iter(read, b""), sizes[part]) for part, read in reads.items()}
            return _publishing(name, self._write(sources, room.require))

    def _write(
        self, sources: Mapping[str, tuple[Iterable[bytes | memoryview], int]], check: Callable[[int], Command]
    ) -> dict[str, tuple[str, int]]:
        written: dict[str, tuple[str, int]] = {}
        try:
            for part, (chunks, size) in sources.items():
                written[part] = self._database.write_chunks(chunks, check, size), size
        except room.NoRoomError:
            with suppress(ResponseError):  # a full disk; then they expire
                self._database.atomically(("DEL", key) for key, _ in written.values())
            raise
        return written

    def touch(self, name: str) -> list[Command]:
        """Makes the bundle the cache's most recently used entry."""
        return [("ZADD", keys.CACHE, time.time(), name), ("SREM", keys.ORPHANS, name)]

    def open(self, name: str) -> Bundle | None:
        version, parts = self._redis.hmget(keys.bundle(name), "format", "parts")
        if parts is None:
            return None
        check_version(int(version), "A model or ROM")
        locations, key = json.loads(parts), name.partition(":")[2]

        def read(part: str) -> Packable:
            buffer = self._database.read_chunks(*locations[part])
            if buffer is None:
                raise RomsieveError(
                    "data_lost", f"Part of {key} is gone from Redis. Set its maxmemory-policy to noeviction."
                )
            return unpack(buffer.toreadonly())

        def load(part: str) -> Packable:
            chunks, size = locations[part]
            return self._loaded.get(chunks, size, partial(read, part))

        return Bundle(key, load, parts=tuple(locations))

    def claim_build(self, name: str, job_id: str, delivery: int) -> bool:
        """True if this attempt is to build the bundle. A claim lasts as long as its attempt does."""
        key, mine = keys.building(name), f"{job_id} {delivery}"
        builder = (self._redis.hget(key, "builder") or b"").decode()
        if builder and builder != mine:
            other_job, other_delivery = builder.split()
            if self._redis.hget(keys.job(other_job), "delivery") == other_delivery.encode():
                return False
        return self._database.guarded(
            [(key, "builder", builder)], [("HSET", key, "builder", mine), ("EXPIRE", key, 86400)]
        )

    def release_build(self, name: str) -> Command:
        return ("DEL", keys.building(name))

    def remove_unless_held(self, name: str) -> bool:
        involved = [keys.bundle(name), keys.holders(name), keys.CACHE, keys.ORPHANS, keys.COUNTERS]
        return bool(self._remove_unless_held(involved, [name]))

    def cache_entries(self) -> list[tuple[str, int]]:
        """Names and sizes, least recently used first."""
        names = [name.decode() for name in self._redis.zrange(keys.CACHE, 0, -1)]
        sizes = self._fields(names, "bytes")
        return [(name, int(size or 0)) for name, [size] in zip(names, sizes, strict=True)]

    def _fields(self, names: Iterable[str], *fields: str) -> list[list[bytes | None]]:
        pipeline = self._redis.pipeline(transaction=False)
        for name in names:
            pipeline.hmget(keys.bundle(name), fields)
        return list(pipeline.execute())

    def remove_orphans(self) -> None:
        for name in self._redis.smembers(keys.ORPHANS):
            self.remove_unless_held(name.decode())

    def remove_entries_without_model(self) -> list[str]:
        """Those of the cache whose upload is gone, with their reuse index. Returns their names."""
        names = [name.decode() for name in self._redis.zrange(keys.CACHE, 0, -1)]
        found = self._fields(names, "model", "index")
        models = {model for model, _ in found if model}
        gone = {model for model in models if not self._redis.exists(keys.bundle(model.decode()))}
        removed = []
        for name, (model, index) in zip(names, found, strict=True):
            if model in gone and index:
                self._database.atomically([("DEL", index)])
            if model in gone and self.remove_unless_held(name):
                removed.append(name)
        return removed

    def tidy(self, budget: float) -> None:
        """Removes cache entries until they fit the budget and Redis has room."""
        entries = self.cache_entries()
        self._evict(entries, max(sum(size for _, size in entries) - budget, -self._database.free_room().free))

    def _make_room(self, count: float) -> bool:
        """Evicts nothing for a write that would not fit even then."""
        entries = self.cache_entries()
        return sum(size for _, size in entries) >= count and self._evict(entries, count)

    def _evict(self, entries: Iterable[tuple[str, int]], count: float) -> bool:
        for name, size in entries:
            if count > 0 and self.remove_unless_held(name):
                count -= size
        return count <= 0
