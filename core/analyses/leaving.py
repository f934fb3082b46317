"""Makes a finished job's ending, with no work of size n where coordinates in its ROM will do."""

import dataclasses
from collections.abc import Callable

import numpy as np

from core.analyses.continuation import chain
from core.analyses.continuation.ending import Account, Ending, widened
from core.analyses.simulation import Simulation
from core.arrays import Array
from core.discrete.records import lift
from core.library import Bundle
from core.models.inputs import Clock
from core.roms.krylov_rom import Fit, is_chain_for

# Whether this part of a ROM will be there for as long as the ending. The flag says that it is worth keeping.
Keep = Callable[[Bundle, str, bool], bool]


def ending_of(simulation: Simulation, keep: Keep) -> Ending:
    with np.errstate(all="ignore"):
        ending, error = _without_state(simulation), _state_error(simulation)
        if fit := simulation.outcome.fit:
            return _in_levels(ending, simulation, fit, keep)
        if error is None and (coordinates := _in_the_stored_basis(simulation)) is not None:
            assert simulation.rom is not None
            if keep(simulation.rom.bundle, "basis", simulation.rom.bundle.cached):
                return dataclasses.replace(ending, part="basis", coordinates=coordinates)
        return _with_states(ending, *simulation.reported_history(), error)


def _without_state(simulation: Simulation) -> Ending:
    problem, series, report = simulation.problem, simulation.series, simulation.report()
    clock, began = problem.grid.clock, problem.spec.initial_state
    assert simulation.tally.ranges is not None
    if series:
        origin, ranges, account = series.before.began, series.ranges, series.account
        rest: Array | None = series.rest
    else:
        origin = np.array(began) if isinstance(began, list) else began
        ranges, none = widened(None, simulation.tally.ranges), np.zeros(len(problem.output_names))
        small = report.small_model
        rest = small[0].rest if small else problem.resting_outputs if problem.is_loaded else None
        account, shares = Account(none, none, none), report.estimated_errors
        if shares is not None and rest is not None:
            account = account._replace(latest=shares * np.abs(ranges - rest).max(axis=0))
    clock, inputs = (
        clock._replace(skipped=clock.skipped + problem.steps),
        problem.inputs.window(problem.steps, 1),
    )
    parameters = dict(problem.parameters)
    clock, step = (clock, problem.dt) if problem.grid.is_even else (Clock(problem.time(problem.steps)), 0.0)
    ending = Ending(clock, step, problem.scheme, inputs, parameters, origin, ranges, rest, account)
    samples = problem.loop.samples_after(problem.steps, simulation.tally.ranges[-1]) if problem.loop else None
    return dataclasses.replace(ending, samples=samples)


def _with_states(ending: Ending, last: Array, before: Array, error: Array | None) -> Ending:
    """An estimate needs few digits."""
    states = np.array([last, before] if ending.scheme == "bdf2" else [last])
    if error is not None and not np.isfinite(error := error.astype(np.float32)).all():
        settled, latest, _ = ending.account
        ending, error = dataclasses.replace(ending, account=Account(settled, latest, latest)), None
    return dataclasses.replace(ending, states=states, error=error if np.any(error) else None)


def _in_levels(ending: Ending, simulation: Simulation, fit: Fit, keep: Keep) -> Ending:
    problem, series, rom = simulation.problem, simulation.series, simulation.rom
    assert rom is not None
    estimate, drift = fit.estimate, series.carried.drift if series and series.carried else None
    stored, coordinates = rom.bundle.load("chain"), chain.last_coordinates(fit, drift)
    floor = np.where(ending.account.latest > 0, estimate.floor, 0.0)
    account = ending.account._replace(unplaced=np.maximum(ending.account.unplaced, floor))
    # A linear ROM needs no training, which is all that a list for the first state is remembered for.
    began = None if isinstance(ending.began, np.ndarray) else ending.began
    ending = dataclasses.replace(ending, account=account, began=began, coordinates=coordinates)
    is_in_chain = bool(series) or is_chain_for(stored, problem)
    if is_in_chain and len(stored["progress"]["loads"]) == fit.dimension:
        ending = dataclasses.replace(ending, part="chain_basis", place=chain.last_place(estimate, drift))
        if not estimate.levels.model.is_diffusive:
            earlier = series.before.inputs if series and series.before.dt == problem.dt else None
            ending = dataclasses.replace(ending, inputs=chain.latest_inputs(problem, earlier))
    elif not is_in_chain and rom.about["has_pool"] and fit.dimension:
        ending = dataclasses.replace(ending, part="pool_basis")
    will_serve_on = series is not None and series.before.parameters == problem.parameters
    if ending.part and keep(rom.bundle, ending.part, rom.bundle.cached or will_serve_on):
        return ending
    last, before, error = lift(coordinates, fit.basis())
    return _with_states(ending, last, before, error)


def _in_the_stored_basis(simulation: Simulation) -> Array | None:
    """A run that never loaded its model has not changed its ROM's space."""
    blocks, rom = list(simulation.latest), simulation.rom
    if simulation.problem.is_loaded or not rom or rom.is_chain or len(simulation.latest) < 2:
        return None
    before, last = np.vstack([block.coordinates for block in blocks])
    return np.array([last, before, 0 * last])


def _state_error(simulation: Simulation) -> Array | None:
    own, series = simulation.outcome.state_error, simulation.series
    errors = [] if own is None else [own]
    if series and series.drift:
        errors.append(series.drift.equation.state_errors()[0])
    return np.sum(errors, axis=0) if errors else None
