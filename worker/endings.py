"""One attempt's two ends: the ending that it goes on from, and the one that it leaves."""

import json

from core.analyses.continuation.ending import Earlier, Ending
from core.analyses.leaving import ending_of
from core.analyses.simulation import Simulation
from core.errors import RomsieveError
from core.library import Bundle
from worker.store import Store
from worker.store.bundles import bundle_name, hold
from worker.store.database import Command
from worker.store.jobs import Fields

_PAID_OFF = 0.5  # of a pool's size, once kept as states: as many jobs again are then likely to follow


def earlier_of(store: Store, fields: Fields) -> Earlier | None:
    if "start" not in fields:
        return None
    if (stored := store.endings.start_of(fields["id"])) is not None:
        ending = Ending.from_packable(stored)
        rom = _rom(store, json.loads(fields["start"]), ending.part)
        if rom or ending.states is not None:
            return Earlier(ending, rom)
    raise RomsieveError(
        "not_found", "problem.start_from: That job was deleted as this one was submitted. Run it again."
    )


def _rom(store: Store, names: list[str], part: str | None) -> Bundle | None:
    """A cache entry serves only while it is the very one that the earlier job ran in."""
    if len(names) == 2 and part and store.endings.name_of_copy(names[1], part) == names[0]:
        return store.bundles.open(names[1])
    return store.bundles.open(names[0]) if names else None


class Leaver:
    """A ROM is copied out of the cache once it is seen to serve more than one job.

    Until then a job keeps its states, which take far less room, and only notes where the ROM is cached.
    """

    def __init__(self, store: Store, fields: Fields, fence: tuple[str, int]) -> None:
        self._store, self._fields, self._fence = store, fields, fence
        self._roms: list[str] = []

    def commands(self, simulation: Simulation) -> list[Command]:
        if "is_evaluation" in self._fields:
            return []
        ending = ending_of(simulation, self._keep)
        return self._store.endings.writing(self._fields["id"], ending.to_packable(), ending.time, self._roms)

    def _keep(self, rom: Bundle, part: str, is_shared: bool) -> bool:
        endings, source = self._store.endings, bundle_name(self._fields["owner"], rom.key)
        if not (name := endings.name_of_copy(source, part)):
            return False
        self._store.jobs.write(*self._fence, hold(name, self._fields["id"]))
        if not (is_kept := endings.exists(name)):
            if part == "pool_basis":  # it is large, and early in a sweep soon replaced by a better one
                is_shared = endings.count_states(source, part, int(self._fields["size"])) >= _PAID_OFF
            is_kept = is_shared and self._copy(rom, name, part)
        self._roms = [name] if is_kept else [name, source] if part == "chain_basis" else []
        return is_kept

    def _copy(self, rom: Bundle, name: str, part: str) -> bool:
        """A chain's copy is a ROM of its own, in which later jobs run."""
        parts, own = [part], {}
        if part == "chain_basis":
            parts, own = ["chain", part], {"operators": {**rom.load("operators"), "has_pool": False}}
        source, share = bundle_name(self._fields["owner"], rom.key), int(self._fields.get("share", 0))
        return self._store.endings.copy(source, name, parts, own, share)
