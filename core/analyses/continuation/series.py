"""One tolerance for a whole series, so that errors do not pile up.

Swings are those of the series, as if it were one run. A stage is a part of it under one estimate: the jobs in
one Krylov chain, or else a single job. Each stage follows the error of the state that it began with, and may
add only a share of what that leaves of the tolerance. An error that cannot be followed is settled: it stays
on the account for good.
"""

import dataclasses
import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from core.accuracy.comparison import Comparison
from core.accuracy.output_tolerance import OutputTolerance, usage
from core.analyses.continuation import chain
from core.analyses.continuation.drift import Drift
from core.analyses.continuation.ending import Account, Earlier, Place, swings, widened
from core.analyses.continuation.next_chain import NextChain, serves
from core.analyses.continuation.problems import as_one_run, on_the_series_scale
from core.arrays import Array, norm
from core.discrete.problem import History, Problem
from core.discrete.records import Block
from core.library import Bundle
from core.packing import Packable, Resumable
from core.roms.rom import Rom
from core.specs.simulation import ToleranceSpec
from core.strategies.auto.nested import Nested
from core.strategies.choice import STRATEGIES
from core.strategies.full import Unreduced
from core.strategies.setting import Setting, Started

_CARRIED_SHARE = 0.75  # of the room, for a chain; the rest is for the stages after it
_STAGE_SHARE = 1 / 3  # of the room, for a new stage, whose own swing can be twice the series'
_LONG_TERM_SHARE = 0.1  # of that, for a chain that is to serve other inputs than it was built on
_FORESIGHT = 16  # times the series so far; a chain for that is still of the present time scale
_LEAST_ROOM = 1e-3  # of the tolerance; with less, `auto` takes full steps
_ROUND_OFF = 1e-12  # of an output's or the state's size: an inherited error that is none


