"""One request, from its spec to its step records: the ROM, the time loop, and learning."""

import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, cached_property
from typing import Any, NamedTuple, TypeVar

import numpy as np

from core.accuracy.comparison import Comparison
from core.accuracy.initial_state import problem_of
from core.analyses import notes
from core.analyses.continuation.ending import Earlier, swings
from core.analyses.continuation.problems import continued_problem
from core.analyses.continuation.series import Series
from core.analyses.growth_watch import GrowthWatch
from core.analyses.table_watch import TableWatch
from core.analyses.tally import Tally
from core.analyses.thermal_watch import ThermalWatch
from core.analyses.time_check import TimeCheck, Verdict
from core.arrays import Array, leading_true
from core.discrete.problem import History
from core.discrete.records import Backlog, Batch, last_states
from core.errors import RomsieveError, StepError
from core.library import Library, Parts, content_key
from core.models import catalog
from core.models.catalog import Model
from core.models.form import FormModel
from core.models.thermal import Thermal
from core.packing import Packable, Resumable
from core.roms.snapshots import problem_identity
from core.specs.advice import Advised, use_strategy
from core.specs.problem import ProblemSpec
from core.specs.results import Seconds, Summary
from core.specs.simulation import SimulationRequest
from core.strategies.base import Outcome, Report
from core.strategies.choice import STRATEGIES
from core.strategies.setting import Setting

_BATCH_SECONDS = 0.05  # a client sees steady progress, and the store few writes
_BATCH_BYTES = 64 * 2**20  # of states, which wait in memory for their batch
_WATCHES = "growth", "tables", "thermal"  # the fields that see every block of steps, and may warn
T = TypeVar("T")


class ModelFacts(NamedTuple):
    """What a job knows of its model without loading it, which a linear ROM never needs to."""

    outputs: Sequence[str]
    is_plain: bool  # as `ModelInfo` has it


def open_model(spec: ProblemSpec, library: Library) -> Model:
    if spec.model in catalog.names():
        return catalog.build(spec.model, spec.resolution)
    return FormModel.from_packable(library.open(spec.model).load("model"))


def open_thermal(spec: ProblemSpec, library: Library) -> Thermal | None:
    """It is a part of its own, so that a job in a linear ROM need not load the model."""
    if spec.model in catalog.names() or "thermal" not in (bundle := library.open(spec.model)).parts:
        return None
    return Thermal.from_packable(bundle.load("thermal"))


