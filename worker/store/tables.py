"""The long lists in requests, such as input tables: each is stored once for a job or a study.

In the stored text of a request or of a study's overrides, `{"stored": DIGEST}` stands in its place.
"""

import hashlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from pydantic_core import to_json

from core.specs.columns import Column
from worker.store import keys, room
from worker.store.database import Command, Database

_LISTS = (
    "times",
    "values",
    "snapshots",
    "basis",
    "leaves",
    "sets",
    "initial_state",
    "frequencies",
    "steps",
    "restarts",
)
_LEAST_BYTES = 512  # a shorter list stays where it is
_VALUES_AT_ONCE = 20_000  # turned into text together, during which no other thread runs
_STAND_IN = re.compile(rb'\{"+stored"+: ?"+([0-9a-f]{32})"+\}')  # in CSV, the quotes are doubled


def _column_text(column: Column) -> bytes:
    groups = (column[start : start + _VALUES_AT_ONCE] for start in range(0, len(column), _VALUES_AT_ONCE))
    return b"[%b]" % b",".join(to_json(group.tolist())[1:-1] for group in groups)


class Shrinker:
    """Writes JSON with stand-ins, and collects the lists that they stand for."""

    def __init__(self) -> None:
        self.lists: dict[str, bytes] = {}
        self.whole_bytes = 0  # of all that was written, were the lists put back
        self.copied_bytes = 0  # likewise, but for the columns, which copies of a request share
        self._columns: dict[int, tuple[Column, str]] = {}

    def text(self, value: Any) -> bytes:
        text = to_json(self._shrunk(value, ""))
        self.whole_bytes += len(text)
        self.copied_bytes += len(text)
        return text

    @property
    def stored_bytes(self) -> int:
        return sum(map(len, self.lists.values()))

    def commands(self, holder: str) -> list[Command]:
        return [("HSET", keys.job_part(holder, "tables"), *item) for item in self.lists.items()]

    def _shrunk(self, value: Any, name: str) -> Any:
        if isinstance(value, dict):
            return {key: self._shrunk(item, key) for key, item in value.items()}
        if isinstance(value, Column):
            if id(value) not in self._columns:
                self._columns[id(value)] = value, self._keep(_column_text(value))
            return self._stand_in(self._columns[id(value)][1])
        if not isinstance(value, list):
            return value
        if name.rpartition(".")[2] not in _LISTS:
            return [self._shrunk(item, "") for item in value]
        if len(text := to_json(value, fallback=list)) < _LEAST_BYTES:
            return value
        self.copied_bytes += len(text)
        return self._stand_in(self._keep(text))

    def _keep(self, text: bytes) -> str:
        digest = hashlib.sha256(text).hexdigest()[:32]
        self.lists.setdefault(digest, text)
        return digest

    def _stand_in(self, digest: str) -> dict[str, str]:
        self.whole_bytes += len(self.lists[digest])
        return {"stored": digest}


def storing(job: Mapping[str, str], value: Any) -> list[Command]:
    """The commands that keep the long lists of what a worker adds to a job's request."""
    (shrinker := Shrinker()).text(value)
    return [
        room.require(shrinker.stored_bytes, job["owner"], int(job.get("share", 0))),
        room.charge(keys.job(job["id"]), shrinker.stored_bytes),
        *shrinker.commands(job.get("study", job["id"])),
    ]


class Tables:
    def __init__(self, database: Database) -> None:
        self._redis = database.redis

    def restored(self, text: bytes, fields: Mapping[str, str]) -> Iterator[bytes]:
        """The text, piece by piece, with the lists of this job or study back in their places."""
        key, position = keys.job_part(fields.get("study", fields["id"]), "tables"), 0
        lists: dict[bytes, bytes | None] = {}
        for found in _STAND_IN.finditer(text):
            if found[1] not in lists:
                lists[found[1]] = self._redis.hget(key, found[1])
            yield text[position : found.start()]
            yield lists[found[1]] or found[0]  # which is left only if it was deleted meanwhile
            position = found.end()
        yield text[position:]

    def request(self, fields: Mapping[str, str]) -> bytes:
        """A job's whole request."""
        return b"".join(self.restored(fields["request"].encode(), fields))
