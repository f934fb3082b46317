"""Widens a trained ROM for the sieve, by what its training may not have seen.

Sieving is a dear way to find a smooth shape, such as the response to an input that training left at zero: its
pieces have edges, which only more pieces can mend.
"""

import contextlib

import numpy as np

from core.accuracy.acceptance import Acceptance
from core.accuracy.full_order import FullOrder
from core.arrays import Array
from core.discrete.problem import Problem
from core.errors import StepError
from core.library import Library, Parts, content_key
from core.linalg.paired import as_states
from core.roms.rom import Rom
from core.roms.snapshots import problem_identity
from core.spaces.learning import absorb_terms
from core.specs.simulation import ToleranceSpec

_LONG_STEPS = 24  # over the whole span: they reach its range of states, at a few per cent of its cost
_ROUGHLY = ToleranceSpec(relative=1e-3)  # a long step's state is only a direction
_NEGLIGIBLE = 1e-6  # of a vector


def widened(rom: Rom, problem: Problem, blocks: Array, library: Library) -> Rom:
    """By these Krylov `blocks`, and for a nonlinear model by the states of a run in long steps."""

    def build() -> Parts:
        space, initial = rom.space(), problem.system.initial_state
        found = space.extend(as_states(blocks, space.size), _NEGLIGIBLE) if len(blocks) else blocks
        space.basis.note_usage(found, 1 / np.arange(1, len(blocks) + 1))
        if not problem.system.linear and problem.steps > 2 * _LONG_STEPS:
            # Told of only these few steps, its solver would iterate, which long steps make slow.
            coarse = problem.with_time(problem.steps, "backward_euler", problem.span / _LONG_STEPS)
            if states := _states_of(coarse):
                motions = np.array([state for _, state in states]) - initial
                space.basis.note_usage(space.extend(motions, _NEGLIGIBLE))
                absorb_terms(space, coarse, states, _NEGLIGIBLE)
        parts = rom.learned_parts(space)
        parts["operators"]["notes"] = rom.notes
        return parts

    key = content_key("rom", "widened", rom.bundle.key, problem_identity(problem.spec), len(blocks))
    return Rom(library.provide(key, build), problem, library)


def _states_of(problem: Problem) -> list[tuple[int, Array]]:
    """Up to the first step that is too long for Newton's method."""
    solver, states = FullOrder(problem, Acceptance(_ROUGHLY, problem), accuracy=None), []
    with contextlib.suppress(StepError):
        for step in range(1, _LONG_STEPS + 1):
            states.append((step, solver.advance(step).coordinates[0]))
    return states
