"""What the strategies share that take their steps one after another, each within a residual threshold."""

from abc import abstractmethod

from core.accuracy.acceptance import Acceptance
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.packing import Resumable
from core.strategies.base import Handover, Report, Strategy


class Counters(Resumable):
    saved = ("refinements", "compressions", "drift_resets")

    def __init__(self) -> None:
        self.refinements = self.compressions = self.drift_resets = 0


class ResidualControlled(Strategy):
    def __init__(self, problem: Problem, acceptance: Acceptance) -> None:
        self.problem, self.acceptance, self.counters = problem, acceptance, Counters()

    @abstractmethod
    def _take_steps(self, step: int) -> Block: ...

    @abstractmethod
    def _go_on_from(self, step: int, history: History) -> None: ...

    def advance(self, step: int) -> Block:
        counters = self.counters
        refinements, compressions = counters.refinements, counters.compressions
        if loop := self.problem.loop:
            loop.reopen(step)
        block = self._take_steps(step)
        if loop:
            loop.reopen(step + len(block))  # of steps that were tried, and not accepted
            loop.close(step + len(block) - 1, block.outputs[-1])
        return block.after(counters.refinements - refinements, counters.compressions - compressions)

    def restart(self, step: int, history: History | None, handover: Handover) -> None:
        if history is None:  # only full-order steps replace a small model's, and they come one at a time
            for earlier in range(1, step):
                self.advance(earlier)
            return
        for name in handover.keys() & {"counters", "acceptance"}:
            getattr(self, name).restore(handover[name])
        self._go_on_from(step, history)

    def report(self) -> Report:
        counts = self.counters.snapshot()
        handover = {"counters": counts, "acceptance": self.acceptance.snapshot()}
        return Report(**counts, notes=tuple(self.acceptance.notes()), handover=handover)
