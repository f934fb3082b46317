"""A column of numbers, clock times or dates, as seconds from an origin."""

import math
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.specs.tables import TableOptions
from core.uploads.files.tables import doubts
from core.uploads.files.tables.dates import Dates, is_in_order, seconds_from_origin, wanted_origin
from core.uploads.files.tables.headings import SECONDS, names_date, time_unit
from core.uploads.files.tables.layout import Column
from core.uploads.files.tables.stamps import DAY, Stamp, kind, stamp
from core.uploads.files.text import to_number
from core.uploads.files.variables import Doubt

_SERIALS = (32874, 54789)  # a spreadsheet's numbers for the days from 1990 to 2050
_SERIAL_OF_1970 = 25569
_UNIX = (6e8, 2.6e9)  # the same years, in seconds since 1970
_LARGEST = 1e200  # so that no difference or change of unit overflows
_NO_TIME = (
    "is not a time like the others. Use numbers, hh:mm:ss, or ISO dates such as 2024-02-01 13:30:00, and "
    "remove rows that are not data."
)


class Times(NamedTuple):
    seconds: Array  # in the order of the rows, which may be the newest first
    origin: str | None
    notes: list[str]
    is_converted: bool = True  # or else they are in the file's own unit


def read_times(column: Column, options: TableOptions, file: str) -> Times:
    read = {"date": _of_dates, "clock": _of_clocks}.get(column.kind, _of_numbers)
    times = read(column, options, file)
    if not is_in_order(times.seconds):
        steps = np.diff(times.seconds)
        row = int(np.argmax(steps * _direction(steps) < 0))
        cure = f"Sort the rows by {column.title}, or name another time column."
        if column.kind == "date" and abs(steps[row]) <= 3600 and not options.time_zone:
            cure = "If the clock was put back for the winter, set the time zone. Otherwise sort the rows."
        raise InputError(f"{file}, line {column.lines[row + 1]}: The time is out of order. {cure}")
    if column.kind != "number":
        return times._replace(seconds=_with_dropped_digits_restored(times, column, options, file))
    return times


def _direction(steps: Array) -> int:
    return -1 if np.sign(steps).sum() < 0 else 1


def _stamps(column: Column, file: str) -> list[Stamp]:
    stamps = []
    for row, cell in enumerate(column.cells):
        if not (found := stamp(cell)) or bool(found.day) != (column.kind == "date"):
            raise column.refusal(row, file, _NO_TIME)
        stamps.append(found)
    return stamps


def _of_dates(column: Column, options: TableOptions, file: str) -> Times:
    notes: list[str] = []
    dates = Dates.of_stamps(_stamps(column, file), column, options, file)
    return Times(*seconds_from_origin(dates, column, options, file, notes), notes)


def _of_clocks(column: Column, options: TableOptions, file: str) -> Times:
    stamps, notes = _stamps(column, file), list[str]()
    shapes, seconds = {one.shape for one in stamps}, np.array([one.seconds for one in stamps])
    scale = 1 / 60 if shapes == {"a:b"} and options.time_unit in ("min", "s") else 1.0
    if shapes == {"a:b"} and not options.time_unit:
        cure = "If they are minutes and seconds, set the time unit to min; if not, to h."
        notes.append(Doubt(f"Times such as {column.cells[-1]} are read as hours and minutes. {cure}"))
    # A spreadsheet saves times with fractions of a second as mm:ss.f, without their hours.
    period, steps = 3600 if shapes == {"mm:ss.f"} or scale < 1 else DAY, np.diff(seconds := scale * seconds)
    direction = _direction(steps) if len(steps) > 1 else 1
    if seconds.max() < period and (wraps := direction * steps <= -period / 2).any():
        seconds[1:] += direction * period * wraps.cumsum()
        notes.append(f"The clock starts again in line {column.lines[wraps.argmax() + 1]}; the time goes on.")
    origin, zero = column.cells[seconds.argmin()], seconds.min()
    if wanted := wanted_origin(options, "clock", file, notes):
        origin, given = wanted, scale * (stamp(wanted) or stamps[0]).seconds
        zero = given - period * (seconds.max() < given < period)  # after the last row, it is the day before's
    return Times((seconds - zero).round(9), origin, [*notes, f"Times are in seconds from {origin}."])


