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
_SPARE = 2.0  # on the fall of the error that is aimed at, so that the next round passes
_MOST_HALVINGS = 4  # of a step in one round: a step that is far too long tells little of its parts
# An output may jump with an input. It is taken to, once the second half of the step after moves it so many
# times less than is allowed: a motion that is merely quick leaves more of a trace.
_SETTLED = 100.0


class Trace(NamedTuple):
    """A run, from step 0 on."""

    outputs: Array  # (1 + steps, outputs)
    sketch: Array  # (1 + steps, k): random combinations of the state, which keep its distances roughly
    allowed: Array  # (outputs,): the tolerance


def refined(partition: Partition, own: Trace, halved: Trace, share: float, order: int) -> Partition | None:
    """None if these steps pass. `share` is the output tolerance, and `order` the scheme's."""
    allowed = np.maximum(own.allowed, halved.allowed)
    gaps = own.outputs - halved.outputs[::2]
    misfit = float(usage(np.abs(gaps), allowed).max()) / _TIME_SHARE
    bends = usage(_bends(halved.outputs, partition.restarts), allowed)
    too_bent = np.where(partition.is_divisible & (bends > _BEND_SHARE), _SPARE * bends / _BEND_SHARE, 1.0)
    if misfit <= 1 and too_bent.max() <= 1:
        return None
    halvings = np.ceil(np.log2(too_bent) / 2)
    if misfit > 1:
        swing = row_norms(halved.sketch - halved.sketch[0]).max() or 1.0
        in_state = row_norms(_bends(halved.sketch, partition.restarts)) / (share * swing)
        # Where the error grows counts too, since a field of small numbers can hide in the state's norm.
        sizes = np.max([bends, in_state, usage(np.abs(np.diff(gaps, axis=0)), allowed)], axis=0)
        # A vibration bends nothing where it passes through zero.
        sizes[1:-1] = np.maximum(sizes[1:-1], np.minimum(sizes[:-2], sizes[2:]))
        errors = np.minimum(sizes, 1 / share) ** ((order + 1) / 2) * partition.is_divisible
        halvings = np.maximum(halvings, _halvings(errors, _SPARE * min(misfit, 1 / share), order))
    # What follows a jump is quick on every scale, so its first step is cut into ever shorter ones.
    unresolved = partition.times[:-1][partition.restarts & (halvings >= _MOST_HALVINGS - 1)]
    finer = partition.halved(np.minimum(halvings, _MOST_HALVINGS))
    return finer.sharpened(unresolved, _MOST_HALVINGS).graded()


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
