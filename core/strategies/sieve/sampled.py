"""Hyper-reduced steps for the sieve, while its basis stands still."""

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.arrays import Array
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.packing import Resumable
from core.spaces.learning import absorb_terms, negligible
from core.spaces.sampled_space import SampledSpace
from core.spaces.space import EXACT
from core.stepping.sampled import SampledStepper

_QUIET_STEPS = 2  # with no refinement, before it is worth projecting the operators anew
_LARGEST_COLLATERAL = 300  # modes of a term's values, beyond which fitting them costs more than it saves


class SampledSteps(Resumable):
    saved = ("space", "stepper", "quiet", "running", "recent")

    def __init__(
        self, problem: Problem, acceptance: Acceptance, space: SampledSpace, rom_tolerance: float
    ) -> None:
        self._problem, self.space = problem, space
        self.stepper = SampledStepper(problem, acceptance, space, classical=True, rom_tolerance=rom_tolerance)
        self.quiet = 0
        self.running = False
        self.recent: list[tuple[int, Array]] = []

    def basis_changed(self) -> None:
        self.quiet, self.running = 0, False

    def note_plain_step(self, step: int, state: Array) -> None:
        self.quiet += 1
        self.recent = [*self.recent[-7:], (step, state)]

    def attempt(
        self, step: int, limit: int, basis: Array, reference: Array | None, history: History, threshold: float
    ) -> Block | None:
        if self.quiet < _QUIET_STEPS or not len(basis):
            return None
        if not self.running:
            self._start(basis, reference, history, threshold)
        block = self.stepper.advance(step, limit)
        if self.stepper.stalled:
            self.basis_changed()
        return block

    def _start(self, basis: Array, reference: Array | None, history: History, threshold: float) -> None:
        space, problem = self.space, self._problem
        space.adopt(np.linalg.solve(np.linalg.cholesky(basis @ basis.T), basis))
        space.anchor(history.last, np.zeros(space.size) if reference is None else reference)
        space.compress_terms(_LARGEST_COLLATERAL)
        absorb_terms(space, problem, self.recent, negligible(problem, threshold, history.last))
        space.extend(np.array(history), EXACT)
        self.stepper.restart(history)
        self.running, self.recent = True, []
