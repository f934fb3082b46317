"""Errors against the full model, for `"compare": true`."""

import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from core.accuracy.full_order import reference_solver
from core.accuracy.outputs import OutputTerms, shares
from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.errors import RomsieveError, StepError
from core.packing import Packable, Resumable

_MOST_SHARED_BYTES = 512 * 2**20  # of states; more would crowd the ROMs out of the cache
# A shared solve is made a stretch at a time, so that the job which makes it still reports progress.
_STRETCH_BYTES, _STRETCH_STEPS = 16 * 2**20, 2000

# For a stretch's number and a way to solve it: that solution, which another run may already have made.
Share = Callable[[int, Callable[[], Packable]], Packable]


class Comparison(Resumable):
    """The full model runs in step with the ROM, so its states need no memory.

    Given `share`, it is instead solved once, for all the runs that have this problem.
    """

    saved = (
        *("solver", "solved", "seconds", "state_errors", "output_squares", "reference_squares"),
        *("worst", "swings", "motion"),
    )

    def __init__(self, problem: Problem, share: Share | None) -> None:
        self._problem, state_bytes = problem, 8 * problem.model.size
        self._share = share if state_bytes * problem.steps <= _MOST_SHARED_BYTES else None
        self._length = int(np.clip(_STRETCH_BYTES // state_bytes, 1, _STRETCH_STEPS))
        self._stretch: tuple[int, Packable] = -1, None
        self._rest = problem.resting_outputs
        self.solver, self.solved = reference_solver(problem), 0
        self.seconds = self.state_errors = self.output_squares = self.reference_squares = 0.0
        self.worst = self.swings = np.zeros(len(self._rest))
        self.motion = np.zeros(problem.model.size)  # each unknown's largest distance from its initial value

    def add(self, step: int, state: Array, outputs: Array) -> Array:
        """Counts the step's errors, and returns the full model's outputs."""
        true_state, true_outputs, seconds = self._shared(step) if self._share else self._solve(step)
        error, size = norm(state - true_state), norm(true_state)
        self.seconds += seconds
        self.state_errors += error / size if size else float(error > 0)
        self.output_squares += norm(outputs - true_outputs) ** 2
        self.reference_squares += norm(true_outputs) ** 2
        self.worst = np.maximum(self.worst, np.abs(outputs - true_outputs))
        self.swings = np.maximum(self.swings, np.abs(true_outputs - self._rest))
        self.motion = np.maximum(self.motion, np.abs(true_state - self._problem.system.initial_state))
        return true_outputs

    def figures(self) -> Packable:
        return {name: getattr(self, name) for name in self.saved if name not in ("solver", "solved")}

    def take_over(self, figures: Packable) -> None:
        """The full model will first catch up."""
        vars(self).update(figures)

    @property
    def state_error(self) -> float:
        return self.state_errors / self._problem.steps

    @property
    def output_error(self) -> float:
        if not self.reference_squares:
            return float(self.output_squares > 0)
        return math.sqrt(self.output_squares / self.reference_squares)

    @property
    def output_errors(self) -> Array:
        """Each output's largest error, over its swing."""
        sizes = np.abs(self._rest) + self.swings
        excused = OutputTerms(self._problem).round_off(self.swings, self.motion, sizes)
        return shares(self.worst, self.swings, excused)

    def _solve(self, step: int) -> tuple[Array, Array, float]:
        started = time.perf_counter()
        try:
            for due in range(self.solved + 1, step + 1):
                block = self.solver.advance(due)
        except StepError as error:
            raise RomsieveError(error.code, f"The full-order comparison failed. {error.message}") from None
        self.solved = step
        return block.coordinates[0], block.outputs[0], time.perf_counter() - started

    def _shared(self, step: int) -> tuple[Array, Array, float]:
        number, index = divmod(step - 1, self._length)
        if self._stretch[0] != number:
            self._stretch = number, self._solution(number)
        solution = self._stretch[1]
        return solution["states"][index], solution["outputs"][index], float(solution["seconds"][index])

    def _solution(self, number: int) -> Any:
        def solve() -> Packable:
            start = number * self._length
            if self.solved != start:  # another run made the stretch before
                earlier = self._solution(number - 1)["solver"] if number else None
                self.solver, self.solved = reference_solver(self._problem), start
                if earlier:
                    self.solver.restore(earlier)
            steps = range(start + 1, min(start + self._length, self._problem.steps) + 1)
            states, outputs, seconds = map(np.array, zip(*map(self._solve, steps), strict=True))
            return {
                "states": states,
                "outputs": outputs,
                "seconds": seconds,
                "solver": self.solver.snapshot(),
            }

        assert self._share is not None
        return self._share(number, solve)
