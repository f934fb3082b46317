"""Turns what a run has seen into a better ROM."""

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.records import Block
from core.library import Parts
from core.packing import Resumable
from core.roms.rom import Rom
from core.spaces.learning import Reservoir, absorb, negligible, negligible_beside
from core.spaces.space import Space

_STATES = 128  # kept from a run: about as many as a learned basis has room for


class Learner(Resumable):
    saved = ("reservoir", "threshold")

    def __init__(
        self, problem: Problem, rom: Rom, largest: int, is_asked_for: bool, space: Space | None = None
    ) -> None:
        """`space` is the ROM's, if the run adapts it: it then holds the reduced steps' states already.

        Learning that no request has asked for is frugal, as the job has to wait for it.
        """
        self._problem, self._rom, self._largest, self._is_asked_for = problem, rom, largest, is_asked_for
        self._space = space
        self.reservoir = Reservoir(rom.size, _STATES if is_asked_for else _STATES // 2)
        self.threshold = 0.0  # of the latest step, which tells how much of a state matters

    @property
    def has_states(self) -> bool:
        return bool(self.reservoir.states)

    def offer(self, block: Block) -> None:
        self.threshold = float(block.thresholds[-1])
        if self._space is None or block.dimension == self._rom.size:
            for step, state in enumerate(block.states(), block.first):
                self.reservoir.offer(step, state)

    def parts(self, space: Space | None = None) -> Parts | None:
        """The ROM's space, or this other one, with the states on offer. None if nothing has changed."""
        space, states, most = space or self._space or self._rom.space(), self.reservoir.states, self._largest
        with np.errstate(all="ignore"):
            if states:
                absorb(space, self._problem, states, self._negligible(space, states[-1][1]))
            if space.dimension > most:  # with room for the two anchors, and for the next run's additions
                space.compress(min(most - 2, 4 * most // 5))
            elif space.version:
                space.compress_terms(2 * most)
        return self._rom.learned_parts(space) if space.version else None

    def _negligible(self, space: Space, state: Array) -> float:
        if self._is_asked_for:
            return negligible(self._problem, self.threshold, state)
        return negligible_beside(space, self._problem, self.threshold, state)