def _of_numbers(column: Column, options: TableOptions, file: str) -> Times:
    decimal, notes = options.decimal or ".", list[str]()
    numbers = np.array([to_number(cell, decimal) for cell in column.cells], float)
    if not (is_time := np.abs(numbers) < _LARGEST).all():
        raise column.refusal(int(is_time.argmin()), file, _NO_TIME)
    stated = time_unit(column.name) or time_unit(column.unit)
    if dates := _as_dates(numbers, column, options, stated, notes):
        return Times(*seconds_from_origin(dates, column, options, file, notes), notes)
    if stated not in (None, "s") and not options.time_unit:
        notes.append(
            Doubt(
                f"The times in {column.title} are in {stated}, and are taken as they are. For a model in "
                f"seconds, set the time unit to {stated}; to keep them, set it to s."
            )
        )
    elif not (options.time_unit or notes):
        notes += doubts.about_numbers(numbers, column)
    elif stated and options.time_unit not in (None, stated, "s"):
        cure = f"If that was meant for another table, set this one's to {stated}."
        notes.append(Doubt(f"{column.title} is read in the time unit {options.time_unit}. {cure}"))
    origin, zero = None, 0.0
    if options.time_origin or kind(options.inputs_origin or "") == "number":
        wanted = wanted_origin(options, "number", file, notes)
        given = to_number(wanted, "," if "," in wanted else ".") if wanted else None
        zero = float(numbers.min()) if given is None else min(max(given, -_LARGEST), _LARGEST)
        notes.append(f"Times are counted from {(origin := repr(zero).removesuffix('.0'))}.")
    elif options.inputs_origin:
        notes.append(f"The measurements' time 0 is taken to be the inputs' origin, {options.inputs_origin}.")
    if options.time_unit or zero:
        # Without the round-off that the shift and the unit bring, times stay on a run's steps.
        largest = max(np.abs(numbers).max(), abs(zero), 1 / _LARGEST) * (
            unit := SECONDS[options.time_unit or "s"]
        )
        numbers = ((numbers - zero) * unit).round(14 - math.floor(math.log10(largest)))
    return Times(numbers, origin, notes, bool(options.time_unit))


def _as_dates(
    numbers: Array, column: Column, options: TableOptions, stated: str | None, notes: list[str]
) -> Dates | None:
    """A spreadsheet's date serials, which count days, or Unix times."""
    unit, least, greatest = options.time_unit or stated, numbers.min(), numbers.max()
    is_named = names_date(column.name) or kind(options.time_origin or "") == "date"
    if kind(options.time_origin or "") == "number":
        return None
    for own in ("s", "ms", "us", "ns") if is_named else ():
        if unit in (None, own) and _UNIX[0] / SECONDS[own] < least <= greatest < _UNIX[1] / SECONDS[own]:
            notes.append(f"The numbers in {column.title} are read as Unix times, in {own}.")
            return Dates({"": (numbers * SECONDS[own]).round(6)}, np.zeros(len(numbers)))
    if not _SERIALS[0] < least <= greatest < _SERIALS[1] or options.time_unit not in (None, "d"):
        return None
    reading = f"The numbers in {column.title} are read as a spreadsheet's dates, which count days."
    if unit == "d" or (is_named and not unit):
        notes.append(reading)
    elif not unit and (numbers % 1).any():
        notes.append(Doubt(f"{reading} If they are seconds, set the time unit to s."))
    else:
        cure = "If they are a spreadsheet's dates, set the time unit to d; if not, to s."
        notes.append(Doubt(f"The numbers in {column.title} are taken as they are. {cure}"))
        return None
    # Few decimals of a day are saved, so the times are the roundest that would be written alike.
    decimals = max(len(cell.partition(options.decimal or ".")[2]) for cell in column.cells)
    seconds, slack = DAY * numbers, 0.501 * DAY * 10.0 ** -min(decimals, 9)
    roundings = (quantum * (seconds / quantum).round() for quantum in (60, 1, 0.1, 1e-3))
    seconds = next((own for own in roundings if np.abs(own - seconds).max() <= slack), seconds)
    return Dates({"": seconds - DAY * _SERIAL_OF_1970}, None)


def _with_dropped_digits_restored(times: Times, column: Column, options: TableOptions, file: str) -> Array:
    """Rows that share a minute, or a second, since the rest of their time was not saved, are spread over it.

    A time that stands twice among longer steps is a jump.
    """
    is_reversed = times.seconds[0] > times.seconds[-1]
    seconds = times.seconds[::-1] if is_reversed else times.seconds
    distinct, firsts, counts = np.unique(seconds, return_index=True, return_counts=True)
    if counts.max() == 1:
        return times.seconds
    steps = np.diff(distinct)
    has_clock = any(":" in cell for cell in column.cells)
    if not has_clock and counts.max() > 2:
        raise column.refusal(0, file, "has no time of day, and its rows share dates. Name the time column.")
    tick = 1 if (steps % 60).any() else 60
    is_dense = np.median(steps) == tick if len(steps) else column.cells[0].count(":") == 1
    if not (is_dense and (counts.max() > 2 or (counts > 1).sum() > 1)):
        if counts.max() > 2 and len(steps):
            line = column.lines[int(np.argmax(times.seconds == distinct[counts.argmax()]))]
            times.notes.append(Doubt(f"{counts.max()} rows from line {line} on have the same time."))
        return times.seconds
    # The log may begin and end within a tick, so there it keeps the pace of the tick beside it.
    paces = counts.copy()
    if len(counts) > 1:
        paces[[0, -1]] = np.maximum(counts[[0, -1]], counts[[1, -2]])
    ranks = np.arange(len(seconds)) - np.repeat(firsts, counts)
    ranks[: counts[0]] += paces[0] - counts[0]
    spread = seconds + tick * ranks / np.repeat(paces, counts)
    spread -= spread[0] if seconds[0] == 0 and options.time_origin in (None, "first") else 0
    times.notes.append(
        Doubt(
            f"Up to {counts.max()} rows share one {'minute' if tick == 60 else 'second'}, and are spread "
            "evenly over it. A spreadsheet may have dropped the rest: if so, use the logger's own file."
        )
    )
    return np.asarray(spread[::-1] if is_reversed else spread).round(9)
