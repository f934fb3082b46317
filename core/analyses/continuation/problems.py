"""The problem of a continuation, and those that stand for its whole series."""

from collections.abc import Callable, Sequence

import numpy as np

from core.accuracy.initial_state import problem_of
from core.analyses.continuation.ending import Earlier, Ending
from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.start import Start
from core.models.catalog import Model
from core.specs.problem import ProblemSpec
from core.stepping.small_model import WINDOW


def continued_problem(
    spec: ProblemSpec, load_model: Callable[[], Model], outputs: Sequence[str], earlier: Earlier
) -> Problem:
    ending = earlier.ending
    is_same_step = spec.time.step == ending.dt and not spec.time.stretches
    has_past = is_same_step and ending.scheme == spec.time.scheme == "bdf2"

    def states() -> tuple[Array, Array]:
        last = earlier.vectors[0]
        return last, earlier.vectors[1] if has_past else last

    def seeds() -> Array:
        last, before = states()
        return np.array([before - last, earlier.vectors[2]])

    start = Start(states, ending.clock, ending.inputs[-1], has_past, seeds, samples=ending.samples)
    return Problem(spec, load_model, outputs, start if is_same_step else start.with_another_step(ending.dt))


def on_the_series_scale(problem: Problem, times: float = 1.0) -> Problem:
    """With the `long_step` of the series up to this job's end, or of so many times that, in few steps.

    Adaptive steps have the time scale of their own events.
    """
    if not (problem.dt and problem.grid.is_even):
        return problem
    steps = max(1, round(times * problem.time(problem.steps) / problem.dt))
    fewer = min(steps, WINDOW)
    return problem.with_time(fewer, problem.scheme, problem.dt * (steps / fewer) ** 0.5)


def as_one_run(problem: Problem, ending: Ending) -> Problem:
    """From where the series began. Training and the dual space rest on this, so that its jobs share them."""
    began = ending.began.tolist() if isinstance(ending.began, np.ndarray) else ending.began
    spec = on_the_series_scale(problem).spec.model_copy(update={"start_from": None, "initial_state": began})
    return problem_of(spec, problem.load_model, problem.output_names)
