"""Runs of the model at random parameters and inputs within an envelope.

They are taken as `auto` takes a job's steps, with one ROM that passes improve from run to run. That ROM is
larger than an export need be, and holds only where it has been checked.
"""

import math
from typing import NamedTuple

import numpy as np

from core.accuracy.full_order import reference_solver
from core.accuracy.initial_state import problem_of
from core.accuracy.output_tolerance import OutputTolerance
from core.analyses.export.envelope import Envelope, plain
from core.analyses.export.stored import LEAST_SWING
from core.arrays import Array, leading_true
from core.discrete.problem import Problem
from core.discrete.start import Start
from core.errors import StepError
from core.models.form import FormModel
from core.models.inputs import Moment
from core.roms.sampled_rom import SampledRom
from core.specs.problem import Input, ProblemSpec, Table, TimeSpec
from core.specs.simulation import AdaptationSpec, ToleranceSpec
from core.strategies.auto.windows import Windows

SHARE = 0.25  # of the export's tolerance, for the trials' own errors
STEPS, _MOST_STEPS = 150, 2000  # of a trial; and of one that takes the user's steps over the whole span
_FINEST = 0.25  # of the user's step. BDF2 then damps none of the modes that the user's runs show
_SNAPSHOTS = 48  # states of a trial
_AT_AN_END = 0.4  # the chance that a value is at an end of its range, where errors are largest
_IDLE = 0.3  # the chance that an input rests, so that what the others do alone is seen too
_MOST_LEVELS = 60  # of an input in one trial
_OUTGROWN = 80  # vectors: a ROM's runs then cost more than the passes that build a new one
_KINDS = 9  # in a cycle: two steady, one as the user's, five random of which two go on, and one brief jump


class Trial(NamedTuple):
    spec: ProblemSpec
    goes_on: bool  # from where the trial before it has ended, as when a parameter is tuned between steps
    rest: Array  # (outputs,): those that swings are measured from
    outputs: Array  # (steps, outputs)
    errors: Array  # (outputs,): of those, as estimated
    excused: Array  # (outputs,): errors that are round-off
    is_brief: bool  # only the start of a run, and so held to the largest swings

    @property
    def swings(self) -> Array:
        return np.asarray(np.abs(self.outputs - self.rest).max(axis=0))


def least_swings(largest: Array, is_brief: bool) -> Array:
    """Those to which a trial is held, if it moves less."""
    return largest if is_brief else LEAST_SWING * largest


class Snapshots(NamedTuple):
    states: Array  # (k, n)
    moments: list[Moment]  # whose inputs are followed by the varied parameters


