"""Names the latest ROM that one key's jobs have built of one model, and a few earlier ones."""

from core.library import EARLIER_KEPT
from worker.store import keys
from worker.store.bundles import hold
from worker.store.database import Command, Condition, Database

_LATEST, _EARLIER = "latest", "earlier"
_UNUSED_SECONDS = 30 * 86400  # its ROM is a cache entry, which goes without a word to this index


class ReuseIndex:
    def __init__(self, database: Database) -> None:
        self._redis = database.redis

    def latest(self, reused: str) -> tuple[str, Condition]:
        """Its bundle's name or the empty text, and the condition that it is still that."""
        name = (self._redis.hget(keys.reused(reused), _LATEST) or b"").decode()
        return name, (keys.reused(reused), _LATEST, name)

    def earlier(self, reused: str) -> list[str]:
        return (self._redis.hget(keys.reused(reused), _EARLIER) or b"").decode().split()

    def take(self, reused: str, name: str, job_id: str) -> list[Command]:
        return [*hold(name, job_id), ("EXPIRE", keys.reused(reused), _UNUSED_SECONDS)]

    def replace(self, reused: str, new: str, job_id: str, keeps_old: bool) -> list[Command]:
        """For the holder of the lock. A bundle that leaves the index goes once nothing holds it."""
        old, kept = self.latest(reused)[0].split(), self.earlier(reused)
        before = old + kept
        if keeps_old:
            kept = before[:EARLIER_KEPT]
        commands: list[Command] = [("HSET", keys.reused(reused), _LATEST, new, _EARLIER, " ".join(kept))]
        for name in set(before) - set(kept):
            commands += [("ZREM", keys.CACHE, name), ("SADD", keys.ORPHANS, name)]
        commands.append(("HSET", keys.bundle(new), "index", keys.reused(reused)))
        return [*commands, *self.take(reused, new, job_id)]
