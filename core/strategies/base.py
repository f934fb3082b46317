"""What the time loop asks of a strategy."""

from abc import ABC, abstractmethod
from collections.abc import Callable

from core.accuracy.acceptance import Acceptance
from core.arrays import Array
from core.discrete.problem import History
from core.discrete.records import Block
from core.library import Parts
from core.packing import Packable, Resumable
from core.roms.learning import Learner
from core.stepping.small_model import SmallModel


class Counters(Resumable):
    """What a strategy has done so far."""

    saved = ("refinements", "compressions", "drift_resets")

    def __init__(self) -> None:
        self.refinements = 0
        self.compressions = 0
        self.drift_resets = 0


class Strategy(Resumable, ABC):
    counters: Counters
    acceptance: Acceptance

    @abstractmethod
    def advance(self, step: int) -> Block:
        """One or more accepted steps from `step` on, or a StepError."""

    def restart(self, step: int, history: History) -> None:
        """Goes on at `step` from these states, wherever they were computed."""

    def handover(self) -> Packable:
        """What `take_over` needs beside the states. It must not rest on steps that were not reported."""
        return {"counters": self.counters.snapshot(), "acceptance": self.acceptance.snapshot()}

    def take_over(self, step: int, history: History | None, handover: Packable) -> None:
        """Goes on at `step`, after another worker's steps.

        There is no `history` if that had a `small_model`.
        """
        if history is None:
            self._catch_up(step)
            return
        for name in handover.keys() & {"counters", "acceptance"}:
            getattr(self, name).restore(handover[name])
        self.restart(step, history)

    def _catch_up(self, step: int) -> None:
        """Only full-order steps replace a small model's, and they come one at a time."""
        for earlier in range(1, step):
            self.advance(earlier)

    def aim_at(self, sensitivities: Callable[[int], Array]) -> None:
        """Tells where residuals harm the outputs: (k, outputs, n), for effects up to so many steps on."""

    def is_outrun(self, step: int, watching: float) -> bool:
        """Whether exact full-order steps from step 1 would end sooner, at this cost of watching each step."""
        return False

    def charge(self, cost: float) -> None:
        """Work that was done on its behalf."""

    def totals(self) -> Counters:
        """All that it has done, reported or not."""
        return self.counters

    def estimated_errors(self) -> Array | None:
        """Each output's largest so far, over its swing."""
        return None

    def time_step_errors(self) -> Array | None:
        """Likewise those of the time scheme."""
        return None

    @property
    def small_model(self) -> tuple[SmallModel, Array] | None:
        """The one linear ROM of the whole run, if there is one, and the error allowed in each output."""
        return None

    @property
    def full_solves(self) -> int:
        return 0

    def notes(self, mean_dimension: float) -> list[str]:
        """What the user should know about the run so far, though nothing is wrong with it."""
        return self.acceptance.notes()

    def warnings(self) -> list[str]:
        """What looks wrong with it."""
        return []

    def teach(self, learner: Learner, block: Block) -> None:
        """Offers the states that `learned` will need."""
        learner.offer(block)

    def learned(self, learner: Learner) -> Parts | None:
        """The adapted ROM, or None if the run has added nothing to the one that it started from."""
        return learner.parts()
