"""A way to take steps: full-order ones, or reduced ones of some kind."""

from abc import ABC, abstractmethod

from core.discrete.problem import History
from core.discrete.records import Block
from core.packing import Resumable


class Stepper(Resumable, ABC):
    """It begins at its problem's initial state."""

    @abstractmethod
    def advance(self, step: int, limit: int, margin: float = 1.0) -> Block | None:
        """Up to `limit` steps from `step` on, each within `margin` of its threshold.

        None if the first misses it and a richer space might not. Otherwise that is a StepError.
        """

    @property
    @abstractmethod
    def history(self) -> History:
        """The last two full-order states."""

    @abstractmethod
    def restart(self, history: History) -> None:
        """Goes on from states that were computed elsewhere. A reduced space must hold them."""

    @abstractmethod
    def step_cost(self) -> float:
        """In the units of `linalg.costs`."""
