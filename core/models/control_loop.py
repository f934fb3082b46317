"""Inputs of which some are set by controllers, each from the outputs of the step before.

The first run that reaches a step closes the loop there, and so decides the next step's inputs. For all other
runs they are a table: for a lower level, an error estimate or the full model of a comparison. A run that is
given up has its decisions forgotten by `reopen`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array
from core.expressions import Tables
from core.models import controllers
from core.models.controllers import Decision
from core.models.inputs import Inputs, Moment
from core.packing import Packable, Resumable
from core.specs.problem import Pid, ProblemSpec, Thermostat

_VALUE, _ERROR = map(Decision._fields.index, ("value", "error"))
_SAME_TIME = 1e-7  # of a step: the round-off of a time, ten million steps from the start


class Samples(NamedTuple):
    """What the controllers of a run begin with."""

    outputs: Array  # at step 0
    # Of the job before, by `_identity`; and how long ago it took them.
    decisions: Mapping[tuple[int, str, str], Sequence[float]] = {}
    elapsed: float = 0.0


class ControlLoop(Inputs, Resumable):
    """The inputs are `decided` up to a step, and keep their last values after it. Step 0 has those of step 1,
    or else `first`. Decisions up to the step `standing` have been reported, and are never forgotten.
    """

    saved = ("decisions", "standing")

    def __init__(
        self,
        spec: ProblemSpec,
        time: Callable[[Any], Any],
        first: Array | None,
        outputs: Sequence[str],
        samples: Samples,
        tables: Tables,
    ) -> None:
        assert isinstance(spec.inputs, list) and spec.time.step and spec.time.steps
        super().__init__(spec.inputs, spec.parameters, time, first, tables)
        laws, dt = spec.controlled, spec.time.step
        self.columns, self._laws, self._period = list(laws), list(laws.values()), dt
        self.sensed = [outputs.index(law.output) for law in self._laws]
        self._targets = Inputs(
            [controllers.target_of(law) for law in self._laws], spec.parameters, time, None, tables
        )
        self._table = np.zeros((spec.time.steps + 2, len(laws), len(Decision._fields)))
        errors = (self._targets.at(0).inputs - samples.outputs[self.sensed]).tolist()
        self._last = []
        for column, law, error in zip(self.columns, self._laws, errors, strict=True):
            earlier = samples.decisions.get(self._identity(column, law))
            last = Decision(*earlier) if earlier else controllers.before_the_start(law, error)
            self._last.append(controllers.decide(law, last, error, samples.elapsed if earlier else dt))
        self._table[:2] = self._last
        if first is not None:
            self._table[0, :, _VALUE] = first[self.columns]
        self.decided = self.standing = 1

    def close(self, step: int, outputs: Array) -> None:
        """With all the outputs of a step that has been taken."""
        self.respond(step, outputs[self.sensed].tolist())

    def respond(self, step: int, sensed: list[float]) -> Array:
        """The controlled inputs of the step after this one, whose `sensed` outputs are given."""
        if step == self.decided:
            targets, period, decide = self._targets.at(step).inputs.tolist(), self._period, controllers.decide
            self._table[step + 1] = self._last = [
                decide(law, last, target - output, period)
                for law, last, target, output in zip(self._laws, self._last, targets, sensed, strict=True)
            ]
            self.decided += 1
        return self._table[step + 1, :, _VALUE]

    def follows(self, first: int, outputs: Array) -> bool:
        """Whether it was these (steps, outputs) values, from step `first` on, that it decided by."""
        errors = self._targets.window(first, len(outputs)) - outputs[:, self.sensed]
        is_same = errors == self._table[first + 1 :][: len(outputs), :, _ERROR]
        return first + len(outputs) <= self.decided and bool(is_same[max(0, self.standing - first) :].all())

    def reopen(self, step: int) -> None:
        """Forgets the inputs after this step."""
        if (step := max(step, self.standing)) < self.decided:
            self._go_on_from(step)

    def _go_on_from(self, step: int) -> None:
        self.decided, self._last = step, [Decision(*row) for row in self._table[step].tolist()]

    def let_stand(self, step: int) -> None:
        self.standing = max(self.standing, step)

    @property
    def decisions(self) -> Packable:
        """(1 + decided, controllers, 3): each step's `Decision`s."""
        return self._table[: self.decided + 1].copy()

    @decisions.setter
    def decisions(self, table: Array) -> None:
        self._table[: len(table)] = table
        self._go_on_from(len(table) - 1)

    def samples_after(self, step: int, outputs: Array) -> Samples:
        """For a job that goes on from this step, which had these outputs."""
        names = map(self._identity, self.columns, self._laws)
        return Samples(outputs, dict(zip(names, self._table[step].tolist(), strict=True)), self._period)

    @staticmethod
    def _identity(column: int, law: Thermostat | Pid) -> tuple[int, str, str]:
        """A controller that keeps these keeps its state, whatever its other settings."""
        return column, type(law).__name__, law.output

    def bounds(self) -> Array:
        """(2, controllers): the least and the greatest values, as far as the settings tell."""
        return np.transpose([controllers.bounds(law) for law in self._laws])

    def at(self, step: int) -> Moment:
        time, values = super().at(step)
        values = values.copy()
        values[self.columns] = self._table[min(step, self.decided), :, _VALUE]
        return Moment(time, values)

    def window(self, first: int, count: int) -> Array:
        return self._with_controlled(super().window(first, count), np.arange(first, first + count))

    def at_times(self, times: Array) -> Array:
        """A controller holds its value over the step that it is for."""
        steps = np.ceil(times / self._period - _SAME_TIME).astype(int)
        return self._with_controlled(super().at_times(times), steps)

    def _with_controlled(self, values: Array, steps: Array) -> Array:
        values = values.copy()
        values[:, self.columns] = self._table[steps.clip(0, self.decided), :, _VALUE]
        return values
