"""What to simulate: a model, its parameters and inputs, and a time span."""

import operator
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from core import limits
from core.expressions.parser import parse
from core.specs.base import Count, Number, Positive, Spec
from core.specs.columns import Numbers, is_sorted
from core.specs.frequencies import Frequencies

Scheme = Literal["backward_euler", "bdf2", "crank_nicolson", "steady"]
Steps = Annotated[Count, Field(le=limits.STEPS)]


class Table(Spec):
    """Linear between its points, constant outside them. A repeated time makes a jump."""

    times: Numbers
    """In increasing order."""
    values: Numbers
    """The input at each of the times."""
    hold: bool = Field(default=False, exclude_if=operator.not_)
    """Each value stands from its time until the next, in place of the straight line."""

    @model_validator(mode="before")
    @classmethod
    def _refuse_bare_values(cls, data: Any) -> Any:
        if isinstance(data, list):
            raise ValueError('A list of values needs its times. Give {"times": [...], "values": [...]}.')
        return data

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(self.times) != len(self.values):
            raise ValueError(
                f"There are {len(self.times)} times and {len(self.values)} values. Give as many of each."
            )
        if not is_sorted(self.times):
            earlier, later = next(pair for pair in pairwise(self.times) if pair[1] < pair[0])
            raise ValueError(f"Time {later:g} follows {earlier:g}. Sort the times.")
        return self

    @property
    def may_jump(self) -> bool:
        return self.hold or len(set(self.times)) < len(self.times)


def _parses(text: str) -> str:
    parse(text)
    return text


def _input_kind(value: Any) -> str:
    if isinstance(value, str):
        return "<expression>"
    if isinstance(value, list):
        return "<table>"  # whose refusal says what a table is
    if isinstance(value, Controller) or (isinstance(value, dict) and value.keys() & Controller.model_fields):
        return "<controller>"
    return "<table>" if isinstance(value, dict | Table) else "<number>"


ExpressionText = Annotated[str, AfterValidator(_parses)]
_Plain = (
    Annotated[Number, Tag("<number>")]
    | Annotated[ExpressionText, Tag("<expression>")]
    | Annotated[Table, Tag("<table>")]
)
PlainInput = Annotated[
    _Plain,
    Discriminator(
        _input_kind,
        custom_error_type="plain_input",
        custom_error_message="Give a number, an expression of t or a table, and not another controller",
    ),
]


class Thermostat(Spec):
    """Switches between two values. It starts on, unless the output is above `off_above`."""

    output: str = Field(max_length=200)
    """The name of the output that it reads."""
    on_below: Number
    """It switches on when the output is below this."""
    off_above: Number
    """It switches off when the output is above this."""
    on: Number = 1.0
    """The input while it is on."""
    off: Number = 0.0
    """The input while it is off."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.on_below > self.off_above:
            raise ValueError(
                "`on_below` is above `off_above`. Swap them. For a cooler, which works while the output is "
                "high, give its power as `off` and 0 as `on`."
            )
        return self

    @property
    def idle(self) -> float:
        return self.off


class Pid(Spec):
    """p e + i (the integral of e) + d e', within its limits, where e is the target less the output."""

    output: str = Field(max_length=200)
    """The name of the output that it reads."""
    target: PlainInput
    """What that output should be: a number, an expression of `t`, or a table."""
    p: Number = 0.0
    """The proportional gain."""
    i: Number = 0.0
    """The integral gain, per unit of time."""
    d: Number = 0.0
    """The derivative gain."""
    low: Number | None = None
    """The least value of the input. The integral does not wind up at a limit."""
    high: Number | None = None
    """The greatest."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low is not None and self.high is not None and self.low > self.high:
            raise ValueError("`low` is above `high`. Swap them.")
        return self

    @property
    def idle(self) -> float:
        return self.limited(0.0)

    def limited(self, value: float) -> float:
        value = value if self.low is None else max(value, self.low)
        return value if self.high is None else min(value, self.high)


class Controller(Spec):
    """An input whose value for each step comes from the outputs of the step before. It needs an even step."""

    thermostat: Thermostat | None = Field(default=None, exclude_if=operator.not_)
    """Give this or `pid`."""
    pid: Pid | None = Field(default=None, exclude_if=operator.not_)
    """Give this or `thermostat`."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if (self.thermostat is None) == (self.pid is None):
            raise ValueError("Give exactly one of `thermostat` and `pid`, with its settings.")
        return self

    @property
    def law(self) -> Thermostat | Pid:
        law = self.thermostat or self.pid
        assert law is not None
        return law


