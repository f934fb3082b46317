"""A table of inputs or measurements over time, from a spreadsheet's or a logger's CSV, or from a workbook."""

import io
import re

import numpy as np
from scipy.constants import convert_temperature

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.specs.problem import Table
from core.specs.tables import ParsedTable, TableOptions
from core.uploads.files.exports.unread import text_refusal
from core.uploads.files.tables import doubts
from core.uploads.files.tables.instruments import MOST_OTHER_LINES, as_plain_table
from core.uploads.files.tables.layout import Column, find_columns, is_data
from core.uploads.files.tables.matching import Wanted, matched
from core.uploads.files.tables.stamps import MISSING
from core.uploads.files.tables.time_column import find_time, with_dates_and_clocks_joined
from core.uploads.files.text import Row, decimal_mark, decode, split_rows, to_number
from core.uploads.files.variables import Allowance, Doubt, too_large
from core.uploads.files.workbook import read_sheets

# What instruments write for an overload or a failed reading: SCPI's, then Campbell's, HOBO's and others'.
_NO_READING = (
    *(9.9e37, -9.9e37, 9.91e37, -7999, 7999, -6999, -888.88),
    *(-999, -999.9, -999.99, -9999, -9999.9, -99999, -999999, 9999, 9999.9, 99999, -32768),
)


def read_table(
    raw: bytes, file: str, options: TableOptions | None = None, wanted: Wanted | None = None
) -> ParsedTable:
    """With `wanted`, only the columns for those names are read, so that no other can be in the way."""
    notes: list[str] = []
    options = options or TableOptions()
    rows, separator, lines = _rows(raw, file, notes)
    columns = find_columns(as_plain_table(rows, notes), lines, file, notes)
    _require_few_rows(len(columns[0].cells), file)
    columns = with_dates_and_clocks_joined(columns)
    cells = (pair for c in columns if c.kind == "number" for pair in zip(c.lines, c.cells, strict=True))
    decimal = options.decimal or decimal_mark(cells, separator, file)
    time, times = find_time(columns, options.model_copy(update={"decimal": decimal}), file, notes)
    notes += doubts.about_rows(times.seconds, columns)
    signals = _signals([column for column in columns if column is not time], bool(time.name), notes)
    inputs: dict[str, Table | None] = {}
    for name, column in matched(signals, wanted, options.column, file, notes) if signals else ():
        if name in inputs:
            raise InputError(f"{file}: Two columns are named {name!r}. Give each its own name.")
        inputs[name] = table = _table(column, times.seconds, decimal, file, notes)
        if table and wanted and (unit := wanted.converted_unit(name, column)):
            kelvins = convert_temperature(table.values, unit, "K")
            inputs[name] = Table(times=table.times, values=kelvins.tolist())
            notes.append(f"The column {column.title} is in \xb0{unit}, and was converted to kelvin.")
    if not (tables := {name: table for name, table in inputs.items() if table}):
        raise InputError(f"{file}: There is no column of numbers beside the time. Add one for each input.")
    return ParsedTable(
        inputs=tables,
        notes=notes,
        warnings=[note for note in notes if isinstance(note, Doubt)],
        time_origin=times.origin,
    )


def _rows(raw: bytes, file: str, notes: list[str]) -> tuple[list[Row], str, list[str]]:
    """With the separator; and where that is a blank, with the first lines as they are."""
    if raw.startswith(b"PK\x03\x04"):
        return _first_sheet(raw, file, notes), "\t", []
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file}: This is an Excel 97 workbook. Save it as .xlsx or CSV.")
    text = decode(raw, file)
    if refusal := text_refusal(text, file):
        raise refusal
    _require_few_rows(text.count("\n") - MOST_OTHER_LINES, file)
    text = re.sub(r'(?m)^\((".*")\) *$', r"\1", text, count=1)  # Fluent puts the names in brackets
    rows, separator = split_rows(text, file)
    return rows, separator, text.split("\n", MOST_OTHER_LINES)[:-1] if separator in " \t" else []


def _require_few_rows(count: int, file: str) -> None:
    if count > limits.TABLE_ROWS:
        raise too_large(f"{file}: It has over {limits.TABLE_ROWS:,} rows, the limit. Thin it out.")


def _first_sheet(raw: bytes, file: str, notes: list[str]) -> list[Row]:
    sheets = read_sheets(io.BytesIO(raw), file, Allowance())
    titles = [title for title, rows in sheets.items() if any(map(is_data, rows))]
    if len(titles) > 1:
        notes.append(f"The sheet {titles[0]!r} was read, and not {', '.join(map(repr, titles[1:20]))}.")
    return sheets[titles[0]] if titles else []


def _signals(columns: list[Column], has_header: bool, notes: list[str]) -> list[Column]:
    """The columns that hold numbers, even if among faults."""
    if not (has_header or any(column.name for column in columns)):
        notes.append("There is no header, so the columns after the time are named u1, u2, ...")
        columns = [column._replace(name=f"u{number}") for number, column in enumerate(columns, 1)]
    signals = []
    for column in (column for column in columns if column.name):
        if column.kind not in ("date", "clock") and any(re.match(r"\W*\d", cell) for cell in column.cells):
            signals.append(column)
        else:
            notes.append(f"The column {column.title} holds no numbers, and was left out.")
    return signals


def _table(column: Column, times: Array, decimal: str, file: str, notes: list[str]) -> Table | None:
    rows = np.flatnonzero([cell.lower() not in MISSING for cell in column.cells])
    values = np.array([to_number(column.cells[row], decimal) for row in rows.tolist()], float)
    if not np.isfinite(values).all():
        raise column.refusal(
            rows[np.isfinite(values).argmin()],
            file,
            f"under {column.title} is not a finite number with {decimal!r} as its decimal mark. Give plain "
            "numbers, without units, or remove the column.",
        )
    # A code is one only far beyond the readings, or where no reading could be as large.
    is_code = np.isin(values, _NO_READING)
    is_code &= np.abs(values) / 2 > min(np.abs(values[~is_code]).max(initial=0) or np.inf, 1e37)
    if is_code.any():
        row, cure = rows[is_code.argmax()], "If it is a reading, change its last digit."
        notes.append(
            Doubt(
                f"{column.cells[row]} under {column.title}, first in line {column.lines[row]}, is taken as "
                f"an instrument's code for no reading. {cure}"
            )
        )
        rows, values = rows[~is_code], values[~is_code]
    if not len(rows):
        return None
    if gaps := len(times) - len(rows):
        notes.append(f"The column {column.title} has {gaps} gap(s). An input is interpolated there.")
    order = -1 if times[0] > times[-1] else 1
    return Table(times=times[rows][::order].tolist(), values=values[::order].tolist())
