"""The outputs that a run has reported, against which it checks the same steps when it takes them again."""

import numpy as np

from core.accuracy.output_tolerance import usage
from core.accuracy.swings import Swings
from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.records import Block
from core.packing import Resumable


class ReportedOutputs(Resumable):
    saved = ("outputs", "wrong")

    def __init__(self, problem: Problem, swings: Swings, may_go_back: bool) -> None:
        self._swings, self._names = swings, problem.output_names
        self.outputs = np.full((may_go_back * (problem.steps + 1), len(self._names)), np.nan)  # by step
        self.wrong: list[tuple[Array, Array]] = []  # steps that were past the tolerance, with their errors

    def add(self, block: Block) -> None:
        if len(self.outputs):
            self.outputs[block.first :][: len(block)] = block.outputs

    def take_over(self, wrong: list[tuple[Array, Array]]) -> None:
        self.wrong = list(wrong)

    def compare(self, first: int, better: Array) -> None:
        """With (steps, outputs) values from step `first` on, corrected by their estimated errors."""
        if not len(self.outputs):
            return
        errors = np.nan_to_num(np.abs(self.outputs[first:][: len(better)] - better))
        self._swings.note_reported(errors)
        if (is_wrong := usage(errors, self._swings.allowed()) > 1).any():
            self.wrong.append((first + np.flatnonzero(is_wrong), errors[is_wrong]))

    def warnings(self) -> list[str]:
        """Swings that have grown since may excuse what was found."""
        if not self.wrong:
            return []
        steps, errors = map(np.concatenate, zip(*self.wrong, strict=True))
        if not (is_wrong := usage(errors, allowed := self._swings.allowed()) > 1).any():
            return []
        worst = int(np.nan_to_num(errors / allowed).max(axis=0).argmax())
        first, last, size = steps[is_wrong].min(), steps[is_wrong].max(), errors[:, worst].max()
        return [
            f"The run went back, and found that it had reported wrong steps, from {first} to {last}. The "
            f"output {self._names[worst]!r} is off by up to {size:.3g}, where {allowed[worst]:.3g} is "
            "allowed. Run it again with a tighter tolerance, or with the strategy 'full'."
        ]
