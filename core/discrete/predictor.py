"""Newton's first guess at a step."""

from core.arrays import Array
from core.packing import Resumable

_HIGHEST_ORDER = 5  # higher differences are mostly Newton's own error


class Predictor(Resumable):
    """Extrapolates the accepted states by their backward differences, for as long as those shrink.

    So the order is high where the solution is smooth, and falls back at a kink or in solver noise.
    """

    saved = ("differences",)

    def __init__(self) -> None:
        self.differences: list[Array] = []  # the last state first

    def restart(self, last: Array, before: Array | None = None) -> None:
        self.differences = [last] if before is None else [last, last - before]

    def push(self, state: Array) -> None:
        differences, previous_square = [state], None
        for earlier in self.differences[:_HIGHEST_ORDER]:
            difference = differences[-1] - earlier
            square = difference.dot(difference)
            if previous_square is not None and not square < 0.5 * previous_square:
                break
            differences.append(difference)
            previous_square = square
        self.differences = differences

    def guess(self, fallback: Array) -> Array:
        """`fallback` is for a run's first step. An initial state need not lie on the smooth solution."""
        return sum(self.differences[1:], self.differences[0]) if self.differences else fallback
