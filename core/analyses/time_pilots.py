"""Pilot runs: a request, run on trial with steps that it has left to the service."""

from collections.abc import Callable

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.accuracy.outputs import OutputTerms
from core.analyses.defaults import MOST_KRYLOV_INPUTS
from core.analyses.simulation import Simulation
from core.analyses.time_terms import short_arguments
from core.arrays import Array
from core.discrete.problem import Problem
from core.errors import RomsieveError, StepError
from core.estimates.halving import Trace
from core.linalg.paired import positions
from core.models.second_order import is_second_order
from core.specs.problem import Scheme, TimeSpec
from core.specs.simulation import DEFAULT_TOLERANCE, AdaptationSpec, SimulationRequest, ToleranceSpec
from core.stepping.small_model import Run, SmallModel

PILOT_SHARE = 0.2  # of the tolerance, for the ROMs of runs that are compared with one another
MOST_PILOT_STEPS = 250_000  # of a run that is not in a small linear model: more would take minutes
_SKETCH = 8  # combinations of the state, which give its norm to about a quarter

Start = Callable[[SimulationRequest], Simulation]


class Pilots:
    """Of a completed request whose time `begins` so. They run under `auto`, whatever its strategy."""

    def __init__(self, request: SimulationRequest, start: Start, begins: float) -> None:
        self.request, self._start, self.begins = request, start, begins
        given = request.tolerance
        self._tolerance = (
            given if given and given.output else ToleranceSpec(output=DEFAULT_TOLERANCE["output"])
        )
        assert self._tolerance.output and request.problem.time.end
        self.share, self.end = self._tolerance.output, request.problem.time.end

    def with_time(self, time: TimeSpec) -> SimulationRequest:
        problem = self.request.problem.model_copy(update={"time": time})
        return self.request.model_copy(update={"problem": problem})

    def start(self, time: TimeSpec, is_compared: bool = False) -> Simulation:
        has_few_inputs = len(self.request.problem.inputs or ()) <= MOST_KRYLOV_INPUTS
        changes = {
            "tolerance": ToleranceSpec(output=PILOT_SHARE * self.share) if is_compared else self._tolerance,
            "adaptation": AdaptationSpec(hyper_reduction=True),
            **dict.fromkeys(("compare", "learn", "store_states"), False),
            **dict.fromkeys(("training", "rom") if has_few_inputs else ()),
        }
        return self._start(self.with_time(time).model_copy(update=changes))

    def trace(self, pilot: Simulation) -> Trace:
        """Runs it to its end."""
        problem, initial = pilot.problem, pilot.problem.system.initial_state
        mixes = _mixes(len(initial))
        if is_second_order(problem.model):  # velocities are in other units
            mixes[len(initial) // 2 :] = 0.0
        mixes = np.hstack([mixes, short_arguments(problem).T])
        rest, motion = problem.resting_outputs, np.zeros(1)
        outputs, sketch = [rest[None]], [initial[None] @ mixes]
        for batch in pilot.batches():
            for block in batch.blocks:
                outputs.append(block.outputs)
                sketch.append(block.coordinates @ (_lifted(block.basis(), mixes) if block.basis else mixes))
            motion = np.maximum(motion, np.abs(batch.blocks[-1].last_states(1)[0] - initial))
        pilot.save_for_reuse()
        swings = np.abs((values := np.vstack(outputs)) - rest).max(axis=0)
        excused = OutputTerms(problem).round_off(swings, motion, np.abs(rest) + swings)
        allowed = OutputTolerance(self._tolerance, problem.output_names).allowed(swings, excused)
        mixed, arguments = np.hsplit(np.vstack(sketch), [_SKETCH])
        return Trace(values, mixed, np.where(swings <= excused, np.inf, allowed), arguments)

    def small_trace(self, model: SmallModel, problem: Problem, allowed: Array) -> Trace:
        """`allowed` is from other steps, which may have missed a part of the swings."""
        mixes, first = np.zeros((model.size, _SKETCH)), model.first_history[:1]
        mixes[positions(model.paired)] = _mixes(model.size)[positions(model.paired)]
        outputs, sketch = [first @ model.C.T], [first @ mixes]
        for window in Run(model, problem):
            outputs.append(window.moved)
            sketch.append(window.states[2:] @ mixes)
        swings = np.abs(moved := np.vstack(outputs)).max(axis=0)
        return Trace(moved, np.vstack(sketch), np.maximum(allowed, self.share * swings), moved[:, :0])


def usual_scheme(pilot: Simulation) -> Scheme:
    """Crank-Nicolson does not damp a structure's vibrations, and BDF2 does not ring on stiff equations."""
    small = pilot.report().small_model
    return (
        "crank_nicolson" if (small[0].paired if small else is_second_order(pilot.problem.model)) else "bdf2"
    )


def failed(error: StepError, steps: int) -> RomsieveError:
    return RomsieveError(error.code, f"A trial run of {steps} steps failed. {error.message}")


def _mixes(size: int) -> Array:
    return np.random.default_rng(0).standard_normal((size, _SKETCH))


def _lifted(rows: Array, mixes: Array) -> Array:
    """The mixes of a block's coordinates. A second-order model's fields may share the basis `rows`."""
    return np.vstack([rows @ part for part in np.split(mixes, len(mixes) // rows.shape[1])])
