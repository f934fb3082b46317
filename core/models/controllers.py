"""What a controller makes of one sample."""

from typing import NamedTuple

from core.specs.problem import Pid, PlainInput, Thermostat


class Decision(NamedTuple):
    """A controller's value for one step, and all that it remembers."""

    value: float
    memory: float  # a PID's integral term; for a thermostat, 1 while it is on
    error: float  # its target less the output. A thermostat's target is 0


def target_of(law: Thermostat | Pid) -> PlainInput:
    return law.target if isinstance(law, Pid) else 0.0


def bounds(law: Thermostat | Pid) -> tuple[float, float]:
    """Its least and greatest value. Where a limit is missing, its idle value stands in."""
    ends = (law.on, law.off) if isinstance(law, Thermostat) else (law.low, law.high)
    least, greatest = sorted(law.idle if end is None else end for end in ends)
    return least, greatest


def before_the_start(law: Thermostat | Pid, error: float) -> Decision:
    """A thermostat is on, and a PID has no integral and sees no slope."""
    return Decision(law.idle, float(isinstance(law, Thermostat)), error)


def decide(law: Thermostat | Pid, last: Decision, error: float, elapsed: float) -> Decision:
    """So long after the `last` sample."""
    if isinstance(law, Thermostat):
        is_on = -error < law.on_below or (last.memory > 0 and not -error > law.off_above)
        return Decision(law.on if is_on else law.off, float(is_on), error)
    direct = law.p * error + law.d * (error - last.error) / elapsed
    integral = last.memory + law.i * error * elapsed
    wanted = direct + integral
    if (wanted - (value := law.limited(wanted))) * (integral - last.memory) > 0:
        # The integral moves only as far as brings the value to its limit, so it does not wind up.
        integral = sorted((last.memory, value - direct, integral))[1]
    return Decision(value, integral, error)
