"""The time scheme's own error, measured on a small model against a far finer integration."""

import math
from collections.abc import Iterable, Iterator

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.jumps import jumping_parts
from core.stepping.propagator import recurrence
from core.stepping.small_model import WINDOW, Run, SmallModel

_PARTS = 4  # of a step, on each of which the inputs are taken as linear
_HALVINGS = 4  # of each part, for the integrator
_GAMMA = 1 - math.sqrt(0.5)  # of the two-stage SDIRK method, which is L-stable, as algebraic equations need
_JUMP_SAMPLES = 256  # place a jump to a thousandth of a step
FINE_SAMPLES = 2**17 - 1  # of the inputs; a prime, so that no round frequency hides between them


class ExactRun:
    """A small model's outputs at the problem's steps, with no error from those steps."""

    def __init__(self, model: SmallModel, problem: Problem, is_thorough: bool = False) -> None:
        """A thorough one also sees what the inputs do between the parts of a step."""
        self._model, self._problem = model, problem
        self._samples = -(-FINE_SAMPLES // (_PARTS * problem.steps)) if is_thorough else 1
        self._kept: list[Array] | None = None

    def distance(self, run: Run, stride: int = 1) -> Array:
        """Each output's largest from a run with steps `stride` times as long, or NaN if it cannot be had."""
        worst, ahead = np.zeros(len(self._model.rest)), np.zeros((0, len(self._model.rest)))
        exact = (part[stride - 1 :: stride] for part in self._parts())
        try:
            for window in run:
                while len(ahead) < len(window.moved):
                    ahead = np.vstack([ahead, next(exact)])
                gaps, ahead = np.abs(ahead[: len(window.moved)] - window.moved), ahead[len(window.moved) :]
                worst = np.maximum(worst, gaps.max(axis=0))
        except np.linalg.LinAlgError:
            return np.full(len(worst), np.nan)
        return worst

    def _parts(self) -> Iterable[Array]:
        if self._problem.steps > WINDOW:
            return self._windows()
        self._kept = self._kept or list(self._windows())
        return self._kept

    def _windows(self) -> Iterator[Array]:
        model, problem, last = self._model, self._problem, self._model.first_history[0]
        step, gains = _step_matrices(model, problem.dt)
        for first in range(1, problem.steps + 1, WINDOW):
            count = min(WINDOW, problem.steps + 1 - first)
            inputs = _means_and_slopes(problem, first, count, self._samples)
            states = recurrence(step, last, inputs @ gains[:, :-1].T + gains[:, -1])
            last = states[-1]
            yield model.outputs(states, problem.inputs.window(first, count))


def _step_matrices(model: SmallModel, dt: float) -> tuple[Array, Array]:
    """P and G of z_k = P z_k-1 + G [mean and rise of u in each part; 1].

    The inputs' value and rise, and the constant 1, join the state. One tiny step of that system is squared.
    """
    (E, A, B, c), size, part = model.operators, model.size, dt / _PARTS
    inputs = B.shape[1]
    mass, rates = np.eye(size + 2 * inputs + 1), np.zeros((size + 2 * inputs + 1,) * 2)
    value, rise = slice(size, size + inputs), slice(size + inputs, -1)
    mass[:size, :size], rates[:size, :size], rates[:size, value], rates[:size, -1] = E, A, B, c
    rates[value, rise] = np.eye(inputs) / part
    stage = np.linalg.solve(mass - _GAMMA * part / 2**_HALVINGS * rates, mass)
    tiny = stage @ ((1 - _GAMMA) * stage - (1 - 2 * _GAMMA) * np.eye(len(mass))) / _GAMMA
    whole = np.linalg.matrix_power(tiny, 2**_HALVINGS)[:size]
    free, constant = whole[:, :size], whole[:, -1:]
    gains = [np.hstack([whole[:, value], whole[:, rise] - whole[:, value] / 2, constant])]
    for _ in range(_PARTS - 1):
        gains.insert(0, free @ gains[0])
    constants = sum(gain[:, -1:] for gain in gains)
    return np.linalg.matrix_power(free, _PARTS), np.hstack([*(gain[:, :-1] for gain in gains), constants])


def _means_and_slopes(problem: Problem, first: int, count: int, samples: int) -> Array:
    """(count, parts * 2 m), from so many samples in each part, and from more where an input jumps."""
    part, start = problem.dt / _PARTS, (first - 1) * _PARTS
    values = problem.inputs.at_times((start + np.arange(count * _PARTS + 1)) * part)
    means, rises = (values[1:] + values[:-1]) / 2, np.diff(values, axis=0)

    def sample(parts: Array, number: int) -> None:
        times = (start + parts[:, None] + (np.arange(number) + 0.5) / number) * part
        means[parts] = problem.inputs.at_times(times.ravel()).reshape(*times.shape, -1).mean(axis=1)

    if samples > 1 and means.size:
        sample(np.arange(len(means)), samples | 1)
    if len(jumps := jumping_parts(rises)):
        sample(jumps, max(samples, _JUMP_SAMPLES))
        rises[jumps] = 2 * (values[jumps + 1] - means[jumps])  # so that the part ends on the right value
    return np.hstack([means, rises]).reshape(count, -1)
