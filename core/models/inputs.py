"""A model's inputs as functions of time."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np

from core.arrays import EPSILON, Array
from core.expressions import Expression, Tables
from core.expressions.parser import parse, table_calls
from core.specs.problem import Controller, Input, Pid, ProblemSpec, Table

_CHUNK = 512  # steps at once, over which an expression's calls cost next to nothing
_VALUES_AT_ONCE = 2**16  # half a megabyte, which stays in the cache
SAME_TIME = 4 * EPSILON  # times that differ by this share are one: 3 steps of 0.7 end just short of 2.1
T = TypeVar("T", float, Array)


class Moment(NamedTuple):
    """A time, and the inputs then."""

    time: float
    inputs: Array


class Clock(NamedTuple):
    """Counting the earlier jobs' steps gives a run in parts the very times of the whole."""

    origin: float = 0.0
    skipped: int = 0  # steps from the origin to step 0

    def time(self, step: T, dt: float) -> T:
        time: T = self.origin + (self.skipped + step) * dt
        return time


class Inputs:
    """Input values at the steps, evaluated a chunk at a time. `first` overrides those at step 0.

    `time` gives that of a step, or of an array of them; or it is that of all steps.
    """

    def __init__(
        self,
        specs: Sequence[Input],
        parameters: Mapping[str, float],
        time: Callable[[Any], Any] | float = 0.0,
        first: Array | None = None,
        tables: Tables | None = None,
    ) -> None:
        self._signals = [_signal(spec, parameters, tables) for spec in specs]
        self.time = time if callable(time) else lambda step: time + 0.0 * step
        self._first = first
        self._chunks: dict[int, Array] = {}
        self._window: tuple[tuple[int, int], Array] | None = None  # the last long one, which levels share

    def at(self, step: int) -> Moment:
        return Moment(self.time(step), self._chunk(step // _CHUNK)[step % _CHUNK])

    def window(self, first: int, count: int) -> Array:
        """The (count, inputs) values from step `first` on."""
        index, start = divmod(first, _CHUNK)
        if start + count <= _CHUNK:
            return self._chunk(index)[start : start + count]
        if self._window is None or self._window[0] != (first, count):
            self._window = (first, count), self._at_steps(first, count)
        return self._window[1]

    def at_times(self, times: Array) -> Array:
        """The (times, inputs) values, so long after step 0."""
        return self._values(self.time(0) + times)

    def _at_steps(self, first: int, count: int) -> Array:
        values = self._values(self.time(np.arange(first, first + count)))
        if first == 0 and self._first is not None:
            values[0] = self._first
        return values

    def _values(self, times: Array) -> Array:
        values = np.empty((len(times), len(self._signals)))
        with np.errstate(all="ignore"):
            for column, signal in enumerate(self._signals):
                values[:, column] = signal(times)
        return values

    def extremes(self, steps: int) -> tuple[Array, Array]:
        """Each input's least and greatest finite value, up to step `steps`."""
        least, greatest = np.full((2, len(self._signals)), np.nan)
        for values in self._all(0, steps):
            values = np.where(np.isfinite(values), values, np.nan)
            least, greatest = (
                np.fmin(least, np.fmin.reduce(values)),
                np.fmax(greatest, np.fmax.reduce(values)),
            )
        return np.nan_to_num(least), np.nan_to_num(greatest)

    def are_finite(self, steps: int) -> bool:
        return all(np.isfinite(values).all() for values in self._all(1, steps))

    def _all(self, first: int, last: int) -> Iterator[Array]:
        count = max(_CHUNK, _VALUES_AT_ONCE // max(1, len(self._signals)))
        return (self.window(start, min(count, last + 1 - start)) for start in range(first, last + 1, count))

    def _chunk(self, index: int) -> Array:
        if index not in self._chunks:
            if len(self._chunks) > 4:
                self._chunks.clear()
            self._chunks[index] = self._at_steps(index * _CHUNK, _CHUNK)
        return self._chunks[index]


def input_texts(spec: ProblemSpec) -> list[str]:
    """The expressions among a completed request's inputs and its controllers' targets."""
    targets = [law.target for law in spec.controlled.values() if isinstance(law, Pid)]
    return [given for given in [*(spec.inputs or ()), *targets] if isinstance(given, str)]


def calls_tables(spec: ProblemSpec) -> bool:
    return any(table_calls(parse(text)) for text in input_texts(spec))


def _signal(spec: Input, parameters: Mapping[str, float], tables: Tables | None) -> Callable[[Array], Any]:
    if isinstance(spec, Table):
        knots, values = np.array(spec.times), np.array(spec.values)
        if spec.hold:
            begins = knots[1:] - SAME_TIME * np.abs(knots[1:])
            return lambda times: values[np.searchsorted(begins, times, "right")]
        return lambda times: np.interp(times, knots, values)
    if isinstance(spec, str):
        expression = Expression(spec, tables)
        return lambda times: expression({**parameters, "t": times})
    value = spec.law.idle if isinstance(spec, Controller) else spec  # until a `ControlLoop` sets it
    return lambda _: value
