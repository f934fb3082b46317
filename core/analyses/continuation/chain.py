"""A series in the nested levels of a Krylov chain.

Each level goes on from its own coordinates, so the estimate is that of one long run, with no work of size n.
A chain that takes over from another begins at the last state, and holds that state's error among its vectors.
"""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance
from core.analyses.continuation.ending import Place
from core.arrays import Array, pad
from core.discrete.problem import Problem
from core.estimates.levels import SAFETY, Estimate, LinearLevels, Reach
from core.estimates.resonance import hidden_resonance
from core.library import Bundle
from core.roms.krylov_rom import Fit, chain_coordinates, chain_levels
from core.specs.problem import Table, TimeSpec
from core.stepping.closed_loop import led_by
from core.stepping.small_model import WINDOW, Run

RECORD = WINDOW  # steps of the inputs that a model which rings remembers, to tell a tone in them

# The tolerance that is left to a run with these (k, outputs) extreme values and these inherited errors.
Room = Callable[[Array, Array], OutputTolerance]


class Carried(NamedTuple):
    """A chain that passes on a continuation."""

    fit: Fit
    inherited: Array  # (outputs,): the most that the chain's first error does to this job
    drift: Array  # (2, p): what is left of that error at the job's end


def first_place(bundle: Bundle, problem: Problem) -> Place:
    """In a chain that was built from the start of this problem, and so holds its seeds."""
    stored, start = bundle.load("chain"), problem.start
    assert start and start.seeds
    levels, seeds = chain_levels(stored), start.seeds()
    size, fields = levels.model.size, 1 + levels.model.paired
    first = bundle.load("chain_basis")[int(stored["has_origin"]) :][: fields * len(seeds) + 1]
    found = np.linalg.lstsq(first.T, seeds.reshape(fields * len(seeds), -1).T)[0]
    past, error = pad(found.reshape(-1, len(seeds), fields).transpose(1, 0, 2).reshape(2, -1), (2, size))
    history = np.array([0 * past, past])
    ends = {level: history[:, :level] for level in {*levels.sizes, size}}
    return Place(ends, np.array([error, error]), np.zeros(size), 0.0)


def carried(
    bundle: Bundle, place: Place, problem: Problem, room: Room, earlier: Array | None
) -> Carried | None:
    """None if the levels do not agree well enough. `earlier` is as for `latest_inputs`."""
    stored = bundle.load("chain")
    levels = chain_levels(stored)
    model = levels.model

    def run(size: int) -> Run:
        """A level that the earlier jobs did not run has no coordinates, and so agrees with none."""
        start = place.levels.get(size, np.full((2, size), np.nan))
        return Run(dataclasses.replace(model.leading(size), start=start), problem)

    runs = {size: run(size) for size in {*levels.sizes, model.size}}
    runs = led_by(runs[model.size].model, problem, runs)
    top, inherited, drift = runs[model.size], np.zeros(len(model.rest)), place.drift
    if drift.any():
        free = Run(dataclasses.replace(model.driven_by(0 * drift[0]), D=0 * model.D, start=drift), problem)
        inherited, drift = np.abs(_extremes(free)).max(axis=0), _end(free)
    if not np.isfinite((extremes := _extremes(top) + model.rest) + inherited).all():
        return None
    levels = dataclasses.replace(levels, model=top.model)
    reached = Reach(place.motion, place.state_swing)
    estimate = LinearLevels(problem, room(extremes, inherited), runs, reached).estimate(levels)
    if estimate.may_hide_a_resonance:
        estimate = estimate.at_least(_hidden_resonance(estimate, problem, latest_inputs(problem, earlier)))
    coordinates, basis = partial(chain_coordinates, stored), partial(bundle.load, "chain_basis")
    fit = Fit(estimate, coordinates, basis, model.size // (1 + model.paired))
    return Carried(fit, inherited, drift) if fit.passes else None


def last_place(estimate: Estimate, drift: Array | None) -> Place:
    ends = {size: run.end for size, run in estimate.runs.items() if run.end is not None}
    drift = 0 * _end(estimate.top) if drift is None else drift
    return Place(ends, drift, *estimate.reach)


def last_coordinates(fit: Fit, drift: Array | None) -> Array:
    """Of the last two states and of the error, which a lower level's distance from the top stands in for."""
    top = _end(fit.estimate.top)
    error = np.zeros(top.shape[1]) if drift is None else drift[0]
    for lower in fit.estimate.lower[-1:]:
        error = error + SAFETY * (top[0] - pad(_end(lower)[0], top[0].shape))
    last, before, shifted, origin = fit.coordinates(np.array([*top, error, 0 * error]))
    return np.array([last, before, shifted - origin])


def latest_inputs(problem: Problem, earlier: Array | None) -> Array:
    """(up to `RECORD` + 1, m): those of the series' last steps. `earlier` ones were as far apart."""
    count = min(problem.steps, RECORD) + 1
    own = problem.inputs.window(problem.steps + 1 - count, count)
    if earlier is None or count <= problem.steps:
        return own
    return np.vstack([earlier[:-1], own])[-RECORD - 1 :]


def _end(run: Run) -> Array:
    assert run.end is not None
    return run.end


def _extremes(run: Run) -> Array:
    return np.vstack([[window.moved.min(axis=0), window.moved.max(axis=0)] for window in run])


def _hidden_resonance(estimate: Estimate, problem: Problem, inputs: Array) -> Array:
    """A tone that one job is too short to show builds up over the series."""
    if not (problem.dt and problem.grid.is_even):
        return np.zeros(len(estimate.swings))
    times = (np.arange(len(inputs)) * problem.dt).tolist()
    tables = [Table.model_construct(times=times, values=column) for column in inputs.T]
    time = TimeSpec(step=problem.dt, steps=len(inputs) - 1, scheme=problem.scheme)
    recorded = Problem(problem.spec.model_copy(update={"inputs": tables, "time": time}), problem.load_model)
    longer = max(1.0, problem.time(problem.steps) / times[-1]) if len(inputs) > RECORD else 1.0
    return longer * hidden_resonance(estimate.levels.model, estimate.lower[0].model, recorded)