class Simulation(Resumable):
    """Takes a completed request. `shared` is for the runs of a study, which reuse each other's solves.
    A request with `start_from` needs that job as `earlier`.

    Between two batches its snapshot is a checkpoint.
    """

    saved = (
        *("strategy", "backlog", "comparison", "tally", "latest", "_reported", *_WATCHES),
        *("training_seconds", "online_seconds", "series", "loop", "time_check"),
    )

    def __init__(
        self,
        request: SimulationRequest,
        library: Library,
        shared: bool = False,
        facts: ModelFacts | None = None,
        earlier: Earlier | None = None,
    ) -> None:
        self.request, spec, started = request, request.problem, time.perf_counter()

        @cache
        def load_model() -> Model:
            return open_model(spec, library)

        def share(stretch: int, solve: Callable[[], Packable]) -> Packable:
            key = content_key("reference", problem_identity(spec), stretch)
            return library.provide(key, lambda: {"run": solve()}).load("run")

        if facts and facts.is_plain:
            is_linear, tables = True, {}
        else:
            facts = ModelFacts((model := load_model()).output_names, False)
            is_linear = isinstance(model, FormModel) and not (model.terms or model.extremes)
            tables = dict(model.tables)
        assert bool(earlier) == bool(spec.start_from)
        self.problem = (
            continued_problem(spec, load_model, facts.outputs, earlier)
            if earlier
            else problem_of(spec, load_model, facts.outputs, facts.is_plain)
        )
        with np.errstate(all="ignore"):
            self.loop = self.problem.loop
            self._setting = Setting(request, self.problem, library, shared, is_linear)
            self._output_tolerance, self._earlier = self._setting.output_tolerance, earlier
            self._start_strategy()
            # Under controllers, each run of a study has inputs of its own.
            is_shared = shared and not self.loop
            self.comparison = (
                Comparison(self.problem.twin(), share if is_shared else None) if request.compare else None
            )
        self.backlog = Backlog()  # accepted steps that wait for the comparison
        self.tally = Tally(self.rom.size if self.rom else self.problem.model.size)
        self.growth, self.tables = GrowthWatch(self.problem), TableWatch(self.problem, tables)
        self.thermal = ThermalWatch(self.problem, open_thermal(spec, library), tables, self.tables)
        self._reported: History | None = None  # the states before the latest blocks, if it has taken over
        self.latest = Backlog()  # the last two steps that were yielded
        self.can_resume = True  # false after a failure, whose state may be half updated
        self.online_seconds = 0.0
        self.training_seconds = time.perf_counter() - started

    def _start_strategy(self) -> None:
        setting = self._setting
        self.series = Series(setting, self._earlier) if self._earlier else None
        self.strategy, self.rom = (
            self.series.started if self.series else STRATEGIES[self.request.adaptation.strategy](setting)
        )
        if self.rom:
            self.rom.forget_training_data()
        self.time_check = TimeCheck(self.problem, setting.output_tolerance, self.strategy.report)

    def _keep_to(self, decisions: Array) -> None:
        """Those of the controllers in an earlier attempt, which this one's round-off may not lead to."""
        assert self.loop is not None
        is_same = np.array_equal(self.loop.decisions[: len(decisions)], decisions[: self.loop.decided + 1])
        if not is_same or self.loop.decided < len(decisions) - 1:
            self.loop.decisions = decisions
        self.loop.let_stand(len(decisions) - 1)
        if not is_same:
            with np.errstate(all="ignore"):
                self._start_strategy()

    def restore(self, snapshot: dict[str, Packable]) -> None:
        if self.loop:
            self._keep_to(snapshot["loop"]["decisions"])
        if "time_check" not in snapshot:  # it is of the first release, and the error in time stays unknown
            self.time_check.take_over(0, None, None)
        absent = {name: getattr(self, name).snapshot() for name in (*_WATCHES, "time_check")}
        super().restore({"loop": None, **absent, **snapshot})

    @property
    def step(self) -> int:
        """The last one that was yielded."""
        return self.tally.steps

    def batches(self) -> Iterator[Batch]:
        """The time loop. The steps before a failure are yielded before it is raised."""
        failure = None
        while self.step < self.problem.steps:
            with np.errstate(all="ignore"):
                started = time.perf_counter()
                if not self.backlog and not failure:
                    failure = self._advance(started + _BATCH_SECONDS)
                self.online_seconds += time.perf_counter() - started
                batch, later_failure = self._next_batch()
            failure = later_failure or failure
            self.can_resume = failure is None
            if batch:
                started = time.perf_counter()
                self.tally.add(batch.records)
                self.latest.keep_last(2, batch.blocks if self.strategy.needs_history else ())
                yield batch
                self.online_seconds += time.perf_counter() - started
            if later_failure or (failure and not self.backlog):
                assert failure is not None
                raise failure

    def _advance(self, deadline: float) -> RomsieveError | None:
        """Fills the backlog until the deadline."""
        step, held = self.step + 1, 0
        try:
            while step <= self.problem.steps and held < _BATCH_BYTES:
                block = self.strategy.advance(step)
                good = leading_true(np.isfinite(block.outputs).all(axis=1))
                if good:
                    self.backlog.append(finite := block.part(0, good))
                    for watch in (self.time_check, *(getattr(self, name) for name in _WATCHES)):
                        watch.add(finite)
                if good < len(block):
                    cause = "an output is not finite. Check the inputs, and the matrices C and D."
                    raise StepError("not_finite", step + good, cause)
                step, held = step + good, held + block.coordinates.nbytes + block.outputs.nbytes
                if time.perf_counter() > deadline:
                    break
        except RomsieveError as error:
            return error
        return None

    def _next_batch(self) -> tuple[Batch | None, RomsieveError | None]:
        """All of the backlog; or with `compare`, as much as the full model manages in a batch's time."""
        count, failure, full_outputs = len(self.backlog), None, []
        if self.comparison:
            deadline = time.perf_counter() + _BATCH_SECONDS
            try:
                for step, state, outputs in self.backlog.steps():
                    full_outputs.append(self.comparison.add(step, state, outputs))
                    if time.perf_counter() > deadline:
                        count = len(full_outputs)
                        break
            except RomsieveError as error:
                failure = error
        if not count:
            return None, failure
        blocks = (
            self.series.account_for(self.backlog.take(count)) if self.series else self.backlog.take(count)
        )
        return Batch.of(blocks, self.problem.grid, full_outputs, self.loop), failure

    def handover(self) -> Packable:
        """What any worker needs to go on from the last batch: its last two states, and the figures so far.

        Unlike a checkpoint it is small, and does not need the same round-off to reach the same steps.
        """
        history = self.reported_history() if self.strategy.needs_history else None
        return {
            **{name: getattr(self, name).snapshot() for name in ("tally", *_WATCHES)},
            "comparison": self.comparison and self.comparison.figures(),
            "history": history and tuple(history),
            "strategy": dict(self.report().handover),
            "series": self.series and self.series.handover(),
            "time_check": self.time_check.handover(),
            "decisions": self.loop and self.loop.decisions[: self.step + 2],
        }

    def take_over(self, handover: Packable) -> None:
        """On a new simulation, in place of `restore`."""
        if self.loop:
            self._keep_to(handover["decisions"])
        for name in handover.keys() & {"tally", *_WATCHES}:
            getattr(self, name).restore(handover[name])
        if self.comparison:
            self.comparison.take_over(handover["comparison"])
        self._reported = History(*handover["history"]) if handover["history"] else None
        with np.errstate(all="ignore"):
            self.strategy.restart(self.step + 1, self._reported, handover["strategy"])
            self.time_check.take_over(self.step, self._reported, handover.get("time_check"))
            if self.series:
                self.series.take_over(handover["series"], self._reported)

    def reported_history(self) -> History:
        return History(*self._reported or self.problem.initial_history()).after(
            last_states(list(self.latest))
        )

    def report(self) -> Report:
        with np.errstate(all="ignore"):
            return self.strategy.report()

    @cached_property
    def outcome(self) -> Outcome:
        """Once the last step has been yielded."""
        with np.errstate(all="ignore"):
            return self.strategy.ending()

    def save_for_reuse(self) -> None:
        """Leaves what the run has added to the later jobs that reuse its ROM."""
        self.outcome.save_for_reuse()

    def learn(self) -> Parts | None:
        """The adapted ROM, or None if the run has added nothing to the one that it started from."""
        return self.outcome.learned()

    @property
    def notes(self) -> list[str]:
        found = [*(self.rom.notes if self.rom else ()), *notes.short_tables(self.problem, outside=False)]
        found += notes.uneven_steps(self.problem)
        if (report := self.report()).full_solves:
            found += notes.faster_solver(self.problem, self.training_seconds + self.online_seconds)
        return [*found, *report.notes]

    @property
    def warnings(self) -> list[str]:
        found = list(self.report().warnings)
        if self.step == self.problem.steps:
            found += [*(self.series.warnings() if self.series else ()), *self._compared_past_tolerance()]
            if not self.growth.warning:  # no step suits a model that blows up
                found += self._time_verdict.warnings
        return [
            *found,
            *filter(None, [self.growth.warning]),
            *self.thermal.warnings(),
            *self.tables.warnings(),
            *notes.short_tables(self.problem, outside=True),
        ]

    @cached_property
    def _time_verdict(self) -> Verdict:
        """Once the last step has been yielded."""
        ranges, small = self.series.ranges if self.series else self.tally.ranges, self.report().small_model
        assert ranges is not None
        with np.errstate(all="ignore"):
            if not self._output_tolerance:
                return self.time_check.verdict(np.zeros(0))
            rest = (
                self.series.rest if self.series else small[0].rest if small else self.problem.resting_outputs
            )
            return self.time_check.verdict(swings(ranges, rest))

    def _output_errors(self) -> Array | None:
        """Against the full model, each over its swing."""
        if not self.comparison:
            return None
        with np.errstate(all="ignore"):
            return self.series.true_errors(self.comparison) if self.series else self.comparison.output_errors

    def _compared_past_tolerance(self) -> Iterator[str]:
        tolerance, shares = self._output_tolerance, self._output_errors()
        if not (tolerance and self.comparison) or shares is None:
            return
        is_past = (shares > tolerance.share) & (self.comparison.worst > tolerance.absolute)
        if is_past.any():
            worst = int(np.where(is_past, shares, 0.0).argmax())
            yield Advised(
                f"Compared with the full model, the output {self.problem.output_names[worst]!r} is off by "
                f"{100 * shares[worst]:.2g} % of its swing, which is past the tolerance of "
                f"{100 * tolerance.share:.2g} %.",
                "Run it again with a tighter tolerance under the strategy 'auto', or with 'full'.",
                use_strategy("full"),
            )

    def summary(self, learned_rom: str | None = None, learning_seconds: float | None = None) -> Summary:
        report, comparison, tally = self.report(), self.comparison, self.tally
        with np.errstate(all="ignore"):
            found = {
                "estimated_errors": self.series.estimated_errors()
                if self.series
                else report.estimated_errors,
                "time_step_errors": self._time_verdict.errors if self.step == self.problem.steps else None,
                "output_errors": self._output_errors(),
            }
        errors: dict[str, Any] = {
            name: self._by_name(v.tolist()) for name, v in found.items() if v is not None
        }
        return Summary(
            mean_dimension=tally.mean_dimension,
            max_dimension=tally.max_dimension,
            reduced_steps=tally.reduced,
            mean_basis_size=tally.mean_basis_size,
            max_residual=tally.max_residual,
            refinements=report.refinements,
            compressions=report.compressions,
            drift_resets=report.drift_resets,
            full_solves=report.full_solves,
            seconds=Seconds(
                training=self.training_seconds,
                online=self.online_seconds,
                learning=learning_seconds,
                full=comparison.seconds if comparison else None,
            ),
            output_ranges=self._by_name(tally.output_ranges()),
            **errors,
            state_error=comparison.state_error if comparison else None,
            output_error=comparison.output_error if comparison else None,
            learned_rom=learned_rom,
        )

    def _by_name(self, values: Iterable[T]) -> dict[str, T]:
        return dict(zip(self.problem.output_names, values, strict=True))
