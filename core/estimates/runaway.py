"""Finds places that are still at rest in a ROM's run, but where a disturbance would grow.

Next to nothing reaches such a place at first, so its residual is tiny, and all levels can lack its mode.
The rate of growth is taken as that of a uniform rise in one field, which diffusion and transport leave alone.
It includes what comes back by way of another field, as in a reaction of two species or a place that buckles.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import cache

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.checks import Fields
from core.models.inputs import Moment
from core.models.system import FormSystem, System
from core.models.terms import TermGroup, finite

_HARMLESS = 2.0  # factors of e over the whole run: an error too small for any check to show stays so
_AT_REST = 0.05  # of the field's largest motion. Where there is more, a growing mode leaves a large residual
_NUDGE = 1e-7  # of the state, for a plug-in's difference quotient
_LOCAL = 0.5  # of a term's points are sources, if it is a reaction. Those of a flux lie at the supports
_CANCELLED = 1e-9  # of its largest entry: a column's sum in a matrix that only moves things about


def unseen_growth(
    problem: Problem, fields: Fields, rows: Array, states: Array, moments: Sequence[Moment]
) -> Array | None:
    """(n,): the growth at these (k, n) states, in factors of e; None if the basis `rows` holds its shape."""
    system = problem.system
    motion = np.abs(states - system.initial_state).max(axis=0)
    # A structure's positions are fields of their own.
    labels = np.where(fields.scales > 0, fields.labels, -1 - np.roll(fields.labels, len(motion) // 2))
    rises = (labels == np.unique(labels)[:, None]).astype(float)
    masses = np.sum([rise * system.mass_times(rise) for rise in rises], axis=0)
    largest = (rises * motion).max(axis=1) @ rises
    at_rest = (fields.scales > 0) & (masses > 0) & (motion <= _AT_REST * largest)
    if not (at_rest.any() and problem.span):
        return None
    rates, growth = _Rates(system, rises, _HARMLESS / problem.span * masses, at_rest), np.zeros(len(motion))
    gains = np.fmax.reduce([gain[at_rest] for gain in rates.gains(states, moments)])
    growth[at_rest] = np.fmax(0.0, gains / masses[at_rest] * problem.span - _HARMLESS)
    if not growth.any():
        return None
    lacking = np.abs(growth - (rows @ growth) @ rows)
    return growth if (lacking > 1 + growth / 2)[growth > 0].any() else None


class _Rates:
    """What a uniform rise in a row's own field adds to f there. `rises` are (fields, n), of ones and zeros.

    The other fields follow the rise as they would if it grew slowly, with `inertia` for their mass times that
    rate. What they feed back counts too.
    """

    def __init__(self, system: System, rises: Array, inertia: Array, at_rest: Array) -> None:
        self._system, self._rises, self._inertia, self._at_rest = system, rises, inertia, at_rest
        self._tested = [index for index, rise in enumerate(rises) if rise[at_rest].any()]
        self._linear, self._sources, self._local = np.zeros_like(rises), list[TermGroup](), list[TermGroup]()
        if isinstance(system, FormSystem):
            for gain, rise in zip(self._linear, rises, strict=True):
                gain[:] = system.A @ rise
                np.minimum(gain, rise @ system.A, out=gain, where=rise > 0)
            shares = {group: _share_of_sources(group, rises) for group in system.drift_groups}
            self._sources = [group for group, share in shares.items() if share > 0]
            self._local = [group for group, share in shares.items() if share > _LOCAL]

    def gains(self, states: Array, moments: Sequence[Moment]) -> Iterator[Array]:
        """(n,) each. Terms that conserve their field, as fluxes do, are left out."""
        system, rises = self._system, self._rises
        if isinstance(system, FormSystem) and not self._sources:
            yield (rises * self._linear).sum(axis=0)
            return
        for state, moment in zip(states, moments, strict=True):
            change = self._change_at(state, moment)
            groups = [self._sources if index in self._tested else self._local for index in range(len(rises))]
            gains = self._linear + list(map(change, rises, groups))
            total = own = (rises * gains).sum(axis=0)
            for index in self._tested if len(rises) > 1 else ():
                resistance, rise = self._inertia - own, rises[index]
                follows = (rise == 0) & (resistance > 0)
                others = np.divide(gains[index], resistance, out=np.zeros(len(rise)), where=follows)
                linear = system.A @ others if isinstance(system, FormSystem) else 0.0
                # A sound stiffness has sums of both signs, so only the terms' feedback tells of growth.
                fed = np.where(linear <= 0, rise * (linear + change(others, self._local)), 0.0)
                # Where the model moves, it shows how much of that its stiffness or diffusion withstands.
                total = total + np.where(fed > fed[~self._at_rest].max(initial=0.0), fed, 0.0)
            yield total

    def _change_at(self, state: Array, moment: Moment) -> Callable[[Array, list[TermGroup]], Array]:
        """The Jacobian of some terms, or of a whole plug-in, as a function of an (n,) move."""
        system = self._system
        if not isinstance(system, FormSystem):
            here = system.implicit(state, moment, 0.0, 1.0)

            def quotient(move: Array, _: list[TermGroup]) -> Array:
                step = (
                    _NUDGE * (np.abs(state[move != 0]).max(initial=0.0) or 1.0) / (np.abs(move).max() or 1.0)
                )
                return np.asarray((here - system.implicit(state + step * move, moment, 0.0, 1.0)) / step)

            return quotient
        slopes = cache(lambda group: finite(group.derivatives(group.gather(state), moment)))

        def product(move: Array, groups: list[TermGroup]) -> Array:
            total = np.zeros(len(state))
            for group in groups:
                moves = group.gather(move)
                if any(part.any() for part in moves):
                    changes = np.zeros((len(group.terms), group.length))
                    for (term, argument), slope in zip(group.links, slopes(group), strict=True):
                        changes[term] += slope * moves[argument]
                    total += group.combine(list(changes))
            return total

        return product


def _share_of_sources(group: TermGroup, rises: Array) -> float:
    """Of its points: those that add to a field, and do not only move it about."""
    matrices = (term.matrix for term in group.terms)
    sums = (np.abs(rises @ F).max(axis=0) > _CANCELLED * np.abs(F.data).max(initial=0.0) for F in matrices)
    return max(float(is_source.mean()) for is_source in sums)
