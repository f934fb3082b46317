"""The `full` strategy: no reduction."""

import dataclasses

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.accuracy.full_order import NEAR_ROUND_OFF, FullOrder
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.strategies.base import Report
from core.strategies.residual_controlled import ResidualControlled
from core.strategies.setting import Setting, Started


class Full(ResidualControlled):
    saved = ("counters", "solver")

    def __init__(self, problem: Problem, acceptance: Acceptance, stop_at_tolerance: bool = False) -> None:
        super().__init__(problem, acceptance)
        self.solver = FullOrder(problem, acceptance, None if stop_at_tolerance else NEAR_ROUND_OFF)

    def _take_steps(self, step: int) -> Block:
        return self.solver.advance(step)

    def _go_on_from(self, step: int, history: History) -> None:
        self.solver.restart(history)

    def report(self) -> Report:
        return dataclasses.replace(super().report(), full_solves=self.solver.jacobian.solver.solves)


class Unreduced(Full):
    """Full-order steps for a job that asked for reduced ones within an output tolerance.

    Their error is zero.
    """

    def __init__(self, problem: Problem, acceptance: Acceptance, reason: str | None) -> None:
        super().__init__(problem, acceptance)
        self._reason, self._outputs = reason, len(problem.output_names)

    def advance(self, step: int) -> Block:
        return dataclasses.replace(super().advance(step), errors=np.zeros((1, self._outputs)))

    def report(self) -> Report:
        notes = (f"The steps are the full model's, because {self._reason}.",) if self._reason else ()
        return dataclasses.replace(super().report(), estimated_errors=np.zeros(self._outputs), notes=notes)


def start(setting: Setting) -> Started:
    request = setting.request
    stop_at_tolerance = request.adaptation.stop_at_tolerance and not setting.output_tolerance
    strategy = Full(setting.problem, setting.full_order_acceptance(), stop_at_tolerance)
    return setting.learning(strategy, setting.rom()) if request.learn else Started(strategy, None)
