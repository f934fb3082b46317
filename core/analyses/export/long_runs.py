"""For how long a run a small ROM holds.

Its trials last one span. In a longer run, heat may soak to where they have never reached, with the inputs and
the outputs well within their ranges. So it is also compared with the model over very many spans.
"""

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.analyses.export.small_rom import SmallRom, SmallRun
from core.analyses.export.stored import LEAST_SWING
from core.analyses.export.trials import STEPS, Trials
from core.arrays import Array, leading_true
from core.errors import RomsieveError

_SPANS = 100, 10_000  # the steps of each are shorter than all of the one before
_CORNERS = 2  # of the ranges, for each length


def longest_run(
    rom: SmallRom, trials: Trials, span: float, tolerance: OutputTolerance, limit: float
) -> tuple[float | None, float]:
    """The time for which its error stays within the `limit`, or None if it always does; and that error.

    Both errors are shares of the tolerance.
    """
    longest, error = span, 0.0
    for length in (spans * span for spans in _SPANS):
        misfits = np.max([_misfits(rom, trials, length, k, tolerance) for k in range(_CORNERS)], axis=0)
        held = leading_true(misfits <= limit)
        error = max(error, misfits[:held].max(initial=0.0))
        longest = max(longest, float(f"{length * held / len(misfits):.2g}"))
        if held < len(misfits):
            return longest, error
    return None, error


def _misfits(rom: SmallRom, trials: Trials, length: float, corner: int, tolerance: OutputTolerance) -> Array:
    """At each step after a jump that is low enough for the outputs to stay about where they were checked."""
    misfits = np.full(STEPS, np.inf)
    try:
        trial = trials.jump(length, corner, 1.0)
        largest = tolerance.allowed(trials.swings, trial.excused) / tolerance.share
        if (height := 1 / max(1.0, float(usage(trial.swings, largest)))) < 1:
            trial = trials.jump(length, corner, height)
    except RomsieveError:
        return misfits
    small = SmallRun(rom, trial.spec, tolerance.share)
    if (first := small.first_state()) is not None and len(states := small.states(first, STEPS)):
        true = trial.outputs[: len(states)]
        swings = np.maximum(
            np.maximum.accumulate(np.abs(true - trial.rest)), height * LEAST_SWING * trials.swings
        )
        allowed = tolerance.allowed(swings, trial.excused)
        misfits[: len(states)] = usage(np.abs(small.outputs(states) - true), allowed)
    return misfits
