"""One attempt at a job, inside a work horse."""

import contextlib
import json
import logging
import time
from collections.abc import Iterator
from typing import Any

import numpy as np

from core.arrays import Array
from core.errors import RomsieveError, StepError
from core.packing import pack
from core.simulation import Simulation
from core.specs.results import RomInfo
from core.specs.simulation import SimulationRequest
from core.stepping import records
from core.stepping.records import Batch
from worker.library import RedisLibrary
from worker.settings import Settings
from worker.store import Store
from worker.store.bundles import bundle_name, hold
from worker.store.database import Command, new_id
from worker.store.jobs import Fields
from worker.store.records import Record

_CHECKPOINT_SHARE = 0.03  # of the running time, at most
log = logging.getLogger(__name__)


class HandBack(BaseException):
    """The worker is shutting down, and the job goes back to the queue."""


class Attempt:
    def __init__(self, store: Store, settings: Settings, fields: Fields) -> None:
        self._store, self._settings, self._fields = store, settings, fields
        self._id, self._owner = fields["id"], fields["owner"]
        self._fence = self._id, int(fields["delivery"])
        self._published = int(fields["step"])
        self._request = SimulationRequest.model_validate_json(fields["request"])
        self._bundles: dict[str, str] = json.loads(fields["bundles"])
        self._lineage = fields.get("lineage")
        self._chained = False
        self._chained_rom: str | None = None
        self._warnings: list[str] = []
        self._interruptible = self._stop_requested = False

    def request_stop(self) -> None:
        """From a signal handler. Training is abandoned at once; stepping goes on to a checkpoint."""
        self._stop_requested = True
        if self._interruptible:
            self._interruptible = False
            raise HandBack

    def run(self) -> None:
        self._write(status="running", phase="training", attempts=int(self._fields["attempts"]) + 1)
        self._inherit_rom()
        with self._abandonable():
            simulation = self._resumed(self._new_simulation())
        self._announce(simulation)
        due = time.monotonic() + self._settings.checkpoint_seconds
        for batch in simulation.batches():
            self._publish(batch, simulation.warnings)
            if simulation.can_resume and (self._stop_requested or time.monotonic() > due):
                due = self._checkpoint(simulation)
                if self._stop_requested:
                    raise HandBack
        self._finish(simulation)

    @contextlib.contextmanager
    def _abandonable(self) -> Iterator[None]:
        self._interruptible = True
        try:
            if self._stop_requested:
                raise HandBack
            yield
        finally:
            self._interruptible = False

    def _write(self, commands: list[Command] | None = None, **fields: Any) -> None:
        self._store.jobs.write(*self._fence, commands or (), **fields)

    def _inherit_rom(self) -> None:
        """Starts from what the job's chain or lineage has learned, if it has one."""
        store, rom = self._store, None
        if "study" in self._fields:
            self._chained, self._chained_rom = store.studies.chained_rom(self._fields["study"])
            rom = self._chained_rom
        elif self._lineage and self._fields["attempts"] == "0":  # a later attempt repeats the first
            rom = store.evaluations.latest_rom(self._owner, self._lineage)
        if not (rom and (record := store.roms.get(self._owner, rom))):
            return
        self._write(hold(record.bundle, self._id))
        if store.bundles.open(record.bundle):  # it may have gone just before the hold
            self._request = self._request.model_copy(update={"rom": rom, "training": None})
            self._bundles[rom] = record.bundle
            self._write(request=self._request.model_dump_json(), bundles=json.dumps(self._bundles))

    def _new_simulation(self) -> Simulation:
        library = RedisLibrary(self._store, self._owner, *self._fence, self._bundles)
        return Simulation(self._request, library, shared="study" in self._fields)

    def _resumed(self, simulation: Simulation) -> Simulation:
        try:
            if self._published and (snapshot := self._store.steps.load_checkpoint(self._id)):
                with np.errstate(all="ignore"):
                    simulation.restore(snapshot)
                self._write(resumed_from=simulation.step)
        except (KeyError, TypeError, ValueError):
            log.warning(
                "The checkpoint is of another version; replaying from step 1", extra={"job_id": self._id}
            )
            return self._new_simulation()
        return simulation

    def _announce(self, simulation: Simulation) -> None:
        rom, fields, commands = simulation.rom, {}, []
        if rom and "rom" not in self._fields:
            fields = {"rom": self._request.rom or rom.bundle.key, "rom_cached": json.dumps(rom.bundle.cached)}
        if rom and self._request.rom is None:
            commands = self._add_rom(rom.bundle.key, rom.bundle.key, rom.dimension, rom.notes, learned=False)
        if self._request.store_states:
            self._store.steps.write_layout(*self._fence, simulation.problem.model.layout)
        self._write(commands, phase="stepping", notes=json.dumps(simulation.notes), **fields)

    def _add_rom(self, name: str, key: str, dimension: int, notes: list[str], learned: bool) -> list[Command]:
        problem = self._request.problem
        info = RomInfo(
            id=name,
            kind="learned" if learned else "trained",
            model=problem.model,
            resolution=problem.resolution,
            size=int(self._fields["size"]),
            dimension=dimension,
            notes=notes,
        )
        record = Record(info.model_dump_json(), bundle_name(self._owner, key))
        return self._store.roms.add(self._owner, name, record, holds=learned)

    def _publish(self, batch: Batch, warnings: list[str]) -> None:
        """Steps between the checkpoint and the interruption are computed again, and not published again."""
        steps, rows = self._store.steps, batch.records
        for row in rows[rows[:, records.STEP] == self._published]:
            self._require_same_as_published(row)
        is_new = rows[:, records.STEP] > self._published
        if warnings != self._warnings:
            self._warnings = warnings
            self._write(warnings=json.dumps(warnings))
        if is_new.any():
            if self._request.store_states:
                steps.write_states(
                    *self._fence, (pair for pair in batch.states() if pair[0] > self._published)
                )
            steps.append(*self._fence, rows[is_new], batch.details[is_new])
            self._published = int(rows[-1, records.STEP])

    def _require_same_as_published(self, row: Array) -> None:
        """The next residual is measured from this state, so it must be the one that clients were given."""
        [earlier], _ = self._store.steps.read(self._id, len(row) - records.OUTPUTS, self._published - 1, 1)
        scale = np.abs(earlier[records.OUTPUTS :]).max()
        same_outputs = np.abs(row - earlier)[records.OUTPUTS :].max() <= 1e-9 * scale
        if (
            not same_outputs
            or abs(row[records.RESIDUAL] - earlier[records.RESIDUAL]) > 1e-3 * row[records.TOLERANCE]
        ):
            raise StepError(
                "resume_mismatch",
                self._published + 1,
                "the job was interrupted, and the worker that took it over did not reproduce "
                "its earlier steps. Submit it again, and give all workers the same version, "
                "kind of processor and thread count.",
            )

    def _checkpoint(self, simulation: Simulation) -> float:
        """Returns when the next one is due."""
        started = time.monotonic()
        try:
            self._store.steps.save_checkpoint(*self._fence, simulation.snapshot())
        except RomsieveError:
            log.warning("There is no room for a checkpoint; going on without", extra={"job_id": self._id})
        now = time.monotonic()
        return now + max(self._settings.checkpoint_seconds, (now - started) / _CHECKPOINT_SHARE)

    def _finish(self, simulation: Simulation) -> None:
        learned, seconds, commands = None, None, list[Command]()
        if self._request.learn:
            started = time.perf_counter()
            self._write(phase="learning")
            learned, commands = self._save_learned(simulation)
            seconds = time.perf_counter() - started
        if self._lineage and learned and commands:
            # Before the end, so that an evaluation which waits for this one finds its ROM.
            self._write(commands)
            self._store.evaluations.pass_on(self._owner, self._lineage, learned)
            commands = []
        summary, notes = simulation.summary(learned, seconds).model_dump_json(), json.dumps(simulation.notes)
        if self._store.jobs.end(*self._fence, "succeeded", commands, summary=summary, notes=notes):
            log.info("Job succeeded", extra={"job_id": self._id})

    def _save_learned(self, simulation: Simulation) -> tuple[str, list[Command]]:
        """A ROM that has learned nothing new shares its arrays with the one that the job started from."""
        store, rom, parts, name = self._store, simulation.rom, simulation.learn(), new_id("rom")
        assert rom is not None
        if parts is None:
            latest = self._lineage and store.evaluations.latest_rom(self._owner, self._lineage)
            if latest and store.roms.get(self._owner, latest):
                return latest, []  # it may know more than this job's
            commands = self._add_rom(name, rom.bundle.key, rom.dimension, [], learned=True)
        else:
            commands = store.bundles.write(
                bundle_name(self._owner, name), {k: pack(v) for k, v in parts.items()}
            )
            commands += self._add_rom(name, name, parts["operators"]["free"], [], learned=True)
        if self._chained:
            commands.append(store.studies.set_chained_rom(self._fields["study"], name))
        if self._chained_rom and (record := store.roms.get(self._owner, self._chained_rom)):
            commands += store.roms.remove(self._owner, self._chained_rom, record)
        return name, commands
