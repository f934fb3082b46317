"""Publishes an attempt's steps, each once, with what another worker would need to go on from them."""

import contextlib
import time

import numpy as np

from core.analyses.simulation import Simulation
from core.arrays import Array
from core.discrete import records
from core.discrete.records import Batch
from worker.store import Store
from worker.store.database import Command
from worker.store.room import NoRoomError
from worker.store.states import StateWriter
from worker.store.steps import Records

_HANDOVER_SHARE = 0.02  # of the running time, at most; steps wait for the next handover


class OtherStepsError(Exception):
    """A replay did not come to the step that clients were given last."""


class Publisher:
    def __init__(self, store: Store, fence: tuple[str, int], published: int, simulation: Simulation) -> None:
        self._store, self._fence, self._simulation = store, fence, simulation
        self._last = self._replayed_to = published  # the last step that was published or is waiting
        self._waiting: list[Records] = []
        self._due = self._cost = 0.0
        self._states: StateWriter | None = None
        if simulation.request.store_states:
            store.states.write_layout(*fence, simulation.problem.model.layout)
            self._states = StateWriter(store.states, *fence, simulation.problem.steps)

    def add(self, batch: Batch) -> None:
        """Steps between the checkpoint and the interruption are computed again, and not published again."""
        rows, steps = batch.records, self._simulation.problem.steps
        if self._replayed_to < steps:  # otherwise no step is left to depend on it
            for row in rows[rows[:, records.STEP] == self._replayed_to]:
                self._require_same_as_published(row)
        if (is_new := rows[:, records.STEP] > self._last).any():
            if self._states:
                self._states.write(batch, self._last)
            self._waiting.append(Records.of(batch, is_new))
            self._last = int(rows[-1, records.STEP])
            if self._last == steps or time.monotonic() >= self._due:
                self.flush()

    def flush(self) -> None:
        waiting, self._waiting = self._waiting, []
        if waiting:
            self._store.steps.append(*self._fence, waiting, self._handover())

    def _handover(self) -> list[Command]:
        simulation, started, commands = self._simulation, time.monotonic(), list[Command]()
        if simulation.can_resume and self._last == simulation.step < simulation.problem.steps:
            with contextlib.suppress(NoRoomError), np.errstate(all="ignore"):
                commands = self._store.steps.stage(
                    self._fence[0], "handover", (self._last, simulation.handover())
                )
        earlier, self._cost = self._cost, time.monotonic() - started
        self._due = (
            started + min(earlier, self._cost) / _HANDOVER_SHARE
        )  # one slow write is no reason to wait
        return commands

    def _require_same_as_published(self, row: Array) -> None:
        """The next residual is measured from this state, so it must be the one that clients were given."""
        earlier = self._store.steps.read(self._fence[0], len(row) - records.OUTPUTS, self._replayed_to)
        scale = np.abs(earlier[records.OUTPUTS :]).max()
        same_outputs = np.abs(row - earlier)[records.OUTPUTS :].max() <= 1e-9 * scale
        if not same_outputs or abs(row - earlier)[records.RESIDUAL] > 1e-3 * row[records.TOLERANCE]:
            raise OtherStepsError
