"""What a model of heat conduction knows of its own physics, so that a run can be checked against it."""

import math
from typing import Any, NamedTuple

import numpy as np

from core.arrays import Array

COLDEST_LIKELY = 200.0  # kelvin: colder than any weather, and above most parts' temperatures in Celsius


class Law(NamedTuple):
    """A property or a coefficient, as an expression of the parameters and of `T` at these `rows`."""

    path: str
    text: str
    rows: Array
    may_be_zero: bool = False
    most: float = math.inf

    def allows(self, values: Any) -> Any:
        is_large_enough = values >= 0 if self.may_be_zero else values > 0
        return np.isfinite(values) & is_large_enough & (values <= self.most)

    @property
    def allowed(self) -> str:
        if self.most < math.inf:
            return f"from 0 to {self.most:g}"
        return "0 or more" if self.may_be_zero else "above 0"


class Thermal(NamedTuple):
    laws: tuple[Law, ...]
    inputs: dict[str, int]  # those that are temperatures, with their places among all
    melting_points: dict[str, str]  # expressions of the parameters, by their place in the spec
    start: float  # the spec's initial temperature, which tells whether it may be in Celsius itself

    @property
    def is_in_kelvin(self) -> bool:
        """For certain. A colder start may be in either unit."""
        return self.start >= COLDEST_LIKELY

    def to_packable(self) -> tuple[Any, ...]:
        return [tuple(law) for law in self.laws], *self[1:]

    @classmethod
    def from_packable(cls, stored: Any) -> "Thermal":
        laws, *others = stored
        return cls(tuple(Law(*law) for law in laws), *others)
