"""Chooses the column that holds the time, by its heading and by what it holds."""

import re
from collections.abc import Sequence

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.specs.tables import TableOptions
from core.uploads.files.tables.headings import (
    SECONDS,
    names_count,
    names_date,
    names_setting,
    names_time,
    time_unit,
)
from core.uploads.files.tables.layout import Column
from core.uploads.files.tables.stamps import stamp
from core.uploads.files.tables.times import Times, read_times
from core.uploads.files.text import to_number
from core.uploads.files.variables import Doubt

_COMPACT = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])(([01]\d|2[0-4])([0-5]\d){0,2})?")
_PARTS = (
    "year|yr|yyyy|jahr",
    "month|mo|monat",
    "day|dy|tag",
    "hour|hr|stunde",
    "minute|min",
    "second|sec|sekunde",
)
_SERIAL_AND_FRACTION = re.compile(r"\d{5} 0([.,]\d+)?")  # a spreadsheet's date, and its time of day
_CURE = "If another holds it, name the time column."


def with_dates_and_clocks_joined(columns: list[Column]) -> list[Column]:
    """A date, a clock time, its milliseconds and AM or PM may each have a column."""
    joined: list[Column] = []
    for column in map(_with_compact_dates_read, _with_parts_joined(columns)):
        if joined and (cells := _joined_cells(joined[-1], column)):
            before = joined.pop()
            name, of = (
                f"{before.name} {column.name}".strip(),
                "date" if column.kind == "date" else before.kind,
            )
            column = before._replace(name=name, cells=cells, kind=of)
        joined.append(column)
    return joined


def _with_parts_joined(columns: list[Column]) -> list[Column]:
    """Year, Month and Day may each have a column, and so may Hour, Minute and Second."""
    parts: list[Column] = []
    for names in _PARTS:
        if not (part := next((c for c in columns if re.fullmatch(names, c.name, re.IGNORECASE)), None)):
            break
        parts.append(part)
    if len(parts) < 3 or any(part.kind != "number" for part in parts):
        return columns
    form = "{}-{}-{}" if len(parts) == 3 else "{}-{}-{} {}:{}:{}"
    numbers = ([re.sub(r"[.,]0+$", "", cell) for cell in part.cells] for part in parts)
    cells = [form.format(*row, 0, 0) for row in zip(*numbers, strict=True)]
    whole = parts[0]._replace(name=" ".join(part.name for part in parts), cells=cells, kind="date")
    return [whole if column is parts[0] else column for column in columns if column not in parts[1:]]


def _with_compact_dates_read(column: Column) -> Column:
    """20240301 is a date under a heading that says so, and 2024030106 under that of any time."""
    is_named = names_date(column.name) or (names_time(column.name) and len(column.cells[0]) > 8)
    if column.kind != "number" or not is_named or not all(map(_COMPACT.fullmatch, column.cells)):
        return column
    cells = [f"{cell[:4]}-{cell[4:6]}-{cell[6:8]} {cell[8:]}".strip() for cell in column.cells]
    return column._replace(cells=cells, kind="date")


def _joined_cells(one: Column, other: Column) -> list[str] | None:
    first, second, between = one.cells, other.cells, " "
    if {one.kind, other.kind} == {"date", "clock"}:
        first, second = (first, second) if one.kind == "date" else (second, first)
        first = [cell.removesuffix(" 00:00:00") for cell in first]  # a workbook's dates have a midnight
        if any(":" in day for day in first) or not stamp(f"{first[0]} {second[0]}"):
            return None
    elif one.kind == "number" and names_date(one.name) and names_time(other.name):
        if not all(_SERIAL_AND_FRACTION.fullmatch(f"{a} {b}") for a, b in zip(first, second, strict=True)):
            return None
        second, between = [cell[1:] for cell in second], ""
    elif one.kind in ("date", "clock") and _holds_milliseconds(other, of=one):
        second, between = [cell.zfill(3) for cell in second], "."
    elif one.kind not in ("date", "clock") or second[0].upper() not in ("AM", "PM"):
        return None
    return [f"{a}{between}{b}".strip() for a, b in zip(first, second, strict=True)]


def _holds_milliseconds(column: Column, of: Column) -> bool:
    return (
        column.name.isalpha()  # and not `Delay (ms)`
        and time_unit(column.name.lower()) == "ms"
        and all(cell.isdecimal() and len(cell) <= 3 for cell in column.cells)
        and all(re.search(r"(?<![+-]\d)\d:\d\d:\d\d$", cell) for cell in of.cells)
    )


