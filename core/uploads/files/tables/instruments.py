"""Files of instruments whose rows are no plain table, rewritten as one."""

from core.uploads.files.text import Row, is_number, to_number

MOST_OTHER_LINES = 1000  # headers, comments and empty lines


def as_plain_table(rows: list[Row], notes: list[str]) -> list[Row]:
    first = rows[0].cells if rows else [""]
    if first[0] == "Record Length" and len(first) > 4 and all(map(is_number, first[3:5])):
        # Tektronix puts its settings to the left of the samples.
        return [Row(line, cells[3:]) for line, cells in rows if len(cells) > 3]
    if first[-2:] == ["Start", "Increment"] and len(rows) > 2:
        return _from_rigol(rows, notes)
    return _from_labview(rows, notes) if first[0] == "LabVIEW Measurement" else rows


def _number(cell: str) -> float | None:
    return to_number(cell, "," if "," in cell else ".")


def _written(time: float, like: list[str]) -> str:
    """With the decimal mark of the cells beside it, in a form that no grouped number has."""
    return f"{time:.14e}".replace(".", "," if any("," in cell for cell in like) else ".")


def _from_rigol(rows: list[Row], notes: list[str]) -> list[Row]:
    """The first column counts the samples, and the row of units ends with the start and the step."""
    settings = ["", *rows[1].cells][-2:]
    start, step = map(_number, settings)
    if start is None or step is None:
        return rows
    notes.append(f"The times are counted from the header's start, {start:g}, and increment, {step:g}.")
    timed = [Row(rows[0].line, ["Time (s)", *rows[0].cells[1:-2]])]
    for line, (count, *values) in rows[2:]:
        time = _written(start + float(count) * step, settings) if count.isdecimal() else count
        timed.append(Row(line, [time, *values]))
    return timed


def _from_labview(rows: list[Row], notes: list[str]) -> list[Row]:
    """The column `X_Value` may be empty. Each segment's header then has the start and the step."""
    timed, settings, count = [], {"X0": "", "Delta_X": ""}, 0
    for line, (first, *values) in rows:
        if first in settings and values:
            settings[first], count = values[0], 0
        elif not first and is_number(values[0]):
            start, step = map(_number, settings.values())
            if start is not None and step is not None:
                first, count = _written(start + count * step, [*settings.values()]), count + 1
        timed.append(Row(line, [first, *values]))
    if count:
        notes.append("The times are counted from the header's X0 and Delta_X.")
    return timed
