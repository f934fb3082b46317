"""The time scheme's own error, measured on a small model against a far finer integration."""

import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.jumps import jumping_parts
from core.stepping.propagator import recurrence
from core.stepping.small_model import WINDOW, Run, SmallModel

PARTS = 4  # of a step, on each of which the inputs are taken as linear
_HALVINGS = 4  # of each part, for the integrator
_GAMMA = 1 - math.sqrt(0.5)  # of the two-stage SDIRK method, which is L-stable, as algebraic equations need
_JUMP_SAMPLES = 256  # place a jump to a thousandth of a step
FINE_SAMPLES = 2**17 - 1  # of the inputs; a prime, so that no round frequency hides between them


class ExactRun:
    """A small model's outputs at the problem's steps, with no error from those steps."""

    def __init__(self, model: SmallModel, problem: Problem, is_thorough: bool = False) -> None:
        """A thorough one also sees what the inputs do between the parts of a step."""
        self._model, self._problem = model, problem
        self._samples = -(-FINE_SAMPLES // (PARTS * problem.steps)) if is_thorough else 1
        self._kept: list[Array] | None = None

    def distance(self, run: Run, stride: int = 1) -> Array:
        """Each output's largest from a run with steps `stride` times as long, or NaN if it cannot be had."""
        worst, ahead = np.zeros(len(self._model.rest)), np.zeros((0, len(self._model.rest)))
        exact = (part[stride - 1 :: stride] for part in self._parts())
        for window in run:
            while len(ahead) < len(window.moved):
                ahead = np.vstack([ahead, next(exact)])
            gaps, ahead = np.abs(ahead[: len(window.moved)] - window.moved), ahead[len(window.moved) :]
            worst = np.maximum(worst, gaps.max(axis=0))
        return worst

    def _parts(self) -> Iterable[Array]:
        if self._problem.steps > WINDOW:
            return self._windows()
        self._kept = self._kept or list(self._windows())
        return self._kept

    def _windows(self) -> Iterator[Array]:
        model, problem, last = self._model, self._problem, self._model.first_history[0]
        E, A, B, c = model.operators
        step = PartStep.of(E, A, np.column_stack([B, c]), problem.dt)
        gains = step.gains()
        for first in range(1, problem.steps + 1, WINDOW):
            count = min(WINDOW, problem.steps + 1 - first)
            means, rises = means_and_rises(problem, first, count, self._samples)
            ones = np.ones((count, PARTS, 1))
            states = recurrence(
                step.whole, last, np.dstack([means, ones, rises, 0 * ones]).reshape(count, -1) @ gains.T
            )
            last = states[-1]
            yield model.outputs(states, problem.inputs.window(first, count))


class PartStep(NamedTuple):
    """The exact solution of E z' = A z + L w over a part of a step, on which w is linear."""

    free: Array
    of_mean: Array  # of w
    of_rise: Array
    whole: Array  # `free` over all the parts

    @classmethod
    def of(cls, E: Array, A: Array, L: Array, dt: float) -> "PartStep":
        """One tiny step is doubled again and again. It is all NaN if the model is singular."""
        tiny, size, ahead = dt / PARTS / 2**_HALVINGS, len(E), (1 - _GAMMA) / _GAMMA
        try:
            solved = np.linalg.solve(E - _GAMMA * tiny * A, np.hstack([E, _GAMMA * tiny * L]))
        except np.linalg.LinAlgError:
            solved = np.full((size, size + L.shape[1]), np.nan)
        twice = ahead * solved[:, :size] @ solved
        free, of_value = twice[:, :size] + (1 - ahead) * solved[:, :size], twice[:, size:] + solved[:, size:]
        of_rise = _GAMMA * twice[:, size:] + solved[:, size:]
        for _ in range(_HALVINGS):
            of_rise = (free @ of_rise + of_rise + of_value) / 2
            free, of_value = free @ free, free @ of_value + of_value
        return cls(free, of_value, of_rise - of_value / 2, np.linalg.matrix_power(free, PARTS))

    def gains(self) -> Array:
        """(p, PARTS * 2 k): from the mean and the rise in each part, to the state at the step's end."""
        gains = [np.hstack([self.of_mean, self.of_rise])]
        for _ in range(PARTS - 1):
            gains.insert(0, self.free @ gains[0])
        return np.hstack(gains)

    def over(self, states: Array, means: Array, rises: Array) -> Array:
        """A whole step on from each of the (steps, p) states, under its (PARTS, k) means and rises."""
        for part in range(PARTS):
            states = states @ self.free.T + means[:, part] @ self.of_mean.T + rises[:, part] @ self.of_rise.T
        return states


def means_and_rises(problem: Problem, first: int, count: int, samples: int = 1) -> tuple[Array, Array]:
    """The inputs', each (count, PARTS, m). From so many samples in a part, and more where an input jumps."""
    part, start = problem.dt / PARTS, (first - 1) * PARTS
    values = problem.inputs.at_times((start + np.arange(count * PARTS + 1)) * part)
    means, rises = (values[1:] + values[:-1]) / 2, np.diff(values, axis=0)

    def sample(parts: Array, number: int) -> None:
        times = (start + parts[:, None] + (np.arange(number) + 0.5) / number) * part
        means[parts] = problem.inputs.at_times(times.ravel()).reshape(*times.shape, -1).mean(axis=1)

    if samples > 1 and means.size:
        sample(np.arange(len(means)), samples | 1)
    if len(jumps := jumping_parts(rises)):
        sample(jumps, max(samples, _JUMP_SAMPLES))
        rises[jumps] = 2 * (values[jumps + 1] - means[jumps])  # so that the part ends on the right value
    shape = count, PARTS, values.shape[1]
    return means.reshape(shape), rises.reshape(shape)
