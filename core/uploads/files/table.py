"""A table of inputs over time, from a spreadsheet's or a logger's CSV, or from a workbook."""

import io
import math
import re
from collections.abc import Callable
from datetime import UTC, datetime

from core import limits
from core.errors import InputError
from core.specs.problem import Table
from core.specs.upload import ParsedTable
from core.uploads.files.text import Row, decimal_mark, decode, is_comment, is_number, split_rows, to_number
from core.uploads.files.variables import Allowance, too_large
from core.uploads.files.workbook import read_sheets

_TIME_NAME = re.compile(
    r"(t|time|times|timestamp|datetime|elapsed|seconds|zeit|temps|tiempo)(?![a-z0-9])", re.I
)
_CLOCK = re.compile(r"(\d+):(\d\d):(\d\d(?:[.,]\d+)?)")
_DATED = re.compile(r"\d+[-/.:]\d+([-/.:]\d+|$)|\d+[ -][A-Za-z]{3}|[A-Za-z]{3,9} \d")
_NAME_AND_UNIT = re.compile(r"[^\s\[(]+(?: ?[\[(][^\])]*[\])])?")
_UP_TO_UNIT = re.compile(r"[^\s\[(][^\[(]*[\[(][^\])]*[\])]")
_MISSING = ("", "na", "n/a", "#n/a", "nan", "null", "none", "-")
_MOST_OTHER_LINES = 1000  # headers, comments and empty lines


def read_table(raw: bytes, file: str, decimal: str | None = None) -> ParsedTable:
    notes: list[str] = []
    if raw.startswith(b"PK\x03\x04"):
        rows, separator, lines = _first_sheet(raw, file, notes), "\t", []
    else:
        if raw.startswith(b"\xd0\xcf\x11\xe0"):
            raise InputError(f"{file}: This is an Excel 97 workbook. Save it as .xlsx or CSV.")
        text = decode(raw, file)
        _require_few_rows(text.count("\n") - _MOST_OTHER_LINES, file)
        (rows, separator), lines = split_rows(text, file), text.split("\n", _MOST_OTHER_LINES)[:-1]
    names, data = _header_and_data(rows, lines if separator in " \t" else [], file, notes)
    _require_few_rows(len(data), file)
    names, data = _with_date_and_clock_joined(names, data)
    time = _time_column(names, file, notes)
    decimal = decimal or decimal_mark(
        ((row.line, cell) for row in data for cell in row.cells), separator, file
    )
    times = _times(data, time, decimal, file, notes)
    if re.search(r"\b(ms|us|\xb5s|\u03bcs|ns|min|h)\b", names[time].replace("_", " ")):
        notes.append(f"The times in {names[time]!r} are taken as they are. They must be in the model's unit.")
    inputs = {}
    for column, name in enumerate(names):
        if column != time and name and (table := _column(data, column, name, times, decimal, file, notes)):
            inputs[name] = table
    if not inputs:
        raise InputError(f"{file}: There is no column of numbers beside the time. Add one for each input.")
    return ParsedTable(inputs=inputs, notes=notes)


def _require_few_rows(count: int, file: str) -> None:
    if count > limits.TABLE_ROWS:
        raise too_large(f"{file}: It has over {limits.TABLE_ROWS:,} rows, the limit. Thin it out.")


def _is_data(row: Row) -> bool:
    """A title or a line of settings, such as "Rate, 100", starts with a word; data rows do not."""
    cells = [cell for cell in row.cells if cell]
    numeric = [is_number(cell) or bool(_DATED.match(cell)) for cell in cells]
    numbers, is_leading = sum(numeric), numeric[0]
    return not is_comment(row) and numbers >= 2 and (is_leading or 2 * numbers >= len(cells))


def _first_sheet(raw: bytes, file: str, notes: list[str]) -> list[Row]:
    sheets = read_sheets(io.BytesIO(raw), file, Allowance())
    titles = [title for title, rows in sheets.items() if any(map(_is_data, rows))]
    if len(titles) > 1:
        notes.append(f"The sheet {titles[0]!r} was read, and not {', '.join(map(repr, titles[1:20]))}.")
    return sheets[titles[0]] if titles else []