Input = Annotated[_Plain | Annotated[Controller, Tag("<controller>")], Discriminator(_input_kind)]
InputSet = Annotated[
    Annotated[list[Input], Tag("<list>")] | Annotated[dict[str, Input], Tag("<named>")],
    Discriminator(lambda value: "<named>" if isinstance(value, dict) else "<list>"),
]
InitialState = Annotated[
    Annotated[Literal["steady"], Tag("<word>")]
    | Annotated[Number, Tag("<number>")]
    | Annotated[list[Number], Field(min_length=1), Tag("<list>")],
    Discriminator(lambda value: {str: "<word>", list: "<list>"}.get(type(value), "<number>")),
]


class Stretches(Spec):
    """Adaptive steps, as stretches in each of which they are even."""

    times: list[float]
    """Where the stretches begin, and where the last one ends."""
    steps: list[int]
    """How many steps each has."""
    restarts: list[int]
    """The positions, from 0, of those that begin with a step of backward Euler, as after a jump."""
    instead_of_even: bool = False
    """True if the request gave `end` alone, and no even step was found."""


class TimeSpec(Spec):
    """Any two of `step`, `steps` and `end`. Time starts at 0, or where the job of `start_from` ended.

    With `end` and `adaptive`, the service chooses the steps, so that the tolerance holds against the exact
    solution in time. For a model with no default step, `end` alone does so with an even step, if it can.
    """

    step: Positive | None = None
    """The length of a time step."""
    steps: Steps | None = None
    """How many steps to take."""
    end: Positive | None = None
    """The end time. With `start_from` it counts from the start of the first job."""
    scheme: Scheme | None = "backward_euler"
    """The time integrator. `steady` solves f(x) = 0 once, and needs no other field. Where the service
    chooses the steps, it chooses the scheme too, unless that is given."""
    adaptive: bool = Field(default=False, exclude_if=lambda value: not value)
    """Uneven steps, which land on every jump and kink of the inputs. With `step`, each multiple of it is
    among their times."""
    stretches: Stretches | None = Field(default=None, exclude_if=lambda value: value is None)
    """The adaptive steps that the service has chosen, as a job's `request` shows them. If a request is
    submitted with them, they and `steps` are chosen anew."""


class ProblemSpec(Spec):
    """What to simulate. The model's defaults fill what is left out."""

    model: str = Field(max_length=200)
    """A built-in model's name, or the id that an upload returned."""
    resolution: Annotated[Count, Field(ge=2, le=limits.STATE_SIZE)] | None = None
    """Grid points along each side, for built-in models."""
    parameters: dict[str, Number] = Field(default_factory=dict)
    """Name to value."""
    frequencies: Frequencies | None = None
    """In place of `inputs` and `time`, for a linear model's frequency response: a list in Hz, or a range."""
    modes: Annotated[Count, Field(le=limits.MODES)] | None = Field(
        default=None, exclude_if=lambda value: value is None
    )
    """In place of `inputs` and `time`: how many of the slowest modes to find, about the initial state."""
    inputs: InputSet | None = None
    """For each input, in order or by name: a number, an expression of `t`, a table, or a controller."""
    time: TimeSpec = TimeSpec()
    """The time span and the scheme."""
    initial_state: InitialState | None = None
    """In place of the model's: one number for all unknowns, a list with one for each, or `steady` for the
    steady state under the inputs at t = 0."""
    start_from: str | None = Field(default=None, min_length=1, max_length=200)
    """A job that has succeeded. This one goes on from its last state and time. The model, the parameters, the
    inputs, the time span, the tolerance and the strategy are that job's, as far as they are left out."""

    @property
    def controlled(self) -> dict[int, Thermostat | Pid]:
        """Of a completed request: the controllers, by the positions of their inputs."""
        return {at: given.law for at, given in enumerate(self.inputs or ()) if isinstance(given, Controller)}

    @property
    def analysis(self) -> Literal["response", "modes"] | None:
        """What it asks for in place of a run in time."""
        return "modes" if self.modes else None if self.frequencies is None else "response"

    @model_validator(mode="before")
    @classmethod
    def _let_a_continuation_omit_its_model(cls, data: Any) -> Any:
        return {"model": "", **data} if isinstance(data, dict) and data.get("start_from") else data

    @model_validator(mode="after")
    def _check_the_start(self) -> Self:
        if self.start_from is not None and self.initial_state is not None:
            raise ValueError("Give `start_from` or `initial_state`, not both.")
        return self
