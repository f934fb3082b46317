"""Lets a ROM learn from the steps that a strategy reports."""

import dataclasses

from core.discrete.problem import History
from core.discrete.records import Block
from core.roms.learning import Learner
from core.strategies.base import Handover, Outcome, Report, Strategy


class Learning(Strategy):
    saved = ("inner", "learner")

    def __init__(self, inner: Strategy, learner: Learner) -> None:
        self.inner, self.learner = inner, learner

    def advance(self, step: int) -> Block:
        self.learner.offer(block := self.inner.advance(step))
        return block

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        self.inner.restart(step, history, handover)

    def report(self) -> Report:
        return self.inner.report()

    def ending(self) -> Outcome:
        return dataclasses.replace(self.inner.ending(), learned=self.learner.parts)
