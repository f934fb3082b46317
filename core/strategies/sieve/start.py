"""Sets up `sieve`. Its dual space is part of its training, so it solves nothing of size n as it runs."""

from core.specs.simulation import ToleranceSpec
from core.stepping.choice import can_sample
from core.strategies.error_controlled import LOOSEST, ErrorControlled
from core.strategies.setting import Setting, Started
from core.strategies.sieve.sampled import SampledSteps
from core.strategies.sieve.strategy import Sieve

_FIRST_THRESHOLD = 1.0  # times the output tolerance; steering soon corrects it
_BLIND_THRESHOLD = 1e-3  # likewise with no estimate: errors can be 20 times a scale-aware threshold


def start(setting: Setting) -> Started:
    problem, spec, tolerance = setting.problem, setting.request.adaptation, setting.output_tolerance
    rom = setting.rom()
    residual, dual, notes = setting.tolerance, setting.dual() if tolerance else None, []
    if tolerance and dual:
        residual = ToleranceSpec(relative=min(LOOSEST, _FIRST_THRESHOLD * tolerance.share))
        if dual.obstacle:
            residual = ToleranceSpec(relative=_BLIND_THRESHOLD * tolerance.share, scale_aware=True)
            notes.append(
                f"The errors cannot be estimated, because {dual.obstacle}. The steps are held to a "
                f"scale-aware relative residual of {residual.relative:g} instead."
            )
    _, acceptance = setting.space(rom, residual)
    sampled = None
    if can_sample(problem, spec):
        sampled = SampledSteps(problem, acceptance, rom.sampled_space(may_pair=False), spec.rom_tolerance)
    strategy = Sieve(problem, acceptance, rom.prepared_tree(problem), rom.reference, spec, sampled, notes)
    if tolerance and dual and not dual.obstacle:
        return setting.learning(ErrorControlled(problem, strategy, tolerance, dual), rom)
    return setting.learning(strategy, rom)
