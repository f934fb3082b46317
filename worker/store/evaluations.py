"""What the evaluations of an uncertainty study share: their latest ROM, and a bound on how many are kept."""

from worker.store import keys
from worker.store.database import Database
from worker.store.jobs import Jobs
from worker.store.records import Records


class Evaluations:
    def __init__(self, database: Database, jobs: Jobs, roms: Records) -> None:
        self._database, self._redis, self._jobs, self._roms = database, database.redis, jobs, roms

    def latest_rom(self, owner: str, lineage: str) -> str | None:
        return (self._redis.hget(keys.lineage(owner, lineage), "rom") or b"").decode() or None

    def pass_on(self, owner: str, lineage: str, rom: str) -> None:
        """Makes `rom` the lineage's latest, and removes the one that it replaces."""
        key = keys.lineage(owner, lineage)
        while (previous := self.latest_rom(owner, lineage) or "") != rom:
            record = self._roms.get(owner, previous)
            removal = self._roms.remove(owner, previous, record) if record else []
            if self._database.guarded(key, {"rom": previous}, [("HSET", key, "rom", rom), *removal], True):
                return

    def keep_recent(self, owner: str, job_id: str, most: int, seconds: float) -> None:
        """Notes a job whose result was handed over, and removes the oldest of those beyond `most`."""
        key = keys.evaluations(owner)
        self._database.atomically([("RPUSH", key, job_id), ("EXPIRE", key, int(seconds) + 1)])
        if self._redis.llen(key) > most and (oldest := self._redis.lpop(key)):
            self._jobs.delete(oldest.decode(), owner)
