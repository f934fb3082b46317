"""The ROM that passes build: a space with sampled terms, and what its jobs have found out about the model."""

from collections.abc import Callable
from dataclasses import asdict, dataclass

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.checks import Fields
from core.library import Parts
from core.packing import Packable, Resumable
from core.roms.rom import as_rom
from core.spaces.quadrature_space import QuadratureSpace
from core.spaces.space import Space

_POINTS_A_VECTOR = 25  # at first; enough for a conductivity that halves


@dataclass
class Experience:
    points_a_vector: float = _POINTS_A_VECTOR
    smooth: bool = True  # its terms were, in the last pass
    full_step: float = 0.0  # the cost of a full-order step; 0 until that is known
    is_measured: bool = False  # that cost is of steps that were taken, and no forecast
    reduced_step: float = 0.0
    futile_steps: int = 0  # of jobs in a row that spent on it, and took only full-order steps


class SampledRom(Resumable):
    """`load` gives the parts of such a ROM, or of another kind, whose vectors its first pass takes in."""

    saved = ("stored",)

    def __init__(self, problem: Problem, load: Callable[[str], Packable] | None) -> None:
        self._problem, self._load = problem, load
        self.inherits = bool(load and "quadrature" not in load("operators"))
        if load and not self.inherits:
            self._open(load)
        else:
            self.space, self.fields = QuadratureSpace.empty(problem.model), Fields(np.zeros(0), np.zeros(0))
            self.experience = Experience()
        self._as_opened = self.space, self.space.version

    @property
    def has_changed(self) -> bool:
        return self._as_opened != (self.space, self.space.version)

    def begin(self, fields: Fields) -> None:
        """Once it has its first vectors."""
        self.fields = fields

    def expect_full_step(self, cost: float, is_measured: bool = False) -> None:
        if is_measured or not self.experience.is_measured:
            self.experience.full_step, self.experience.is_measured = cost, is_measured

    def note_reduced_step(self, cost: float) -> None:
        self.experience.reduced_step = cost

    def mark_stored(self) -> None:
        self._as_opened = self.space, self.space.version

    def parts(self) -> Parts:
        parts = as_rom(self.space.learned_parts(), self._problem)
        if self._load:  # which tells the sieve what tree to build
            parts["recipe"] = {**self._load("recipe"), "learned": True}
        return {**parts, "experience": asdict(self.experience), "fields": tuple(self.fields)}

    @property
    def stored(self) -> Packable:
        return self.parts() if self.has_changed else None, asdict(self.experience)

    @stored.setter
    def stored(self, value: Packable) -> None:
        if value[0]:
            self._open(value[0].__getitem__)
        self.experience = Experience(**value[1])

    def _open(self, load: Callable[[str], Packable]) -> None:
        self.space = QuadratureSpace(load("operators"), lambda: load("basis"), list, self._problem.load_model)
        self.fields, self.experience = Fields(*load("fields")), Experience(**load("experience"))

    def inherited(self) -> Array:
        """The (k, n) vectors of the ROM that it was opened from, the most used first."""
        if (load := self._load) is None or not (self.inherits and load("operators")["anchors"].size):
            return np.zeros((0, self._problem.model.size))
        basis = Space(load("operators"), lambda: load("basis"), list, self._problem.load_model).basis
        return np.asarray(basis.ranking(basis.size) @ basis.rows)
