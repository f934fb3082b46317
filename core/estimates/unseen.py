"""What an input does between two even steps, which a scheme cannot see."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.estimates.time_error import PARTS, PartStep
from core.expressions import Expression
from core.expressions.intervals import Enclosure
from core.models.edges import ROUND_OFF, Signal
from core.specs.problem import Table

# Of an input's range: how far it may leave two steps' values, and how far where those show that it turns.
_SLIGHT, _AT_A_TURN = 0.02, 0.1
_BRIEF = 0.8  # of a spike at a step: it has fallen by this much a quarter of a step to either side
_MOST_MARKS = 2048  # one round of a search; an input with more events shows some of them
_MOST_BOUNDED = 2**15  # steps; to bound more takes longer than that search
_MOST_CELLS = 32  # in which the response to an event is followed


class Event(NamedTuple):
    time: float
    value: float
    seen: tuple[float, float]  # at the steps before and after it
    size: float  # how far it leaves those, over the input's range
    is_on_a_step: bool  # which then takes it to be far longer than it is


class InputOutline:
    """An input or a term over a run's span, at the times that show all that it does.

    A run that starts `is_settled` has had the first value for ever. Any other has had 0 before time 0.
    """

    def __init__(self, signal: Signal, begin: float, end: float, is_settled: bool) -> None:
        assert isinstance(signal.spec, Expression | Table)
        self._signal, self._given, self._begin, self._end = signal, signal.spec, begin, end
        self._is_settled = is_settled

    @property
    def text(self) -> str:
        return self._given.text if isinstance(self._given, Expression) else ""

    @cached_property
    def times(self) -> Array:
        signal, begin, end = self._signal, self._begin, self._end
        edges = np.outer(signal.edges(begin, end, _MOST_MARKS).times, [1 - ROUND_OFF, 1 + ROUND_OFF])
        times = np.unique(np.append(signal.outline(begin, end, _SLIGHT, _MOST_MARKS), edges))
        return np.asarray(times[(times > begin * (1 + 2 * ROUND_OFF)) & (times < end * (1 - 2 * ROUND_OFF))])

    @property
    def may_jump(self) -> bool:
        given = self._given
        return given.may_jump if isinstance(given, Table) else given.jumps_in(["t"])

    def _is_surely_seen(self, dt: float) -> bool:
        """By an expression's bounds over each step, which take far less time than a search for its edges."""
        steps = round((self._end - self._begin) / dt)
        if isinstance(self._given, Table) or steps > _MOST_BOUNDED:
            return False
        times = self._begin + dt * np.arange(steps + 1)
        values = self._signal(times)
        bounds = Enclosure(self._given.node, self._signal.held, (times[:-1], times[1:]))
        least, greatest = np.sort([values[:-1], values[1:]], axis=0)
        beyond, scale = np.maximum(least - bounds.least, bounds.greatest - greatest), np.ptp(values)
        return bool(
            (beyond <= _SLIGHT * scale).all()
            and not _spikes(values[:-2], values[1:-1], values[2:], scale).any()
        )

    def unseen(self, dt: float) -> Event | None:
        """The largest event that steps of this length miss."""
        return self._after_the_start(dt) or self._at_the_start(dt)

    def _at_the_start(self, dt: float) -> Event | None:
        """A spike that is over by step 1. Only Crank-Nicolson reads step 0, and takes it for half a step."""
        times = self._begin * (1 + ROUND_OFF) + dt * np.array([-1, ROUND_OFF, 1, 2])
        earlier, first, after, later = self._signal(times)
        earlier = earlier if self._begin else first * self._is_settled
        spike = abs(first - np.clip(first, *sorted((earlier, after))))
        if not abs(later - after) < (1 - _BRIEF) * spike:
            return None
        scale = max(np.ptp(np.append(self._signal(self.times), [first, after])), 1e-9 * abs(first))
        is_large = spike > _AT_A_TURN * scale
        return Event(self._begin, first, (after, after), spike / scale, False) if is_large else None

    def _after_the_start(self, dt: float) -> Event | None:
        if self._is_surely_seen(dt) or not len(self.times):
            return None
        values = self._signal(self.times)
        steps, step_of = np.unique((self.times - self._begin) // dt, return_inverse=True)
        times = (self._begin + (steps + np.arange(-1, 3)[:, None]) * dt).clip(self._begin, self._end)
        around = earlier, before, after, later = self._signal(times.ravel()).reshape(4, -1)
        scale = max(np.ptp(np.append(values, around)), 1e-9 * np.abs(around).max(), 1e-300)
        turn = np.abs(np.diff(around, 2, axis=0)).min(axis=0) + np.abs(before - earlier + after - later) / 4
        leeway = np.minimum(_SLIGHT * scale + turn / 2, _AT_A_TURN * scale)
        beyond = np.abs(values - values.clip(*np.sort([before, after], axis=0)[:, step_of]))
        if (missed := np.where(beyond > leeway[step_of], beyond, 0.0)).any():
            mark, step = missed.argmax(), step_of[missed.argmax()]
            return Event(
                self.times[mark], values[mark], (before[step], after[step]), missed[mark] / scale, False
            )
        spikes = _spikes(before, after, later, scale)
        falls = [(after - self._signal(times[2] + side * dt / 4)) * spikes for side in (-1, 1)]
        is_brief = np.minimum(*falls) > _BRIEF * spikes**2
        if not is_brief.any():
            return None
        step = np.abs(spikes * is_brief).argmax()
        return Event(
            times[2, step], after[step], (before[step], later[step]), abs(spikes[step]) / scale, True
        )

    def missed_response(self, event: Event, dt: float, E: Array, A: Array, B: Array, C: Array) -> Array:
        """Each output's largest response to what the event adds to a straight line between its two steps.

        The small model is E z' = A z + B u, y = C z, for this input alone.
        """
        begin = self._begin + (event.time - event.is_on_a_step * dt / 2 - self._begin) // dt * dt
        ends = begin + np.array([0, dt])
        seen = self._signal(ends) if event.is_on_a_step else event.seen
        marks = self.times[(self.times > begin) & (self.times < begin + dt)]
        nearest = marks[np.abs(marks - event.time).argsort()[: 64 * _MOST_CELLS]]
        chosen = np.sort(nearest)[:: 1 + len(nearest) // _MOST_CELLS]
        times = np.unique(np.append(chosen, begin + dt * np.linspace(0, 1, 1 + PARTS)))
        state, worst = np.zeros((1, len(E))), np.zeros(len(C))
        for start, length in zip(times, np.diff(times), strict=False):
            if length > 4 * ROUND_OFF * (begin + dt):
                middles = start + length * (np.arange(PARTS) + 0.5) / PARTS
                missed = (self._signal(middles) - np.interp(middles, ends, seen))[None, :, None]
                state = PartStep.of(E, A, B[:, None], length).over(state, missed, 0 * missed)
                worst = np.fmax(worst, np.abs(C @ state[0]))
        return worst


def _spikes(before: Array, values: Array, after: Array, scale: float) -> Array:
    """How far each value stands out from both its neighbours, where that is more than a turn."""
    spikes = values - values.clip(np.minimum(before, after), np.maximum(before, after))
    return np.where(np.abs(spikes) > _AT_A_TURN * scale, spikes, 0.0)
