"""What an input does in time, read from its table or its expression, so that nothing brief is missed."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.expressions import Expression
from core.expressions.intervals import Enclosure
from core.models.inputs import Inputs
from core.specs.problem import Input, Table

ROUND_OFF = 1e-14  # of a time: edges that are closer are one, and so far from it an input is on one side
MOST_EDGES = 2**17  # of an expression; a search among more cells would take seconds
_CELLS_AT_ONCE = 1024  # so few cost no more than one, so a search cuts its cells into as many
_EARLIEST = 1e-20  # of the end: a search for an edge at 0 would go on down to 1e-324
_JUMP = 10.0  # times the change just beside an edge, which the steepest ramp shows too


class Edges(NamedTuple):
    """The jumps and kinks."""

    times: Array  # in increasing order
    jumps: Array  # the change of value at each; 0 at a kink


class Signal:
    """An input, or any expression of `t` whose other variables are `held` still."""

    def __init__(self, spec: Input | Expression, held: Mapping[str, float]) -> None:
        spec = Expression(spec) if isinstance(spec, str) else spec
        self.spec, self.held = spec, held
        self._inputs = None if isinstance(spec, Expression) else Inputs([spec], held)
        self._node = spec.node if isinstance(spec, Expression) and "t" in spec.names else None

    def __call__(self, times: Array) -> Array:
        """What is not finite counts as 0: the step that reads it will say so."""
        if isinstance(self.spec, Expression):
            with np.errstate(all="ignore"):
                values = np.broadcast_to(self.spec({**self.held, "t": times}), times.shape)
        else:
            assert self._inputs is not None
            values = self._inputs.at_times(times)[:, 0]
        return np.where(np.isfinite(values), values, 0.0)

    @property
    def is_expression(self) -> bool:
        """Of the time."""
        return self._node is not None

    def edges(self, begin: float, end: float, most: int = MOST_EDGES) -> Edges:
        """Those after `begin`, up to and with `end`. A table's points all count.

        An expression that has `most` or more gives a good part of so many.
        """
        first, last = max(begin * (1 + ROUND_OFF), _EARLIEST * end), end * (1 + ROUND_OFF)
        times = self._points(first, last) if self._node is None else self._switches(first, last, most)
        times = times[np.diff(times, prepend=-np.inf) > ROUND_OFF * times]
        earlier, before, after, later = (self(times * (1 + side * ROUND_OFF)) for side in (-3, -1, 1, 3))
        beside = np.abs(before - earlier) + np.abs(later - after) + ROUND_OFF * np.abs(after)
        return Edges(times, np.where(np.abs(after - before) > _JUMP * beside, after - before, 0.0))

    def outline(self, begin: float, end: float, share: float, most: int = MOST_EDGES) -> Array:
        """Times between which it varies by less than this share of its range, or is a straight line.

        So they show a smooth pulse too, however narrow. A tall one sets the range, so they also hide less
        than this share of its area. At about `most` of them, they get no closer.
        """
        times = np.concatenate([[begin], self._points(begin, end), [end]])
        if self._node is None:
            return np.unique(
                np.concatenate([times, times[1:] * (1 - ROUND_OFF), times[:-1] * (1 + ROUND_OFF)])
            )
        found, cells, values = [times], times[None], self(times)
        usual = self.usual(begin, end)
        settled = ROUND_OFF * abs(usual) * (end - begin) / share  # the area in the cells that are done with
        while len(cells) and sum(map(len, found)) + len(cells) < most:
            cuts = _cut(cells)
            found.append(cuts[:, 1:-1].ravel())
            values = np.append(self(found[-1]), [values.min(), values.max()])
            cells = _between(cuts)
            bounds = Enclosure(self._node, self.held, (cells[:, 0], cells[:, 1]))
            scale = max(np.ptp(values), ROUND_OFF * np.abs(values).max() / share)
            lengths = cells[:, 1] - cells[:, 0]
            is_long = lengths > ROUND_OFF * np.maximum(cells[:, 1], ROUND_OFF * end)
            with np.errstate(all="ignore"):
                areas = lengths * np.nan_to_num(np.abs(usual - np.clip(usual, bounds.least, bounds.greatest)))
                allowed = share * np.minimum(scale, (settled + areas.sum()) / lengths)
                is_open = is_long & (bounds.greatest - bounds.least > allowed)
            cells, settled = cells[is_open], settled + areas[~is_open].sum()
        return np.unique(np.concatenate(found))

    def usual(self, begin: float, end: float) -> float:
        """The value from which its area counts."""
        return float(np.median(self(np.linspace(begin, end, _CELLS_AT_ONCE))))

    def _points(self, first: float, last: float) -> Array:
        times = np.array(self.spec.times if isinstance(self.spec, Table) else ())
        return np.asarray(times[(times > first) & (times <= last)])

    def _switches(self, first: float, last: float, most: int) -> Array:
        """Cuts up the cells in which a branch may change, until their ends are neighbouring numbers."""
        cells, found = np.array([[first, last]]), [np.zeros((0, 2))]
        while len(cells := cells[self._may_switch(cells)]):
            if len(cells) > most:  # bounds are wide where `t` cancels, as in max(t, t)
                cells = cells[self._does_switch(cells)][:most]
            is_narrow = np.nextafter(cells[:, 0], np.inf) >= cells[:, 1]
            found.append(cells[is_narrow])
            cells = _between(_cut(cells[~is_narrow]))
        before, after = (cells := np.vstack(found))[self._does_switch(cells)].T
        is_round = before == np.round(before, 12 - int(np.log10(last)))  # as the 5 of step(5 - t) is
        return np.sort(np.where(is_round, before, after))

    def _branches(self, begins: Array, ends: Array) -> Array:
        """(2, calls, cells): the least and the greatest."""
        assert self._node is not None
        found = Enclosure(self._node, self.held, (begins, ends)).branches
        bounds = [[np.broadcast_to(branch[side], begins.shape) for branch in found] for side in (0, 1)]
        return np.nan_to_num(np.reshape(bounds, (2, len(found), len(begins))))

    def _may_switch(self, cells: Array) -> Array:
        least, greatest = self._branches(*cells.T)
        return np.asarray((least != greatest).any(axis=0))

    def _does_switch(self, cells: Array) -> Array:
        before, after = (self._branches(times, times)[0] for times in cells.T)
        return np.asarray((before != after).any(axis=0))


def _cut(cells: Array) -> Array:
    """(cells, parts + 1) times, from the (cells, 2) ends."""
    return np.linspace(cells[:, 0], cells[:, 1], 1 + max(2, _CELLS_AT_ONCE // max(1, len(cells))), axis=1)


def _between(cuts: Array) -> Array:
    return np.column_stack([cuts[:, :-1].ravel(), cuts[:, 1:].ravel()])
