"""Holds estimated errors to an output tolerance while the run, and so each output's swing, is unfinished."""

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms, shares
from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.packing import Resumable

_TRUSTED = 0.3  # an output adds to the swing while its estimated error is under this share of it
_LIKELY = 0.1  # of what the state's typical motion gives: the swing to hope for, in a run's first half
_MOST_HOPE = 30.0  # times the swing so far


class Swings(Resumable):
    """What the outputs are known to swing by, at least. Steps are reported against that alone.

    Steering has to look ahead, or an output that has hardly begun to move would call for a needless accuracy.
    So it goes by the swing that is hoped for, until hope has once been disappointed.
    """

    saved = ("known", "motion", "is_hopeful", "worst")

    def __init__(self, problem: Problem, tolerance: OutputTolerance) -> None:
        self._problem, self._tolerance, self._terms = problem, tolerance, OutputTerms(problem)
        self._rest = problem.resting_outputs
        self.known: Array = np.zeros(len(self._rest))
        self.worst: Array = np.zeros(len(self._rest))  # of the errors that were reported
        self.motion: Array = np.zeros(problem.model.size)
        self.is_hopeful = True

    def add(self, outputs: Array, errors: Array, state: Array, trusting: bool = False) -> None:
        """From (steps, outputs) values with their estimated errors, and the last state."""
        moved = np.abs(outputs - self._rest)
        sure = moved if trusting else np.where(errors <= _TRUSTED * moved, moved - errors, 0.0)
        self.known = np.fmax(self.known, sure.max(axis=0))
        self.motion = np.fmax(self.motion, np.abs(state - self._problem.system.initial_state))

    def note_reported(self, errors: Array) -> None:
        self.worst = np.maximum(self.worst, errors.max(axis=0))

    def give_up_hope(self) -> None:
        self.is_hopeful = False

    def allowed(self) -> Array:
        return self._tolerance.allowed(self.known, self._excused())

    def expected_allowance(self, step: int) -> Array:
        """The errors that will probably be allowed once the run has ended."""
        steps, swings = self._problem.steps, self.known
        if self.is_hopeful and 2 * step < steps:
            typical = self._terms.gains * norm(self.motion) / np.sqrt(len(self.motion))
            swings = np.maximum(swings * min(_MOST_HOPE, steps / (2 * step)) ** 0.5, _LIKELY * typical)
        return np.maximum(self.allowed(), self._tolerance.share * swings)

    def reported_shares(self) -> Array:
        return shares(self.worst, self.known, self._excused())

    def reported_usage(self) -> float:
        return float(usage(self.worst, self.allowed()))

    def _excused(self) -> Array:
        return self._terms.round_off(self.known, self.motion, np.abs(self._rest) + self.known)
