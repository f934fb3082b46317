"""What a run has reported stands, so steps that it takes again are held against it, and joined to it."""

import dataclasses
from collections.abc import Callable

import numpy as np

from core.accuracy.output_tolerance import usage
from core.arrays import Array, norm
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.packing import Resumable
from core.specs.advice import Advised, use_strategy

_MOST_VALUES = 2**20  # they go into every checkpoint. Of a run with more, only every so many steps are kept.


def rejoined(problem: Problem, block: Block, history: History, count: int) -> Block:
    """With the first `count` residuals taken against the reported `history`, which is not the block's own."""
    residuals = block.residuals.copy()
    for index, state in enumerate(block.part(0, min(count, len(block))).states()):
        residuals[index] = norm(problem.equations.at(block.first + index, history).residual(state))
        history = history.then(state)
    return dataclasses.replace(block, residuals=residuals)


class ReportedOutputs(Resumable):
    saved = ("outputs", "wrong")

    def __init__(self, problem: Problem, allowed: Callable[[], Array], may_go_back: bool = True) -> None:
        self._allowed, self._names = allowed, problem.output_names
        self._stride = 1 + problem.steps * len(self._names) // _MOST_VALUES
        self.outputs = np.full((may_go_back * (problem.steps // self._stride + 1), len(self._names)), np.nan)
        self.wrong: list[tuple[Array, Array]] = []  # steps that were past the tolerance, with their errors

    def add(self, block: Block) -> None:
        if len(self.outputs):
            steps = self._kept(block.first, len(block))
            self.outputs[steps // self._stride] = block.outputs[steps - block.first]

    def take_over(self, wrong: list[tuple[Array, Array]]) -> None:
        self.wrong = list(wrong)

    def compare(self, first: int, better: Array) -> Array:
        """With (steps, outputs) values from step `first` on. Returns each output's largest error."""
        steps = self._kept(first, len(better) if len(self.outputs) else 0)
        errors = np.nan_to_num(np.abs(self.outputs[steps // self._stride] - better[steps - first]))
        if errors.any() and (is_wrong := usage(errors, self._allowed()) > 1).any():
            self.wrong.append((steps[is_wrong], errors[is_wrong]))
        return np.asarray(errors.max(axis=0, initial=0.0))

    def _kept(self, first: int, count: int) -> Array:
        return np.arange(first + -first % self._stride, first + count, self._stride)

    def warnings(self) -> list[str]:
        """Swings that have grown since may excuse what was found."""
        if not self.wrong:
            return []
        steps, errors = map(np.concatenate, zip(*self.wrong, strict=True))
        if not (is_wrong := usage(errors, allowed := self._allowed()) > 1).any():
            return []
        worst = int(np.nan_to_num(errors / allowed).max(axis=0).argmax())
        first, last, size = steps[is_wrong].min(), steps[is_wrong].max(), errors[:, worst].max()
        return [
            Advised(
                f"The run went back, and found that it had reported wrong steps, from {first} to {last}. The "
                f"output {self._names[worst]!r} is off by up to {size:.3g}, where {allowed[worst]:.3g} is "
                "allowed.",
                "Run it again with a tighter tolerance, or with the strategy 'full'.",
                use_strategy("full"),
            )
        ]
