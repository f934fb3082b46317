"""Newton's method across a storage term that is far steeper somewhere, as an enthalpy is in a melting range.

A tangent from outside the range misses it, and carries a point far past. Damping the whole update would let
only one point in at a time. So each point keeps a place of its own at which its storage is linearised. That
place follows the update only until the point has stored what the tangent had foreseen.

Points inside the range shield each other, so one may seem to have passed it only because a neighbour has not
yet fallen back. Lest they cycle, a point passes only in an iteration in which none enters or falls back. That
is the order of Casulli and Zanolli's nested Newton method.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from core.arrays import Array, Sparse, norm
from core.discrete.problem import StepEquation
from core.models.system import TIMELESS, FormSystem, System
from core.models.terms import TermGroup, finite

_OVERSHOOT = 2.0  # times what the tangent had foreseen; Newton's method copes with less
_NOISE = 1e-12  # of what a point holds: a change that is round-off
_HALVINGS = 40  # of a point's move, which find a range of 1e-12 of it
_MOST_ITERATIONS = 500  # a front may advance by only one cell in each
_GAIN = 0.1  # of the residual: a fall after which plain updates are tried again
_ROUGH = 1e-4  # of the residual: the accuracy of a solve


class _Tangents:
    """Of one group of storage terms, each point's at its own place."""

    def __init__(self, group: TermGroup, state: Array) -> None:
        self._group = group
        self._weights = np.array([abs(term.matrix).sum(axis=0) for term in group.terms])
        self._headings = np.zeros(group.length)  # the sign of what a point was storing when it last stopped
        self._move_to(group.gather(state))

    def _move_to(self, places: list[Array]) -> None:
        self._places, self._values = places, np.array(self._group.phi(places, TIMELESS))
        self.slopes = finite(self._group.derivatives(places, TIMELESS))

    def _changes(self, arguments: list[Array]) -> tuple[Array, Array]:
        """(terms, m) each: what is stored on the way there, and what the tangents foresee."""
        foreseen = np.zeros_like(self._values)
        for (term, index), slope in zip(self._group.links, self.slopes, strict=True):
            foreseen[term] += slope * (arguments[index] - self._places[index])
        return np.array(self._group.phi(arguments, TIMELESS)) - self._values, foreseen

    def unforeseen(self, state: Array) -> Array:
        """(n,): the storage at this state, less that on the tangents."""
        stored, foreseen = self._changes(self._group.gather(state))
        return self._group.combine(list(stored - foreseen))

    def follow(self, state: Array) -> bool:
        """True if a point has stopped short."""
        arguments = np.array(self._group.gather(state))
        stored, foreseen = ((self._weights * change).sum(axis=0) for change in self._changes(list(arguments)))
        noise = _NOISE * (self._weights * np.abs(self._values)).sum(axis=0)
        enters = np.abs(stored) > _OVERSHOOT * np.abs(foreseen) + noise
        there = finite(self._group.derivatives(list(arguments), TIMELESS))
        leaves = ~enters & (self._steepness(self.slopes) > _OVERSHOOT * self._steepness(there))
        falls_back = leaves & (self._headings * foreseen < 0)
        waits = leaves & ~falls_back & (enters | falls_back).any()
        arguments[:, waits] = np.array(self._places)[:, waits]
        if len(points := np.flatnonzero(enters)):
            arguments[:, points] = self._stops(
                points, arguments[:, points], (np.abs(foreseen) + noise)[points]
            )
            self._headings[points] = np.sign(stored[points])
        self._move_to(list(arguments))
        return bool((enters | waits).any())

    def _steepness(self, slopes: list[Array]) -> Array:
        links = zip(self._group.links, slopes, strict=True)
        return np.asarray(sum(self._weights[term] * np.abs(slope) for (term, _), slope in links))

    def _stops(self, points: Array, far: Array, amounts: Array) -> Array:
        """Where these points have stored so much, on their way to the (arguments, points) `far`."""
        phi = self._group.program([vector[points] for vector in self._group.vectors])
        short, weights, values = (
            np.array(self._places)[:, points],
            self._weights[:, points],
            self._values[:, points],
        )
        for _ in range(_HALVINGS):
            middle = (short + far) / 2
            is_past = np.abs((weights * (np.array(phi(*middle, 0.0)) - values)).sum(axis=0)) > amounts
            short, far = np.where(is_past, short, middle), np.where(is_past, middle, far)
        return far


@dataclass
class SteepStorage:
    """A detour for Newton's method on one step's equation, in the full state or in coordinates.

    `solve` gives the update for a matrix and an (n,) residual, to an accuracy. `lifted` gives the state of
    some coordinates, and `tested` the part of a residual that is to vanish.
    """

    system: System
    equation: StepEquation
    solve: Callable[[Sparse, Array, float], Array]
    lifted: Callable[[Array], Array] = np.asarray
    tested: Callable[[Array], Array] = np.asarray

    def detour(self) -> Callable[[Array, Array], Array | None] | None:
        """None where the step has no storage term."""
        has_storage = isinstance(self.system, FormSystem) and self.system.storage_groups
        return self._across if has_storage and self.equation.stencil.a0 else None

    def _across(self, start: Array, trial: Array) -> Array | None:
        """A point with a far smaller residual than `start`, from which Newton's update has led to `trial`.

        None if no storage term is to blame for that update, or if no such point is found.
        """
        system, equation, point, state = self.system, self.equation, trial, self.lifted(start)
        assert isinstance(system, FormSystem)
        weights, before = equation.stencil, norm(self.tested(equation.residual(state)))
        tangents = {group: _Tangents(group, state) for group in system.storage_groups}
        for iteration in range(_MOST_ITERATIONS):
            state = self.lifted(point)
            stops = [own.follow(state) for own in tangents.values()]
            if not (iteration or any(stops)):
                return None
            residual = equation.residual(state)
            if not any(stops) and norm(self.tested(residual)) <= _GAIN * before:
                return point
            residual = residual - weights.a0 * sum(own.unforeseen(state) for own in tangents.values())
            slopes = {group: own.slopes for group, own in tangents.items()}
            matrix = system.step_matrix(state, equation.moment, weights.a0, weights.b0, slopes)
            if not (np.isfinite(matrix.data).all() and np.isfinite(residual).all()):
                return None
            point = point - self.solve(matrix, residual, _ROUGH * min(before, norm(residual)))
        return None
