"""Teaches a space full-order states."""

from collections.abc import Sequence

import numpy as np

from core.arrays import Array, norm
from core.discrete.problem import Problem
from core.models.system import FormSystem
from core.packing import Resumable
from core.spaces.space import Space

_RESERVOIR_BYTES = 256 * 2**20  # a small part of a worker's memory, and of a checkpoint's limit


def negligible(problem: Problem, threshold: float, state: Array) -> float:
    """The relative part of a state that can be left out of the basis with no harm to the residual."""
    return float(
        np.clip(0.1 * threshold / max(problem.round_off.matrix_norm * norm(state), 1e-300), 1e-13, 1e-4)
    )


def absorb(space: Space, problem: Problem, states: Sequence[tuple[int, Array]], drop: float) -> None:
    """Adds the (step, state) pairs to the basis, and their terms' values to the samples."""
    space.basis.note_usage(space.extend(np.array([state for _, state in states]), drop))
    absorb_terms(space, problem, states, drop)


def absorb_terms(space: Space, problem: Problem, states: Sequence[tuple[int, Array]], drop: float) -> None:
    def values() -> list[Array]:
        assert isinstance(problem.system, FormSystem)
        return [
            np.array([term.values(state, problem.inputs.at(step)) for step, state in states])
            for term in problem.system.terms
        ]

    space.learn_terms(values, drop)


class Reservoir(Resumable):
    """A bounded, evenly spread sample of a run's states, for learning at its end."""

    saved = ("states", "stride", "offered")

    def __init__(self, size: int, most: int) -> None:
        self._capacity = max(4, min(most, _RESERVOIR_BYTES // (8 * size)))
        self.states: list[tuple[int, Array]] = []
        self.stride = 1
        self.offered = 0

    def offer(self, step: int, state: Array) -> None:
        if self.offered % self.stride == 0:
            self.states.append((step, state.copy()))
        self.offered += 1
        if len(self.states) > self._capacity:
            # The first few stay: a start-up transient is short, and every later run has one too.
            start = self._capacity // 4
            self.states, self.stride = self.states[:start] + self.states[start::2], 2 * self.stride
