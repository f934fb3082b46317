"""How hard the inputs push, which is known before any state is."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array, norm
from core.discrete.problem import Problem

_CONSTANT = 1e-12  # an input that varies by less than this share of its size is a constant


class Gauge(NamedTuple):
    """A model's sizes, which a linear ROM can tell without loading the model."""

    matrix_norm: float  # of the step matrix
    initial_size: float  # the norm of the initial state
    input_norms: Callable[[Array], Array]  # (m,) changes of the inputs, to the norm of each one's load
    constant_load: float  # the norm of the load at step 1

    @classmethod
    def of(cls, problem: Problem) -> "Gauge":
        system, moment = problem.system, problem.inputs.at(1)
        return cls(
            problem.round_off.matrix_norm,
            norm(system.initial_state),
            lambda changes: system.input_norms(moment, changes),
            norm(system.load(moment)),
        )


class Loads:
    """The inputs' loads, in the units of a step's residual."""

    def __init__(self, problem: Problem, gauge: Gauge) -> None:
        self._inputs, weights = problem.inputs, problem.grid.usual_stencil
        least, greatest = problem.inputs.extremes(problem.steps)
        if loop := problem.loop:  # what it has decided so far would make the thresholds depend on when we ask
            least[loop.columns], greatest[loop.columns] = loop.bounds()
        peaks = np.maximum(np.abs(least), np.abs(greatest))
        varies = greatest - least > _CONSTANT * peaks
        changes = np.where(varies, np.minimum(greatest - least, peaks), peaks)
        loads = (weights.b0 + weights.b1) * np.nan_to_num(gauge.input_norms(changes), posinf=0.0)
        self.weakest = float(loads[loads > 0].min(initial=np.inf))
        self._gains = np.where(varies, loads / np.where(varies, changes, 1.0), 0.0)
        self._constant = None if self._gains.any() else (weights.b0 + weights.b1) * gauge.constant_load
        self._start = np.nan_to_num(problem.inputs.at(0).inputs)

    def present(self, first: int, count: int | None) -> Any:
        """The strongest load at each of `count` steps, or at one. An input's offset does not count."""
        if self._constant is not None:
            return self._constant
        values = self._inputs.at(first).inputs if count is None else self._inputs.window(first, count)
        return (np.minimum(np.abs(values), np.abs(values - self._start)) * self._gains).max(axis=-1)
