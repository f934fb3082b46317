"""A column of dates: the order of day and month, the time zone, and the moment from which it counts."""

import re
from collections.abc import Iterable
from datetime import datetime, timedelta, timezone, tzinfo
from typing import NamedTuple, Self
from zoneinfo import ZoneInfo, ZoneInfoNotFoundError

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.specs.tables import TableOptions
from core.uploads.files.tables.layout import Column
from core.uploads.files.tables.stamps import DAY, ORDERS, Kind, Stamp, day_number, is_ambiguous, kind, stamp
from core.uploads.files.tables.stamps import offset as parse_offset
from core.uploads.files.variables import Doubt

_HOUR = 3600
_CHANGE_MONTHS = (3, 4, 9, 10, 11)  # in which clocks are changed, in the night before a Sunday
_EXAMPLES = {"number": "a number", "clock": "a clock time such as 13:30:00", "date": "2024-02-01 13:30:00"}


class Dates(NamedTuple):
    walls: dict[str, Array]  # what the clock showed, in seconds since 1970, by each order that is valid
    offsets: Array | None  # NaN for a row without one

    @classmethod
    def of_stamps(cls, stamps: list[Stamp], column: Column, options: TableOptions, file: str) -> Self:
        days, clocks = [one.day for one in stamps], np.array([one.seconds for one in stamps])
        written = dict.fromkeys(days)
        unsettled = list(filter(is_ambiguous, written))
        orders = [options.date_order] if options.date_order else list(ORDERS)
        if not unsettled:
            orders = [""]
        elif not options.date_order and re.fullmatch(r"\d+\. ?\d+\. ?\d+", unsettled[0]):
            orders = ["dmy", "ymd"]  # no country puts the month first between dots
        walls, failures = {}, []
        for order in orders:
            numbers = {day: day_number(day, order) for day in written}
            if bad := next((day for day, number in numbers.items() if number is None), None):
                failures.append(days.index(bad))
            else:
                walls[order] = DAY * np.array([numbers[day] for day in days], float) + clocks
        if not walls:
            raise column.refusal(
                max(failures), file, "is no date in the order of the others. Correct it, or the date order."
            )
        offsets = np.array([one.offset for one in stamps], float)
        return cls(walls, None if np.isnan(offsets).all() else offsets)


class _Reading(NamedTuple):
    seconds: Array
    origin: str
    notes: list[str]


def is_in_order(seconds: Array) -> bool:
    steps = np.diff(seconds)
    return bool((steps >= 0).all() or (steps <= 0).all())


def wanted_origin(options: TableOptions, of: Kind, file: str, notes: list[str]) -> str | None:
    """For a column of this kind. None stands for its earliest row."""
    if (wanted := options.time_origin) and wanted != "first":
        if kind(wanted) not in (of, "clock" if of == "date" else of) or "inf" in wanted.lower():
            raise InputError(
                f"{file}: The time origin {wanted!r} is not like the times. Give first, or {_EXAMPLES[of]}."
            )
        return wanted
    if (shared := options.inputs_origin) and kind(shared) != of:
        cure = "If these began at another moment, set their time origin."
        notes.append(
            Doubt(f"The inputs count from {shared}, and the measurements from their first row. {cure}")
        )
        return None
    return shared


def seconds_from_origin(
    dates: Dates, column: Column, options: TableOptions, file: str, notes: list[str]
) -> tuple[Array, str]:
    """Each row's time, and the origin as text. The order of day and month must be known if it matters."""
    wanted, zone = wanted_origin(options, "date", file, notes), _zone(options.time_zone, column, file)
    readings, refusals = {}, []
    for order, walls in dates.walls.items():
        try:
            readings[order] = _read(walls, dates.offsets, zone, wanted, order, column, file)
        except InputError as error:
            refusals.append(error)
    if not readings:
        raise refusals[0]
    orders = _likely_orders(readings, dates, column, file, notes)
    seconds, origin, own_notes = readings[orders[0]]
    stated, wall = _zone(None, column, file), dates.walls[orders[0]][:1]
    if (
        zone
        and stated
        and dates.offsets is None
        and _offsets_in(zone, wall)[0] != _offsets_in(stated, wall)[0]
    ):
        cure = "If that was meant for another table, write this one's dates with their offset."
        notes.append(Doubt(f"{column.title} is read in the time zone {options.time_zone}. {cure}"))
    if dates.offsets is not None or zone:
        shared = stamp(wanted) if wanted and wanted == options.inputs_origin != options.time_origin else None
        if shared and shared.offset is None and not options.time_zone:
            cure = "If they are not, set the time zone."
            notes.append(Doubt(f"The inputs' dates are taken to be in the measurements' time zone. {cure}"))
    if len({readings[order].origin for order in orders}) > 1:
        origin = wanted or column.cells[seconds.argmin()]
    if orders[0] and any(re.match(r"\d{4}-", cell) for cell in column.cells):
        cause = "A spreadsheet may have swapped day and month in those that it rewrote"
        notes.append(Doubt(f"The dates are written in two ways. {cause}: if so, use the logger's own file."))
    notes += [*own_notes, f"Times are in seconds from {origin}."]
    return seconds, origin


