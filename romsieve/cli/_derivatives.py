"""The options for sensitivities and fits, and the part of a request that they give."""

from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

from core.specs.overrides import Overrides
from romsieve._errors import InvalidRequestError
from romsieve._files import parse_yaml
from romsieve.cli._options import REQUEST, RESULTS, option, repeated
from romsieve.client import Json

Sensitivity = Annotated[
    list[str] | None, repeated("sensitivity", "NAME", "Differentiate the outputs by this parameter.", REQUEST)
]
Sensitivities = Annotated[
    Path | None, option("sensitivities", "Write the sensitivities to this .npz file.", RESULTS)
]
Fit = Annotated[
    list[str] | None,
    repeated("fit", "NAME[=LOW,HIGH[,log]]", "Fit this parameter, from its --parameter value.", REQUEST),
]
Measured = Annotated[
    Path | None, option("measured", "For --fit: a table of the time, and of each measured output.", REQUEST)
]
Weight = Annotated[
    list[str] | None, repeated("weight", "OUTPUT=WEIGHT", "For --fit: a factor on its residuals.", REQUEST)
]


class Derivatives(NamedTuple):
    sensitivities: Sequence[str] | None = None
    fitted: Sequence[str] | None = None
    measured: Path | None = None
    weights: Overrides | None = None

    def overrides(self, request: Json, measured: Json | None) -> Overrides:
        """`measured` is what the table of that option holds."""
        in_file = request.get("fit")
        fit = dict(in_file) if isinstance(in_file, dict) else {}
        if self.fitted:
            fit["parameters"] = dict(map(_range, self.fitted))
        if measured:
            fit["measured"] = measured
        if self.weights:
            fit["weights"] = self.weights
        if fit and not fit.keys() >= {"parameters", "measured"}:
            raise InvalidRequestError(
                "A fit needs both --fit NAME and --measured TABLE.csv. Add what is missing."
            )
        return {name: value for name, value in (("sensitivities", self.sensitivities), ("fit", fit)) if value}


def _range(text: str) -> tuple[str, Json]:
    name, _, listed = text.partition("=")
    values = parse_yaml(f"[{listed}]", f"--fit {text}")
    is_log = values[-1:] == ["log"]
    if len(bounds := values[: len(values) - is_log]) not in (0, 2):
        raise InvalidRequestError(
            f"--fit {text}: Write it as NAME, NAME=log, NAME=LOW,HIGH or NAME=LOW,HIGH,log."
        )
    return name.strip(), {**dict(zip(("low", "high"), bounds, strict=False)), "log": is_log}
