"""Where the inputs jump, and the even steps that suit those times.

A scheme sees an input only at its steps, so it takes a jump to lie midway between two of them. Where that is
so, the scheme keeps its order. Anywhere else its error falls only in proportion to the step.
"""

import numpy as np

from core.arrays import Array
from core.discrete.problem import Problem

_JUMP = 4.0  # an input that changes this many times as much as in the parts beside has a jump in this one
_MOST_JUMPS, _MOST_SUITED = 2000, 64  # more jumps are noise, and no step suits more than a few
_SAMPLES, _BISECTIONS = 2**15, 30  # together they place a jump to round-off
_LEEWAY, _MOST_CANDIDATES = 0.25, 2000  # the share of more steps that are considered
_GOOD_ENOUGH = 0.01  # of a step, beyond the best placing


def jumping_parts(rises: Array) -> Array:
    """The indices of those with a jump, from the (parts, m) changes of the inputs over them."""
    sizes = np.pad(np.abs(rises), ((1, 1), (0, 0)))
    is_jump = sizes[1:-1] > _JUMP * np.maximum(sizes[:-2], sizes[2:])
    return np.flatnonzero(is_jump.any(axis=1))[:_MOST_JUMPS]


class Jumps:
    def __init__(self, problem: Problem) -> None:
        span, at = problem.dt * problem.steps, problem.inputs.at_times
        values = np.nan_to_num(at(np.linspace(0, span, _SAMPLES + 1)), posinf=0, neginf=0)
        scales = np.maximum(np.ptp(values, axis=0), 1e-300)
        rises = np.diff(values, axis=0) / scales
        parts = jumping_parts(rises)[:_MOST_SUITED]
        self._weights = np.abs(rises[parts]).sum(axis=1)
        self._places: Array = parts / _SAMPLES  # as shares of the span
        for width in 0.5 ** np.arange(1, _BISECTIONS + 1) / _SAMPLES if len(parts) else ():
            risen = np.abs((at(span * (self._places + width)) - values[parts]) / scales).sum(axis=1)
            self._places = np.where(risen > self._weights / 2, self._places, self._places + width)

    def steps_for(self, fewest: int) -> int:
        """At least so many, with the jumps as near to the middles of steps as can be."""
        if not len(self._places):
            return fewest
        counts = fewest + np.arange(min(_MOST_CANDIDATES, int(_LEEWAY * fewest) + 1))
        offsets = np.abs(np.outer(counts, self._places) % 1 - 0.5) @ self._weights / self._weights.sum()
        return int(counts[np.argmax(offsets <= offsets.min() + _GOOD_ENOUGH)])
