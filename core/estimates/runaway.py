"""Finds places that are still at rest in a ROM's run, but where a disturbance would grow.

Next to nothing reaches such a place at first, so its residual is tiny, and all levels can lack its mode.
The rate of growth is taken as that of a uniform rise in one field, which diffusion and transport leave alone.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem
from core.estimates.checks import Fields
from core.models.inputs import Moment
from core.models.system import FormSystem, System
from core.models.terms import finite

_HARMLESS = 2.0  # factors of e over the whole run: an error too small for any check to show stays so
_AT_REST = 0.05  # of the field's largest motion. Where there is more, a growing mode leaves a large residual
_NUDGE = 1e-7  # of the state, for a plug-in's difference quotient
_CANCELLED = 1e-9  # of its largest entry: a column's sum in a matrix that only moves things about


def unseen_growth(
    problem: Problem, fields: Fields, rows: Array, states: Array, moments: Sequence[Moment]
) -> Array | None:
    """(n,): the growth at these (k, n) states, in factors of e; None if the basis `rows` holds its shape."""
    system, growth = problem.system, np.zeros(rows.shape[1])
    motion = np.abs(states - system.initial_state).max(axis=0)
    for label in range(fields.labels.max() + 1):
        field = (fields.labels == label) & (fields.scales > 0)
        masses = system.mass_times(rise := field.astype(float))
        at_rest = field & (masses > 0) & (motion <= _AT_REST * motion[field].max(initial=0.0))
        if at_rest.any():
            rates = np.fmax.reduce([gain[at_rest] for gain in _gains(system, rise, states, moments)])
            growth[at_rest] = np.fmax(0.0, rates / masses[at_rest] * problem.span - _HARMLESS)
    if not growth.any():
        return None
    lacking = np.abs(growth - (rows @ growth) @ rows)
    return growth if (lacking > 1 + growth / 2)[growth > 0].any() else None


def _gains(system: System, rise: Array, states: Array, moments: Sequence[Moment]) -> Iterator[Array]:
    """(n,) each: what the `rise` adds to f. Terms that conserve their field, as fluxes do, are left out."""
    if not isinstance(system, FormSystem):
        for state, moment in zip(states, moments, strict=True):
            step = _NUDGE * (np.abs(state[rise > 0]).max() or 1.0)
            here, ahead = (system.implicit(state + nudge * rise, moment, 0.0, 1.0) for nudge in (0.0, step))
            yield (here - ahead) / step
        return
    linear, sources = np.minimum(system.A @ rise, rise @ system.A), []
    for group in system.drift_groups:
        matrices = (term.matrix for term in group.terms)
        if any((np.abs(rise @ F) > _CANCELLED * np.abs(F.data).max(initial=0.0)).any() for F in matrices):
            sources.append((group, group.gather(rise)))
    sources = [(group, moves) for group, moves in sources if any(move.any() for move in moves)]
    for state, moment in zip(states if sources else states[:1], moments, strict=False):
        gain = linear.copy()
        for group, moves in sources:
            changes = np.zeros((len(group.terms), group.length))
            slopes = finite(group.derivatives(group.gather(state), moment))
            for (term, argument), slope in zip(group.links, slopes, strict=True):
                changes[term] += slope * moves[argument]
            gain += group.combine(list(changes))
        yield gain
