"""What is said of an exported ROM."""

from pydantic import Field

from core.specs.base import Answer

NO_BINARY = (
    "The FMU has only its C source, because the service's workers have no compiler that built it, and most "
    "tools will not run it. Compile it with `fmpy compile`, or install romsieve with the extra `fmu`."
)


class Export(Answer):
    """The ROM of a job or a study, without its matrices."""

    states: int
    """The length of its state z."""
    time_scales: list[float]
    """The shortest and the longest for which it was checked: the runs' step and their span."""
    tolerance: float
    """The error that it was held to, as a share of each output's swing."""
    error: float | None = None
    """The largest that its check found, likewise; null if that was not recorded."""
    checked_runs: int | None = None
    """So many runs that it was not built from have checked it. Null for a linear job's ROM, which is checked
    for any input by its transfer function."""
    longest_run: float | None = None
    """With `checked_runs`: the time for which one run of it holds. Null if the check found no such limit."""
    parameters: dict[str, list[float]] = Field(default_factory=dict)
    """Those that can be tuned, each with the ends of its range."""
    inputs: dict[str, list[float]] = Field(default_factory=dict)
    """Each input's range, unless the ROM holds for any."""
    platforms: list[str] | None = None
    """With `fmu=true`: those for which the FMU has a binary, by FMI's names, such as `win64`."""
    notes: list[str]
    """What a user of it must know."""
