"""What the time loop asks of a strategy."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

from core.arrays import Array
from core.discrete.problem import History
from core.discrete.records import Block
from core.library import Parts
from core.packing import Packable, Resumable
from core.roms.krylov_rom import Fit
from core.spaces.quadrature_space import QuadratureSpace
from core.stepping.small_model import Run, SmallModel

Handover = Mapping[str, Packable]


@dataclass(frozen=True)
class Report:
    """The run so far. The counts are of all that was done, whether its steps were reported or not."""

    refinements: int = 0
    compressions: int = 0
    drift_resets: int = 0
    full_solves: int = 0
    estimated_errors: Array | None = None  # (outputs,): each one's largest, over its swing
    notes: tuple[str, ...] = ()  # what the user should know, though nothing is wrong
    warnings: tuple[str, ...] = ()  # what looks wrong
    # What `restart` needs on another worker, beside the states. It rests on reported steps alone.
    handover: Handover = field(default_factory=dict)
    # The one linear ROM of the whole run, and the (outputs,) errors that a time scheme is allowed in it.
    small_model: tuple[SmallModel, Array] | None = None
    small_run: Run | None = None  # in that ROM
    space: QuadratureSpace | None = None  # whose coordinates the latest reduced steps have


@dataclass(frozen=True)
class Outcome:
    """What a finished run leaves to later jobs."""

    state_error: Array | None = None  # (n,): the true last state less the reported one, as estimated
    fit: Fit | None = None  # nested levels, in whose coordinates a continuation can go on
    learned: Callable[[], Parts | None] = lambda: None  # the adapted ROM; None if the run has added nothing
    save_for_reuse: Callable[[], None] = lambda: None


class Strategy(Resumable, ABC):
    """It begins at its problem's initial history. A checkpoint holds the attributes in `saved`."""

    needs_history = True  # false if `restart` can do without states, which then are never lifted

    @abstractmethod
    def advance(self, step: int) -> Block:
        """One or more accepted steps from `step` on, with the adaptations that led up to them.

        It raises a StepError if there is none.
        """

    @abstractmethod
    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        """Goes on at `step`, after steps that were taken elsewhere, perhaps by another kind of strategy.

        So any key of the `handover` may be missing, and there is no `history` if that kind needs none.
        """

    @abstractmethod
    def report(self) -> Report:
        """It is asked for after every batch, and so must be cheap."""

    def ending(self) -> Outcome:
        """After the last step."""
        return Outcome()
