"""Tells terms that a few checked steps can vouch for from those that could do something between them.

A term is smooth if polynomials of low degree follow it along each of its variables, over the range that a run
has reached and well beyond. A switch, a gap, a melting range and a pulse in time all fail that test.

A table has a kink at every point. Where those are mild, as on a data sheet, the test takes it for a line.
"""

import math
from functools import lru_cache, partial
from itertools import zip_longest
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.expressions import Piecewise
from core.expressions.nodes import Call
from core.models.system import FormSystem
from core.models.terms import TermGroup
from core.spaces.quadrature_space import QuadratureSpace

_DEGREE = 12  # follows an Arrhenius law over a doubled temperature, but nothing as sharp as a tenth of it
_POINTS, _LINES = 1024, 6  # along each variable: so many lines, of so many points
_MILD = 0.05  # of a table's value: a kink within it changes a term by no more than its sampling does
_UNIT = np.linspace(0, 1, _POINTS)


class Abruptness(NamedTuple):
    """Which terms are not smooth."""

    groups: list[TermGroup] | None  # of those that read the state; None for a plug-in's, which are unknown
    has_sources: bool = False

    @property
    def in_state(self) -> bool:
        return self.groups != []


def abruptness(
    space: QuadratureSpace, problem: Problem, first: int, states: Array, share: float
) -> Abruptness:
    """To this share of each term's variation, for the (steps, p) states from step `first` on."""
    system = problem.system
    if not isinstance(system, FormSystem):
        return Abruptness(None)
    steps, parts = np.arange(first - 1, first + len(states)), math.ceil(_POINTS / max(1, len(states)))
    # Every step's own time is among them, since a pulse may be narrower than any other spacing.
    places = np.arange(len(states) * parts + 1) / parts + steps[0]
    times = np.interp(places, steps, [problem.time(step) for step in steps.tolist()])
    inputs, read, abrupt = problem.inputs.window(first, len(states)), states[:, space.reads].T, []
    for group, sampled in zip_longest([*system.state_groups, *system.sources], space.quadratures):
        reached = [_range(matrix @ read) for matrix in sampled.arguments] if sampled else []
        given = [*map(_range, inputs.T[group.inputs]), *map(_range, group.vectors)]
        boxes = [reached, *zip(*map(_beyond, reached), strict=True)]
        lines = ([*map(_evenly, box), times, *map(_evenly, given)] for box in boxes)
        if not all(_is_polynomial(group, own, share) for own in lines):
            abrupt.append(group)
    return Abruptness([group for group in abrupt if group.arguments], not all(g.arguments for g in abrupt))


def _range(values: Array) -> Array:
    return np.array([values.min(initial=np.inf), values.max(initial=-np.inf)])


def _beyond(bounds: Array) -> tuple[Array, Array]:
    """From its middle to a width beyond each end, for the points that are not sampled.

    A range that keeps clear of 0, as a temperature's does, at most halves its distance from it.
    """
    (low, high), middle = bounds, bounds.mean()
    least, greatest = 2 * low - high, 2 * high - low
    least, greatest = (
        max(least, low / 2) if low > 0 else least,
        min(greatest, high / 2) if high < 0 else greatest,
    )
    return np.array([least, middle]), np.array([middle, greatest])


def _evenly(bounds: Array) -> Array:
    return np.asarray(bounds[0] + (bounds[1] - bounds[0]) * _UNIT)


def _is_polynomial(group: TermGroup, lines: list[Array], share: float) -> bool:
    """`lines` are evenly spaced values of each variable, in the order of the group's program."""
    # Half of the other variables' values lie at their ends, where a threshold is passed first.
    places = np.random.default_rng(0).uniform(-0.5, 1.5, (len(lines), _LINES, 1)).clip(0, 1)
    others = [line[0] + (line[-1] - line[0]) * own for line, own in zip(lines, places, strict=True)]
    program = group.changed_program(partial(_straightened, group.is_storage))
    for index, line in enumerate(lines):
        for values in program(*others[:index], line, *others[index + 1 :]):
            if np.shape(values)[-1:] != line.shape:
                continue
            misfits = _misfits(values).max(axis=-1)
            if not (misfits <= share * np.ptp(values, axis=-1) + 1e-12 * np.abs(values).max(axis=-1)).all():
                return False
    return True


def _straightened(is_stored: bool, call: Call) -> Call:
    if call.table is None:
        return call
    kind = _ByItsSlopes if is_stored or call.name == "integral" else _ByItsValues
    return Call(call.name, call.operands, kind(call.table.breaks, call.table.coefficients))


class _ByItsSlopes(Piecewise):
    """Along a line on which it is mild, it gives its chord. An enthalpy acts only by its slopes."""

    def __call__(self, x: Any) -> Any:
        values = super().__call__(x)
        if np.ndim(values) == 0 or values.shape[-1] == 1:
            return values
        chord = np.linspace(values[..., 0], values[..., -1], values.shape[-1], axis=-1)
        return np.where(self._is_mild(values), chord, values)

    def _is_mild(self, values: Array) -> Array:
        return _has_mild_kinks(np.diff(values))


class _ByItsValues(_ByItsSlopes):
    def _is_mild(self, values: Array) -> Array:
        return np.asarray(_has_mild_kinks(values) | super()._is_mild(values))


def _has_mild_kinks(values: Array) -> Array:
    """A table that starts from zero never has: that is a threshold."""
    return np.asarray((_misfits(values) <= _MILD * np.abs(values)).all(axis=-1, keepdims=True))


def _misfits(values: Array) -> Array:
    """Of the nearest polynomial along the last axis."""
    polynomials = _orthonormal_polynomials(values.shape[-1])
    return np.asarray(np.abs(values - values @ polynomials @ polynomials.T))


@lru_cache(8)
def _orthonormal_polynomials(points: int) -> Array:
    return np.asarray(
        np.linalg.qr(np.polynomial.chebyshev.chebvander(np.linspace(-1, 1, points), _DEGREE))[0]
    )
