"""The times of a run's steps, and each step's weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from core.discrete.partition import Partition
from core.discrete.schemes import Stencil, bdf2, stencil
from core.models.edges import ROUND_OFF
from core.models.inputs import Clock, T
from core.specs.problem import Scheme, Stretches


@dataclass
class TimeGrid:
    """Even steps. Step 0 is the start. A stepper asks for each step's own time and weights."""

    scheme: Scheme
    dt: float  # 0 for a steady problem
    steps: int
    clock: Clock = field(default_factory=Clock)
    has_past: bool = False  # a state lies one step before the start, so BDF2 needs no step of backward Euler

    is_even = True

    @property
    def span(self) -> float:
        return self.dt * self.steps

    @property
    def changes(self) -> int:
        """How often the length of a step, or that of the one before it, calls for another matrix."""
        return 0

    def time(self, step: T) -> T:
        """Of one step, or of an array of them."""
        return self.clock.time(step, self.dt)

    def reading_time(self, step: T) -> T:
        """At which a step reads the inputs, and the terms see `t`."""
        return self.time(step)

    def stencil(self, step: int) -> Stencil:
        return stencil(self.scheme, self.dt, step + self.has_past)

    def stencils(self, first: int, count: int) -> Stencil:
        """Of so many steps. Where their weights differ, each is a (count, 1) array."""
        if self.alike(first, count) == count:
            return self.stencil(first)
        return Stencil(*np.array([self.stencil(first + index) for index in range(count)]).T[:, :, None])

    @property
    def usual_stencil(self) -> Stencil:
        """The one that tells a step's scales and costs."""
        return stencil(self.scheme, self.dt, self.steps + self.has_past)

    @property
    def longest_stencil(self) -> Stencil:
        """The one that leaves the most round-off in a residual."""
        return self.usual_stencil

    def alike(self, first: int, most: int) -> int:
        """How many steps from `first` on have its weights, up to `most`. They can share one matrix."""
        return min(most, self.steps + 1 - first) if self.stencil(first) == self.stencil(first + 1) else 1

    def block(self, first: int, most: int) -> int:
        """How many steps from `first` on are best taken together, up to `most`."""
        return self.alike(first, most)


class UnevenGrid(TimeGrid):
    """Stretches of even steps. Its `dt` is their geometric mean, which tells the time scale of the events.

    Each step reads the inputs just before its time, so one that ends on a jump does not see it. The next is
    one of backward Euler, which reads nothing from before the jump but the state.
    """

    is_even = False

    def __init__(self, scheme: Scheme, stretches: Stretches) -> None:
        partition = Partition.of(stretches)
        lengths = np.repeat(np.diff(stretches.times) / stretches.steps, stretches.steps)
        typical, ratios = float(np.exp(np.log(lengths).mean())), lengths / np.roll(lengths, 1)
        super().__init__(scheme, typical, len(lengths), Clock(stretches.times[0]))
        usual = bdf2(lengths, ratios) if scheme == "bdf2" else stencil(scheme, lengths, 1)
        both = zip(stencil("backward_euler", lengths, 1), usual, strict=True)
        self._weights = np.column_stack([np.where(partition.restarts, *weight) for weight in both])
        self._times = partition.times
        self._lasts = np.append(1 + np.flatnonzero(np.diff(self._weights, axis=0).any(axis=1)), self.steps)

    @property
    def span(self) -> float:
        return float(self._times[-1] - self._times[0])

    @property
    def changes(self) -> int:
        return len(self._lasts) - 1

    @property
    def longest_stencil(self) -> Stencil:
        return self.stencil(1 + int(self._weights[:, 3].argmax()))

    def time(self, step: T) -> Any:
        time = self._times.take(np.asarray(step, int), mode="clip")
        return time if np.ndim(step) else float(time)

    def reading_time(self, step: T) -> T:
        time: T = self.time(step) * (1 - ROUND_OFF * (step > 0))
        return time

    def stencil(self, step: int) -> Stencil:
        return Stencil(*self._weights[min(max(step, 1), self.steps) - 1].tolist())

    def stencils(self, first: int, count: int) -> Stencil:
        return Stencil(*self._weights[first - 1 : first - 1 + count].T[:, :, None])

    def alike(self, first: int, most: int) -> int:
        return min(most, int(self._lasts[self._lasts.searchsorted(first)]) + 1 - first)

    def block(self, first: int, most: int) -> int:
        return min(most, self.steps + 1 - first)
