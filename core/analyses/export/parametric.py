"""One small ROM for ranges of parameters and inputs, linear or not.

Trials at random points give the snapshots. The smallest ROM that matches them all is then checked on fresh
trials. If it fails there, those join the snapshots, and it is built and checked again.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from core.accuracy.output_tolerance import OutputTolerance, usage
from core.analyses.export.compression import Modes
from core.analyses.export.envelope import Envelope, plain
from core.analyses.export.long_runs import longest_run
from core.analyses.export.reduction import not_exportable
from core.analyses.export.small_rom import SmallRom, SmallRun
from core.analyses.export.stored import INTEGRATION, LEAST_SWING, Checked
from core.analyses.export.trials import Trial, Trials, least_swings
from core.arrays import Array, norm, row_norms
from core.discrete.problem import Problem
from core.errors import RomsieveError
from core.models.form import FormModel
from core.specs.exports import Export

# Of the tolerance. With the trials' and the integration's shares, it leaves a fifth for runs that are worse.
_ON_FRESH = 0.45
_ON_KNOWN = 0.3  # less than on fresh trials, or most rounds would fail
_TRIALS, _MOST_TRIALS = 16, 48  # in a round; it has one more for each range
_ROUNDS = 6
_POINTS_A_VECTOR = 60, 25, 10  # are tried in turn, for as long as the ROM passes
_MOST_POINTS_A_VECTOR = 250  # are tried once more modes no longer help
_STALLED = 0.7  # of the misfit, over two orders
_BEYOND_THE_RUNS = 0.25  # of an output's range in the user's runs, where trials have to be bounded
_BEYOND_THE_TRIALS = 0.25  # likewise in the trials, which miss some corners of the ranges
_STATES_FOR_POLES = 3  # of each trial


class _Verdict(NamedTuple):
    misfits: Array  # of each trial that was run: its largest error, over the tolerance
    error: float  # likewise the largest, with the trials' own errors
    motions: Array
    memory: float
    rings_on: bool  # a mode swings or grows for longer than the span


def export_for(envelope: Envelope, model: FormModel) -> Checked:
    """If inputs at their limits drive the model too far, it covers only what the user's runs have reached."""
    with np.errstate(all="ignore"):
        try:
            return _Search(envelope, model, None).found()
        except _TooWideError as error:
            if envelope.reached is None:
                raise not_exportable(error.cause) from None
            bounds = envelope.reached + _BEYOND_THE_RUNS * np.ptp(envelope.reached, axis=0) * [[-1], [1]]
            if error.reached is not None and (np.clip(error.reached, *bounds) == error.reached).all():
                raise not_exportable(error.cause) from None
        try:
            return _Search(envelope, model, bounds).found()
        except _TooWideError as error:
            raise not_exportable(error.cause) from None


class _TooWideError(Exception):
    def __init__(self, cause: str, reached: Array | None) -> None:
        self.cause, self.reached = cause, reached


