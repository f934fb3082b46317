"""Turns what a run has seen into a better ROM."""

import numpy as np

from core.discrete.problem import Problem
from core.discrete.records import Block
from core.library import Parts
from core.packing import Resumable
from core.roms.rom import Rom
from core.spaces.learning import Reservoir, absorb, negligible
from core.spaces.space import Space

_STATES = 128  # kept from a run: about as many as a learned basis has room for


class Learner(Resumable):
    saved = ("reservoir", "threshold")

    def __init__(self, problem: Problem, rom: Rom, largest: int, space: Space | None = None) -> None:
        """`space` is the ROM's, if the run adapts it: it then holds the reduced steps' states already."""
        self._problem, self._rom, self._largest, self._space = problem, rom, largest, space
        self.reservoir = Reservoir(rom.size, _STATES)
        self.threshold = 0.0  # of the latest step, which tells how much of a state matters

    def offer(self, block: Block) -> None:
        self.threshold = float(block.thresholds[-1])
        if self._space is None or block.dimension == self._rom.size:
            for step, state in enumerate(block.states(), block.first):
                self.reservoir.offer(step, state)

    def parts(self) -> Parts | None:
        """The ROM with the states on offer. None if nothing has changed."""
        space, states, most = self._space or self._rom.space(), self.reservoir.states, self._largest
        with np.errstate(all="ignore"):
            if states:
                absorb(space, self._problem, states, negligible(self._problem, self.threshold, states[-1][1]))
            if space.dimension > most:  # with room for the two anchors, and for the next run's additions
                space.compress(min(most - 2, 4 * most // 5))
            elif space.version:
                space.compress_terms(2 * most)
        return self._rom.learned_parts(space) if space.version else None
