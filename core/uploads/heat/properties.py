"""Material properties and coefficients: expressions of the temperature `T` and the parameters."""

import math

import numpy as np

from core.errors import InputError
from core.expressions import Expression
from core.specs.upload import UploadSpec
from core.uploads.heat.antiderivative import antiderivative


class Properties:
    """`start` is the temperature at which they are checked, and from which enthalpies count."""

    def __init__(self, spec: UploadSpec, start: float) -> None:
        if "T" in spec.parameters:
            raise InputError("spec.parameters: `T` is the temperature. Give the parameter another name.")
        self.parameters, self.tables, self.start = spec.parameters, dict(spec.functions()), start

    def expression(self, text: str) -> Expression:
        return Expression(text, self.tables)

    def varies(self, text: str) -> bool:
        return "T" in self.expression(text).names

    def value(self, text: str) -> float:
        """At the start, with the parameters' defaults."""
        with np.errstate(all="ignore"):
            return float(self.expression(text)({**self.parameters, "T": np.float64(self.start)}))

    def require_names(self, text: str, path: str) -> None:
        try:
            self.expression(text).require_names(["T", *self.parameters])
        except InputError as error:
            cure = f" A table is called like {text}(T)." if text in self.tables else ""
            raise InputError(f"{path}: {error}{cure}") from None

    def require(self, text: str, path: str, may_be_zero: bool = False, most: float = math.inf) -> None:
        self.require_names(text, path)
        value = self.value(text)
        if not (math.isfinite(value) and 0 <= value <= most and (value or may_be_zero)):
            allowed = f"from 0 to {most:g}" if most < math.inf else "0 or more" if may_be_zero else "above 0"
            where = f" at the initial {self.start:g} K" if self.varies(text) else ""
            raise InputError(f"{path}: It is {value:g}{where}. Give a value that is {allowed}.")

    def integral(self, text: str, path: str) -> str:
        """Over T, from the start."""
        try:
            return self.expression(antiderivative(text, self.start, self.parameters, self.tables)).text
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
