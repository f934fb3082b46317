"""Steps with estimated errors, on their way to being reported."""

import dataclasses
from collections.abc import Sequence

import numpy as np

from core.accuracy.output_tolerance import allowed_residuals, usage
from core.accuracy.swings import Swings
from core.arrays import Array, leading_true
from core.discrete.problem import History, Problem
from core.discrete.records import Backlog, Block
from core.packing import Resumable
from core.strategies.reported import rejoined

_MOST_HELD_BYTES, _MOST_HELD_STEPS = 512 * 2**20, 20_000  # a worker's memory, and a client's patience
_LEAST_USAGE = 1e-6  # keeps the tolerance that a `fixed` step shows finite


class PendingSteps(Resumable):
    """A step is `held` until the swings are large enough to allow its errors, and is then `ready`.

    `step` is the last that was made ready. Such steps stand, even if the run goes back and takes them again.
    """

    saved = ("held", "ready", "history", "step", "to_rejoin")

    def __init__(self, problem: Problem, swings: Swings, enforced: bool) -> None:
        self._problem, self._swings, self._enforced = problem, swings, enforced
        self.held, self.ready = Backlog(), Backlog()
        self.history: tuple[Array, Array] = problem.initial_history()
        self.step = 0
        self.to_rejoin = 0  # steps to come whose history is not the one that was reported

    @property
    def is_overfull(self) -> bool:
        held_bytes = sum(block.coordinates.nbytes for block in self.held)
        return held_bytes > _MOST_HELD_BYTES or len(self.held) > _MOST_HELD_STEPS

    def worst_usage(self) -> float:
        """Of the allowed errors, by the steps that are held."""
        return float(np.concatenate(self._usages()).max())

    def add(self, blocks: Sequence[Block], errors: Array) -> None:
        """With their (steps, outputs) errors. Those that were reported before are passed over."""
        for block in blocks:
            own = errors[block.first - blocks[0].first :][: len(block)]
            if (skipped := max(0, self.step + 1 - block.first)) < len(block):
                self.held.append(dataclasses.replace(block, errors=own).part(skipped, len(block)))
        self._release()

    def go_back_to(self, step: int) -> None:
        """Drops the held steps after it."""
        count = min(len(self.held), max(0, step - self.step))
        kept, self.held = self.held.take(count) if count else [], Backlog()
        for block in kept:
            self.held.append(block)
        self.to_rejoin = 2 if step < self.step else self.to_rejoin

    def take_over(self, step: int, history: History | None) -> None:
        self.history, self.step, self.to_rejoin = history or self.history, step, 2

    def _usages(self) -> list[Array]:
        allowed = self._swings.allowed()
        return [usage(np.asarray(block.errors), allowed) for block in self.held]

    def _release(self) -> None:
        used = self._usages()
        count = leading_true(np.concatenate(used) <= 1) if used and self._enforced else len(self.held)
        for block, shares in zip(self.held.take(count) if count else (), used, strict=False):
            shares = shares[: len(block)]
            if self.to_rejoin:
                block = rejoined(self._problem, block, History(*self.history), self.to_rejoin)
                self.to_rejoin = max(0, self.to_rejoin - len(block))
            self._swings.note_reported(np.asarray(block.errors))
            thresholds = allowed_residuals(block.residuals, shares)
            if not self._enforced:
                thresholds = block.residuals / np.maximum(shares, _LEAST_USAGE)
            self.ready.append(dataclasses.replace(block, thresholds=thresholds))
            self.history = History(*self.history).after(block.last_states(2))
            self.step = block.first + len(block) - 1
