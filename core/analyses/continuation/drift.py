"""What becomes of the error in the state that a job starts from. A model may damp it, or magnify it."""

from collections.abc import Sequence
from itertools import islice

import numpy as np

from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.estimates.dual import Dual
from core.estimates.error_equation import ErrorEquation, Evidence
from core.packing import Resumable

_STEPS_AT_ONCE = 32


class Drift(Resumable):
    """The error equation along the reported states, with no residuals: the job's own are its strategy's."""

    saved = ("equation", "history")

    def __init__(self, problem: Problem, dual: Dual, error: Array) -> None:
        self.equation = ErrorEquation(problem, dual.rows, dual.gradients)
        self._none = np.zeros(problem.model.size)
        self.restart(problem.initial_history(), np.array([error, error]))

    def restart(self, history: History, errors: Array) -> None:
        self.history: tuple[Array, Array] = history
        self.equation.restart(errors)

    def follow(self, blocks: Sequence[Block]) -> Array:
        """The (steps, outputs) errors that it leaves in these steps."""
        steps, errors = (
            enumerate((state for block in blocks for state in block.states()), blocks[0].first),
            [],
        )
        while window := dict(islice(steps, _STEPS_AT_ONCE)):
            errors.append(self._advance(window))
        sizes: Array = np.fmin(np.abs(np.vstack(errors)), 1e300)
        return sizes

    def _advance(self, states: dict[int, Array]) -> Array:
        """Every step passes for a reduced one, so that its state joins the space in which the error moves."""
        evidence, history = Evidence(), History(*self.history)
        for step, state in states.items():
            evidence.saw_step(step, state, self._none)
        blocks = [Block.single(step, 0, 0.0, 0.0, np.zeros(0), state) for step, state in states.items()]
        self.history = history.after(list(states.values()))
        return self.equation.advance(history, blocks, evidence)
