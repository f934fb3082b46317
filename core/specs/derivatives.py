"""A fit of parameters to measurements, and what a job reports of that and of its sensitivities."""

import math
from typing import Annotated, Any, Self

from pydantic import Field, WithJsonSchema, model_validator

from core import limits
from core.errors import suggest
from core.specs.base import Answer, Number, Positive, Spec
from core.specs.columns import Column, Numbers
from core.specs.problem import Table


class FitRange(Spec):
    """Where a parameter may lie. Its start is its value in `problem.parameters`, or the model's default."""

    low: Number | None = None
    """Its least value."""
    high: Number | None = None
    """Its greatest value."""
    log: bool = False
    """Search by its logarithm, which suits a positive parameter that is known only to within a factor."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.low is not None and self.high is not None and self.low >= self.high:
            raise ValueError("`low` must be less than `high`. To hold a parameter, leave it out of the fit.")
        if self.log and self.low is not None and self.low < 0:
            raise ValueError("With `log` the parameter stays positive. Raise `low`, or remove `log`.")
        return self


def _is_nan(value: Any) -> bool:
    return isinstance(value, float) and math.isnan(value)


class Measured(Table):
    """An output's measurements, at their own times."""

    values: Annotated[Numbers, WithJsonSchema({"type": "array", "items": {"type": ["number", "null"]}})]
    """The output at each of the times. Null is a gap."""

    @model_validator(mode="before")
    @classmethod
    def _drop_gaps(cls, data: Any) -> Any:
        times, values = (data.get(name) if isinstance(data, dict) else None for name in ("times", "values"))
        if not (isinstance(values, list) and isinstance(times, list | Column) and len(times) == len(values)):
            return data
        kept = [at for at, own in enumerate(values) if own is not None and not _is_nan(own)]
        if len(kept) == len(values):
            return data
        if not kept:
            raise ValueError("All its values are gaps. Leave this output out.")
        return {**data, "times": [times[i] for i in kept], "values": [values[i] for i in kept]}


class FitSpec(Spec):
    """Least squares between outputs and their measurements."""

    parameters: dict[str, FitRange] = Field(min_length=1, max_length=limits.DIFFERENTIATED_PARAMETERS)
    """The parameters to find, by name."""
    measured: dict[str, Measured] = Field(min_length=1)
    """For each measured output, by name: a table like an input's."""
    weights: dict[str, Positive] = Field(default_factory=dict)
    """What an output's residuals are multiplied by; 1 if it is left out. One over its noise is best."""

    @model_validator(mode="after")
    def _check(self) -> Self:
        for name in self.weights.keys() - self.measured.keys():
            raise ValueError(
                f"`weights` names {name[:60]!r}, which is not measured. {suggest(name, self.measured)}"
            )
        if (count := sum(len(table.times) for table in self.measured.values())) < len(self.parameters):
            raise ValueError(
                f"{count} measurement(s) cannot tell {len(self.parameters)} parameters. Fit fewer."
            )
        return self


class FitProgress(Answer):
    """The best point of a fit so far."""

    parameters: dict[str, float]
    """The fitted parameters' values."""
    rms: float
    """The root mean square of the weighted residuals."""
    runs: int
    """How many runs the search has taken, each with its sensitivities."""


class FitResult(FitProgress):
    """What a fit has found."""

    start: dict[str, float]
    """Where it began. The job's `request` shows the fitted values in their place."""
    standard_errors: dict[str, float | None]
    """From the scatter of the residuals; null where the measurements do not tell."""
    correlations: list[list[float]]
    """Of the parameters' errors, in the order of `parameters`."""


class SensitivityFigures(Answer):
    """How a job's sensitivities were found."""

    dimension: int | None
    """The basis vectors of the ROM that gave them; null if they are the full model's."""
    estimated_error: float
    """The largest of any output's derivative by any parameter, as a share of that one's largest value."""
