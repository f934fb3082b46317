"""Sets up `auto`: picks the way that holds a job to its tolerance, and the ROM that it starts from."""

from core.accuracy.output_tolerance import OutputTolerance
from core.library import Bundle, ReusedRoms, content_key
from core.models import catalog
from core.roms.linear_rom import LinearRom
from core.roms.rom import Rom
from core.roms.snapshots import start_key
from core.strategies.auto.nested import Nested
from core.strategies.auto.reuse import FirstWindow
from core.strategies.auto.strategy import TOO_SMALL_TO_REDUCE, Auto
from core.strategies.full import Unreduced
from core.strategies.setting import Setting, Started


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
        return FirstWindow(setting, tolerance, None).start(rom)
    spec = problem.spec
    key = content_key("rom", spec.model, spec.resolution, catalog.revision(spec.model))
    # A chain holds only the motion from its own initial state. A space can take in any.
    if (own := start_key(problem)) and setting.is_linear:
        key = content_key("rom", key, own)
    reused = setting.library.reused(key) if request.reuse and not rom else None
    if rom or setting.is_linear:
        given = rom.bundle if rom and rom.about.get("start") == own else None
        return _nested(setting, tolerance, given, reused)
    return FirstWindow(setting, tolerance, reused).start()


def _nested(
    setting: Setting, tolerance: OutputTolerance, given: Bundle | None, reused: ReusedRoms | None
) -> Started:
    problem = setting.problem
    linear = LinearRom(problem, tolerance, setting.library, given, reused)
    rom = Rom(linear.bundle, problem, setting.library)
    if linear.fit:
        return Started(Nested(linear.fit, linear.full_solves, linear.levels_added), rom)
    return _unreduced(setting, rom, "no ROM that met the tolerance was found in less time than they take")


def _unreduced(setting: Setting, rom: Rom, reason: str) -> Started:
    worth_telling = reason if rom.size > TOO_SMALL_TO_REDUCE else None
    return setting.learning(Unreduced(setting.problem, setting.full_order_acceptance(), worth_telling), rom)
