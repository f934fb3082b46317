"""The connection, guarded writes, and chunked values."""

import contextlib
import secrets
import time
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
from redis import Redis
from redis._parsers import Encoder
from redis.backoff import ConstantBackoff, NoBackoff
from redis.connection import HiredisRespSerializer, PythonRespSerializer
from redis.exceptions import ResponseError
from redis.retry import Retry

from core.packing import CHUNK_BYTES, FORMAT_VERSION, check_version
from worker.store import keys, room
from worker.store.room import Command as Command
from worker.store.script import GUARDED

Condition = tuple[str, str, Any]  # a hash, a field, and its value; an absent field is the empty text

_UNPUBLISHED_SECONDS = 3600  # after which the chunks of a writer that died go by themselves
_CHUNKS_AT_ONCE = 8  # in one write, so that Redis serves others in between
_FREEING_SECONDS, _FREEING_WAITS = 0.05, 20  # for Redis to free, in the background, what was just deleted


class RefusedError(Exception):
    """A check other than that of room refused a write. Its arguments are the check's answer."""


class _Packer:
    """hiredis packs many small arguments fastest, but copies a large one four times."""

    _small = HiredisRespSerializer()
    _large = PythonRespSerializer(2**16, Encoder("utf-8", "strict", False).encode)  # type: ignore[no-untyped-call]

    def pack(self, *arguments: Any) -> Any:
        return (self._large if memoryview in map(type, arguments) else self._small).pack(*arguments)


def connect(url: str, patience_seconds: float = 0.0) -> Redis:
    """With patience, commands wait for a Redis that is restarting; without, they fail at once."""
    retry = (
        Retry(ConstantBackoff(0.25), int(4 * patience_seconds)) if patience_seconds else Retry(NoBackoff(), 0)
    )
    return Redis.from_url(
        url,
        protocol=2,
        retry=retry,
        socket_timeout=30 if patience_seconds else 10,
        socket_connect_timeout=3,
        socket_read_size=2**18,
        max_connections=1000,
        driver_info=None,
        command_packer=_Packer(),
    )


def new_id(kind: str) -> str:
    return f"{kind}-{secrets.token_hex(12)}"


def in_chunks(buffer: memoryview) -> Iterator[memoryview]:
    return (buffer[start : start + CHUNK_BYTES] for start in range(0, len(buffer), CHUNK_BYTES))


def hash_set(key: str, fields: Mapping[str, Any]) -> Command:
    return "HSET", key, *(item for pair in fields.items() for item in pair)


def decoded(fields: Mapping[bytes, bytes]) -> dict[str, str]:
    return {name.decode(): value.decode() for name, value in fields.items()}


class Database:
    def __init__(self, redis: Redis) -> None:
        self.redis: Any = redis  # redis-py's types admit awaitables everywhere
        self._guarded = redis.register_script("#!lua\n" + GUARDED)
        self._guarded_when_full = redis.register_script("#!lua flags=allow-oom\n" + GUARDED)
        self.evict: Callable[[float], bool] = lambda _: False  # whether it could free so many bytes of cache

    def check_format(self) -> None:
        if not self.redis.exists(keys.FORMAT):
            self.atomically([("SET", keys.FORMAT, FORMAT_VERSION, "NX")])
        check_version(int(self.redis.get(keys.FORMAT)), "The data in Redis")

    def owned(self, key: str, owner: str | None, what: str) -> dict[str, str] | None:
        """A job's or a study's fields. With an owner, another's is as good as absent."""
        fields = decoded(self.redis.hgetall(key))
        if not fields or owner not in (None, fields["owner"]):
            return None
        check_version(int(fields["format"]), what)
        return fields

    def guarded(
        self, conditions: Sequence[Condition], commands: Iterable[Command], when_full: bool = False
    ) -> bool:
        """`when_full` is for small writes that end or remove things, which a full Redis must still take."""
        commands = list(commands)
        for _ in range(_FREEING_WAITS):
            answer = self._run(conditions, commands, when_full)
            if not isinstance(answer, room.Shortage):
                return answer
            if answer.cause not in ("store", "disk") or answer.needed > answer.ceiling:
                break
            if answer.is_freeing:
                time.sleep(_FREEING_SECONDS)
            elif not self.evict(answer.needed - answer.free):
                break
        assert isinstance(answer, room.Shortage)
        raise room.NoRoomError.of(answer)

    def _run(
        self, conditions: Sequence[Condition], commands: Sequence[Command], when_full: bool
    ) -> bool | room.Shortage:
        answer = self._call(conditions, commands, when_full)
        if not isinstance(answer, list):
            return bool(answer)
        refusal: list[Any] = [item.decode() if isinstance(item, bytes) else item for item in answer]
        if len(refusal) != len(room.Shortage._fields):
            raise RefusedError(*refusal)
        return room.Shortage(*refusal)

    def _call(self, conditions: Sequence[Condition], commands: Sequence[Command], when_full: bool) -> Any:
        arguments: list[Any] = [len(conditions), *(item for condition in conditions for item in condition)]
        for command in commands:
            arguments += [len(command), *command]
        return (self._guarded_when_full if when_full else self._guarded)([keys.COUNTERS], arguments)

    def write_and_read(
        self, conditions: Sequence[Condition], commands: Sequence[Command], key: str
    ) -> dict[str, str] | None:
        """A small guarded write, and a hash as it is afterwards, in one round trip."""
        answer = self._call(conditions, [*commands, ("READ", key)], when_full=True)
        return decoded(dict(zip(answer[1][::2], answer[1][1::2], strict=True))) if answer else None

    def atomically(self, commands: Iterable[Command]) -> None:
        self.guarded([], commands, when_full=True)

    def free_room(self) -> room.Shortage:
        """What is `free` for new work, and its bound. It raises if Redis takes no writes."""
        answer = self._run([], [room.require(2**63)], when_full=True)
        assert isinstance(answer, room.Shortage)
        return answer

    def write_chunks(
        self, chunks: Iterable[bytes | memoryview], check: Callable[[int], Command], size: int
    ) -> str:
        """A new key with these `size` bytes. It expires unless a PERSIST publishes it.

        `check` requires room for what is still to come, again and again, since others write meanwhile.
        """
        key, numbered = keys.chunks(secrets.token_hex(12)), enumerate(chunks)
        try:
            while group := list(islice(numbered, _CHUNKS_AT_ONCE)):
                self.atomically([check(size)])
                pipeline = self.redis.pipeline(transaction=False)
                # Fields, not a list: a write that is retried after a lost reply must not append twice.
                for index, chunk in group:
                    pipeline.hset(key, index, memoryview(chunk))
                    size -= len(chunk)
                pipeline.expire(key, _UNPUBLISHED_SECONDS).execute()
        except Exception as error:
            if not isinstance(cause := room.explained(error), room.NoRoomError):
                raise
            with contextlib.suppress(ResponseError):  # a full disk; then it expires
                self.redis.delete(key)
            raise cause from None
        return key

    def read_chunks(self, key: str, total: int) -> memoryview | None:
        buffer, position, index = np.empty(total, np.uint8).data, 0, 0
        while position < total:
            chunk = self.redis.hget(key, index)
            if chunk is None:
                return None
            buffer[position : position + len(chunk)] = chunk
            position, index = position + len(chunk), index + 1
        return buffer