class Series(Resumable):
    """Sets up the strategy of a continuation, and adds the inherited errors to its own."""

    saved = ("ranges", "own_errors", "inherited", "drift")

    def __init__(self, setting: Setting, earlier: Earlier) -> None:
        self._problem, self._earlier, self.before = setting.problem, earlier, earlier.ending
        self._setting = dataclasses.replace(setting, whole=as_one_run(setting.problem, earlier.ending))
        self.ranges = self.before.ranges
        self._settled, _, self._unplaced = self.before.account
        self.own_errors = self.inherited = 0 * self._settled  # the largest so far
        self.drift: Drift | None = None
        self.carried: chain.Carried | None = None
        self._foreseen = self.ranges  # with this job's values, as the last chain that was tried gives them
        self.started = self._go_on()

    def _go_on(self) -> Started:
        setting, request, rom = self._setting, self._setting.request, self._earlier.rom
        is_auto = request.adaptation.strategy == "auto" and setting.output_tolerance is not None
        is_nested = is_auto and setting.is_linear and not request.training
        is_nested = is_nested and (not request.rom or setting.rom().is_chain)
        place = self.before.place
        if (
            is_nested
            and rom
            and place
            and serves(rom.load("chain"), self._problem)
            and self._carry(rom, place)
        ):
            return self._in_chain(rom)
        self._settled, self._unplaced = self._settled + self._unplaced, 0 * self._unplaced
        has_room = not is_auto or request.learn or self._room() >= _LEAST_ROOM
        if is_nested and has_room:
            return self._in_new_chain()
        self._follow_the_error()
        if not has_room:
            return self._unreduced("the earlier jobs' errors leave no room for more", None)
        if setting.output_tolerance:
            tighter = request.model_copy(update={"tolerance": self._tolerance_of_a_stage(1.0)})
            setting = dataclasses.replace(setting, request=tighter)
        return STRATEGIES[request.adaptation.strategy](setting)

    def _carry(self, bundle: Bundle, place: Place | None = None) -> bool:
        """Whether this chain passes. With no `place`, it was built from this job's start."""
        problem = self._problem
        if not bundle.load("operators")["free"]:
            return False
        inputs = self.before.inputs if self.before.dt == problem.dt else None
        place = place or chain.first_place(bundle, problem)
        self.carried = chain.carried(bundle, place, problem, self._left_to_a_chain, inputs)
        return self.carried is not None

    def _in_chain(self, bundle: Bundle, built: NextChain | None = None) -> Started:
        problem = self._problem
        assert self.carried is not None
        fit, self.inherited = self.carried.fit, self.carried.inherited
        # The time scheme's error and the thresholds are measured against the series too.
        scale = (
            swings(self._foreseen, self.rest),
            np.maximum(self._allowed(self._foreseen), fit.estimate.excused),
        )
        work = (built.full_solves, built.levels_added) if built else (0, 0)
        return Started(Nested(fit, *work, scale), Rom(bundle, problem, self._setting.library))

    def _in_new_chain(self) -> Started:
        """While the parameters change from job to job, a chain has to pay within its own."""
        problem, library, aims = self._problem, self._setting.library, [(self._problem, 1.0)]
        if problem.dt and problem.parameters == self.before.parameters and self._is_time_to_invest():
            aims.insert(0, (on_the_series_scale(problem, _FORESIGHT), _LONG_TERM_SHARE))
        for aim, share in aims:
            tolerance = OutputTolerance(self._tolerance_of_a_stage(share), problem.output_names)
            built = NextChain(
                aim, tolerance, self._carry, library, aim is not problem and self._setting.request.reuse
            )
            if self._carry(built.bundle):
                return self._in_chain(built.bundle, built)
        self._follow_the_error()
        reason = "no ROM that met the tolerance was found in less time than they take"
        return self._unreduced(reason, Rom(built.bundle, problem, library))

    def _is_time_to_invest(self) -> bool:
        """A series that has found no chain tries again whenever its length passes a power of two."""
        problem = self._problem
        first, last = (round(problem.time(step) / problem.dt) for step in (0, problem.steps))
        return self.before.part is not None or first.bit_length() != last.bit_length()

    def _unreduced(self, reason: str, rom: Rom | None) -> Started:
        strategy = Unreduced(self._problem, self._setting.full_order_acceptance(), reason)
        return self._setting.learning(strategy, rom) if rom else Started(strategy, None)

    def _follow_the_error(self) -> None:
        """Or else settles it."""
        setting, (state, _, error) = self._setting, self._earlier.vectors
        if norm(error) <= _ROUND_OFF * norm(state):
            return
        is_estimated = setting.output_tolerance and setting.request.adaptation.strategy != "full"
        if is_estimated and not (dual := setting.dual()).obstacle:
            self.drift = Drift(self._problem, dual, error)
        else:
            self._settled = self._settled + self.before.account.latest

    @cached_property
    def rest(self) -> Array:
        """The outputs that swings are measured from."""
        if self.before.rest is not None:
            return self.before.rest
        spec = self._problem.spec.model_copy(update={"parameters": self.before.parameters})
        return Problem(spec, self._problem.load_model).resting_outputs

    def _allowed(self, ranges: Array) -> Array:
        tolerance = self._setting.output_tolerance
        assert tolerance is not None
        return tolerance.allowed(swings(ranges, self.rest), _ROUND_OFF * np.abs(ranges).max(axis=0))

    def _room(self) -> float:
        """The share of the tolerance that the earlier jobs have left."""
        settled, latest, _ = self.before.account
        return 1 - float(usage(settled + latest, self._allowed(self.ranges)))

    def _tolerance_of_a_stage(self, share: float) -> ToleranceSpec:
        tolerance = self._setting.output_tolerance
        assert tolerance is not None
        share *= _STAGE_SHARE * max(self._room(), _LEAST_ROOM)
        return self._as_spec(share * tolerance.share, share * self._allowed(self.ranges))

    def _left_to_a_chain(self, extremes: Array, inherited: Array) -> OutputTolerance:
        self._foreseen = widened(self.ranges, extremes)
        allowed = self._allowed(self._foreseen)
        left = _CARRIED_SHARE * np.maximum(allowed - self._settled - inherited, _LEAST_ROOM * allowed)
        return OutputTolerance(self._as_spec(math.ulp(0.0), left), self._problem.output_names)

    def _as_spec(self, share: float, absolute: Array) -> ToleranceSpec:
        by_name = dict(zip(self._problem.output_names, absolute.tolist(), strict=True))
        return ToleranceSpec(output=share, absolute=by_name)

    def account_for(self, blocks: Sequence[Block]) -> Sequence[Block]:
        """The blocks that are about to be reported, with the inherited errors among theirs."""
        self.ranges = widened(self.ranges, np.concatenate([block.outputs for block in blocks]))
        counts = [len(block) for block in blocks]
        inherited = self.drift.follow(blocks) if self.drift else np.tile(self.inherited, (sum(counts), 1))
        self.inherited = np.maximum(self.inherited, inherited.max(axis=0))
        if not (own := [block.errors for block in blocks if block.errors is not None]):
            return blocks
        self.own_errors = np.maximum(self.own_errors, np.concatenate(own).max(axis=0))
        more = np.split(inherited + self._settled, np.cumsum(counts[:-1], dtype=int))
        return [
            dataclasses.replace(block, errors=errors + added)
            for block, errors, added in zip(blocks, own, more, strict=True)
        ]

    @property
    def account(self) -> Account:
        """An output that is only round-off has no error."""
        shares = self.started.strategy.report().estimated_errors
        own = 0.0 if shares is None else np.where(shares > 0, self.own_errors, 0.0)
        return Account(self._settled, self.inherited + own, self._unplaced)

    def estimated_errors(self) -> Array | None:
        has_own = self.started.strategy.report().estimated_errors is not None
        return self._shares(self._settled + self.account.latest) if has_own else None

    def true_errors(self, comparison: Comparison) -> Array:
        """Those of this job alone, as the full model starts from the same state."""
        return self._shares(np.where(comparison.output_errors > 0, comparison.worst, 0.0))

    def _shares(self, errors: Array) -> Array:
        """Each over its output's swing in the series."""
        is_real = errors > _ROUND_OFF * np.abs(self.ranges).max(axis=0)
        return np.where(is_real, errors / (swings(self.ranges, self.rest) + 1e-300), 0.0).clip(max=1e300)

    def warnings(self) -> list[str]:
        """Once the last step is accounted for."""
        if not (self._setting.output_tolerance and (self._settled + self.inherited).any()):
            return []
        if usage(self._settled + self.account.latest, self._allowed(self.ranges)) <= 1:
            return []
        return [
            "With the error that the earlier jobs left in the state, the outputs may be past the tolerance; "
            "`summary.estimated_errors` tells how far. Run the whole span as one job, or start the series "
            "again with a tighter tolerance."
        ]

    def handover(self) -> Packable:
        figures = {name: getattr(self, name) for name in self.saved if name != "drift"}
        return {"figures": figures, "errors": self.drift and self.drift.equation.state_errors()}

    def take_over(self, handover: Packable, history: History | None) -> None:
        vars(self).update(handover["figures"])
        if self.drift and history and handover["errors"] is not None:
            self.drift.restart(history, handover["errors"])
