"""Where a run begins, if that is not the model's initial state at time 0."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from core.arrays import Array
from core.models.control_loop import Samples
from core.models.inputs import Clock


@dataclass(frozen=True)
class Start:
    """Its vectors are computed on demand, as a run that goes on in a small model needs none."""

    states: Callable[[], tuple[Array, Array]]  # the (n,) state, and the one a step before it
    clock: Clock = field(default_factory=Clock)
    inputs: Array | None = None  # at that time, as an earlier run had them
    has_past: bool = False  # the two states are one step apart, so BDF2 needs no step of backward Euler
    seeds: Callable[[], Array] | None = None  # (k, n): directions that a Krylov chain must hold exactly
    prescribed: tuple[float, ...] = ()  # the values that inputs give its fixed rows
    samples: Samples | None = None  # if an earlier run had controllers

    def with_another_step(self, step: float) -> "Start":
        """For a run whose step is no longer `step`."""
        return replace(self, clock=Clock(self.clock.time(0, step)), has_past=False)
