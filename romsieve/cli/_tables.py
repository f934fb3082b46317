"""The options that say how to read the tables of inputs and of measurements."""

from collections.abc import Container, Sequence
from pathlib import Path
from typing import Annotated, Any, NamedTuple

from romsieve._errors import InvalidRequestError
from romsieve.cli._options import option, repeated
from romsieve.cli._report import assumptions, tell
from romsieve.client import Client, Json

_PANEL = "Tables, where they leave doubt"

Decimal = Annotated[str | None, option("decimal", "The decimal mark: . or ,", _PANEL)]
TimeColumn = Annotated[str | None, option("time-column", "The time's column, by name or number.", _PANEL)]
TimeUnit = Annotated[
    str | None, option("time-unit", "ns, us, ms, s, min, h or d, to be turned into seconds.", _PANEL)
]
TimeOrigin = Annotated[
    str | None, option("time-origin", "What becomes t = 0: first, a number, a clock time or a date.", _PANEL)
]
TimeZone = Annotated[str | None, option("time-zone", "Such as Europe/Berlin or UTC+01:00.", _PANEL)]
DateOrder = Annotated[str | None, option("date-order", "dmy, mdy or ymd.", _PANEL)]
Columns = Annotated[
    list[str] | None,
    repeated("column", "NAME=COLUMN", "The column of an input or a measured output.", _PANEL),
]
MeasuredTimeColumn = Annotated[
    str | None, option("measured-time-column", "For --measured, in place of --time-column.", _PANEL)
]
MeasuredTimeUnit = Annotated[str | None, option("measured-time-unit", "Likewise for its unit.", _PANEL)]
MeasuredTimeOrigin = Annotated[str | None, option("measured-time-origin", "Likewise for its origin.", _PANEL)]


class Reading(NamedTuple):
    """How to read one table."""

    decimal: str | None = None
    time_column: str | None = None
    time_unit: str | None = None
    time_origin: str | None = None
    time_zone: str | None = None
    date_order: str | None = None
    columns: Sequence[str] | None = None

    def over(self, other: "Reading") -> "Reading":
        return Reading._make(own or others for own, others in zip(self, other, strict=True))

    def without(self, names: Container[str]) -> "Reading":
        """Without the columns that are meant for the other table."""
        kept = [text for text in self.columns or () if text.partition("=")[0].strip() not in names]
        return self._replace(columns=kept)

    def read(self, client: Client, file: Path, **more: Any) -> Json:
        pairs = [text.partition("=") for text in self.columns or ()]
        if not all(name and column for name, _, column in pairs):
            raise InvalidRequestError("--column: Write it as NAME=COLUMN, such as heater=CH1.")
        more["columns"] = {name: column for name, _, column in pairs}
        table = client.read_table(file, **self._asdict() | more)
        tell(*assumptions(table))
        return table
