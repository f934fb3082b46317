"""The records of the ROMs that a job trains and learns."""

from core.library import Parts
from core.roms.rom import Rom, dimension_of
from core.specs.problem import ProblemSpec
from core.specs.results import RomInfo
from worker.store import Store
from worker.store.bundles import bundle_name
from worker.store.database import Command
from worker.store.records import Record


class RomRecords:
    """Each method returns the commands that list a ROM, for the job's own fenced write."""

    def __init__(self, store: Store, owner: str, problem: ProblemSpec) -> None:
        self._store, self._owner, self._problem = store, owner, problem

    def trained(self, rom: Rom) -> list[Command]:
        return self._add(rom.bundle.key, rom.bundle.key, rom, kind="trained", notes=rom.notes)

    def learned(self, name: str, origin: Rom, parts: Parts | None) -> list[Command]:
        """With no new `parts`, it shares its arrays with the ROM that the job started from."""
        if parts is None:
            return self._add(name, origin.bundle.key, origin, kind="learned")
        published = self._store.bundles.write(bundle_name(self._owner, name), parts)
        return published + self._add(
            name, name, origin, kind="learned", dimension=dimension_of(parts["operators"])
        )

    def _add(self, name: str, bundle: str, like: Rom, **about: object) -> list[Command]:
        model = {"model": self._problem.model, "resolution": self._problem.resolution, "size": like.size}
        info = RomInfo.model_validate({"id": name, **model, "dimension": like.dimension, **about})
        record = Record(info.model_dump_json(), bundle_name(self._owner, bundle))
        return self._store.roms.add(self._owner, name, record, holds=info.kind == "learned")