class Trials:
    """With `bounds`, a trial ends where its outputs leave those (2, outputs) values."""

    def __init__(self, envelope: Envelope, model: FormModel, bounds: Array | None) -> None:
        self._envelope, self._model, self._bounds = envelope, model, bounds
        self._base = plain(envelope.first.request.problem)
        self._random, self._rom = np.random.default_rng(0), SampledRom(self.central, None)
        self._count, self.swings = 0, np.zeros(len(model.output_names))  # the largest so far
        self._last: tuple[Array, Array] | None = None  # the last trial's end, and its `rest`
        self.spec = self._base  # of the last one that was begun

    @property
    def central(self) -> Problem:
        """At the model's own values of the varied parameters, or else in the middle of their ranges."""
        envelope = self._envelope
        middle = {
            name: own
            if low <= (own := self._model.parameters[name]) <= high
            else envelope.value_at(name, 0.5)
            for name, (low, high) in envelope.parameters.items()
        }
        spec = self._base.model_copy(update={"parameters": {**self._base.parameters, **middle}})
        return problem_of(spec, lambda: self._model, is_plain=False)

    def run(self) -> tuple[Trial, Snapshots]:
        """The next one. Raises a RomsieveError if the model itself has no solution there."""
        cycle, kind = divmod(self._count, _KINDS)
        self._count += 1
        if kind < _KINDS - 1:
            taken = self._taken(self._drawn(cycle, kind), self._last if kind in (4, 7) else None)
        else:  # a tool with shorter steps than the user's sees what follows a jump
            taken = self._taken(self._jump(self._envelope.step, cycle, 1.0), None, is_brief=True)
        if not taken:
            return self.run()
        self.swings = np.maximum(self.swings, taken[0].swings)
        return taken

    def jump(self, length: float, corner: int, height: float) -> Trial:
        """One outside of the cycle, and of any length. It takes trials without `bounds`."""
        taken = self._taken(self._jump(length, corner, height), None)
        assert taken
        return taken[0]

    def _taken(
        self, spec: ProblemSpec, last: tuple[Array, Array] | None, is_brief: bool = False
    ) -> tuple[Trial, Snapshots] | None:
        """None if it leaves the bounds at once."""
        self.spec = spec
        if last:
            problem = Problem(self.spec, lambda: self._model, start=Start(lambda: (last[0], last[0])))
        else:
            problem = problem_of(self.spec, lambda: self._model, is_plain=False)
        rest = last[1] if last else problem.system.outputs(problem.system.initial_state, self._idle)
        acceptance = reference_solver(problem).acceptance
        windows = Windows(
            problem, self._tolerance(is_brief), AdaptationSpec(), self._rom, lambda: acceptance, True
        )
        chosen = {*np.geomspace(1, problem.steps, _SNAPSHOTS // 6).round().astype(int).tolist()}
        chosen |= {*self._random.integers(1, problem.steps, _SNAPSHOTS - len(chosen)).tolist()}
        outputs, states = list[Array](), {0: problem.system.initial_state}
        while (done := len(outputs)) < problem.steps:
            try:
                block = windows.advance(done + 1)
            except StepError:
                if self._bounds is None or not done:
                    raise
                break
            count = self._within_bounds(block.outputs)
            outputs.extend(block.outputs[:count])
            is_last = count < len(block) or len(outputs) == problem.steps
            for step in range(done + 1, done + count + 1):
                if step in chosen or (is_last and step == len(outputs)):
                    [states[step]] = block.part(step - done - 1, step - done).states()
            if is_last:
                break
        if self._rom.space.vectors(self._rom.space.dimension) > _OUTGROWN:
            self._rom = SampledRom(problem, None)
        if not outputs:
            return None
        self._last = (states[len(outputs)], rest) if len(outputs) == problem.steps else None
        varied = [self.spec.parameters[name] for name in self._envelope.parameters]
        moments = [problem.inputs.at(max(1, step)) for step in states]
        trial = Trial(
            self.spec, bool(last), rest, np.array(outputs), windows.worst, windows.excused, is_brief
        )
        return trial, Snapshots(
            np.array([*states.values()]), [Moment(t, np.append(u, varied)) for t, u in moments]
        )

    def _tolerance(self, is_brief: bool) -> OutputTolerance:
        names = self._model.output_names
        own = OutputTolerance(self._envelope.tolerance, names)
        floors = SHARE * own.allowed(least_swings(self.swings, is_brief), 0 * self.swings)
        absolute = {name: floor for name, floor in zip(names, floors.tolist(), strict=True) if floor}
        return OutputTolerance(ToleranceSpec(output=SHARE * own.share, absolute=absolute), names)

    @property
    def _idle(self) -> Moment:
        return Moment(0.0, self._envelope.idle)

    def _within_bounds(self, outputs: Array) -> int:
        if self._bounds is None:
            return len(outputs)
        return leading_true(((self._bounds[0] <= outputs) & (outputs <= self._bounds[1])).all(axis=1))

    def _drawn(self, cycle: int, kind: int) -> ProblemSpec:
        envelope, random = self._envelope, self._random
        steps = int(
            np.clip(round(envelope.span / envelope.step), STEPS, _MOST_STEPS if kind in (2, 3) else STEPS)
        )
        step = envelope.span / steps
        if kind in (5, 6):
            step *= min(1.0, _FINEST * envelope.step / step) ** (1.0 if kind == 5 else random.random())
        shares = self._shares(len(envelope.parameters))
        inputs: list[Input] = list(self._base.inputs or ())
        if kind < 2:  # the farthest that the state goes is mostly in a corner
            inputs = self._corner(cycle).tolist()
            shares = shares.round() if cycle else np.full(len(shares), kind)
        elif kind > 2 or envelope.first.start_time or envelope.first.decided is not None:
            is_idle = random.random(len(inputs)) < _IDLE
            is_idle[random.permutation(len(inputs))[:1]] = False
            inputs = [
                float(envelope.idle[index]) if is_idle[index] else self._signal(index, step, steps)
                for index in range(len(inputs))
            ]
        return self._spec(shares, inputs, step, steps)

    def _corner(self, index: int) -> Array:
        """Of the inputs' ranges. The first is the farthest from rest, and the others are random."""
        envelope, random, count = self._envelope, self._random, len(self._envelope.idle)
        far = np.abs(envelope.inputs - envelope.idle).argmax(axis=0)
        is_near = random.integers(2, size=count) * (random.permutation(count) > 0) * (index > 0)
        return np.asarray(envelope.inputs[far ^ is_near, np.arange(count)])

    def _jump(self, length: float, corner: int, height: float) -> ProblemSpec:
        """From rest, by a share of the way to a corner. The parameters' ends take turns with the corners."""
        step, idle = length / STEPS, self._envelope.idle
        ends = zip(idle, idle + height * (self._corner(corner) - idle), strict=True)
        inputs: list[Input] = [Table(times=[0.0, step / 2], values=[*own], hold=True) for own in ends]
        return self._spec(np.full(len(self._envelope.parameters), corner % 2), inputs, step, STEPS)

    def _spec(self, shares: Array, inputs: list[Input], step: float, steps: int) -> ProblemSpec:
        envelope = self._envelope
        varied = map(envelope.value_at, envelope.parameters, shares.tolist())
        parameters = {**self._base.parameters, **dict(zip(envelope.parameters, varied, strict=True))}
        time = TimeSpec(step=step, steps=steps, scheme="bdf2")
        return self._base.model_copy(update={"parameters": parameters, "inputs": inputs, "time": time})

    def _signal(self, index: int, step: float, steps: int) -> Table:
        """Jumps or ramps between random levels, each of which lasts from two steps to half the trial."""
        random, (low, high) = self._random, self._envelope.inputs[:, index]
        longest = math.exp(random.uniform(math.log(max(4, steps / _MOST_LEVELS)), math.log(steps / 2)))
        times = np.append(0.0, (2 + random.uniform(0, longest, steps // 2)).cumsum())
        times = times[: np.searchsorted(times, steps) + 1]
        values = low + (high - low) * self._shares(len(times))
        return Table(times=(step * times).tolist(), values=values.tolist(), hold=bool(random.random() < 0.5))

    def _shares(self, count: int) -> Array:
        shares = self._random.random(count)
        return np.where(self._random.random(count) < _AT_AN_END, shares.round(), shares)