def _likely_orders(
    readings: dict[str, _Reading], dates: Dates, column: Column, file: str, notes: list[str]
) -> list[str]:
    """All of them give the same times."""

    def agree(orders: Iterable[str]) -> bool:
        return len({readings[order].seconds.tobytes() for order in orders}) == 1

    gaps = {order: np.abs(np.diff(own.seconds)).max(initial=0) for order, own in readings.items()}
    # A year of two digits rarely stands first, so that order counts only where no other has shorter gaps.
    orders = [order for order in readings if order != "ymd" or gaps[order] == min(gaps.values())]
    is_known = agree(orders)
    if not is_known:
        orders = [order for order in orders if is_in_order(readings[order].seconds)] or orders
    if not agree(orders):
        unbroken = [order for order in orders if gaps[order] < DAY]
        if not agree(unbroken):
            names = " or ".join(f"{order} for {ORDERS[order]}" for order in orders)
            raise column.refusal(0, file, f"is ambiguous. Set the date order to {names}; or save ISO dates.")
        orders = unbroken
    if orders[0] and (len(orders) == 1 or not is_known):
        reading = f"Dates such as {column.cells[0]} are read as {ORDERS[orders[0]]}"
        doubt = Doubt(
            f"{reading}, in which the rows follow each other. If that is wrong, set the date order."
        )
        notes.append(f"{reading}." if is_known else doubt)
    return orders


def _zone(name: str | None, column: Column, file: str) -> tzinfo | None:
    if not name:
        stated = re.search(r"\b(UTC|GMT)( ?[+-]\d\d?(:?\d\d)?)?", f"{column.name} {column.unit}")
        ahead = parse_offset(stated[0]) if stated else None
        return None if ahead is None else timezone(timedelta(seconds=ahead))
    if (ahead := parse_offset(name)) is not None:
        return timezone(timedelta(seconds=ahead))
    try:
        return ZoneInfo(name)
    except (ZoneInfoNotFoundError, ValueError, OSError):
        raise InputError(
            f"{file}: The time zone {name!r} is unknown. Give one such as Europe/Berlin, or UTC+01:00."
        ) from None


def _moment(wall: float, zone: tzinfo | None = None) -> datetime:
    return (datetime(1970, 1, 1) + timedelta(seconds=wall)).replace(tzinfo=zone)


def _offsets_in(zone: tzinfo, walls: Array) -> Array:
    """(2, rows): before and after a change of the clocks, for an hour that is repeated or left out."""
    quarters, places = np.unique(walls // 900, return_inverse=True)  # clocks change on a quarter of an hour
    moments = [_moment(900 * quarter, zone) for quarter in quarters.tolist()]
    offsets = [[zone.utcoffset(one.replace(fold=fold)) or timedelta() for one in moments] for fold in (0, 1)]
    return np.array([[one.total_seconds() for one in row] for row in offsets])[:, places]


def _local_offsets(zone: tzinfo, walls: Array, column: Column, file: str) -> Array:
    before, after = _offsets_in(zone, walls)
    if (before < after).any():
        fault = (
            f"is a time that the clocks in {zone} left out. If the logger's did not, give a fixed time zone"
        )
        raise column.refusal(int((before < after).argmax()), file, f"{fault}, such as UTC+01:00.")
    # In the hour that is repeated, the second pass begins where the clock fails to advance.
    rows = np.flatnonzero(before > after)[:: -1 if walls[0] > walls[-1] else 1]
    for day in np.unique(walls[rows] // DAY):
        own = rows[walls[rows] // DAY == day]
        if len(steps := np.diff(walls[own])) and steps.min() <= 0:
            second = own[steps.argmin() + 1 :]
            before[second] = after[second]
    return np.asarray(before)


def _read(
    walls: Array,
    offsets: Array | None,
    zone: tzinfo | None,
    wanted: str | None,
    order: str,
    column: Column,
    file: str,
) -> _Reading:
    if offsets is None and zone:
        offsets = _local_offsets(zone, walls, column, file)
    elif offsets is not None and np.isnan(offsets).any():
        if not zone:
            raise column.refusal(int(np.isnan(offsets).argmax()), file, "has no offset. Set the time zone.")
        offsets = np.where(np.isnan(offsets), _offsets_in(zone, walls)[0], offsets)
    notes = _changes_of_clock(walls, column) if offsets is None else []
    moments = walls if offsets is None else walls - offsets
    wall, ahead = walls[first := moments.argmin()], None if offsets is None else offsets[first]
    if wanted and (given := stamp(wanted)):
        day = day_number(given.day, order) if given.day else wall // DAY
        if day is None or given.seconds > DAY:
            cure = f"Give it as {_EXAMPLES['date']}, or set the date order of the inputs."
            raise InputError(f"{file}: The time origin {wanted!r} is unclear. {cure}")
        wall = DAY * day + given.seconds
        if ahead is not None:
            local = _offsets_in(zone, np.array([wall]))[0, 0] if zone else ahead
            ahead = local if given.offset is None else given.offset
        elif given.offset is not None:
            notes.append(
                Doubt(f"The dates are taken to be in the time zone of {wanted}. If not, set theirs.")
            )
    origin = _moment(wall, None if ahead is None else timezone(timedelta(seconds=ahead))).isoformat(" ")
    return _Reading((moments - (wall - (ahead or 0))).round(6), origin, notes)


def _changes_of_clock(walls: Array, column: Column) -> list[str]:
    """A step that is an hour longer or shorter than the others, in a night in which clocks are changed."""
    steps = np.diff(walls) * (-1 if walls[0] > walls[-1] else 1)
    usual = np.median(steps) if len(steps) else 0
    for row in np.flatnonzero(np.abs(np.abs(steps - usual) - _HOUR) <= min(max(usual, 60), _HOUR / 2)):
        later = _moment(max(walls[row : row + 2]))
        if later.month in _CHANGE_MONTHS and later.weekday() == 6 and later.hour <= 4 + usual / _HOUR:
            cure = "If it was changed for daylight saving, set the time zone; if not, set it to UTC."
            return [Doubt(f"The clock shifts by an hour in line {column.lines[row + 1]}. {cure}")]
    return []
