"""The error of uneven steps, from a run with every step halved, and which steps to halve for it.

The two runs' difference is the whole error, with all that earlier steps have passed on. It does not show
where that error was made. The bend of the solution within each step does, so those that bend most are halved.
"""

from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import usage
from core.arrays import Array, row_norms
from core.discrete.partition import Partition

_TIME_SHARE = 0.3  # of the tolerance, for the difference; the error is 4/3 of that, and the ROM has its own
_BEND_SHARE = 0.5  # for a straight line between two steps, so that no peak hides there
_SPARE = 1.5  # on the fall of the error that is aimed at, so that the next round passes
_MOST_HALVINGS = 5  # of a step in one round: a step that is far too long tells little of its parts
# An output may jump with an input. It is taken to, once the second half of the step after moves it so many
# times less than is allowed: a motion that is merely quick leaves more of a trace.
_SETTLED = 100.0


class Trace(NamedTuple):
    """A run, from step 0 on."""

    outputs: Array  # (1 + steps, outputs)
    sketch: Array  # (1 + steps, k): random combinations of the state, which keep its distances roughly
    allowed: Array  # (outputs,): the tolerance
    arguments: Array  # (1 + steps, k): what the model's short terms read of the state


class Refinement:
    """Of one partition, round after round. `share` is the output tolerance, and `order` the scheme's."""

    def __init__(self, share: float, order: int) -> None:
        self._share, self._order = share, order
        self._last_misfit = np.inf

    def refined(self, partition: Partition, own: Trace, halved: Trace) -> Partition | None:
        """None if these steps pass, and the same ones if those that are to blame cannot be halved."""
        allowed, gaps = np.maximum(own.allowed, halved.allowed), own.outputs - halved.outputs[::2]
        misfits = np.minimum(usage(np.abs(gaps[1:]), allowed), 1 / self._share) / _TIME_SHARE
        bends = usage(_bends(halved.outputs, partition.restarts), allowed)
        is_bent = partition.is_divisible & (bends > _BEND_SHARE)
        halvings = np.ceil(np.log2(np.where(is_bent, _SPARE * bends / _BEND_SHARE, 1.0)) / 2)
        growths = usage(np.abs(np.diff(gaps, axis=0)), allowed)
        if (growths[~partition.is_divisible] > 1).any():
            return partition
        if misfits.max() > 1:
            swing = row_norms(halved.sketch - halved.sketch[0]).max() or 1.0
            in_state = row_norms(_bends(halved.sketch, partition.restarts)) / (self._share * swing)
            # Where the error grows counts too, since a field of small numbers can hide in the state's norm.
            sizes = np.max([bends, in_state, growths], axis=0)
            halvings = np.maximum(halvings, self._for_the_error(partition, misfits, sizes))
        elif not is_bent.any():
            return None
        halvings = np.minimum(halvings, _MOST_HALVINGS) * partition.is_divisible
        # After a jump in its load, a surface heats up with the root of the time. The first step's error then
        # falls far more slowly than a smooth one, so that step is cut into ever shorter ones.
        restarts, depths = partition.times[:-1][partition.restarts], 2 * halvings[partition.restarts]
        return partition.halved(halvings).sharpened(restarts, depths).graded()

    def _for_the_error(self, partition: Partition, misfits: Array, sizes: Array) -> Array:
        """The halvings. A model may magnify the errors of steps that hardly bend, as before an ignition.

        The last round has then done far less than it aimed at, and all from a restart to a miss is halved.
        """
        misfit, evenly = float(misfits.max()), np.zeros(len(partition))
        fall, is_magnified = _SPARE * misfit, misfit**2 > self._last_misfit
        self._last_misfit = misfit
        if is_magnified:
            parts = np.split(misfits, np.flatnonzero(partition.restarts)[1:])
            ahead = np.concatenate([np.maximum.accumulate(part[::-1])[::-1] for part in parts])
            evenly, fall = np.round(np.log2(np.fmax(ahead, 1.0)) / self._order), fall**0.5
        # A vibration bends nothing where it passes through zero.
        sizes = np.maximum(sizes, np.pad(np.minimum(sizes[:-2], sizes[2:]), 1))
        errors = np.minimum(sizes, 1 / self._share) ** ((self._order + 1) / 2) * partition.is_divisible
        return np.maximum(evenly, _halvings(errors, fall, self._order))


def _bends(halved: Array, restarts: Array) -> Array:
    """(steps, k): how far the middle of each whole step lies from the line between its ends."""
    begin, middle, end = halved[:-1:2], halved[1::2], halved[2::2]
    bends: Array = np.abs(middle - (begin + end) / 2)
    bends[restarts] = np.minimum(bends, _SETTLED * np.abs(end - middle))[restarts]
    return bends


def _halvings(errors: Array, fall: float, order: int) -> Array:
    """The fewest that make the sum of the steps' own errors fall so many times. They level those errors."""
    for level in errors.max() * 0.5 ** np.arange(1, 100):
        halvings: Array = np.ceil(np.log2(np.fmax(errors / level, 1.0)) / (order + 1))
        if (errors / 2 ** (order * halvings)).sum() * fall <= errors.sum():
            break
    return halvings
