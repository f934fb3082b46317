"""What every estimator of a ROM's error has in common."""

from abc import ABC, abstractmethod
from typing import Generic, TypeVar

Reduced = TypeVar("Reduced")
Found = TypeVar("Found")


class Estimator(ABC, Generic[Reduced, Found]):
    """It is made for a problem, and then given a ROM or its steps, whose vectors it never changes.

    Each kind has its own result, which also holds what its caller needs in order to improve that ROM.
    """

    @abstractmethod
    def estimate(self, reduced: Reduced, /) -> Found:
        """How far each output is from the full model's, over the same time steps."""
