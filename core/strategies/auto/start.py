"""Sets up `auto`: picks the way that holds a job to its tolerance, and the ROM that it starts from."""

import dataclasses

from core.accuracy.full_order import FullOrder
from core.accuracy.output_tolerance import OutputTolerance
from core.estimates.projected_slopes import step_cost
from core.library import Bundle, Parts, ReusedRoms, content_key
from core.linalg import costs
from core.models import catalog
from core.roms.learning import Learner
from core.roms.linear_rom import LinearRom
from core.roms.rom import Rom, as_rom
from core.roms.snapshots import problem_identity, start_key
from core.roms.untrained import linearised_space, usual_size
from core.specs.simulation import ToleranceSpec
from core.strategies.auto.nested import Nested
from core.strategies.auto.strategy import TOO_SMALL_TO_REDUCE, Auto
from core.strategies.base import Outcome
from core.strategies.error_controlled import LOOSEST, ErrorControlled
from core.strategies.full import Unreduced
from core.strategies.learning import Learning
from core.strategies.setting import Setting, Started

_FIRST_THRESHOLD = 30.0  # times the output tolerance: a Galerkin ROM's outputs are better than its residual
_NEWTON_SOLVES = 4  # in a full-order step, to round-off
_WATCHED_STEP = 250 * costs.CALL  # a reduced step and its estimate, apart from their work of size n
_DUAL_BLOCKS = 6
_SET_UP_SOLVES = 60  # and two factorisations, for the first space and the dual
_SET_UP_SHARE = 0.3  # of the full-order run, at most


def start(setting: Setting) -> Started:
    request, problem, tolerance = setting.request, setting.problem, setting.output_tolerance
    rom = setting.rom() if request.rom or request.training else None
    if tolerance is None:
        assert rom is not None
        space, acceptance = setting.space(rom, setting.tolerance)
        return setting.learning(
            Auto(problem, acceptance, space, request.adaptation, request.learn), rom, space
        )
    if rom and not rom.is_chain:
        return _watched(setting, tolerance, rom, None)
    spec = problem.spec
    key = content_key("rom", spec.model, spec.resolution, catalog.revision(spec.model))
    # A chain holds only the motion from its own initial state. A space can take in any.
    if (own := start_key(spec)) and setting.is_linear:
        key = content_key("rom", key, own)
    reused = setting.library.reused(key) if request.reuse and not rom else None
    if rom or setting.is_linear:
        given = rom.bundle if rom and rom.about.get("start") == own else None
        return _nested(setting, tolerance, given, reused)
    bundle = setting.library.settle(lambda: _first_space(setting, reused))
    return _watched(setting, tolerance, Rom(bundle, problem, setting.library), reused)


def _nested(
    setting: Setting, tolerance: OutputTolerance, given: Bundle | None, reused: ReusedRoms | None
) -> Started:
    problem = setting.problem
    linear = LinearRom(problem, tolerance, setting.library, given, reused)
    rom = Rom(linear.bundle, problem, setting.library)
    if linear.fit:
        return Started(Nested(problem, linear.fit, linear.full_solves, linear.levels_added), rom)
    return _unreduced(setting, rom, "no ROM that met the tolerance was found in less time than they take")


def _unreduced(setting: Setting, rom: Rom, reason: str) -> Started:
    worth_telling = reason if rom.size > TOO_SMALL_TO_REDUCE else None
    return setting.learning(Unreduced(setting.problem, setting.full_order_acceptance(), worth_telling), rom)


def _first_space(setting: Setting, reused: ReusedRoms | None) -> Bundle:
    """Where reducing cannot pay, it is empty and is not kept: a longer job may decide otherwise."""
    problem, library = setting.problem, setting.library
    if reused and (latest := reused.latest()):
        return latest
    full_step = _full_step_cost(setting)

    def build() -> Parts:
        parts = as_rom(linearised_space(problem, bool(full_step)).learned_parts(), problem.spec)
        parts["operators"]["full_step"] = full_step
        return parts

    if not (reused and full_step):
        spec = problem.spec
        identity = (
            problem_identity(spec)
            if full_step
            else [spec.model, spec.resolution, catalog.revision(spec.model)]
        )
        return library.provide(content_key("rom", "untrained", identity), build)
    with reused.lock("merge"):
        return reused.latest() or reused.replace(build())


def _full_step_cost(setting: Setting) -> float:
    """Or 0, if reduced steps and their estimate could not beat that."""
    problem = setting.problem
    jacobian = FullOrder(problem, setting.full_order_acceptance()).jacobian
    jacobian.prepare(1, problem.system.initial_state)
    solver, step = jacobian.solver, _NEWTON_SOLVES * jacobian.iteration_cost
    set_up = 2 * solver.factor_cost + _SET_UP_SOLVES * solver.solve_cost
    width = usual_size(problem) + _DUAL_BLOCKS * len(problem.output_names)
    pays = (
        _WATCHED_STEP + 3 * problem.residual_cost + step_cost(problem, width) < 0.7 * step
        and set_up < _SET_UP_SHARE * problem.steps * step
    )
    return step if pays else 0.0


def _watched(setting: Setting, tolerance: OutputTolerance, rom: Rom, reused: ReusedRoms | None) -> Started:
    request, problem, about = setting.request, setting.problem, rom.about
    if about.get("full_step") == 0 and not request.rom:
        return _unreduced(setting, rom, "reduced ones would not have been faster")
    if (dual := setting.dual(approximately=reused is not None)).obstacle:
        return _unreduced(
            setting, rom, f"the error of reduced ones cannot be estimated where {dual.obstacle}"
        )
    first = min(LOOSEST, about.get("threshold", _FIRST_THRESHOLD) * tolerance.share)
    space, acceptance = setting.space(rom, ToleranceSpec(relative=first))
    auto = Auto(problem, acceptance, space, request.adaptation, request.learn, about.get("full_step", 0.0))
    fallback = Unreduced(problem, setting.full_order_acceptance(), None)
    strategy = ErrorControlled(problem, auto, tolerance, dual, fallback, space)
    if request.learn or not reused:
        return setting.learning(strategy, rom, space)
    learner = Learner(problem, rom, request.adaptation.max_learned_size, False, space)

    def save_for_reuse() -> None:
        if not (space.version or learner.has_states):
            return
        with reused.lock("merge"):
            latest = reused.latest()
            is_anothers = latest is not None and latest.key != rom.bundle.key
            other = Rom(latest, problem, setting.library).space() if latest and is_anothers else space
            if parts := learner.parts(other):
                parts["operators"] |= {
                    "full_step": about["full_step"],
                    "threshold": acceptance.relative / tolerance.share,
                }
                reused.replace(parts)

    class Reusing(Learning):
        def ending(self) -> Outcome:
            return dataclasses.replace(super().ending(), save_for_reuse=save_for_reuse)

    return Started(Reusing(strategy, learner), rom)
