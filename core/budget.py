"""What reducing may cost. Costs are operation counts, in the units of `linalg.costs`."""

import math

from core.packing import Resumable

RISKED = 0.2  # of the full-order run: a job that cannot be reduced is then still 0.8 times as fast as `full`
_HOPED = 1 / 3  # of it, for work whose end is in doubt: such a job that fails is about 0.75 times as fast
NEGLIGIBLE = 30e6  # about 30 ms, which any job may lose: the service's own overhead is as long
_LEARNING_FACTOR = 8  # a job that learns invests for later ones, and is seldom followed by fewer


class Budget(Resumable):
    """Work that may come to nothing is held to a share of the full-order run, plus what reducing has saved.

    Work whose end is in sight goes on for as long as all of it costs less than the full-order run, or than a
    part of it where that end is in doubt.
    """

    saved = ("spent",)

    def __init__(self, learning: bool = False) -> None:
        self._factor = _LEARNING_FACTOR if learning else 1
        self.spent = 0.0

    def spend(self, cost: float) -> None:
        """A negative cost is a saving: that of full-order work which a reduced step has made needless."""
        self.spent += cost

    def allows(
        self, cost: float, full_cost: float, to_finish: float = math.inf, is_sure: bool = True
    ) -> bool:
        """`to_finish` is the expected cost of all the work that is left, where convergence foretells it."""
        if self.spent + cost <= self._factor * max(RISKED * full_cost, NEGLIGIBLE):
            return True
        share = 1.0 if is_sure or self._factor > 1 else _HOPED
        return self.spent + to_finish <= self._factor * max(share * full_cost, NEGLIGIBLE / RISKED)
