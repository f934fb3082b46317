"""Chooses adaptive steps before a job runs, by refining them over its whole span in pilot runs.

So the tolerance holds for the error that all the steps add up to, and the job itself runs on known times.
"""

import numpy as np

from core import limits
from core.analyses.simulation import Simulation
from core.analyses.time_pilots import MOST_PILOT_STEPS, PILOT_SHARE, Pilots, failed, usual_scheme
from core.analyses.time_signals import (
    FEWEST_UNEVEN_STEPS,
    TERM_ROWS,
    first_partition,
    input_signals,
    is_missed,
    meeting,
)
from core.analyses.time_terms import along_a_run, term_signals
from core.arrays import Array
from core.discrete import records
from core.discrete.diagnosis import DIVERGED, jumping_term_cure
from core.discrete.partition import Partition
from core.discrete.problem import Problem
from core.errors import RomsieveError, StepError
from core.estimates.halving import Refinement
from core.models.edges import Signal
from core.models.inputs import calls_tables
from core.specs.problem import Scheme, TimeSpec
from core.stepping.small_model import SmallModel

_ROUNDS = 30  # of refining; a day with pulses of a second takes two or three
_MOST_TERM_ROWS = 1024  # with events of their own; each takes hundredths of a second to follow
_MOST_STALLS = 8  # of Newton's method, each of which makes some steps four times shorter
_IF_INFINITE = (
    "An output may be infinite there, as a capacitor's current is where its voltage jumps. Give the input a "
    "rise time, or give an even `step` without `adaptive`."
)
_IF_TOO_MANY = (
    "Loosen `tolerance.output`, run the span in parts with `start_from`, or give an even `step` without "
    "`adaptive`."
)


def adaptive_time(pilots: Pilots) -> TimeSpec:
    return _Search(pilots).run()


class _Search:
    def __init__(self, pilots: Pilots) -> None:
        self._pilots, self._asked = pilots, pilots.request.problem.time
        self._scheme: Scheme = self._asked.scheme or "bdf2"
        self._refinement = Refinement(pilots.share, 1 if self._scheme == "backward_euler" else 2)
        self._rounds = self._stalls = 0

    def run(self) -> TimeSpec:
        """A linear ROM serves many rounds. Finer steps can show what it lacks, so they need their own."""
        pilots, spec, tables = self._pilots, self._pilots.request.problem, {}
        if calls_tables(spec):  # only a pilot has the model
            even = TimeSpec(
                step=(pilots.end - pilots.begins) / FEWEST_UNEVEN_STEPS, steps=FEWEST_UNEVEN_STEPS
            )
            tables = dict(pilots.start(even).problem.input_tables)
        signals = input_signals(spec, tables)
        pilot = pilots.start(self._time(partition := self._first(signals)))
        self._scheme = self._asked.scheme or usual_scheme(pilot)
        if is_compared := not pilot.report().small_model:
            partition = self._with_terms(signals, pilot.problem)
        if is_compared or self._scheme != pilot.problem.scheme:
            pilot = pilots.start(self._time(partition), is_compared)
        while True:
            if small := pilot.report().small_model:
                allowed = small[1] / (PILOT_SHARE if is_compared else 1.0)
                finer = self._in_small_model(small[0], pilot.problem, allowed, partition)
            else:
                finer = self._by_pilots(pilot, partition)
            if finer is None:
                return self._time(partition)
            del pilot  # two may not fit in memory
            pilot = pilots.start(self._time(partition := finer), is_compared := not small)

    def _first(self, signals: list[Signal]) -> Partition:
        pilots = self._pilots
        partition = first_partition(signals, pilots.begins, pilots.end, self._asked.step, pilots.share)
        if len(partition) > limits.ADAPTIVE_STEPS:
            raise _too_many(limits.ADAPTIVE_STEPS)
        return partition

    def _with_terms(self, signals: list[Signal], problem: Problem) -> Partition:
        """As many rows again are looked at, until the steps see all that those do."""
        rows, signals = TERM_ROWS, [*signals, *term_signals(problem, TERM_ROWS)]
        while True:
            partition = self._first(signals)
            missed = [one for one in term_signals(problem, 2 * rows, rows) if is_missed(one, partition.times)]
            if not missed:
                return partition
            if rows >= _MOST_TERM_ROWS:
                raise RomsieveError(
                    "time_step_not_found",
                    f"A term has short events at different times in more than {rows:,} rows, which is too "
                    "many to follow. Also give a `step` that is shorter than those events.",
                )
            rows, signals = 2 * rows, [*signals, *missed]

    def _time(self, partition: Partition) -> TimeSpec:
        chosen = {"steps": len(partition), "scheme": self._scheme, "stretches": partition.stretches()}
        return self._asked.model_copy(update={**chosen, "adaptive": True})

    def _in_small_model(
        self, model: SmallModel, problem: Problem, allowed: Array, partition: Partition
    ) -> Partition | None:
        latest = None
        while True:
            own, halved = (
                self._pilots.small_trace(model, problem.over(self._time(each)), allowed)
                for each in (partition, partition.halved(1))
            )
            if not np.abs(halved.outputs).max() < DIVERGED:  # a pilot on those steps will tell why
                return self._within_reach(partition, partition.halved(1), problem, limits.ADAPTIVE_STEPS)
            if (finer := self._refinement.refined(partition, own, halved)) is None:
                return latest
            partition = latest = self._within_reach(partition, finer, problem, limits.ADAPTIVE_STEPS)

    def _by_pilots(self, pilot: Simulation, partition: Partition) -> Partition | None:
        pilots, problem = self._pilots, pilot.problem
        try:
            own = pilots.trace(pilot)
            halved = pilots.trace(pilot := pilots.start(self._time(partition.halved(1)), is_compared=True))
        except StepError as error:
            self._stalls += 1
            if error.code != "not_converged" or self._stalls > _MOST_STALLS:
                raise failed(error, pilot.problem.steps) from None
            finer: Partition | None = _past_a_stall(
                partition, pilot.step * len(partition) // pilot.problem.steps
            )
        else:
            # Both runs can pass over an event whose time the state sets.
            terms = along_a_run(problem, own.arguments)
            finer = self._refinement.refined(partition, own, halved) or meeting(terms, partition)
        return finer and self._within_reach(partition, finer, problem, MOST_PILOT_STEPS)

    def _within_reach(self, partition: Partition, finer: Partition, problem: Problem, most: int) -> Partition:
        self._rounds += 1
        most = min(most, limits.STEP_RECORD_BYTES // (8 * (records.OUTPUTS + 3 * len(problem.output_names))))
        if len(finer) > most:
            raise _too_many(most, jumping_term_cure(problem))
        if self._rounds > _ROUNDS or len(finer) == len(partition):
            raise RomsieveError(
                "time_step_not_found",
                f"Shorter steps near t = {finer.times[finer.lengths.argmin()]:.6g} do not make the outputs "
                f"settle. {jumping_term_cure(problem) or _IF_INFINITE}",
            )
        return finer


def _too_many(most: int, cure: str | None = None) -> RomsieveError:
    return RomsieveError(
        "time_step_not_found",
        f"The tolerance would take more than {most:,} adaptive steps. {cure or _IF_TOO_MANY}",
    )


def _past_a_stall(partition: Partition, index: int) -> Partition:
    """Later steps of about the length at which Newton's method stalled may do so too."""
    ratios = partition.lengths / partition.lengths[index]
    is_like = (np.arange(len(partition)) >= index) & (ratios > 0.4) & (ratios < 2.5)
    return partition.halved(2 * (is_like & partition.is_divisible)).graded()
