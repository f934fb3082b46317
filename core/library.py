"""Where models, ROMs and other costly results are kept between requests."""

import hashlib
import json
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass
from typing import Any, Protocol

from core.errors import RomsieveError
from core.packing import FORMAT_VERSION, Packable, pack, unpack

Parts = dict[str, Packable]
TRAINING_REVISION = 2  # raise it when training gives other results, to retire cached ones
EARLIER_KEPT = 3  # reused ROMs: enough to go back and forth among a few parameter values or time scales


@dataclass(frozen=True)
class Bundle:
    """Immutable parts under one key, each loaded on demand."""

    key: str
    load: Callable[[str], Packable]
    cached: bool = True
    parts: Collection[str] = ()  # their names, if it was opened from a store


class ReusedRoms(Protocol):
    """Where the jobs of one key keep their latest ROM of one model. It is a cache, and may be found empty."""

    def latest(self) -> Bundle | None: ...

    def earlier(self) -> Iterator[Bundle]:
        """The last few that were replaced with `keeps_old`, newest first."""

    def replace(self, parts: Parts, keeps_old: bool = False) -> Bundle: ...

    def lock(self, name: str) -> AbstractContextManager[None]:
        """Only one job at a time holds the lock of this name."""


class Library(Protocol):
    def open(self, name: str) -> Bundle:
        """An uploaded model or a ROM, by the id that the request gave."""

    def provide(self, key: str, build: Callable[[], Parts]) -> Bundle:
        """The bundle under `key`, built first if nobody has built it."""

    def reused(self, key: str) -> ReusedRoms: ...

    def settle(self, choose: Callable[[], Bundle]) -> Bundle:
        """The ROM that the job's first attempt chose, so that every attempt starts from the same."""


def content_key(kind: str, *determinants: Any) -> str:
    text = json.dumps([FORMAT_VERSION, TRAINING_REVISION, determinants], sort_keys=True)
    return f"{kind}-{hashlib.sha256(text.encode()).hexdigest()[:24]}"


class MemoryLibrary:
    """A library inside one process, for tests and benchmarks."""

    def __init__(self) -> None:
        self._bundles: dict[str, dict[str, bytearray]] = {}
        self._reused: dict[str, MemoryReusedRoms] = {}

    def add(self, key: str, parts: Parts) -> None:
        self._bundles[key] = {name: bytearray().join(pack(part)) for name, part in parts.items()}

    def open(self, name: str) -> Bundle:
        if name not in self._bundles:
            raise RomsieveError("not_found", f"Nothing is stored as {name!r}. Add it first.")
        return Bundle(
            name,
            lambda part: unpack(memoryview(self._bundles[name][part]).toreadonly()),
            parts=tuple(self._bundles[name]),
        )

    def provide(self, key: str, build: Callable[[], Parts]) -> Bundle:
        cached = key in self._bundles
        if not cached:
            self.add(key, build())
        return Bundle(key, self.open(key).load, cached)

    def reused(self, key: str) -> ReusedRoms:
        return self._reused.setdefault(key, MemoryReusedRoms(self, key))

    def settle(self, choose: Callable[[], Bundle]) -> Bundle:
        return choose()


class MemoryReusedRoms:
    def __init__(self, library: MemoryLibrary, key: str) -> None:
        self._library, self._key, self._version = library, key, 0
        self._earlier: list[str] = []

    def latest(self) -> Bundle | None:
        return self._library.open(f"{self._key}-{self._version}") if self._version else None

    def earlier(self) -> Iterator[Bundle]:
        return map(self._library.open, self._earlier[:EARLIER_KEPT])

    def replace(self, parts: Parts, keeps_old: bool = False) -> Bundle:
        if keeps_old:
            self._earlier.insert(0, f"{self._key}-{self._version}")
        self._version += 1
        return self._library.provide(f"{self._key}-{self._version}", lambda: parts)

    def lock(self, name: str) -> AbstractContextManager[None]:
        return nullcontext()
