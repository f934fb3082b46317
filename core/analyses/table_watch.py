"""Warns of a run that calls a table outside its points, where its end value stands in for data."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.discrete.records import Block, lift
from core.expressions import Expression, Tables
from core.models.form import ROLES, FormModel
from core.models.inputs import input_texts
from core.models.system import FormSystem
from core.packing import Resumable

_SLACK = 0.01  # of a table's span: a run that starts at its first point undershoots a little
_TELLING = 3  # outputs, and as many principal coordinates, at whose extremes reduced steps are looked at


class TableWatch(Resumable):
    """`reached` has the least and the greatest argument of each table."""

    saved = ("reached",)

    def __init__(self, problem: Problem, tables: Tables) -> None:
        self._problem, self._tables = problem, tables
        self.reached: dict[str, tuple[float, float]] = {}
        texts = input_texts(problem.spec) if tables else []
        self._of_inputs = [lookup for text in texts for lookup in Expression(text, tables).lookups]
        if tables and isinstance(model := problem.model, FormModel):
            for part in (part for role in ROLES for part in getattr(model, role)):
                self.note_all(part.coefficient.lookups, problem.parameters)

    def add(self, block: Block) -> None:
        problem = self._problem
        if not (self._tables and isinstance(system := problem.system, FormSystem)):
            return
        times = problem.time(np.arange(block.first, block.first + len(block)))
        self.note_all(self._of_inputs, {**problem.parameters, "t": times})
        groups = [group for group in system.groups if group.calls_tables]
        for index, state in telling_states(block) if groups else ():
            for group in groups:
                for name, values in group.table_arguments(state, problem.inputs.at(block.first + index)):
                    self._note(name, values)

    def warnings(self) -> Iterator[str]:
        for name, (least, greatest) in sorted(self.reached.items()):
            first, last = self._tables[name].breaks[[0, -1]]
            slack = _SLACK * (last - first)
            if beyond := [x for x in sorted({least, greatest}) if not first - slack <= x <= last + slack]:
                yield (
                    f"The run leaves the range of the table {name!r}, which covers {first:g} to {last:g}: it "
                    f"reaches {' and '.join(f'{x:.4g}' for x in beyond)}. Outside the table its end values "
                    "are held. Add points that cover the run, or check the units."
                )

    def note_all(self, lookups: list[tuple[str, Expression]], variables: Mapping[str, Any]) -> None:
        for name, argument in lookups:
            self._note(name, np.asarray(argument(variables)))

    def _note(self, name: str, values: Array) -> None:
        least, greatest = self.reached.get(name, (np.inf, -np.inf))
        if values.size and np.isfinite(low := values.min()) and np.isfinite(high := values.max()):
            self.reached[name] = min(least, float(low)), max(greatest, float(high))


def telling_states(block: Block) -> Iterator[tuple[int, Array]]:
    """All that are at hand. Of reduced ones, those that go farthest, with their places in the block."""
    if block.basis is None or len(block) <= 4 * _TELLING:
        return enumerate(block.states())
    moves = block.coordinates - block.coordinates.mean(axis=0)
    principal = moves @ np.linalg.eigh(moves.T @ moves)[1][:, -_TELLING:]
    signals = np.hstack([principal, block.outputs[:, :_TELLING], np.arange(len(block))[:, None]])
    chosen = np.union1d(signals.argmin(axis=0), signals.argmax(axis=0))
    return zip(chosen.tolist(), lift(block.coordinates[chosen], block.basis()), strict=True)
