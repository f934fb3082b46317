"""Matches a table's columns to a model's inputs, or to its outputs."""

import re
from collections.abc import Sequence
from typing import Literal, NamedTuple

from core.errors import InputError, suggest
from core.uploads.files.tables.headings import temperature_unit
from core.uploads.files.tables.layout import Column
from core.uploads.files.tables.time_column import counts_rows, may_be_time, named

_MOST_NAMED = 20  # in notes and messages


class Wanted(NamedTuple):
    names: Sequence[str]
    kind: Literal["input", "output"]
    in_kelvin: Sequence[str] = ()

    def converted_unit(self, name: str, column: Column) -> str | None:
        """The unit from which this column is turned into kelvin."""
        return temperature_unit(column.name, column.unit) if name in self.in_kelvin else None


def matched(
    columns: list[Column], wanted: Wanted | None, choices: Sequence[str], file: str, notes: list[str]
) -> list[tuple[str, Column]]:
    """As `choices` say, and by name however it is spelled out; or, where neither tells, in order."""
    chosen = dict(_choice(text, columns, wanted, file) for text in choices)
    if not wanted:
        return list(chosen.items()) or [(column.name, column) for column in columns]
    names, kind, _ = wanted
    by_folded = {_folded(name): name for name in names}
    exact, pairs = {column.name for column in columns} & set(names), list(chosen.items())
    for column in columns:
        name = column.name if column.name in exact else by_folded.get(_folded(_without_unit(column.name)))
        if name and name not in chosen and (name == column.name or name not in exact):
            pairs.append((name, column))
            if name != column.name != _without_unit(column.name) and not wanted.converted_unit(name, column):
                notes.append(f"The column {column.title} is the {kind} {name!r}. Its unit is not converted.")
    if pairs:
        used = {column.number for _, column in pairs}
        unused = [column for column in columns if column.number not in used]
        notes += [
            f"The column {column.title} is no {kind}, and is unused." for column in unused[:_MOST_NAMED]
        ]
        absent = [name for name in names if kind == "input" and name not in dict(pairs)]
        notes += [f"No column is for the input {name!r}." for name in absent[:_MOST_NAMED]]
        return pairs
    signals = [column for column in columns if not (counts_rows(column) or _is_a_time(column))]
    if len(signals) != len(names):
        raise InputError(
            f"The table has {len(signals)} column(s) beside the time: "
            f"{', '.join(column.title for column in signals[:_MOST_NAMED])}. The model has {len(names)} "
            f"{kind}(s): {', '.join(names[:_MOST_NAMED])}. Choose the column for each, or "
            f"name the columns after the {kind}s."
        )
    pairs = list(zip(names, signals, strict=True))
    notes += [f"The column {column.title} is taken as the {kind} {name!r}." for name, column in pairs]
    return pairs


def _is_a_time(column: Column) -> bool:
    """A second one. `Dead time` and the like are named so too, but do not advance with each row."""
    return may_be_time(column) and len(set(column.cells)) > len(column.cells) / 2


def _choice(text: str, columns: list[Column], wanted: Wanted | None, file: str) -> tuple[str, Column]:
    name, _, column = (part.strip() for part in text.partition("="))
    if not (name and column):
        raise InputError(f"column: {text[:60]!r} is not NAME=COLUMN. Write it as in heater=CH1.")
    if wanted and name not in wanted.names:
        raise InputError(
            f"column: The model has no {wanted.kind} {name[:60]!r}. {suggest(name, wanted.names)}"
        )
    return name, named(column, columns, file)


def _without_unit(column: str) -> str:
    """`Power (W)`, `Power [W]`, `Power/W` and `Power, W (serial number)` are all the power."""
    return re.sub(r"\s*([\[(].*[\])]|[,/].*)$", "", column)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