class _Search:
    def __init__(self, envelope: Envelope, model: FormModel, bounds: Array | None) -> None:
        self._envelope, self._model, self._bounds = envelope, model, bounds
        self._tolerance = OutputTolerance(envelope.tolerance, model.output_names)
        self._largest = envelope.first.request.adaptation.max_learned_size
        self._source, self._trials = Trials(envelope, model, bounds), list[Trial]()
        self._modes = Modes(self._source.central, list(envelope.parameters), self._largest)
        self._count = min(_TRIALS + len(envelope.parameters) + len(model.input_names), _MOST_TRIALS)
        self._hardest = 0  # the trial that has last refused a ROM, and so is tried first
        self._takes_jumps = True  # the brief trials count, unless no ROM matches them

    def found(self) -> Checked:
        order, _ = 0, self._more_trials()
        for _ in range(_ROUNDS):
            rom, order = self._smallest(order)
            fresh = self._more_trials()
            if (verdict := self._judged(rom, fresh)).misfits.max() <= _ON_FRESH:
                return self._checked(rom, len(fresh))
        raise self._too_wide(rom, f"passed fresh runs in {_ROUNDS} rounds of {len(verdict.misfits)}")

    def _more_trials(self) -> range:
        first = len(self._trials)
        for _ in range(self._count):
            try:
                trial, snapshots = self._source.run()
            except RomsieveError as error:
                values = self._source.spec.parameters
                where = "".join(f", with {name} = {values[name]:g}" for name in self._envelope.parameters)
                raise _TooWideError(
                    f"The model itself fails under inputs within the ranges{where}. Narrow the range of "
                    f"those parameters, or of the inputs. The run said: {error.message}",
                    None,
                ) from None
            self._trials.append(trial)
            self._modes.add(snapshots)
        return range(first, len(self._trials))

    def _smallest(self, least: int) -> tuple[SmallRom, int]:
        misfits, (points, *fewer) = [np.inf, np.inf], _POINTS_A_VECTOR
        for projection in self._modes.projections(least):
            misfit = self._misfit(rom := projection.rom(points))
            is_stalled = misfit > max(_ON_KNOWN, _STALLED * misfits[-2]) or np.isinf([misfit, *misfits]).all()
            if is_stalled and _points(rom.model) < _points(self._model) and points < _MOST_POINTS_A_VECTOR:
                lesser = self._misfit(finer := projection.rom(_MOST_POINTS_A_VECTOR))
                if lesser < _STALLED * misfit:
                    misfit, rom, points, fewer = lesser, finer, _MOST_POINTS_A_VECTOR, [2 * points]
            if misfit <= _ON_KNOWN:
                for coarser in map(projection.rom, fewer):
                    if _points(coarser.model) >= _points(rom.model):
                        continue
                    if self._misfit(coarser) > _ON_KNOWN:
                        break
                    rom = coarser
                return rom, projection.order
            misfits.append(misfit)
        if self._trials[self._hardest].is_brief and self._takes_jumps:
            self._takes_jumps = False
            return self._smallest(least)
        raise self._too_wide(rom, f"of up to {self._largest} vectors holds")

    def _misfit(self, rom: SmallRom) -> float:
        """On the known trials, as far as the first that it fails."""
        order = np.roll(np.arange(len(self._trials)), -self._hardest).tolist()
        misfits = self._judged(rom, order, _ON_KNOWN).misfits
        if misfits[-1] > _ON_KNOWN:
            self._hardest = order[len(misfits) - 1]
        return float(misfits.max())

    def _judged(self, rom: SmallRom, indices: Sequence[int], limit: float = np.inf) -> _Verdict:
        misfits, error, motions, memory = list[float](), 0.0, np.zeros(1 + rom.is_paired), 1.0
        ends, rings_on = dict[int, Array | None](), False
        for index in indices:
            if self._trials[index].is_brief and not self._takes_jumps:
                misfits.append(0.0)
                continue
            trial, (small, states) = self._trials[index], self._repeated(rom, index, ends)
            misfits.append(np.inf)
            if states is not None and (poles := _poles(small, states)) is not None:
                swings = np.maximum(trial.swings, least_swings(self._source.swings, trial.is_brief))
                allowed = self._tolerance.allowed(swings, trial.excused / _ON_KNOWN)
                gaps = np.abs(small.outputs(states) - trial.outputs).max(axis=0)
                misfits[-1] = float(usage(gaps, allowed))
                error = max(error, float(usage(gaps + trial.errors, allowed)))
                moves, fields = states - rom.model.initial_state, len(motions)
                motions = np.maximum(motions, [row_norms(moves[:, k::fields]).max() for k in range(fields)])
                if not trial.is_brief:
                    steps = self._envelope.span / (trial.spec.time.step or 1.0)
                    memory = max(memory, _memory(poles, steps))
                    rings_on |= _rings_on(poles * steps)
            if misfits[-1] > limit:
                break
        return _Verdict(np.array(misfits), error, motions, memory, rings_on)

    def _repeated(
        self, rom: SmallRom, index: int, ends: dict[int, Array | None]
    ) -> tuple[SmallRun, Array | None]:
        """A trial in the ROM, with its states unless it fails. `ends` has the last ones of those so far."""
        trial = self._trials[index]
        small = SmallRun(rom, trial.spec, self._tolerance.share)
        if trial.goes_on and index - 1 not in ends:
            self._repeated(rom, index - 1, ends)
        first, ends[index] = ends[index - 1] if trial.goes_on else small.first_state(), None
        if first is None or len(states := small.states(first, len(trial.outputs))) < len(trial.outputs):
            return small, None
        ends[index] = states[-1]
        return small, states

    def _too_wide(self, rom: SmallRom, failure: str) -> _TooWideError:
        """It blames the range along which the trials' errors grow most."""
        envelope, trials = self._envelope, self._trials
        ranks = self._judged(rom, range(len(trials))).misfits.argsort().argsort()
        places = {
            f"`{name}`, {low:g} to {high:g}": [trial.spec.parameters[name] for trial in trials]
            for name, (low, high) in envelope.parameters.items()
        }
        problems = [Problem(trial.spec, lambda: self._model) for trial in trials]
        ends = np.array([problem.inputs.extremes(problem.steps) for problem in problems])
        for index, (name, (low, high)) in enumerate(
            zip(self._model.input_names, envelope.inputs.T, strict=True)
        ):
            if low < high:
                moves = ends[:, :, index] - envelope.idle[index]
                places[f"the input `{name}`, {low:g} to {high:g}"] = np.choose(abs(moves).argmax(1), moves.T)
        slopes = {
            name: np.nan_to_num(np.corrcoef(np.unique(values, return_inverse=True)[1], ranks)[0, 1])
            for name, values in places.items()
        }
        cure = "Shorten the time span"
        if slopes:
            worst = max(slopes, key=lambda name: abs(slopes[name]))
            cure = f"Narrow the range of {worst}, at its {'upper' if slopes[worst] > 0 else 'lower'} end"
        return _TooWideError(
            f"No ROM {failure} within {self._tolerance.share:g} for all of the ranges. {cure}, where the "
            "errors are largest. Or run with a looser tolerance, or a larger `adaptation.max_learned_size`.",
            self._reached,
        )

    @property
    def _reached(self) -> Array:
        outputs = np.vstack([part for trial in self._trials for part in (trial.rest, trial.outputs)])
        return np.array([outputs.min(axis=0), outputs.max(axis=0)])

    def _checked(self, rom: SmallRom, runs: int) -> Checked:
        verdict, tolerance = self._judged(rom, range(len(self._trials))), self._tolerance
        excused = np.max([trial.excused for trial in self._trials], axis=0)
        swings = tolerance.allowed(self._source.swings, excused / LEAST_SWING) / tolerance.share
        swings = np.where(swings > 0, swings, 1.0)
        beyond = _BEYOND_THE_TRIALS if self._bounds is None else tolerance.share
        motions = (1 + 2 * _BEYOND_THE_TRIALS) * verdict.motions + 1e-6 * norm(rom.model.initial_state)
        limits, about = self._reached + beyond * swings * [[-1], [1]], self._about(rom, verdict, runs)
        return Checked(rom, about, swings, limits, np.where(motions > 0, motions, 1.0), verdict.memory)

    def _about(self, rom: SmallRom, verdict: _Verdict, runs: int) -> Export:
        envelope, share = self._envelope, self._tolerance.share
        longest: float | None = envelope.span
        later_error = 0.0
        # Long steps would show neither a drift in phase, nor what a term does in time, nor a runaway's start.
        if not (verdict.rings_on or rom.reads_time or self._bounds is not None):
            longest, later_error = longest_run(rom, self._source, envelope.span, self._tolerance, _ON_FRESH)
        inputs = dict(zip(self._model.input_names, envelope.inputs.T.tolist(), strict=True))
        return Export(
            states=rom.model.size,
            time_scales=[envelope.step, envelope.span],
            tolerance=share,
            error=float(f"{share * (max(verdict.error, later_error) + INTEGRATION):.2g}"),
            checked_runs=runs,
            longest_run=longest,
            parameters={name: list(ends) for name, ends in envelope.parameters.items()},
            inputs=inputs,
            notes=list(self._notes()),
        )

    def _notes(self) -> Iterator[str]:
        if plain(spec := self._envelope.first.request.problem).start_from != spec.start_from:
            yield "The ROM starts from the model's initial state, not from where the run went on."
        if not self._takes_jumps:
            yield (
                f"For up to {self._envelope.step:g} after an input jumps, the outputs may be off by more "
                "than the tolerance. Keep the inputs smooth, or take no shorter steps than that."
            )
        if self._bounds is not None:
            yield (
                "Inputs that stay at their limits drive this model farther than a ROM can follow. The ROM "
                "holds only while its outputs stay near those of the runs that it was exported from. Watch "
                "the FMU's `extrapolation`."
            )


def _points(model: FormModel) -> int:
    return sum(term.matrix.shape[1] for term in model.terms if term.arguments)


def _poles(run: SmallRun, states: Array) -> Array | None:
    """Times the time step. None if one grows faster than the steps: BDF2 damps it, and an FMU would not."""
    steps = np.linspace(1, len(states), _STATES_FOR_POLES).astype(int).tolist()
    try:
        poles = np.concatenate([run.poles(states[step - 1], step) for step in steps])
    except np.linalg.LinAlgError:
        return None
    return None if ((np.abs(poles) > 1) & (poles.real > 1e-6 * np.abs(poles))).any() else poles


def _rings_on(poles: Array) -> bool:
    """Takes them times the span. A tenth of a radian tells a motion from the round-off in a pole at 0."""
    return bool(((poles.real > -1) & (np.abs(poles.imag) + poles.real > 0.1)).any())


def _memory(poles: Array, steps: float) -> float:
    """The most radians that a mode turns or grows by before it dies out, within a span of so many steps."""
    slow = poles[np.abs(poles) <= 1]
    radians = (np.abs(slow.imag) + slow.real.clip(0)) / (1 / steps - slow.real.clip(max=0))
    return float(radians.max(initial=0.0))
