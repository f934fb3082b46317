"""The cost cap of `auto`: how much it may risk on adapting, in the units of `linalg.costs`."""

from core.packing import Resumable

_SHARE_AT_START = 0.2  # of the whole full-order run
_SHARE_EARNED = 0.1  # of the full-order cost of the steps so far
_SMALL_CHANGE = 30e6  # what any job may risk, however short
_LEARNING_FACTOR = 8  # a job that learns invests for later ones


class Budget(Resumable):
    """Adapting may cost an allowance, plus all that reduced steps have saved."""

    saved = ("spent", "reduced_steps")

    def __init__(self, steps: int, learning: bool) -> None:
        self._steps, self._learning = steps, learning
        self.spent = 0.0
        self.reduced_steps = 0

    def balance(self, step: int, full_step: float) -> float:
        allowance = max(_SHARE_AT_START * full_step * self._steps, _SMALL_CHANGE)
        allowance *= _LEARNING_FACTOR if self._learning else 1
        return allowance + full_step * (_SHARE_EARNED * step + self.reduced_steps) - self.spent

    def affords(self, cost: float, step: int, full_step: float, reduced_step: float) -> bool:
        repaid = (self._steps - step + 1) * (full_step - reduced_step) > cost
        slight = self.spent + cost < _SMALL_CHANGE
        return cost <= self.balance(step, full_step) and (repaid or slight or self._learning)
