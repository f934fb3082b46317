"""Newton's method over many steps of a small model, where the time goes to calls and not to arithmetic.

So the Jacobian's inverse is kept, and convergence is judged by the updates. A step's last update is then not
evaluated again, and most steps take one evaluation.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from core.arrays import EPSILON, Array, norm
from core.discrete.diagnosis import DIVERGED
from core.discrete.problem import Problem
from core.linalg import costs
from core.models.dense import SmallDynamics
from core.models.inputs import Moment

_EXTRAPOLATION = np.array([1.0, -3.0, 3.0])  # by the parabola through three steps
_STALE = 0.25  # an update this large, beside the one before, calls for a new Jacobian
_MOST_ITERATIONS, _SHORTEST_DAMPING = 60, 1e-6  # beyond them, the step is given up
_RATE_AGEING = 0.8  # a rate's power for each step that does not measure it, as in Hairer's RADAU5
_BY_INPUTS = 10.0  # an input in a term changes the Jacobian: a move by a tenth of its range voids the rate
_ROUND_OFF = 1e3 * EPSILON  # of the state: an update below it cannot shrink further
_STEP_CALLS = 14  # to NumPy, beside the model's

Feedback = Callable[[int, Array], None]


class Steps(NamedTuple):
    states: Array  # (2 + steps, p), the two before them first. They stop short where Newton's method failed.
    cost: float
    refreshes: int


class SmallNewton:
    """Solves each step to `accuracy` times the largest move of a step so far.

    Unless the terms are `smooth`, the rate at which Newton's method converged before is not trusted.
    """

    def __init__(self, system: SmallDynamics, problem: Problem, accuracy: float, smooth: bool) -> None:
        self._system, self._problem, self._accuracy = system, problem, accuracy
        self._ageing = _RATE_AGEING if smooth else 0.0
        self._inverse: Array = np.zeros((0, 0))
        self._taken_at = self._inverse
        self._rate, self._evaluations, self._refreshes = 1.0, 0, 0
        # So many evaluations cost as much as a new Jacobian, which is taken once they have been wasted.
        self._patience = system.jacobian_cost / system.evaluation_cost
        self._wasted = 0

    def run(self, first: int, history: Array, forcing: Array, feedback: Feedback | None = None) -> Steps:
        """After the (2, p) `history`, the earlier first. `forcing` is added to each step's residual.

        `feedback` is told each step's state, and then sets the next one's inputs and forcing.
        """
        problem, system, (count, size) = self._problem, self._system, forcing.shape
        inputs, states = problem.inputs.window(first - 1, count + 1), np.empty((count + 2, size))
        states[:2], known = history, np.empty((count, size))
        stored = np.empty_like(states)
        stored[0] = system.storage(history[0])
        weights, since, move, done = None, 0, 0.0, 0
        changes = np.abs(np.diff(problem.term_inputs(first - 1, count + 1), axis=0)).max(axis=1, initial=0)
        doubts = (_BY_INPUTS * changes).tolist()
        for index, step in enumerate(range(first, first + count)):
            if feedback and not system.autonomous:
                inputs[index + 1] = problem.inputs.at(step).inputs
                doubts[index] = float((inputs[index + 1] != inputs[index]).any())
            last, moment = states[index + 1], Moment(problem.inputs.time(step), inputs[index + 1])
            if (stencil := problem.stencil(step)) != weights:
                a0, a1, a2, b0, b1 = weights = stencil
                past, since = np.array([a2, a1]), index
                is_ready = self._refresh(last, moment, a0, b0)
            stored[index + 1] = system.storage(last)
            own = known[index] = past.dot(stored[index : index + 2]) + forcing[index]
            if b1:
                own += system.implicit(last, Moment(problem.inputs.time(step - 1), inputs[index]), 0.0, b1)
                known[index] = own
            state, self._rate = None, min(1.0, self._rate + doubts[index])
            if is_ready and index >= since + 3:  # the linear part follows a jump in the load at once
                surprise = own - _EXTRAPOLATION.dot(known[index - 3 : index])
                guess = _EXTRAPOLATION.dot(states[index - 1 : index + 2]) - self._inverse.dot(surprise)
                state = self._solve(guess, own, moment, a0, b0, move)
            elif is_ready and index > 1 and not problem.grid.is_even:
                guess = _parabola(*problem.time(np.arange(step - 3, step + 1)).tolist())
                state = self._solve(guess.dot(states[index - 1 : index + 2]), own, moment, a0, b0, move)
            if state is None and self._refresh(last, moment, a0, b0):
                state, is_ready = self._solve(last, own, moment, a0, b0, move), True
            if state is None:
                break
            states[index + 2], move, done = state, max(move, norm(state - last)), index + 1
            if feedback:
                feedback(step, state)
        refresh = system.jacobian_cost + 3 * costs.dense_factorisation(size)
        cost = self._evaluations * system.evaluation_cost + self._refreshes * refresh
        return Steps(states[: done + 2], cost + done * _STEP_CALLS * costs.CALL, self._refreshes)

    def _solve(
        self, state: Array, known: Array, moment: Moment, a: float, b: float, move: float
    ) -> Array | None:
        """An update is damped until the next one, by the same Jacobian, is smaller."""
        residual = self._system.implicit(state, moment, a, b) + known
        update = self._inverse.dot(residual)
        size, rate, is_fresh, damping = norm(update), self._rate**self._ageing, False, 1.0
        self._evaluations, refreshes = self._evaluations + 1, self._refreshes - (state is self._taken_at)
        if not size < DIVERGED:
            return None
        target = self._accuracy * (move or size)
        if size * rate > target:
            target = max(target, _ROUND_OFF * norm(state))
        for _ in range(_MOST_ITERATIONS):
            if size * rate <= target:
                self._rate = 1.0 if self._refreshes > refreshes else rate  # a new Jacobian's does not last
                return np.asarray(state - update)
            trial = state - damping * update
            trial_residual = self._system.implicit(trial, moment, a, b) + known
            following = self._inverse.dot(trial_residual)
            self._evaluations, self._wasted = self._evaluations + 1, self._wasted + 1
            if (ratio := norm(following) / size) < 1:
                state, residual, update, size = trial, trial_residual, following, ratio * size
                rate, is_fresh, damping = max(min(1.0, 2 * ratio), EPSILON), False, 1.0
                if size * rate <= target or (ratio < _STALE and self._wasted < 2 * self._patience):
                    continue
            elif is_fresh:
                if (damping := damping / 4) < _SHORTEST_DAMPING:
                    return None
                continue
            if not self._refresh(state, moment, a, b):
                return None
            update, rate, is_fresh = self._inverse.dot(residual), 1.0, True
            size = norm(update)
        return None

    def _refresh(self, state: Array, moment: Moment, a: float, b: float) -> bool:
        self._refreshes, self._wasted, self._rate, self._taken_at = self._refreshes + 1, 0, 1.0, state
        try:
            inverse = np.linalg.inv(self._system.step_matrix(state, moment, a, b))
        except np.linalg.LinAlgError:
            return False
        if is_finite := math.isfinite(inverse.sum()):
            self._inverse = inverse
        return is_finite


def _parabola(a: float, b: float, c: float, time: float) -> Array:
    """The weights of the values at three times, in their extrapolation to a fourth."""
    return np.array(
        [(time - q) * (time - r) / ((p - q) * (p - r)) for p, q, r in ((a, b, c), (b, c, a), (c, a, b))]
    )
