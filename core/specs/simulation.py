"""A simulation request."""

import operator
from typing import Annotated, Any, Literal, Self

from pydantic import Field, model_validator

from core import limits
from core.specs.base import Count, Number, Positive, Spec
from core.specs.derivatives import FitSpec
from core.specs.problem import ProblemSpec
from core.specs.training import TrainingSpec

Fraction = Annotated[Positive, Field(lt=1)]
Allowance = Annotated[Number, Field(ge=0)]
Label = Annotated[str, Field(max_length=200)]
DEFAULT_TOLERANCE = {"output": 1e-3}  # of uploads and plug-ins
MUST_VERIFY = (
    "Only the strategy 'fixed', and 'auto' under an output tolerance, may skip verifying. Remove `verify`."
)


class ToleranceSpec(Spec):
    """The error that each output may have; or else a bound on each step's residual, which bounds no error."""

    output: Fraction | None = None
    """Each output's largest error against the full model, as a share of its swing: of its largest distance
    from its value at the initial state with no input. The error is estimated."""
    absolute: Allowance | dict[str, Allowance] | None = None
    """With `output`: an error that is always allowed, for all outputs or by name."""
    residual: Positive | None = None
    """An absolute bound on each step's residual."""
    relative: Fraction | None = None
    """A bound relative to the largest residual so far of standing still."""
    scale_aware: bool = False
    """Tighten the bound where the model's rows or columns differ widely in size."""

    @model_validator(mode="before")
    @classmethod
    def _let_a_residual_displace_the_default(cls, data: Any) -> Any:
        """Programs set both residual fields on a copy of a model's default, which used to be scale-aware."""
        is_on_default = isinstance(data, dict) and data.get("output") == DEFAULT_TOLERANCE["output"]
        if (
            is_on_default
            and {"residual", "relative"} <= data.keys()
            and (data["residual"] or data["relative"])
        ):
            return {**data, "output": None, "scale_aware": True}
        return data

    @model_validator(mode="after")
    def _exactly_one(self) -> Self:
        if sum(kind is not None for kind in (self.output, self.residual, self.relative)) != 1:
            raise ValueError(
                'Give exactly one of `output`, `residual` and `relative`, such as {"output": 1e-3}.'
            )
        if self.absolute is not None and self.output is None:
            raise ValueError(
                "`absolute` goes with `output`. For an absolute residual, give `residual` alone."
            )
        return self


class AdaptationSpec(Spec):
    """What to do when a step's residual is too large."""

    strategy: Literal["auto", "sieve", "fixed", "full"] = "auto"
    """`auto` enriches the basis or takes full-order steps, `sieve` splits basis vectors, `fixed` goes on
    regardless, and `full` does not reduce."""
    projection: Literal["galerkin", "lspg"] = "galerkin"
    """Galerkin, or least-squares Petrov-Galerkin."""
    rom_tolerance: Fraction = 0.01
    """Reduced equations are solved to this fraction of the step's tolerance."""
    hyper_reduction: bool | None = None
    """Step on sampled rows, then verify. On by default for `auto`, and for `sieve` on a large nonlinear model
    under an output tolerance."""
    verify: bool | None = None
    """True computes every step's full-order residual. That is the default, except that `auto` under an output
    tolerance may check only some steps. With false, `fixed` checks none, and its steps report no residual."""
    stop_at_tolerance: bool = False
    """`full` only: stop iterating at the tolerance, not near round-off."""
    max_learned_size: Annotated[Count, Field(ge=8)] = 200
    """A learned basis that has outgrown this is compressed."""

    output: str | None = None
    """`sieve`: the output that refinement aims at; by default the mean of the state."""
    grouping: bool = True
    """`sieve`: split into groups of children, not into all of them."""
    grouping_factor: Fraction = 0.6
    """`sieve`: a group of children holds at most this share of its parent's indicator."""
    independence: Annotated[Fraction, Field(ge=1e-7)] = 1e-6
    """`sieve`: a unit column whose pivot in the QR factorisation is below this is deactivated."""
    compression: Literal["pod", "reset", "none"] = "pod"
    """`sieve`: compress by POD, reset to the original basis, or let the basis grow."""
    compress_every: Count | None = 25
    """`sieve`: steps between compressions; null leaves `max_dimension` as the only trigger."""
    max_dimension: Count | None = None
    """`sieve`: also compress after any step that ended above this dimension."""
    compression_threshold: Fraction = 1e-5
    """`sieve`: keep modes whose singular value is this fraction of the snapshots' norm, or more."""
    memory: int = Field(default=200, ge=0, le=2**31)
    """`sieve`: steps over which earlier snapshots fade; 0 compresses the last window alone."""
    drift_limit: Fraction = 1e-2
    """`sieve`: reset the basis when the root metric is this far from the identity."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.verify is False and self.strategy not in ("fixed", "auto"):
            raise ValueError(MUST_VERIFY)
        if self.verify is False and self.strategy == "fixed" and self.hyper_reduction is False:
            raise ValueError("`verify: false` needs hyper-reduction. Remove `hyper_reduction`.")
        return self


class SimulationRequest(Spec):
    """A built-in model needs only `problem.model`. An upload also needs inputs and a time span."""

    problem: ProblemSpec
    """What to simulate."""
    training: TrainingSpec | None = None
    """Where the first basis comes from."""
    rom: str | None = Field(default=None, max_length=200)
    """A trained or learned ROM, in place of `training`."""
    tolerance: ToleranceSpec | None = None
    """The error or the residual that is allowed. By default, the model's."""
    adaptation: AdaptationSpec = AdaptationSpec()
    """The strategy and its settings."""
    compare: bool = False
    """Run the full model too, and report the errors."""
    store_states: bool = False
    """Keep each step's full-order state. One that is not reduced takes 8 n bytes."""
    learn: bool = False
    """Save the adapted basis as a new ROM."""
    reuse: bool = True
    """Under `auto` and an output tolerance, with no `training` or `rom`: start from what your earlier jobs on
    this model have built, and leave what this one adds. With false, the result depends on the request
    alone."""
    label: Label | None = None
    """Your name for the job, which lists and plots show."""
    sensitivities: list[str] = Field(
        default_factory=list, max_length=limits.DIFFERENTIATED_PARAMETERS, exclude_if=operator.not_
    )
    """Parameters by which every output is differentiated at every step. Each derivative is held to ten times
    the tolerance, as a share of its own largest value."""
    fit: FitSpec | None = Field(default=None, exclude_if=operator.not_)
    """Find parameters from measurements first. The job's steps are those of the fitted run."""

    @property
    def fitted(self) -> list[str]:
        return list(self.fit.parameters) if self.fit else []

    @property
    def is_auto_by_outputs(self) -> bool:
        """Of a completed request. Only then is it open whether every step is checked."""
        return self.adaptation.strategy == "auto" and bool(self.tolerance and self.tolerance.output)

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.rom is not None and self.training is not None:
            raise ValueError("Give `rom` or `training`, not both.")
        if self.learn and self.adaptation.strategy == "fixed":
            raise ValueError("The strategy 'fixed' adapts nothing. Remove `learn`, or use 'auto'.")
        if (self.sensitivities or self.fit) and (self.problem.modes or self.problem.frequencies is not None):
            raise ValueError("`sensitivities` and `fit` need a run in time, or a steady one. Remove them.")
        if len({*self.sensitivities}) < len(self.sensitivities):
            raise ValueError("`sensitivities` names a parameter twice. Name each once.")
        return self
