"""What the service reports about models, ROMs and runs."""

from typing import Any, Literal

from pydantic import Field

from core.specs.advice import Advice
from core.specs.base import Answer
from core.specs.derivatives import FitProgress, FitResult, SensitivityFigures
from core.specs.regions import RegionInfo

Status = Literal["queued", "running", "succeeded", "failed", "cancelled"]
ENDED = ("succeeded", "failed", "cancelled")


class MeshInfo(Answer):
    """The mesh that came with an upload."""

    file: str
    """The file that it was read from."""
    points: int
    """The number of its points."""
    cells: int
    """The number of its elements."""
    fields: list[str]
    """The quantities that the state gives at its points."""


class ModelInfo(Answer):
    """A model that can be simulated."""

    id: str
    """What a request gives as `problem.model`."""
    kind: Literal["builtin", "upload", "plugin"]
    """Where the model comes from."""
    description: str = ""
    """One line about it. For an upload, the spec's `name` or else one from its files or signals."""
    size: int
    """The number of unknowns, n."""
    linear: bool
    """Whether it has no elementwise terms."""
    inputs: list[str]
    """The inputs' names, in order."""
    outputs: list[str]
    """The outputs' names, in order."""
    parameters: dict[str, float]
    """Each parameter's default."""
    tables: list[str] = Field(default_factory=list)
    """The names of its tables, which an input's expression may call."""
    extremes: list[str] = Field(default_factory=list)
    """The outputs that are a `max` or a `min`."""
    prescribed: list[str] = Field(default_factory=list)
    """The inputs that fixed rows follow."""
    fields: list[str] = Field(default_factory=list)
    """The names of the parts of the state."""
    grid: list[int] | None = None
    """The shape of each field, last axis fastest."""
    mesh: MeshInfo | None = None
    """The mesh on which its states can be drawn."""
    regions: list[RegionInfo] = Field(default_factory=list)
    """For a model from `heat`: the mesh's regions, with their sizes."""
    heat_capacity: float | None = None
    """For a model from `heat`: that of the whole body at the initial temperature, in J/K."""
    temperature_inputs: dict[str, float] = Field(default_factory=dict)
    """For a model from `heat`: the inputs that are temperatures, each with a value to start from."""
    in_kelvin: bool = False
    """Whether those inputs and all outputs are known to be in kelvin: it is from `heat`, and starts at 200 or
    more."""
    uploaded: list[str] = Field(default_factory=list)
    """Which of `snapshots`, `basis` and `leaves` came with the upload."""
    defaults: dict[str, Any] = Field(default_factory=dict)
    """A partial request, which fills the gaps in yours."""
    notes: list[str] = Field(default_factory=list)
    """All that was assumed or ignored in reading the files."""
    warnings: list[str] = Field(default_factory=list)
    """Those doubts about the files that may make the results wrong, each with its cure."""
    digest: str | None = None
    """For an upload, a hash of its files and spec."""

    @property
    def is_plain(self) -> bool:
        """It is linear, and a job in its ROM needs nothing else of it."""
        return self.linear and not (self.tables or self.extremes or self.prescribed)


class RomInfo(Answer):
    """A reduced-order model."""

    id: str
    """What a request gives as `rom`."""
    kind: Literal["trained", "learned"]
    """A trained ROM is cached, and may be evicted. A learned one is kept until it is deleted."""
    model: str
    """The model that it reduces."""
    resolution: int | None
    """That model's resolution, if it is built in."""
    size: int
    """That model's number of unknowns."""
    dimension: int
    """The number of basis vectors."""
    notes: list[str] = Field(default_factory=list)
    """What training did other than it was asked."""


class Seconds(Answer):
    """Where a job's time went, by the clock."""

    training: float
    """Training the ROM, or loading it."""
    online: float
    """All that follows: factorisations, stepping, and storing the results."""
    learning: float | None = None
    """With `learn`: compressing and saving the new ROM."""
    full: float | None = None
    """With `compare`: the full model, solved to near round-off."""


class OutputRange(Answer):
    """What one output did over a run."""

    least: float
    """Its least value."""
    greatest: float
    """Its greatest value."""
    last: float
    """Its value at the last step."""


class Peak(Answer):
    """The largest response of one output to one input."""

    output: str
    """The output's name."""
    input: str
    """The input's name."""
    frequency: float
    """The frequency, among those asked for, at which it is reached, in Hz."""
    magnitude: float
    """The output's amplitude there, for an input of amplitude 1."""


class Mode(Answer):
    """One way in which the model moves when it is left alone."""

    frequency: float
    """Its undamped natural frequency, in Hz; 0 if nothing holds it."""
    damping_ratio: float
    """Its share of critical damping: 1 or more if it decays without oscillating, and negative if it grows."""
    time_constant: float | None
    """The time in which it decays by the factor e; null if it does not decay."""
    oscillates: bool
    """Whether its poles are a complex pair."""


