"""Starts `auto`'s windows from the ROM that earlier jobs have left, and leaves them the improved one."""

import contextlib
import dataclasses

from core.accuracy.output_tolerance import OutputTolerance
from core.library import Bundle, ReusedRoms, content_key
from core.models import catalog
from core.roms.rom import Rom
from core.roms.sampled_rom import SampledRom
from core.roms.snapshots import problem_identity
from core.strategies.auto.windows import Learn, Windows
from core.strategies.setting import Setting, Started


class FirstWindow:
    """The job's ROM is the one that its first window is taken in, so a later attempt finds it ready.

    One job at a time improves a reused ROM. A job that has waited begins again with what the other has left.
    """

    def __init__(self, setting: Setting, tolerance: OutputTolerance, reused: ReusedRoms | None) -> None:
        self._setting, self._tolerance, self._reused = setting, tolerance, reused
        self._locks, self._is_locked = contextlib.ExitStack(), False
        self._strategy: Windows | None = None
        self._latest: Bundle | None = None

    def start(self, given: Rom | None = None) -> Started:
        setting = self._setting
        bundle = self._latest = given.bundle if given else setting.library.settle(self._choose)
        if not (strategy := self._strategy):
            (strategy := self._windows(bundle)).take_window()
        return Started(strategy, given or Rom(bundle, setting.problem, setting.library))

    def _windows(self, bundle: Bundle | None) -> Windows:
        """A job that learns invests in reducing. So does one whose ROM was named, or built in another way."""
        setting, request = self._setting, self._setting.request
        rom = SampledRom(setting.problem, bundle.load if bundle else None)
        invests = bool(request.learn or request.rom or rom.inherits)
        save = self._save if self._reused and not request.learn else None
        acceptance = setting.full_order_acceptance
        return Windows(setting.problem, self._tolerance, request.adaptation, rom, acceptance, invests, save)

    def _choose(self) -> Bundle:
        self._latest = self._reused.latest() if self._reused else None
        with self._locks:
            while True:
                tried = self._latest
                strategy = self._strategy = self._windows(tried)
                strategy.take_window(self._claim)
                if self._latest is tried:
                    return self._stored(strategy.rom)

    def _claim(self) -> bool:
        """False if another job has replaced the ROM meanwhile."""
        if self._reused and not self._is_locked:
            self._is_locked = True
            self._locks.enter_context(self._reused.lock("merge"))
            if (latest := self._reused.latest()) and not self._is_mine(latest):
                self._latest = latest
                return False
        return True

    def _is_mine(self, bundle: Bundle) -> bool:
        return self._latest is not None and bundle.key == self._latest.key

    def _stored(self, rom: SampledRom) -> Bundle:
        library, spec = self._setting.library, self._setting.problem.spec
        if not (rom.has_changed and rom.space.is_ready):
            key = content_key("rom", "empty", spec.model, spec.resolution, catalog.revision(spec.model))
            return self._latest or library.provide(key, rom.parts)
        rom.mark_stored()
        if self._reused:
            return self._reused.replace(rom.parts())
        key = content_key("rom", "passes", problem_identity(spec), self._tolerance.identity)
        return dataclasses.replace(library.provide(key, rom.parts), cached=False)

    def _save(self, learn: Learn) -> None:
        """If another job has improved the ROM meanwhile, it gains only this one's full-order states."""
        assert self._reused is not None
        with self._reused.lock("merge"):
            newer = None
            if (latest := self._reused.latest()) and not self._is_mine(latest):
                newer = SampledRom(self._setting.problem, latest.load)
            if parts := learn(newer):
                self._reused.replace(parts)
