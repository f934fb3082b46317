"""What the time loop asks of a strategy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from core.arrays import Array
from core.packing import Resumable

_LIFT_BYTES = 32 * 2**20


@dataclass(frozen=True)
class Block:
    """Consecutive accepted steps. A NaN residual or threshold is one that was not computed."""

    first: int
    dimension: int
    residuals: Array
    thresholds: Array
    outputs: Array  # (steps, outputs)
    coordinates: Array  # (steps, p) in `basis`; or, without one, the (steps, n) states
    basis: Callable[[], Array] | None = None

    @classmethod
    def single(
        cls, step: int, dimension: int, residual: float, threshold: float, outputs: Array, state: Array
    ) -> "Block":
        return cls(step, dimension, np.array([residual]), np.array([threshold]), outputs[None], state[None])

    def __len__(self) -> int:
        return len(self.residuals)

    def states(self) -> Iterator[Array]:
        """The full-order states, lifted a bounded number at a time."""
        if self.basis is None:
            yield from self.coordinates
            return
        rows = self.basis()
        count = max(1, _LIFT_BYTES // (8 * rows.shape[1]))
        for start in range(0, len(self), count):
            yield from self.coordinates[start : start + count] @ rows


class Counters(Resumable):
    saved = ("refinements", "compressions", "drift_resets", "full_solves", "warnings")

    def __init__(self) -> None:
        self.refinements = 0
        self.compressions = 0
        self.drift_resets = 0
        self.full_solves = 0
        self.warnings: dict[str, str] = {}  # by kind, so that each is given once


class Strategy(Resumable, ABC):
    counters: Counters

    @abstractmethod
    def advance(self, step: int) -> Block:
        """One or more steps from `step` on, or a StepError."""
