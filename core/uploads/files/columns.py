"""Matches a table's columns to a model's inputs, or to its outputs."""

import re
from collections.abc import Sequence
from typing import Literal

from core.errors import InputError
from core.specs.upload import ParsedTable


def matched(table: ParsedTable, names: Sequence[str], kind: Literal["input", "output"]) -> ParsedTable:
    """By name where any column bears one of the names, however it is spelled out; otherwise in order."""
    columns, by_folded = table.inputs, {_folded(name): name for name in names}
    matches = {c: c if c in names else by_folded.get(_folded(_without_unit(c))) for c in columns}
    if any(matches.values()):
        notes = [f"The column {c!r} is no {kind}, and is unused." for c in columns if not matches[c]]
        notes += [
            f"No column is for the input {name!r}."
            for name in names[:20]
            if kind == "input" and name not in matches.values()
        ]
    elif len(columns) == len(names):
        matches = dict(zip(columns, names, strict=True))
        notes = [
            f"The column {column!r} is taken as the {kind} {name!r}." for column, name in matches.items()
        ]
    else:
        raise InputError(
            f"The table has {len(columns)} column(s) beside the time, and the model {len(names)} {kind}(s): "
            f"{', '.join(names[:20])}. Give a column for each, or name the columns after the {kind}s."
        )
    inputs = {name: columns[column] for column, name in matches.items() if name}
    return ParsedTable.model_construct(inputs=inputs, notes=table.notes + notes)


def _without_unit(column: str) -> str:
    return re.sub(r"\s*[\[(].*[\])]$", "", column)


def _folded(name: str) -> str:
    return re.sub(r"[\s_-]+", "", name).casefold()
