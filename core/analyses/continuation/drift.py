"""What becomes of the error in the state that a job starts from. A model may damp it, or magnify it."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block, last_states
from core.estimates.dual import Dual
from core.estimates.error_equation import ErrorEquation
from core.packing import Resumable


class Drift(Resumable):
    """The error equation along the reported states, without their residuals, which are the strategy's."""

    saved = ("equation", "history")

    def __init__(self, problem: Problem, dual: Dual, error: Array) -> None:
        self.equation = ErrorEquation(problem, dual, inherited_only=True)
        self.restart(problem.initial_history(), np.array([error, error]))

    def restart(self, history: History, errors: Array) -> None:
        self.history: tuple[Array, Array] = history
        self.equation.restart(errors)

    def follow(self, blocks: Sequence[Block]) -> Array:
        """The (steps, outputs) errors that it leaves in these steps."""
        history = History(*self.history)
        self.history = history.after(last_states(blocks))
        return self.equation.estimate((history, blocks)).sizes
