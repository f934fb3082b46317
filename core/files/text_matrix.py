"""Matrices written out as text or CSV."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.files import triplets
from core.files.text import Row, decimal_mark, decode, is_comment, is_number, split_rows, to_number
from core.files.variables import Allowance, Variable


class TextMatrix(NamedTuple):
    file: str
    values: Array
    has_decimal_commas: bool
    as_one_column: Array | None  # if lines such as 0,5 could be two whole numbers or one decimal


def read_text_matrix(path: Path, file: str, allowance: Allowance, notes: list[str]) -> TextMatrix:
    allowance.take(8 * path.stat().st_size, file)  # parsing holds each cell as a string
    rows, separator = split_rows(decode(path.read_bytes(), file), file)
    rows = _without_labels([row for row in rows if not is_comment(row)], file, notes)
    joined = [Row(line, [",".join(cells)]) for line, cells in rows] if separator == "," else []
    one_column = None
    if joined and all(re.fullmatch(r"[-+]?\d+(,\d+([eE][-+]?\d+)?)?", cells[0]) for _, cells in joined):
        one_column = _numbers(joined, ",", file)
        # A missing second cell, or one such as 05 or 6370, is far more likely a decimal fraction.
        seconds = [cells[1] for _, cells in rows if len(cells) == 2]
        if 0 < len(seconds) < len(rows) or any(re.match(r"0\d|\d{4}|\d+[eE]", cell) for cell in seconds):
            notes.append(f"{file} was read as one column with decimal commas.")
            return TextMatrix(file, one_column, True, None)
    decimal = decimal_mark(((row.line, cell) for row in rows for cell in row.cells), separator, file)
    return TextMatrix(file, _numbers(rows, decimal, file), decimal == ",", one_column)


def settle(matrices: Sequence[TextMatrix], notes: list[str]) -> list[Variable]:
    """Files of one upload were written alike, so one that is clear decides for those in doubt."""
    commas = any(matrix.has_decimal_commas for matrix in matrices)
    variables = []
    for file, values, _, one_column in matrices:
        if one_column is not None and values.shape[1] == 2:
            reading = "one column with decimal commas" if commas else "two columns of whole numbers"
            notes.append(f"{file} was read as {reading}.")
        variables.append(Variable(file, None, one_column if commas and one_column is not None else values))
    if any(variable.shape[0] == variable.shape[1] > 3 for variable in variables):
        return variables  # a square matrix is written out in full, so the others are too
    bases = {triplets.surely_counts_from(variable.value) for variable in variables} - {None}
    return [triplets.as_triplets(v, int(0 not in bases), notes) for v in variables] if bases else variables


def _without_labels(rows: list[Row], file: str, notes: list[str]) -> list[Row]:
    start = next((index for index, row in enumerate(rows) if any(map(is_number, row.cells))), None)
    if start is None:
        raise InputError(
            f"{file}: It holds no numbers. Upload a matrix in a format that the docs list.", "not_text"
        )
    first = rows[start].cells
    has_index = not first[0]
    # As pandas labels columns. Up to three, 0 1 2 is as likely to be a row of the matrix.
    numbered = first[has_index:] == [str(index) for index in range(len(first) - has_index)]
    if numbered and len(rows) > start + 1 and (has_index or len(first) > 3):
        start += 1
    else:
        has_index = start > 0 and not rows[start - 1].cells[0] and len(rows[start - 1].cells) == len(first)
    if start:
        notes.append(f"{file}: {start} line(s) of labels {'and the first column ' * has_index}were skipped.")
    return [Row(line, cells[has_index:]) for line, cells in rows[start:]]


def _numbers(rows: list[Row], decimal: str, file: str) -> Array:
    matrix = np.empty((len(rows), len(rows[0].cells)))
    for values, (line, cells) in zip(matrix, rows, strict=True):
        if len(cells) != len(values):
            raise InputError(
                f"{file}, line {line}: There are {len(cells)} numbers, but {len(values)} in the first row. "
                "The file may be truncated; every row needs the same number."
            )
        numbers = [to_number(cell, decimal) for cell in cells]
        if None in numbers:
            cell = cells[numbers.index(None)][:40]
            kind = "complex" if cell[-1:] in ("i", "j") or cell.endswith("j)") else "not a number"
            raise InputError(f"{file}, line {line}: {cell!r} is {kind}. Give a real number in every cell.")
        values[:] = numbers
    return matrix
