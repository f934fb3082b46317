"""Places in a finite-element model, and its Rayleigh damping."""

import math
import re
from typing import Annotated, Any, Self

from pydantic import AfterValidator, Discriminator, Field, Tag, model_validator

from core.specs.base import Number, Positive, Spec

_WORDS = re.compile(r"\b(row|node|dof|value)s?\b", re.IGNORECASE)


def _selection(given: Any) -> Any:
    items = given if isinstance(given, list) else [given]
    if not items or any(isinstance(item, bool) or not isinstance(item, int | str) for item in items):
        raise ValueError('Give a whole number, a list of them, or ranges such as "1-6, 9".')
    return given


Selection = Annotated[
    Any,
    AfterValidator(_selection),
    Field(
        json_schema_extra={"type": ["integer", "string", "array"], "items": {"type": ["integer", "string"]}}
    ),
]


class Place(Spec):
    """Rows of the matrices. Words such as "node 13 dof 3" or "rows 1-6, 9" stand for it."""

    row: Selection = None
    """A row, counted from 1; a list of them; ranges, such as "1-6, 9"; or "all"."""
    node: Selection = Field(default=None, examples=[13])
    """Nodes, likewise, where the files have a numbering."""
    dof: Selection = Field(default=None, examples=[3])
    """The nodes' degrees of freedom, by number or by ANSYS's label. By default, all."""

    @model_validator(mode="before")
    @classmethod
    def _from_words(cls, given: Any) -> Any:
        if isinstance(given, int) and not isinstance(given, bool):
            return {"row": given}
        if not isinstance(given, str):
            return given
        first, *rest = (piece.strip(" ,:=") for piece in _WORDS.split(given))
        fields = dict(zip(map(str.lower, rest[::2]), rest[1::2], strict=True))
        if 2 * len(fields) < len(rest) or (first and rest):
            raise ValueError('Write a place like "row 12", "rows 1-6, 9" or "node 13 dof 3".')
        return fields or {"row": first}

    @model_validator(mode="after")
    def _by_row_or_by_node(self) -> Self:
        if (self.row is None) == (self.node is None) or (self.row is not None and self.dof is not None):
            raise ValueError("Give either `row`, or `node` with an optional `dof`.")
        return self


class ExtremeOf(Spec):
    """The largest or the least value at a place. Words such as "max all" stand for it."""

    max: Place | None = Field(default=None, examples=["all"])
    """The place whose largest value is the output."""
    min: Place | None = Field(default=None, examples=[{"row": "1-6"}])
    """The place whose least value is the output."""

    @model_validator(mode="before")
    @classmethod
    def _from_words(cls, given: Any) -> Any:
        return {given[:3]: given[3:]} if isinstance(given, str) else given

    @model_validator(mode="after")
    def _one_of_them(self) -> Self:
        if (self.max is None) == (self.min is None):
            raise ValueError("Give either `max` or `min`. For both, add a second probe.")
        return self

    @property
    def place(self) -> Place:
        place = self.max or self.min
        assert place is not None
        return place


def _probe_kind(value: Any) -> str:
    words = value if isinstance(value, dict) else [value[:3]] if isinstance(value, str) else []
    return "<extreme>" if isinstance(value, ExtremeOf) or "max" in words or "min" in words else "<place>"


Probe = Annotated[
    Annotated[Place, Tag("<place>")] | Annotated[ExtremeOf, Tag("<extreme>")], Discriminator(_probe_kind)
]


class FromInput(Spec):
    """A value that follows an input."""

    input: str = Field(min_length=1, max_length=200, examples=["wall"])
    """The input's name. If the model has no such input, it gains one."""


NumberOrInput = Annotated[
    Annotated[Number, Tag("<number>")] | Annotated[FromInput, Tag("<input>")],
    Discriminator(lambda value: "<input>" if isinstance(value, dict | FromInput) else "<number>"),
]


class Support(Place):
    """Rows whose value is prescribed."""

    value: NumberOrInput | None = None
    """A number, or the input that they follow. By default 0, or what the files prescribe there."""


Ratio = Annotated[Number, Field(ge=0)]


class Rayleigh(Spec):
    """The damping `alpha M + beta K`: by its coefficients, or by a damping ratio at two frequencies."""

    alpha: Ratio | None = Field(default=None, examples=[5])
    """The factor of M."""
    beta: Ratio | None = Field(default=None, examples=[1e-5])
    """The factor of K."""
    ratio: Ratio | None = None
    """The share of critical damping, such as 0.02."""
    frequencies: Annotated[list[Positive], Field(min_length=2, max_length=2)] | None = None
    """The two frequencies, in Hz, at which the damping has that ratio."""

    @model_validator(mode="after")
    def _in_one_way(self) -> Self:
        by_ratio = (self.ratio is not None) + (self.frequencies is not None)
        if by_ratio != (2 if self.alpha is None and self.beta is None else 0):
            raise ValueError("Give either `alpha` and `beta`, or `ratio` and two `frequencies`.")
        return self

    def coefficients(self) -> tuple[float, float]:
        """The ratio at the angular frequency w is (alpha / w + beta w) / 2."""
        if self.ratio is None or self.frequencies is None:
            return self.alpha or 0.0, self.beta or 0.0
        low, high = (2 * math.pi * frequency for frequency in self.frequencies)
        return 2 * self.ratio * low * high / (low + high), 2 * self.ratio / (low + high)
