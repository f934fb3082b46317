"""Matrices written out as text or CSV."""

import io
import re
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.errors import InputError
from core.uploads.files import triplets
from core.uploads.files.exports import abaqus, tool_names
from core.uploads.files.text import Row, decimal_mark, is_comment, is_number, split_rows, to_number
from core.uploads.files.variables import Allowance, Variable, check_last_number

_PLAIN_ENTRY = re.compile(r"(?: *-?\d+[, ]){2,4} *-?\d+\.\d+(?:[eE][-+]\d+)? *\n")


class TextMatrix(NamedTuple):
    file: str
    values: Array
    has_decimal_commas: bool
    as_one_column: Array | None  # if lines such as 0,5 could be two whole numbers or one decimal


def read_text_matrix(text: str, file: str, allowance: Allowance, notes: list[str]) -> TextMatrix:
    if (entries := _plain_entries(text)) is not None:
        matrix = TextMatrix(file, entries, False, None)
    else:
        allowance.take(5 * len(text), file)  # this holds each cell as a string
        matrix = from_rows(*split_rows(text, file), file, notes)
    if _is_from_a_tool(file):
        check_last_number(text, file, "matrix file", notes)
    return matrix


def _plain_entries(text: str) -> Array | None:
    """Lines of indices and a value, as programs write them by the million. Others go the slow way."""
    first = _PLAIN_ENTRY.match(text)
    try:
        if first:
            return np.loadtxt(io.StringIO(text), delimiter="," if "," in first[0] else None, ndmin=2)
    except ValueError:
        pass
    return None


def _is_from_a_tool(file: str) -> bool:
    return tool_names.is_abaqus(file) or tool_names.is_calculix(file)


def from_rows(rows: list[Row], separator: str, file: str, notes: list[str]) -> TextMatrix:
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
    variables = [_as_its_tool_writes(abaqus.five_columns(variable), notes) for variable in variables]
    plain = [variable for variable in variables if not sp.issparse(variable.value)]
    if any(variable.shape[0] == variable.shape[1] > 3 for variable in plain):
        return variables  # a square matrix is written out in full, so the others are too
    bases = {triplets.surely_counts_from(variable.value) for variable in plain} - {None}
    if not bases:
        return variables
    return [triplets.as_triplets(v, int(0 not in bases), notes) if v in plain else v for v in variables]


def _as_its_tool_writes(variable: Variable, notes: list[str]) -> Variable:
    """Abaqus's coordinate format and CalculiX's are triplets from 1, with no line of sizes."""
    if sp.issparse(variable.value) or not _is_from_a_tool(variable.file):
        return variable
    variable = triplets.as_triplets(variable, 1, notes, may_have_sizes=False)
    return replace(variable, is_symmetric=variable.may_grow)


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