def _headings(rows: list[Row], lines: list[str], width: int) -> list[list[str]]:
    """The rows above the data, without comment marks. `lines` is their text, if blanks separate the cells."""
    headings: list[list[str]] = []
    for row in rows:
        cells = row.cells
        if is_comment(row):
            first = cells[0].lstrip("#%/* ")
            cells = [first, *cells[1:]] if first or len(cells) <= width else cells[1:]
        if row.line <= len(lines) and len(cells) != width:
            # A name may hold blanks: then wider gaps part the names, or each ends with its unit.
            line = lines[row.line - 1].strip().lstrip("#%/* \t")
            splits = (re.split(r"\s{2,}|\t", line), _NAME_AND_UNIT.findall(line), _UP_TO_UNIT.findall(line))
            cells = next((split for split in splits if len(split) == width), [] if is_comment(row) else cells)
        has_header = any(len(above) == width and _TIME_NAME.match(above[0]) for above in headings)
        if not (is_comment(row) and has_header and not any(map(_TIME_NAME.match, cells))):
            headings.append(cells)
    return headings


def _header_and_data(
    rows: list[Row], lines: list[str], file: str, notes: list[str]
) -> tuple[list[str], list[Row]]:
    start = next((index for index, row in enumerate(rows) if _is_data(row)), None)
    if start is None:
        raise InputError(
            f"{file}: No row holds a time and a value. Give a time column and one for each input."
        )
    # A first row with a gap in it is data all the same.
    while start and is_number(rows[start - 1].cells[0]) and not is_comment(rows[start - 1]):
        start -= 1
    data = [row for row in rows[start:] if not is_comment(row)]
    width = max(len(row.cells) for row in data[:1000])
    above = [cells for cells in _headings(rows[:start], lines, width) if len(cells) >= len(data[0].cells)]
    if not above and start and len(rows[start - 1].cells) > 1 and _TIME_NAME.match(rows[start - 1].cells[0]):
        above = [rows[start - 1].cells]  # a header that is too short, which is refused below
    if len(above) > 1:
        upper, lower = (any(map(_TIME_NAME.match, cells)) for cells in above[-2:])
        short = all(re.fullmatch(r"|[\[(].*[\])]|\S{1,4}", cell) for cell in above[-1])
        if (short and not lower) or (upper and len(above[-2]) == len(above[-1])):
            del above[-1]  # a row of units
    if not above:
        notes.append("There is no header, so the columns after the time are named u1, u2, ...")
        return ["time", *(f"u{number}" for number in range(1, width))], data
    names = [" ".join(cell.split()) for cell in above[-1]]
    data = [row for row in data if row.cells != above[-1]]
    while not _is_data(data[-1]) and not any(map(is_number, data[-1].cells[:1])) and len(data[-1].cells) == 1:
        notes.append(f"Line {data.pop().line} is no data, and was skipped.")
    for name in names:
        if name and names.count(name) > 1:
            raise InputError(f"{file}: Two columns are named {name!r}. Give each its own name.")
    for row in data:
        if len(row.cells) > len(names):
            raise InputError(
                f"{file}, line {row.line}: There are {len(row.cells)} cells under {len(names)} names. Name "
                "every column; and if commas mark decimals, separate the cells with semicolons."
            )
    return names, data


def _with_date_and_clock_joined(names: list[str], data: list[Row]) -> tuple[list[str], list[Row]]:
    if is_number(data[0].cells[0]) or not (
        _timestamp(data[0].cells[0]) and _CLOCK.fullmatch(_cell(data[0], 1))
    ):
        return names, data
    return ["time", *names[2:]], [Row(line, [" ".join(cells[:2]), *cells[2:]]) for line, cells in data]


