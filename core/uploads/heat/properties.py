"""Material properties and coefficients: expressions of the temperature `T` and the parameters."""

import math

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.expressions import Expression
from core.models.thermal import Law
from core.specs.upload import UploadSpec
from core.uploads.heat.antiderivative import antiderivative


class Properties:
    """`start` is the temperature at which they are checked, and from which enthalpies count.

    `laws` are those that were required, for each run to check again.
    """

    def __init__(self, spec: UploadSpec, start: float) -> None:
        if "T" in spec.parameters:
            raise InputError("spec.parameters: `T` is the temperature. Give the parameter another name.")
        self.parameters, self.tables, self.start = spec.parameters, dict(spec.functions()), start
        self.laws: list[Law] = []

    def expression(self, text: str) -> Expression:
        return Expression(text, self.tables)

    def varies(self, text: str) -> bool:
        return "T" in self.expression(text).names

    def value(self, text: str, rise: float = 0.0) -> float:
        """So far above the start, with the parameters' defaults."""
        with np.errstate(all="ignore"):
            return float(self.expression(text)({**self.parameters, "T": np.float64(self.start + rise)}))

    def require_names(self, text: str, path: str) -> None:
        try:
            self.expression(text).require_names(["T", *self.parameters])
        except InputError as error:
            cure = f" A table is called like {text}(T)." if text in self.tables else ""
            raise InputError(f"{path}: {error}{cure}") from None

    def require(
        self, text: str, path: str, rows: Array, may_be_zero: bool = False, most: float = math.inf
    ) -> None:
        """`rows` are the nodes at which it holds."""
        self.require_names(text, path)
        law = Law(path, text, rows if self.varies(text) else rows[:0].copy(), may_be_zero, most)
        if not law.allows(value := self.value(text)):
            where = f" at the initial {self.start:g} K" if self.varies(text) else ""
            raise InputError(f"{path}: It is {value:g}{where}. Give a value that is {law.allowed}.")
        if self.expression(text).names:
            self.laws.append(law)

    def integral(self, text: str, path: str) -> str:
        """Over T, from the start."""
        try:
            return self.expression(antiderivative(text, self.start, self.parameters, self.tables)).text
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
