"""Sets up `sieve`. Its dual space is part of its training, so it solves nothing of size n as it runs."""

from core.roms.rom import Rom
from core.roms.widened import widened
from core.specs.simulation import ToleranceSpec
from core.stepping.choice import can_sample
from core.strategies.error_controlled import LOOSEST, ErrorControlled
from core.strategies.setting import Setting, Started
from core.strategies.sieve.sampled import SampledSteps
from core.strategies.sieve.strategy import Sieve

_FIRST_THRESHOLD = 1.0  # times the output tolerance; steering soon corrects it
_BLIND_THRESHOLD = 1e-3  # with no estimate: errors can be 20 times a scale-aware threshold


def start(setting: Setting) -> Started:
    problem, training, tolerance = setting.problem, setting.request.training, setting.output_tolerance
    rom = setting.rom()
    if not tolerance:
        return setting.learning(_sieve(setting, rom, setting.tolerance), rom)
    if (dual := setting.dual()).obstacle:
        residual = ToleranceSpec(relative=_BLIND_THRESHOLD * tolerance.share, scale_aware=True)
        note = (
            f"The errors cannot be estimated, because {dual.obstacle}. The steps are held to a "
            f"scale-aware relative residual of {residual.relative:g} instead."
        )
        return setting.learning(_sieve(setting, rom, residual, notes=(note,)), rom)
    # A basis whose size or vectors the request has given is used as it is.
    if is_widened := bool(training and training.runs and not training.basis_size):
        rom = widened(rom, problem, dual.rows[dual.leading], setting.library)
    # A widened basis holds much of the dual, so its outputs are far better than its residuals.
    first = LOOSEST if is_widened else min(LOOSEST, _FIRST_THRESHOLD * tolerance.share)
    sieve = _sieve(setting, rom, ToleranceSpec(relative=first), is_widened)
    return setting.learning(ErrorControlled(problem, sieve, tolerance, dual), rom)


def _sieve(
    setting: Setting, rom: Rom, residual: ToleranceSpec, is_lazy: bool = False, notes: tuple[str, ...] = ()
) -> Sieve:
    problem, spec = setting.problem, setting.request.adaptation
    _, acceptance = setting.space(rom, residual)
    sampled = None
    # Sampled steps would pass over the check on a linear model's stability.
    if can_sample(problem, spec) and not (residual.relative and problem.system.linear):
        sampled = SampledSteps(problem, acceptance, rom.sampled_space(may_pair=False), spec.rom_tolerance)
    return Sieve(problem, acceptance, rom, spec, sampled, is_lazy, notes)
