"""When a series has outgrown its Krylov chain, and how the next one is built."""

import contextlib
import math
from collections.abc import Callable

import numpy as np
import scipy.linalg

from core.accuracy.output_tolerance import OutputTolerance
from core.analyses.continuation.problems import on_the_series_scale
from core.bases.krylov import long_step
from core.discrete.problem import Problem
from core.library import Bundle, Library, Parts, content_key
from core.packing import Packable
from core.roms.krylov_growth import LARGEST, grown
from core.roms.krylov_rom import SAME_TIME_SCALE, KrylovRom, chain_levels, is_chain_for
from core.roms.snapshots import problem_identity

_FORGOTTEN = 10.0  # time constants, after which a motion has left no trace
_SAME_DECAY = 0.01  # between levels that have both found the slowest motion
# A job that the chain of its series does not pass, as in its first moments, is tried after so many more.
_MORE_LEVELS = (0, 2, 4, 8)


def serves(stored: Packable, problem: Problem) -> bool:
    """A series' time scale grows with it, but only until the model has forgotten how it began."""
    whole = on_the_series_scale(problem)
    if long_step(whole) > SAME_TIME_SCALE * stored["step"] > 0:
        memory = max(_memory(stored), (3 * stored["step"]) ** 2 / problem.dt)
        whole = on_the_series_scale(problem, min(1.0, memory / problem.time(problem.steps)))
    return is_chain_for(stored, whole)


def _memory(stored: Packable) -> float:
    """From the slowest time constant of a diffusive model, if its top three levels agree on that."""
    levels = chain_levels(stored)
    with contextlib.suppress(np.linalg.LinAlgError):
        if levels.model.is_diffusive and len(levels.sizes) >= 3:
            lower, top = (
                scipy.linalg.eigvalsh(E, -A).max()
                for E, A, *_ in map(levels.model.operators.leading, levels.sizes[-3::2])
            )
            return _FORGOTTEN * float(top) if abs(top - lower) <= _SAME_DECAY * top else math.inf
    return math.inf


class NextChain:
    """From the start of the `aim`, grown until it passes on that and `passes` too, as far as that pays.

    One that is `shared` serves all jobs that go on from the same one, whatever their inputs.
    """

    def __init__(
        self,
        aim: Problem,
        tolerance: OutputTolerance,
        passes: Callable[[Bundle], object],
        library: Library,
        shared: bool,
    ) -> None:
        self._aim, self._tolerance, self._passes = aim, tolerance, passes
        self.full_solves = self.levels_added = 0
        spec = aim.spec.model_copy(update={"inputs": None}) if shared else aim.spec
        key = content_key("rom", problem_identity(spec), tolerance.identity)
        self.bundle = library.provide(key, self._build)

    def _build(self) -> Parts:
        new = grown(self._aim, self._tolerance, then=self._grow_until_the_job_passes)
        self.full_solves, self.levels_added = new.full_solves, new.levels_added
        return new.parts

    def _grow_until_the_job_passes(self, rom: KrylovRom) -> None:
        chain, before = rom.chain, rom.levels_added

        def wants_more() -> bool:
            more = rom.levels_added - before
            if not 0 < chain.basis.size < LARGEST or more >= _MORE_LEVELS[-1]:
                return False
            return more not in _MORE_LEVELS or not self._passes(Bundle("", rom.parts().__getitem__))

        chain.grow(wants_more)