def _time_column(names: list[str], file: str, notes: list[str]) -> int:
    # Past the first column, T and t_inlet are more often temperatures.
    matches = [
        index
        for index, name in enumerate(names)
        if _TIME_NAME.match(name)
        and not (index and re.match(r"T(?![A-Za-z])|t_(?!(s|sec|ms|us|min|h)$)", name))
    ]
    if len(matches) > 1 and matches[0] > 0:
        one, other = (names[index] for index in matches[:2])
        raise InputError(f"{file}: Both {one!r} and {other!r} may be the time. Put the time first.")
    if len(matches) > 1 and re.match(r"T(?![A-Za-z])", names[0]):
        return matches[1]
    if matches:
        return matches[0]
    first = next(index for index, name in enumerate([*names[:-1], "last"]) if name)
    notes.append(f"The first column, {names[first]!r}, is taken as the time.")
    return first


def _cell(row: Row, column: int) -> str:
    return row.cells[column] if column < len(row.cells) else ""


def _times(data: list[Row], column: int, decimal: str, file: str, notes: list[str]) -> list[float]:
    first = _cell(data[0], column)
    parse: Callable[[str], float | None] = _timestamp
    if is_number(first):
        parse = lambda cell: to_number(cell, decimal)  # noqa: E731
    elif _CLOCK.fullmatch(first):
        parse = _clock
    times = []
    for row in data:
        time = parse(_cell(row, column))
        if time is None or not math.isfinite(time):
            raise InputError(
                f"{file}, line {row.line}: {_cell(row, column)[:40]!r} is not a time. Use numbers, "
                "hh:mm:ss, or ISO dates such as 2024-02-01 13:30:00, and remove rows that are not data."
            )
        times.append(time)
    if not is_number(first):
        notes.append(f"Times are in seconds from {first}.")
        times = [round(time - min(times[0], times[-1]), 6) for time in times]
    backwards = times[0] > times[-1]
    for row, earlier, later in zip(data[1:], times, times[1:], strict=False):
        if later > earlier if backwards else later < earlier:
            raise InputError(f"{file}, line {row.line}: The time is out of order. Sort the rows by time.")
    return times


def _clock(cell: str) -> float | None:
    parts = _CLOCK.fullmatch(cell)
    return (
        3600 * float(parts[1]) + 60 * float(parts[2]) + float(parts[3].replace(",", ".")) if parts else None
    )


def _timestamp(cell: str) -> float | None:
    """Year first, or day first with dots. With slashes, 01/02/2024 is ambiguous and refused."""
    cell = re.sub(r"^(\d\d)\.(\d\d)\.(\d{4})", r"\3-\2-\1", re.sub(r"^(\d{4})/(\d\d)/", r"\1-\2-", cell))
    try:
        moment = datetime.fromisoformat(cell)
    except ValueError:
        return None
    return moment.replace(tzinfo=moment.tzinfo or UTC).timestamp()


def _column(
    data: list[Row], column: int, name: str, times: list[float], decimal: str, file: str, notes: list[str]
) -> Table | None:
    present = [
        (row, time)
        for row, time in zip(data, times, strict=True)
        if _cell(row, column).lower() not in _MISSING
    ]
    if not any(re.match(r"\W*\d", row.cells[column]) for row, _ in present):
        notes.append(f"The column {name!r} holds no numbers, and was left out.")
        return None
    points = []
    for row, time in present:
        value = to_number(row.cells[column], decimal)
        if value is None or not math.isfinite(value):
            raise InputError(
                f"{file}, line {row.line}: {row.cells[column][:40]!r} under {name!r} is not "
                f"a finite number with {decimal!r} as its decimal mark. Give plain numbers, "
                "without units, or remove the column."
            )
        points.append((time, value))
    if len(present) < len(data):
        notes.append(
            f"The column {name!r} has {len(data) - len(present)} gap(s). An input is interpolated there."
        )
    if times[0] > times[-1]:
        points.reverse()
    return Table(times=[time for time, _ in points], values=[value for _, value in points])
