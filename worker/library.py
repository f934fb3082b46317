"""One attempt's view of the stored models, ROMs and caches. All that it opens, it holds."""

import contextlib
import dataclasses
import time
from collections.abc import Callable, Iterator, Mapping, Sequence

from core.errors import RomsieveError, StepError
from core.library import Bundle, Parts, ReusedRoms
from core.packing import packed, unpack
from worker.store import Store
from worker.store.bundles import bundle_name, hold, of_model
from worker.store.database import Command, new_id
from worker.store.room import NoRoomError

# A small ROM is ready within milliseconds, a large one in minutes.
_POLL_SECONDS, _MOST_POLL_SECONDS = 0.005, 0.1
_POLL_SHARE = 0.02  # of the wait so far is added, so that waiting leaves the processor to the builder


class RedisLibrary:
    """`settled` is the key of the ROM that an earlier attempt started from, and then of this one's."""

    def __init__(
        self,
        store: Store,
        owner: str,
        job_id: str,
        delivery: int,
        bundles: Mapping[str, str],
        model: str,
        settled: str | None = None,
    ) -> None:
        self.store, self.owner, self.job_id, self.attempt = store, owner, job_id, (job_id, delivery)
        self._bundles, self._earlier, self.settled = bundles, settled, settled
        self._upload = bundles.get(model)

    def open(self, name: str) -> Bundle:
        bundle = self.store.bundles.open(self._bundles[name])
        if bundle is None:
            raise RomsieveError("not_found", f"{name} was deleted as the job was submitted. Create it again.")
        return bundle

    def provide(self, key: str, build: Callable[[], Parts]) -> Bundle:
        """Of attempts that ask together, one builds and the others wait for it."""
        bundles, name = self.store.bundles, bundle_name(self.owner, key)
        self.store.jobs.write(*self.attempt, [*hold(name, self.job_id), *bundles.touch(name)])
        if bundle := bundles.open(name):
            return bundle
        with self.lock(name):
            return bundles.open(name) or self.cache(key, build())

    def reused(self, key: str) -> ReusedRoms:
        return RedisReusedRoms(self, bundle_name(self.owner, key))

    def settle(self, choose: Callable[[], Bundle]) -> Bundle:
        earlier = self.store.bundles.open(bundle_name(self.owner, self._earlier)) if self._earlier else None
        bundle = earlier or choose()
        self.settled = bundle.key
        return bundle

    @contextlib.contextmanager
    def lock(self, name: str) -> Iterator[None]:
        """An attempt may go on after a failed step. Any other failure ends it, and with it the claim."""
        started, release = time.monotonic(), [self.store.bundles.release_build(name)]
        while not self.store.bundles.claim_build(name, *self.attempt):
            time.sleep(min(_POLL_SECONDS + _POLL_SHARE * (time.monotonic() - started), _MOST_POLL_SECONDS))
        try:
            yield
        except StepError:
            self.store.jobs.write(*self.attempt, release)
            raise
        self.store.jobs.write(*self.attempt, release)

    def cache(self, key: str, parts: Parts, with_it: Sequence[Command] = ()) -> Bundle:
        """Stores a cache entry. With no room for it, the job keeps it to itself."""
        bundles, name = self.store.bundles, bundle_name(self.owner, key)
        try:
            published = bundles.write(name, parts)
        except NoRoomError:
            loaded = {part: unpack(packed(value).toreadonly()) for part, value in parts.items()}
            return Bundle(key, loaded.__getitem__, cached=False)
        tied = [of_model(name, self._upload)] if self._upload else []
        self.store.jobs.write(*self.attempt, [*published, *tied, *bundles.touch(name), *with_it])
        bundle = bundles.open(name)
        assert bundle is not None
        return dataclasses.replace(bundle, cached=False)


class RedisReusedRoms:
    def __init__(self, library: RedisLibrary, name: str) -> None:
        self._library, self._store, self._name = library, library.store, name

    def latest(self) -> Bundle | None:
        library, store = self._library, self._store
        while True:
            name, unchanged = store.reuse_index.latest(self._name)
            if not name:
                return None
            taken = [*store.reuse_index.take(self._name, name, library.job_id), *store.bundles.touch(name)]
            if store.jobs.write(*library.attempt, taken, [unchanged]):
                return store.bundles.open(name)

    def earlier(self) -> Iterator[Bundle]:
        library, store = self._library, self._store
        for name in store.reuse_index.earlier(self._name):
            store.jobs.write(*library.attempt, hold(name, library.job_id))
            if bundle := store.bundles.open(name):
                store.jobs.write(*library.attempt, store.bundles.touch(name))
                yield bundle

    def replace(self, parts: Parts, keeps_old: bool = False) -> Bundle:
        library, key = self._library, new_id("rom")
        name = bundle_name(library.owner, key)
        return library.cache(
            key, parts, self._store.reuse_index.replace(self._name, name, library.job_id, keeps_old)
        )

    def lock(self, name: str) -> contextlib.AbstractContextManager[None]:
        return self._library.lock(f"{self._name}:{name}")
