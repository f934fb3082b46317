"""Finds a table's names and data among titles, settings, units and markers."""

import re
from collections import Counter
from typing import NamedTuple

from core.errors import InputError
from core.uploads.files.tables.headings import is_unit, names_setting, names_time, time_unit
from core.uploads.files.tables.instruments import MOST_OTHER_LINES
from core.uploads.files.tables.stamps import Kind, kind
from core.uploads.files.text import Row, is_comment, is_number
from core.uploads.files.variables import Doubt

_NAME_AND_UNIT = re.compile(r"[^\s\[(]+(?: ?[\[(][^\])]*[\])])?")
_UP_TO_UNIT = re.compile(r"[^\s\[(][^\[(]*[\[(][^\])]*[\])]")
_TIME_UNIT = re.compile(r"(?i)\W*(?:time|x|horizontal)[ _-]?units?\W+(\w+)\W*")
_VALUES = ("number", "date", "clock")
_SAMPLE = 50  # rows, which tell what a column holds
_HEADER_ROWS = 4  # the names, and below them units and the like


class Column(NamedTuple):
    number: int  # from 1
    name: str
    unit: str  # from a row of units
    cells: list[str]
    lines: list[int]
    kind: Kind  # of most of its cells

    @property
    def title(self) -> str:
        return repr(self.name[:80]) if self.name else f"column {self.number}"

    def refusal(self, row: int, file: str, fault: str) -> InputError:
        return InputError(f"{file}, line {self.lines[row]}: {self.cells[row][:40]!r} {fault}")


def is_data(row: Row) -> bool:
    """A title or a line of settings, such as "Rate, 100", starts with a word; data rows do not."""
    values = [kind(cell) in _VALUES for cell in row.cells if cell]
    return not is_comment(row) and sum(values) >= 2 and (values[0] or 2 * sum(values) >= len(values))


def find_columns(rows: list[Row], lines: list[str], file: str, notes: list[str]) -> list[Column]:
    """`lines` is the first rows' text, if blanks separate the cells. With no header, no column has a name."""
    start = _first_data_row(rows, file, notes)
    above, data = rows[:start], [row for row in rows[start:] if not is_comment(row)]
    names, units = _names_and_units(_headings(above, lines, data), len(data[0].cells))
    data = _without_markers(data, above, names, notes)
    width = len(names) or max(len(row.cells) for row in data[:MOST_OTHER_LINES])
    if lines and "\t" not in "".join(lines) and width > (filled := max(len(row.cells) for row in data)):
        cure = "If a name holds a blank, put it in quotes."
        notes.append(Doubt(f"There are {width} names over {filled} columns, taken from the left. {cure}"))
    set_unit = next((found[1] for row in above if (found := _TIME_UNIT.fullmatch(" ".join(row.cells)))), "")
    for row in data:
        if len(row.cells) > width and any(map(is_number, row.cells[width:])):
            raise InputError(
                f"{file}, line {row.line}: There are {len(row.cells)} cells under {width} names. Name "
                "every column; and if commas mark decimals, separate the cells with semicolons."
            )
    columns, numbers = [], [row.line for row in data]
    for index in range(width):
        name = " ".join(_cell(names, index).split())
        if name or any(index < len(own) and own[index] for _, own in data):
            cells = [own[index] if index < len(own) else "" for _, own in data]
            unit = _cell(units, index) or (set_unit if names_time(name) else "")
            columns.append(Column(index + 1, name, unit, cells, numbers, _usual_kind(cells)))
    return columns


def _cell(cells: list[str], index: int) -> str:
    return cells[index] if index < len(cells) else ""


