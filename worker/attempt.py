"""One attempt at a job, inside a work horse."""

import contextlib
import json
import logging
import time
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from core.analyses.simulation import ModelFacts, Simulation
from core.analyses.time_span import with_time_span
from core.discrete.records import Batch
from core.errors import RomsieveError, StepError
from core.packing import Packable
from core.specs.advice import Advised
from core.specs.results import Summary
from core.specs.simulation import SimulationRequest
from worker.endings import Leaver, earlier_of
from worker.library import RedisLibrary
from worker.publisher import OtherStepsError, Publisher
from worker.roms import RomRecords
from worker.settings import Settings
from worker.store import Store
from worker.store.bundles import hold
from worker.store.database import Command, Condition, new_id
from worker.store.jobs import Fields
from worker.store.lineages import Lineage
from worker.store.room import DiskFullError, NoRoomError
from worker.store.submissions import promising
from worker.store.tables import Shrinker, storing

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
        self._request = SimulationRequest.model_validate_json(store.tables.request(fields))
        self._bundles: dict[str, str] = json.loads(fields["bundles"])
        self._lineage = Lineage.of(fields, store.database, store.roms)
        self._roms = RomRecords(store, self._owner, self._request.problem)
        self._library = RedisLibrary(
            store,
            self._owner,
            *self._fence,
            self._bundles,
            self._request.problem.model,
            fields.get("settled"),
        )
        self._earlier = earlier_of(store, fields)
        self._warnings: list[str] = []
        self._interruptible = self._stop_requested = False

    def request_stop(self) -> None:
        """From a signal handler. Training is abandoned at once; stepping goes on to a checkpoint."""
        self._stop_requested = True
        if self._interruptible:
            self._interruptible = False
            raise HandBack

    def run(self) -> None:
        if self._lineage and "rom" not in self._fields:  # a later attempt has to repeat the first
            self._inherit_rom(self._lineage)
        with self._abandonable():
            simulation = self._resumed(self._new_simulation())
        with contextlib.suppress(OtherStepsError):
            self._step(simulation)
            return self._finish(simulation)
        del simulation  # the two may not fit in memory together
        with self._abandonable():
            simulation = self._taken_over()
        self._step(simulation)
        return self._finish(simulation)

    def _step(self, simulation: Simulation) -> None:
        publisher = Publisher(self._store, self._fence, self._published, simulation)
        self._announce(simulation)
        due = time.monotonic() + self._settings.checkpoint_seconds
        for batch in self._batches(simulation, publisher):
            if (warnings := simulation.warnings) != self._warnings:
                self._warnings = warnings
                advice = [warning.advice.model_dump() for warning in warnings if isinstance(warning, Advised)]
                self._write(warnings=json.dumps(warnings), advice=json.dumps(advice))
            publisher.add(batch)
            if simulation.can_resume and (self._stop_requested or time.monotonic() > due):
                publisher.flush()
                due = self._checkpoint(simulation.snapshot)
                if self._stop_requested:
                    raise HandBack

    def _batches(self, simulation: Simulation, publisher: Publisher) -> Iterator[Batch]:
        try:
            yield from simulation.batches()
        except RomsieveError as error:
            if isinstance(error, StepError) and simulation.step < self._published:
                raise OtherStepsError from None  # since an earlier attempt got further
            publisher.flush()
            raise

    @contextlib.contextmanager
    def _abandonable(self) -> Iterator[None]:
        self._interruptible = True
        try:
            if self._stop_requested:
                raise HandBack
            yield
        finally:
            self._interruptible = False

    def _write(self, commands: Sequence[Command] = (), **fields: Any) -> bool:
        return self._store.jobs.write(*self._fence, commands, **fields)

    def _inherit_rom(self, lineage: Lineage) -> None:
        while True:
            rom, record, unchanged = lineage.latest()
            if self._write(hold(record.bundle, self._id) if record else [], provided=[unchanged]):
                break
        if record:
            self._request = self._request.model_copy(update={"rom": rom, "training": None})
            self._bundles[rom] = record.bundle
            self._write(
                request=Shrinker().text(self._request.model_dump()), bundles=json.dumps(self._bundles)
            )

    def _choose_time_span(self) -> None:
        """It becomes part of the job's request, and so stands for every later attempt.

        Only now is it known what room the job needs.
        """
        self._request = with_time_span(self._request, self._start, float(self._fields.get("start_time", 0)))
        span = self._request.problem.time
        commands = [*promising(self._fields, self._request), *storing(self._fields, span.model_dump())]
        self._write(commands, request=Shrinker().text(self._request.model_dump()), steps=span.steps)

    def _new_simulation(self) -> Simulation:
        if self._request.problem.time.steps is None:
            self._choose_time_span()
        return self._start(self._request)

    def _start(self, request: SimulationRequest) -> Simulation:
        fields = self._fields
        facts = (
            ModelFacts(json.loads(fields["outputs"]), fields["linear"] == "1") if "linear" in fields else None
        )
        return Simulation(request, self._library, "study" in fields, facts, self._earlier)

    def _resumed(self, simulation: Simulation) -> Simulation:
        try:
            if self._published and (snapshot := self._store.steps.load(self._id, "checkpoint")):
                with np.errstate(all="ignore"):
                    simulation.restore(snapshot)
                self._write(resumed_from=simulation.step)
        except (KeyError, TypeError, ValueError):
            log.warning(
                "The checkpoint is of another version; replaying from step 1", extra={"job_id": self._id}
            )
            return self._new_simulation()
        return simulation

    def _taken_over(self) -> Simulation:
        """Goes on from the states that clients saw, which this worker's round-off does not lead to."""
        step, handover = self._store.steps.load(self._id, "handover") or (None, None)
        with contextlib.suppress(KeyError):  # it is of another version
            if step == self._published:
                (simulation := self._new_simulation()).take_over(handover)
                self._write(resumed_from=step)
                log.info(
                    "The replay differed; going on from step %d as published",
                    step,
                    extra={"job_id": self._id},
                )
                return simulation
        raise StepError(
            "resume_mismatch",
            self._published + 1,
            "the job was interrupted, the worker that took it over did not reproduce its earlier steps, and "
            "its last state was not kept, for want of room or by an earlier version. Submit it again.",
        )

    def _announce(self, simulation: Simulation) -> None:
        rom, fields, commands = simulation.rom, {}, []
        if rom and "rom" not in self._fields:
            fields = {"rom": self._request.rom or rom.bundle.key, "rom_cached": json.dumps(rom.bundle.cached)}
        if self._library.settled:
            fields["settled"] = self._library.settled
        if rom and self._request.rom is None:
            commands = self._roms.trained(rom)
        pace = {"stepping_since": time.time(), "stepping_from": self._published}
        self._write(commands, phase="stepping", notes=json.dumps(simulation.notes), **pace, **fields)

    def _checkpoint(self, snapshot: Callable[[], Packable]) -> float:
        """Returns when the next one is due."""
        started = time.monotonic()
        try:
            self._store.steps.save_checkpoint(*self._fence, snapshot())
        except RomsieveError:
            log.warning("There is no room for a checkpoint; going on without", extra={"job_id": self._id})
        now = time.monotonic()
        return now + max(self._settings.checkpoint_seconds, (now - started) / _CHECKPOINT_SHARE)

    def _finish(self, simulation: Simulation) -> None:
        try:
            with self._abandonable():
                simulation.save_for_reuse()
        except HandBack:  # that was only for later jobs, and this one is done
            self._store.database.redis.connection_pool.disconnect()  # a reply may have been left half read
        if not self._request.learn:
            self._succeed(simulation, simulation.summary())
            return
        assert simulation.rom is not None
        started, name = time.perf_counter(), new_id("rom")
        self._write(phase="learning")
        parts = simulation.learn()
        listing = self._roms.learned(name, simulation.rom, parts)
        seconds = time.perf_counter() - started
        while True:
            learned, commands, provided = name, listing, []
            if self._lineage:
                latest = self._lineage.latest()
                commands, provided = listing + self._lineage.replace(latest, name), [latest.unchanged]
                if parts is None and latest.record:  # which may know more than this job's
                    learned, commands = latest.rom, []
            if self._succeed(simulation, simulation.summary(learned, seconds), commands, provided):
                return

    def _succeed(
        self,
        simulation: Simulation,
        summary: Summary,
        commands: Sequence[Command] = (),
        provided: Sequence[Condition] = (),
    ) -> bool:
        """False if what it is `provided` does not hold."""
        results = {"summary": summary.model_dump_json(), "notes": json.dumps(simulation.notes)}

        def end(*ending: Command) -> bool:
            return self._store.jobs.end(
                *self._fence, "succeeded", [*ending, *commands], None, provided, **results
            )

        try:
            has_ended = end(*Leaver(self._store, self._fields, self._fence).commands(simulation))
        except DiskFullError:
            raise
        except NoRoomError:
            log.warning("There is no room for the job's last state", extra={"job_id": self._id})
            has_ended = end()
        if not has_ended:
            self._store.jobs.require_current(*self._fence)
            return False
        log.info("Job succeeded", extra={"job_id": self._id})
        return True
