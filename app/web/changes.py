"""Wakes waiting requests when their job has news. One Redis subscription serves them all."""

import asyncio
import contextlib
import threading
import time
from collections import defaultdict
from collections.abc import AsyncGenerator

from redis.exceptions import RedisError

from worker.store import Store

_RECHECK_SECONDS = 2.0  # in case news was missed while Redis was away


class Changes:
    def __init__(self, store: Store) -> None:
        self._store = store
        self._waiting: dict[str, set[asyncio.Event]] = defaultdict(set)
        self.closing = False

    def start(self) -> None:
        self._loop = asyncio.get_running_loop()
        threading.Thread(target=self._listen, daemon=True).start()

    def close(self) -> None:
        """Ends every wait: open streams would otherwise hold up the shutdown."""
        self.closing = True
        for name in list(self._waiting):
            self._loop.call_soon_threadsafe(self._wake, name)

    async def of(self, name: str, seconds: float = float("inf")) -> AsyncGenerator[None, None]:
        """Yields at once, and then whenever there may be news, until the time is up."""
        event, deadline = asyncio.Event(), time.monotonic() + seconds
        self._waiting[name].add(event)
        try:
            yield
            while not self.closing and (left := deadline - time.monotonic()) > 0:
                with contextlib.suppress(TimeoutError):
                    await asyncio.wait_for(event.wait(), min(left, _RECHECK_SECONDS))
                event.clear()
                yield
        finally:
            self._waiting[name].discard(event)
            if not self._waiting[name]:
                del self._waiting[name]

    def _wake(self, name: str) -> None:
        for event in self._waiting.get(name, ()):
            event.set()

    def _listen(self) -> None:
        while not self.closing:
            try:
                for name in self._store.operations.changes():
                    if name in self._waiting:
                        self._loop.call_soon_threadsafe(self._wake, name)
            except RedisError:
                time.sleep(0.5)
