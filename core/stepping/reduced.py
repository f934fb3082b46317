"""What the steppers in a reduced space share."""

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.arrays import Array, pad
from core.discrete.problem import History, Problem
from core.discrete.stepper import Stepper
from core.spaces.space import Space


class ReducedStepper(Stepper):
    """Takes steps in a space until one misses its threshold. It is then `stalled`."""

    def __init__(self, problem: Problem, acceptance: Acceptance, space: Space, classical: bool) -> None:
        self.problem, self.acceptance, self.space = problem, acceptance, space
        self.classical = classical  # move along the ROM's own basis only, about the reference state
        self.stalled = False
        self.spent = 0.0

    @property
    def free(self) -> int:
        return self.space.free if self.classical else self.space.dimension

    @property
    def dimension(self) -> int:
        """As a step reports it."""
        return self.space.vectors(self.free)

    @property
    def offset(self) -> Array:
        """The coordinates that do not move: those of the reference state beyond the first `free`."""
        return np.where(np.arange(self.space.dimension) < self.free, 0.0, self.space.anchors[1])

    def padded(self, coordinates: Array) -> Array:
        return pad(coordinates, (*coordinates.shape[:-1], self.space.dimension))

    def coordinates_of(self, history: History) -> Array:
        coordinates: Array = np.array(history) @ self.space.basis.rows.T
        return coordinates
