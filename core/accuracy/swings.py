"""Holds estimated errors to an output tolerance while the run, and so each output's swing, is unfinished."""

import math

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.accuracy.outputs import OutputTerms, shares
from core.arrays import Array, Sparse, norm
from core.discrete.problem import Problem
from core.packing import Resumable

_TRUSTED = 0.3  # an output adds to the swing while its estimated error is under this share of it
_LIKELY = 0.1  # of what the state's typical motion gives: the swing to expect, in a run's first half
_FARTHEST_FORECAST = 30.0  # times the run so far; a swing is taken to grow with the root of the time


class Swings(Resumable):
    """What the outputs are known to swing by, at least. Steps are reported against that alone.

    Steering has to look ahead, or an output that has hardly begun to move would call for a needless accuracy.
    So it goes by a forecast of the swing, until that has once proved too large.
    """

    saved = ("known", "motion", "forecasts", "worst")

    def __init__(self, problem: Problem, tolerance: OutputTolerance) -> None:
        self._problem, self._tolerance, self._terms = problem, tolerance, OutputTerms(problem)
        self._rest = problem.resting_outputs
        self.known: Array = np.zeros(len(self._rest))
        self.worst: Array = np.zeros(len(self._rest))  # of the errors that were reported
        self.motion: Array = np.zeros(problem.model.size)
        self.forecasts = True

    def add(self, outputs: Array, errors: Array, state: Array) -> None:
        """From (steps, outputs) values with their estimated errors, and the last state."""
        moved = np.abs(outputs - self._rest)
        sure = np.where(errors <= _TRUSTED * moved, moved - errors, 0.0)
        self.known = np.fmax(self.known, sure.max(axis=0))
        self.motion = np.fmax(self.motion, np.abs(state - self._problem.system.initial_state))

    def note_reported(self, errors: Array) -> None:
        self.worst = np.maximum(self.worst, errors.max(axis=0))

    def stop_forecasting(self) -> None:
        self.forecasts = False

    def allowed(self) -> Array:
        return self._tolerance.allowed(self.known, self._excused())

    def expected_allowance(self, step: int) -> Array:
        """The errors that will probably be allowed once the run has ended."""
        steps, swings = self._problem.steps, self.known
        if self.forecasts and 2 * step < steps:
            typical = self._terms.gains * self._typical_motion
            swings = np.maximum(
                swings * min(_FARTHEST_FORECAST, steps / (2 * step)) ** 0.5, _LIKELY * typical
            )
        return np.maximum(self.allowed(), self._tolerance.share * swings)

    def allowance_of(self, sensors: Sparse) -> Array:
        """What these (k, n) rows would be allowed, were they outputs."""
        allowed: Array = self._tolerance.share * (
            abs(sensors) @ np.maximum(self.motion, _LIKELY * self._typical_motion)
        )
        return allowed

    def reported_shares(self) -> Array:
        return shares(self.worst, self.known, self._excused())

    def reported_usage(self) -> float:
        return float(usage(self.worst, self.allowed()))

    @property
    def _typical_motion(self) -> float:
        return norm(self.motion) / math.sqrt(len(self.motion))

    def _excused(self) -> Array:
        return self._terms.round_off(self.known, self.motion, np.abs(self._rest) + self.known)
