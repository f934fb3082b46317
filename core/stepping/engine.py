"""What `auto`, `fixed` and `sieve` ask of a way to take reduced steps."""

from abc import ABC, abstractmethod

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.arrays import Array, pad
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.packing import Resumable
from core.spaces.space import Space


class Engine(Resumable, ABC):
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

    @abstractmethod
    def attempt(self, step: int, limit: int, margin: float = 1.0) -> Block | None:
        """Up to `limit` steps from `step` on, each within `margin` of its threshold; or None."""

    @abstractmethod
    def history(self) -> History:
        """The last two full-order states."""

    @abstractmethod
    def restart(self, history: History, coordinates: Array) -> None:
        """Goes on from states that were computed elsewhere, with their (2, p) coordinates."""

    @abstractmethod
    def step_cost(self) -> float: ...