class Summary(Answer):
    """The figures of a job that has succeeded.

    For a frequency response, a frequency stands for a step, and a pair's peak magnitude for the swing.
    """

    mean_dimension: float
    """The mean of the steps' dimensions."""
    max_dimension: int
    """The largest of them."""
    max_residual: float | None
    """The largest residual, true or estimated; null if the steps were not verified."""
    refinements: int
    """How often the basis grew."""
    compressions: int
    """How often it was compressed."""
    drift_resets: int
    """How many of the compressions were resets, because of round-off."""
    full_solves: int
    """Full-order linear solves, one for each right-hand side."""
    seconds: Seconds
    """Where the time went."""
    reduced_steps: int | None = None
    """How many steps had a dimension below n; null if that was not recorded."""
    mean_basis_size: float | None = None
    """The mean dimension of those steps alone; null if there were none."""
    output_ranges: dict[str, OutputRange] | None = None
    """Each output's extremes and last value; null if they were not recorded."""
    estimated_errors: dict[str, float] | None = None
    """Under an output tolerance: each output's largest estimated error, over its swing. The swing is the
    output's largest distance from its value at the initial state with no input."""
    time_step_errors: dict[str, float] | None = None
    """Each output's estimated error from the time scheme itself, over its swing; null where no estimate is
    cheap."""
    output_errors: dict[str, float] | None = None
    """With `compare`: each output's largest error against the full model, over its swing."""
    state_error: float | None = None
    """With `compare`: the mean over steps of the state's relative 2-norm error."""
    output_error: float | None = None
    """With `compare`: the relative Frobenius norm of the error, over all outputs and steps."""
    learned_rom: str | None = None
    """With `learn`: the id of the new ROM."""
    peaks: list[Peak] | None = None
    """For a frequency response: those of the first 100 pairs of output and input."""
    modes: list[Mode] | None = None
    """With `problem.modes`: the modes, from the slowest."""
    fit: FitResult | None = None
    """With `fit`: the parameters that were found, and how well they are known."""
    sensitivities: SensitivityFigures | None = None
    """With `sensitivities`: how they were found. They are in the job's sensitivities.npz."""


class Step(Answer):
    """One accepted time step."""

    step: int
    """Its number, from 1."""
    time: float
    """The time at its end."""
    dimension: int
    """The active basis vectors when it was accepted; n for a full-order step."""
    residual: float | None
    """The 2-norm of its full-order residual, or an estimate of that; null if it was not verified."""
    checked: bool
    """Whether `residual` is the true one. Under an output tolerance, `auto` may estimate it from the reduced
    space instead, unless `adaptation.verify` is true."""
    tolerance: float | None
    """The absolute threshold that it was held to. `fixed` reports it, but does not enforce it. Under an
    output tolerance, it is the residual that the estimate would have allowed."""
    outputs: dict[str, float]
    """Name to value, in the model's order."""
    inputs: dict[str, float] | None = None
    """Name to value, for the inputs that controllers set; null if there are none."""
    refinements: int | None
    """How often the basis grew since the step before; null if that was not recorded."""
    compressions: int | None
    """How often it was compressed since the step before; null if that was not recorded."""
    full_outputs: dict[str, float] | None
    """With `compare`: the full model's outputs."""
    errors: dict[str, float] | None
    """Under an output tolerance: each output's estimated absolute error; null where none is estimated."""


class State(Answer):
    """One step's full-order state, field by field."""

    step: int
    """The step's number."""
    time: float
    """The time at its end."""
    grid: list[int] | None
    """The shape of each field as it is given here, last axis fastest; null if the model has no grid."""
    stride: int
    """Every so many points along each axis are given; 1 is all of them."""
    fields: dict[str, list[float]]
    """Each field's values. A model without fields has one, named `state`."""


class Failure(Answer):
    """Why a job failed."""

    code: str
    """A stable name for the cause."""
    message: str
    """The step, the cause and the cure."""


class Progress(Answer):
    """How far a job or a study has come."""

    phase: Literal["queued", "fitting", "training", "stepping", "differentiating", "learning", "done"]
    """What it is doing."""
    step: int
    """The steps that are published; or the frequencies or modes that are done, or a study's ended runs."""
    steps: int
    """How many there will be; 0 until the service has chosen the time step."""
    fit: FitProgress | None = Field(default=None, exclude_if=lambda value: value is None)
    """With `fit`: its best point so far."""


class JobHead(Answer):
    """What a list needs to know of a job."""

    id: str
    """The job's id."""
    status: Status
    """The last three are final."""
    created: float
    """When it was accepted, in Unix seconds."""
    model: str
    """The request's `problem.model`."""
    strategy: str
    """The request's `adaptation.strategy`."""
    progress: Progress
    """How far it has come."""
    label: str | None = None
    """The request's `label`."""
    elapsed_seconds: float | None = None
    """While it runs: the time since it first started."""
    remaining_seconds: float | None = None
    """While it steps: the time that the other steps will take, at its pace so far."""


class Job(JobHead):
    """One simulation, from the queue to its result."""

    request: dict[str, Any]
    """The request with every default filled in. It can be posted again as it is."""
    size: int
    """The model's number of unknowns, n."""
    start_time: float = 0.0
    """The time before its first step: 0, or where the job of `problem.start_from` ended."""
    attempts: int
    """How often it was started; more than once after an interruption."""
    resumed_from: int | None
    """The checkpoint's step, if the last attempt had one."""
    study: str | None
    """The study that it is a run of."""
    rom: str | None
    """The ROM that it started from."""
    rom_cached: bool | None
    """Whether that ROM existed before this job."""
    notes: list[str]
    """What was assumed."""
    warnings: list[str]
    """What looks wrong."""
    advice: list[Advice] = Field(default_factory=list)
    """For those warnings that a change to the request would cure: the cause, and the changes."""
    summary: Summary | None
    """Its figures, once it has succeeded."""
    error: Failure | None
    """The cause, once it has failed. The steps before the failure are kept."""
