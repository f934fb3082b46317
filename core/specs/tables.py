"""How a file of inputs or measurements is to be read, and what comes of it."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from core.specs.base import Answer, Name
from core.specs.problem import Table

TimeUnit = Literal["ns", "us", "ms", "s", "min", "h", "d"]


class TableOptions(BaseModel):
    """Each is needed only where the file leaves it in doubt."""

    model_config = ConfigDict(use_attribute_docstrings=True)  # a query, which passes over unknown names

    decimal: Literal[".", ","] | None = None
    """The decimal mark."""
    time_column: Name | None = None
    """The column that holds the time: its name, or its number from 1."""
    time_unit: TimeUnit | None = None
    """The unit of the numbers in that column, which are then turned into seconds."""
    time_origin: Name | None = None
    """What becomes t = 0: `first` for the earliest row, or a number, clock time or date like the column's."""
    time_zone: Name | None = None
    """That of dates without an offset: a name such as `Europe/Berlin`, or an offset such as `UTC+01:00`."""
    date_order: Literal["dmy", "mdy", "ymd"] | None = None
    """The order of day, month and year in a date such as 01/02/24."""
    inputs_origin: Name | None = None
    """For measurements: the `time_origin` that the inputs' table was answered with. It takes the place of
    the earliest row, so that both tables count from one moment."""
    column: Annotated[list[str], Field(max_length=1000)] = []
    """`NAME=COLUMN`, once for each input or measured output whose column has another name."""


class ParsedTable(Answer):
    """A CSV or Excel file, ready for `problem.inputs` or `fit.measured`."""

    inputs: dict[str, Table]
    """A table for each column; with `model`, for each of that model's inputs."""
    notes: list[str]
    """All that was assumed or passed over."""
    warnings: list[str]
    """Those of the notes that may make the results wrong."""
    time_origin: str | None
    """The moment that became t = 0, unless the times are the file's own numbers."""
