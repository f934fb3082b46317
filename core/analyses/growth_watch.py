"""Warns of a state that grows by many orders of magnitude, even if the run ends before it overflows."""

import numpy as np

from core.arrays import Array, row_norms
from core.discrete import growth
from core.discrete.diagnosis import UNSTABLE, UNSTABLE_LOOP
from core.discrete.problem import Problem
from core.discrete.records import Block
from core.packing import Resumable

_MARKS = 64  # stretches of the run, for each of which the state's largest norm is kept
# Exponential growth: the last three of some equal spans each raise the peak so far, and so much in all.
_EACH_SPAN, _ALL_SPANS = 3.0, 1e3


class GrowthWatch(Resumable):
    """The pattern of growth only raises the suspicion. A trial of the model then decides."""

    saved = ("peaks", "warning")

    def __init__(self, problem: Problem) -> None:
        self._problem = problem
        self.peaks: Array = np.zeros(min(_MARKS, problem.steps))
        self.warning: str | None = None

    def add(self, block: Block) -> None:
        """The coordinates' norm stands in for the state's."""
        problem, marks, end = self._problem, len(self.peaks), block.first + len(block) - 1
        sizes = row_norms(block.coordinates)
        if len(block) == 1:
            mark = (end - 1) * marks // problem.steps
            self.peaks[mark] = max(self.peaks[mark], sizes[0])
        else:
            np.maximum.at(self.peaks, np.arange(block.first - 1, end) * marks // problem.steps, sizes)
        if end == problem.steps and problem.spec.time.scheme != "steady":
            self._conclude(block)

    def _conclude(self, block: Block) -> None:
        problem, factor = self._problem, self._exponential_factor()
        if factor and (problem.loop or growth.grows(problem, block.last_states(1)[0], problem.steps)):
            cure = UNSTABLE_LOOP if problem.loop else growth.cure(problem, problem.steps) or UNSTABLE
            self.warning = f"The state grew by a factor of {factor:.0e}, and is still growing. {cure}"
        elif problem.is_loaded and growth.looks_negated(problem):
            # Long implicit steps can hide the growth of a model with the wrong sign.
            is_unstable = growth.grows(problem, problem.system.initial_state, problem.steps)
            self.warning = growth.cure(problem, problem.steps) if is_unstable else None

    def _exponential_factor(self) -> float | None:
        peaks = np.maximum.accumulate(self.peaks)
        for span in range((len(peaks) - 1) // 3, 0, -1):
            levels = peaks[-1 - 3 * span :: span]
            is_steep = (levels[1:] > _EACH_SPAN * levels[:-1]).all() and levels[-1] > _ALL_SPANS * levels[0]
            if levels[0] > 0 and is_steep:
                return float(levels[-1] / levels[0])
        return None