def _usual_kind(cells: list[str]) -> Kind:
    filled = list(filter(None, cells))
    kinds = Counter(map(kind, filled[:: len(filled) // _SAMPLE + 1]))
    return max(kinds, key=lambda one: (one != "missing", kinds[one], one != "text"), default="missing")


def _is_header(cells: list[str]) -> bool:
    """It names a time. Its other names may be channels' numbers, but no values as in "Start time, 9:00"."""
    return (
        any(names_time(cell) and not names_setting(cell) for cell in cells)
        and not names_setting(cells[0])
        and all(kind(cell) not in _VALUES or cell.isdecimal() for cell in cells)
    )


def _starts_with_value(row: Row) -> bool:
    """As a row of totals does not."""
    return kind(next(filter(None, row.cells))) in _VALUES


def _first_data_row(rows: list[Row], file: str, notes: list[str]) -> int:
    """Settings may hold numbers and dates too, but not in the columns in which the last row has them."""
    last = next((row.cells for row in reversed(rows) if is_data(row) and _starts_with_value(row)), None)
    last = last or next((row.cells for row in reversed(rows) if is_data(row)), None)
    if not last:
        raise InputError(
            f"{file}: No row holds a time and a value. Give a column for each input, and one of numbers, "
            "hh:mm:ss, or dates such as 2024-02-01 13:30:00."
        )
    leading = [(index, own) for index, cell in enumerate(last) if (own := kind(cell)) in _VALUES][:2]

    def fits(row: Row) -> bool:
        found = [kind(_cell(row.cells, index)) for index, _ in leading]
        is_alike = all(one in (own, "missing") for one, (_, own) in zip(found, leading, strict=True))
        return is_alike and found[0] != "missing" and is_data(row)

    fitting = (index for index, row in enumerate(rows) if fits(row))
    start = next(fitting)
    headers = [
        index
        for index, row in enumerate(rows[:MOST_OTHER_LINES])
        if len(row.cells) > leading[-1][0] and not is_comment(row) and _is_header(row.cells) and not fits(row)
    ]
    if headers and start < headers[0] and (later := next((i for i in fitting if i > headers[0]), None)):
        if all(kind(_cell(rows[start].cells, index)) == own for index, own in leading):
            notes.append(Doubt(f"The numbers above the header in line {rows[headers[0]].line} were skipped."))
        start = later
    # A first row with a gap or a bad cell in it is data all the same.
    while start and start - 1 not in headers and not is_comment(row := rows[start - 1]):
        time, value = (_cell(row.cells, index) for index, _ in leading)
        bad_time = r".*\d|#" if start - 2 in headers else r"[-+]?\d"  # a title may hold digits too
        has_bad_time = re.match(bad_time, time) and kind(value) == leading[1][1]
        if not (kind(time) == leading[0][1] or is_data(row) or has_bad_time):
            break
        start -= 1
    return start


def _headings(rows: list[Row], lines: list[str], data: list[Row]) -> list[list[str]]:
    """The rows above the data, without comment marks."""
    width = max(len(row.cells) for row in data[:MOST_OTHER_LINES])
    # A lone # may also head a column that counts the rows.
    is_counted = [row.cells[0] for row in data[:2]] == ["1", "2"][: len(data)] and not lines
    is_counted |= kind(_cell(data[0].cells, 1)) == "date"
    headings: list[list[str]] = []
    for row in rows:
        cells = row.cells
        if is_remark := is_comment(row) and not (is_counted and cells[0] == "#"):
            first = cells[0].lstrip("#%/* ")
            cells = [first, *cells[1:]] if first or len(cells) <= width else cells[1:]
        if row.line <= len(lines) and len(cells) != width:
            # A name may hold blanks: then wider gaps part the names, or each ends with its unit.
            line = lines[row.line - 1].strip().lstrip("#%/* \t")
            splits = (re.split(r"\s{2,}|\t", line), _NAME_AND_UNIT.findall(line), _UP_TO_UNIT.findall(line))
            split = next((split for split in splits if len(split) == width), [] if is_remark else cells)
            cells = cells if "\t" in line and len(cells) > width and not is_remark else split
        has_header = is_remark and any(len(above) == width and _is_header(above) for above in headings)
        if cells and not (has_header and not any(map(names_time, cells))):
            headings.append(cells)
    return headings


def _names_and_units(headings: list[list[str]], width: int) -> tuple[list[str], list[str]]:
    wide = [cells for cells in headings if len(cells) >= width][-_HEADER_ROWS:]
    if not wide:  # a header that is too short is refused later
        return next((cells for cells in headings[-1:] if len(cells) > 1 and _is_header(cells)), []), []
    timed = [index for index, cells in enumerate(wide) if _is_header(cells)]
    at = timed[-1] if timed else len(wide) - 1
    if at and not names_setting(wide[at - 1][0]):
        others = [cell for cell in wide[at] if not names_time(cell)]
        are_units = all(map(is_unit, wide[at])) or (
            at - 1 in timed and any(map(is_unit, filter(None, others)))
        )
        if are_units or (not timed and all(is_unit(cell) or len(cell) <= 4 for cell in wide[at])):
            at -= 1
    below = headings[headings.index(wide[at]) + 1 :]
    return wide[at], max(below, key=lambda cells: bool(time_unit(cells[0])), default=[])


def _without_markers(data: list[Row], above: list[Row], names: list[str], notes: list[str]) -> list[Row]:
    """Without the header where it is repeated, and without rows of words alone."""
    labels = {row.cells[0] for row in above if kind(row.cells[0]) == "text"}
    kept, skipped = list[Row](), list[Row]()
    for row in data:
        # A header with other names is kept, to be refused: the rows below it are of other columns.
        if row.cells[0][:1].isdigit() or (names and row.cells[0] == names[0] != "" and row.cells != names):
            kept.append(row)
        elif row.cells[0] not in labels or kind(data[0].cells[0]) == "text":
            has_digits = any(re.match(r"\W*\d", cell) or kind(cell) == "date" for cell in row.cells)
            (kept if has_digits else skipped).append(row)
    if skipped:
        more = f", like {len(skipped) - 1} more" if len(skipped) > 1 else ""
        notes.append(f"Line {skipped[0].line} is no data, and was skipped{more}.")
    return kept or data