def named(wanted: str, columns: Sequence[Column], file: str) -> Column:
    """By its name, its number, or a part of its name that no other column has."""
    for found in (
        [column for column in columns if column.name == wanted],
        [column for column in columns if str(column.number) == wanted],
        [column for column in columns if column.name.casefold() == wanted.casefold()],
        [column for column in columns if wanted.casefold() in column.name.casefold()],
    ):
        if len(found) == 1:
            return found[0]
    raise InputError(
        f"{file}: {wanted[:60]!r} names no single column. Give the name or the number of one of these: "
        + ", ".join(f"{column.number} {column.name[:60]!r}" for column in columns[:40])
        + "."
    )


def counts_rows(column: Column) -> bool:
    cells = column.cells[:100]
    if not (names_count(column.name) and all(cell.isdecimal() and len(cell) < 18 for cell in cells)):
        return False
    return bool((np.diff(list(map(int, cells))) == 1).all())


def may_be_time(column: Column) -> bool:
    """It holds dates or clock times, or its heading says so."""
    is_setting = names_setting(column.name)
    is_named = names_time(column.name) and not is_setting
    if column.kind in ("text", "missing"):
        return is_named and column.number == 1  # then the user is told what is wrong with it
    has_unit = time_unit(column.unit) or re.search(r"[\[(](s|ms|min|h)[\])]$", column.name)
    return column.kind != "number" or is_named or bool(column.number == 1 and has_unit and not is_setting)


def _is_days(column: Column) -> bool:
    return column.kind == "date" and not any(":" in cell.removesuffix(" 00:00:00") for cell in column.cells)


def find_time(
    columns: list[Column], options: TableOptions, file: str, notes: list[str]
) -> tuple[Column, Times]:
    """Of several that may be the time, the first whose rows are in order; but whole days come last."""
    if options.time_column:
        candidates = [named(options.time_column, columns, file)]
    else:
        candidates = sorted(filter(may_be_time, columns), key=_is_days) or [_first(columns, notes)]
    read: list[tuple[Column, Times]] = []
    refusals: list[InputError] = []
    for column in candidates[:4]:  # each channel may have its own, and reading all would only take time
        is_chosen = any(np.ptp(times.seconds) for _, times in read)
        own = options.model_copy(update={"time_unit": None, "time_origin": None}) if is_chosen else options
        try:
            read.append((column, read_times(column, own, file)))
        except InputError as error:
            refusals += [] if read else [error]
    advancing = [(column, times) for column, times in read if np.ptp(times.seconds)]
    if refusals and not advancing:
        raise refusals[0]
    (column, times), *others = advancing or read
    if refusals:
        notes.append(
            Doubt(f"The time is taken from {column.title}, since {candidates[0].title} fails. {refusals[0]}")
        )
    elif rivals := [other.title for other, own in others if not _agree(column, times, other, own)]:
        notes.append(Doubt(f"The time is taken from {column.title}, and {rivals[0]} tells another. {_CURE}"))
    elif column is not columns[0] and not options.time_column:
        note = f"The time is taken from {column.title}."
        notes.append(Doubt(f"{note} {_CURE}") if _is_outdone(column, columns[0]) else note)
    notes += times.notes
    return column, times


def _first(columns: list[Column], notes: list[str]) -> Column:
    first = columns[0]
    if any(column.name for column in columns):
        if not first.name and counts_rows(first) and len(columns) > 2:
            first = columns[1]
        notes.append(Doubt(f"No column is named as the time, so it is taken from {first.title}. {_CURE}"))
    elif len(columns) > 2 and first.cells[0] == "1" and counts_rows(first) and _rises(columns[1]):
        notes.append(Doubt(f"The time is taken from {first.title}, which may only count the rows. {_CURE}"))
    return first


def _is_outdone(chosen: Column, first: Column) -> bool:
    """`x, Dwell time`: the heading only mentions a time, and the first column rises as a time does."""
    if chosen.kind != "number" or names_time(re.split(r"[\s_]", chosen.name)[0]) or names_count(first.name):
        return False
    return _rises(first)


def _rises(column: Column) -> bool:
    numbers = np.array([to_number(cell.replace(",", "."), ".") for cell in column.cells[:100]], float)
    return bool((np.diff(numbers) > 0).all())


def _agree(one: Column, its_times: Times, other: Column, other_times: Times) -> bool:
    """To within half a step, which allows for a clock's rounding and for a scan over channels."""
    ours, theirs = _elapsed(one, its_times), _elapsed(other, other_times)
    slack = max(np.ptp(ours) / len(ours) / 2, float({one.kind, other.kind} != {"number"}))
    return bool(np.abs(ours - theirs).max() <= slack)


def _elapsed(column: Column, times: Times) -> Array:
    unit = "s" if times.is_converted else time_unit(column.name) or time_unit(column.unit) or "s"
    return np.asarray((times.seconds - times.seconds[0]) * SECONDS[unit])
