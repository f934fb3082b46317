"""The times of a run's steps, and each step's weights."""

from dataclasses import dataclass, field

from core.discrete.schemes import Stencil, stencil
from core.models.inputs import Clock, T
from core.specs.problem import Scheme


@dataclass(frozen=True)
class TimeGrid:
    """Step 0 is the start. A stepper asks for each step's own time and weights, and assumes no even ones."""

    scheme: Scheme
    dt: float  # 0 for a steady problem
    steps: int
    clock: Clock = field(default_factory=Clock)
    has_past: bool = False  # a state lies one step before the start, so BDF2 needs no step of backward Euler

    def time(self, step: T) -> T:
        """Of one step, or of an array of them."""
        return self.clock.time(step, self.dt)

    def stencil(self, step: int) -> Stencil:
        return stencil(self.scheme, self.dt, step + self.has_past)

    @property
    def usual_stencil(self) -> Stencil:
        """The one that tells a step's scales and costs."""
        return self.stencil(self.steps)

    def alike(self, first: int, most: int) -> int:
        """How many steps from `first` on have its weights, up to `most`. They can share one matrix."""
        return min(most, self.steps + 1 - first) if self.stencil(first) == self.stencil(first + 1) else 1
