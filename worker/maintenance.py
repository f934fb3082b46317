"""Chores that every worker does, idle or busy: recovery, retention and eviction. All are safe to repeat."""

import logging
import time

from worker.settings import MIB, Settings
from worker.store import Store

_GRACE_SECONDS = 1.5  # a delivery is briefly nowhere between its queue and its lease
_TIDY_SECONDS = 3  # expiring and evicting are not urgent, and every worker does them
log = logging.getLogger(__name__)


class Maintenance:
    def __init__(self, store: Store, settings: Settings) -> None:
        self._store, self._settings = store, settings
        self._missing_since: dict[tuple[str, int], float] = {}
        self._ran = self._tidied = 0.0

    @property
    def is_due(self) -> bool:
        return time.monotonic() > self._ran + 0.9

    def run(self) -> None:
        self._ran = time.monotonic()
        self._recover()
        for study_id in self._store.studies.active():
            self._store.studies.advance(study_id)
        if time.monotonic() > self._tidied + _TIDY_SECONDS:
            self.tidy()

    def _recover(self) -> None:
        """Covers a dead worker, a lost dequeue and a restarted Redis alike: nobody has the delivery."""
        now, jobs = time.monotonic(), self._store.jobs
        self._missing_since = {lost: self._missing_since.get(lost, now) for lost in jobs.undelivered()}
        for (job_id, delivery), since in self._missing_since.items():
            if now > since + _GRACE_SECONDS:
                was_running = jobs.peek([job_id], "status")[0] == ["running"]
                if jobs.redeliver(job_id, delivery, "its worker stopped answering" if was_running else None):
                    log.warning("Job recovered from a lost worker", extra={"job_id": job_id})

    def tidy(self) -> None:
        store, self._tidied = self._store, time.monotonic()
        for name in store.operations.ended_before(
            time.time() - 3600 * self._settings.retention_hours, most=200
        ):
            if study := store.studies.fields(name):
                store.studies.delete(study)
            elif job := store.jobs.fields(name):
                store.jobs.delete(job["owner"], name)
            store.operations.forget_ended(name)
            if time.monotonic() > self._tidied + 1:  # heartbeats must go on
                break
        store.remove_unused()
        store.bundles.tidy(self._settings.cache_mb * MIB)
