"""Steps of a small linear model under controllers, which have to be taken one by one."""

from collections.abc import Iterator

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.schemes import Stencil
from core.models.control_loop import ControlLoop
from core.stepping.propagator import Propagator, weighted_inputs
from core.stepping.small_model import WINDOW, Run, SmallModel, Window

_KEPT_BYTES = 64 * 2**20  # of states; a longer run is taken again whenever it is needed


def closed_steps(
    loop: ControlLoop,
    propagator: Propagator,
    weights: Stencil,
    steps: range,
    history: Array,
    observation: tuple[Array, Array, Array],
) -> tuple[Array, Array]:
    """As `Propagator.run`; and the (steps, controllers) C z + D u, for the `observation` C, D and rest.

    Row k of `work` is [z_k; z_k-1 under BDF2; those outputs; u_k; u_k+1], so a step is one product.
    """
    (C, D, rest), columns = (part[loop.sensed] for part in observation), loop.columns
    size, matrix, count = history.shape[1], propagator.matrix, len(columns)
    sensed, now, following = (slice(len(matrix) + k * count, len(matrix) + (k + 1) * count) for k in range(3))
    step, work = np.zeros((following.stop,) * 2), np.zeros((1 + len(steps), following.stop))
    step[: len(matrix), : len(matrix)], gains = matrix, propagator.inputs[:, columns]
    step[:size, now], step[:size, following] = weights.b1 * gains, weights.b0 * gains
    step[sensed] = C @ step[:size]
    step[sensed, following] += D[:, columns]
    step[now, following] = np.eye(count)
    given = loop.window(steps[0] - 1, 1 + len(steps))
    work[0, : len(matrix)] = history.ravel()[: len(matrix)]
    work[0, now], work[0, following] = given[:2, columns]
    given[:, columns] = 0.0
    work[1:, :size] = weighted_inputs(given, weights) @ propagator.inputs.T + propagator.constant
    work[1:, sensed] = work[1:, :size] @ C.T + given[1:] @ D.T
    for number, last, row in zip(steps, work, work[1:], strict=False):
        row += step.dot(last)
        row[following] = loop.respond(number, (row[sensed] + rest).tolist())
    return np.vstack([history[::-1], work[1:, :size]]), work[1:, sensed]


class ClosedRun(Run):
    """The run that decides the controlled inputs. Other runs of its problem must come after it."""

    def __init__(self, model: SmallModel, problem: Problem, loop: ControlLoop) -> None:
        super().__init__(model, problem)
        self._loop = loop
        loop.reopen(1)
        self._closed: list[Window] = []
        for window in self._closed_windows():
            if 8 * model.size * problem.steps <= _KEPT_BYTES:
                self._closed.append(window)

    def __iter__(self) -> Iterator[Window]:
        return iter(self._closed or self._closed_windows())

    def _closed_windows(self) -> Iterator[Window]:
        model, problem, loop = self.model, self._problem, self._loop
        first, history = 1, model.first_history
        while first <= problem.steps:
            weights, count = problem.stencil(first), problem.grid.alike(first, WINDOW)
            propagator = Propagator(model.operators, weights, model.size, np.zeros(model.size))
            steps, observation = range(first, first + count), (model.C, model.D, model.rest)
            states, sensed = closed_steps(loop, propagator, weights, steps, history, observation)
            inputs = loop.window(first - 1, count + 1)
            moved = model.outputs(states[2:], inputs[1:])
            moved[:, loop.sensed] = sensed  # to the last digit those that the controllers saw
            self.end = history = states[[-1, -2]]
            yield Window(first, weights, states, inputs, moved)
            first += count


def led_by(model: SmallModel, problem: Problem, runs: dict[int, Run]) -> dict[int, Run]:
    """The runs by size, under the inputs that the controllers give in this model."""
    if not problem.loop or isinstance(runs.get(model.size), ClosedRun):
        return dict(runs)
    others = {size: Run(run.model, problem) for size, run in runs.items()}
    return others | {model.size: ClosedRun(model, problem, problem.loop)}
