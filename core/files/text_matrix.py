"""A matrix written out as text or CSV."""

from pathlib import Path

import numpy as np

from core.errors import InputError
from core.files.text import decimal_mark, decode, is_comment, is_number, split_rows, to_number
from core.files.variables import Allowance, Variable


def read_text_matrix(path: Path, file: str, allowance: Allowance, notes: list[str]) -> Variable:
    allowance.take(8 * path.stat().st_size, file)  # parsing holds each cell as a string
    rows, separator = split_rows(decode(path.read_bytes(), file), file)
    rows = [row for row in rows if not is_comment(row)]
    start = next((index for index, row in enumerate(rows) if any(map(is_number, row.cells))), len(rows))
    if start == len(rows):
        raise InputError(
            f"{file}: It holds no numbers. Upload a matrix in a format that the docs list.", "not_text"
        )
    first = rows[start].cells
    counts_columns = [str(index) for index in range(len(first) - (not first[0]))]
    has_index = not first[0] and first[1:] == counts_columns  # as pandas writes
    if start and not rows[start - 1].cells[0] and len(rows[start - 1].cells) == len(first):
        has_index, start = True, start - 1
    if has_index:
        notes.append(f"{file}: The first row and column are labels, and were skipped.")
        rows = [row._replace(cells=row.cells[1:]) for row in rows[start + 1 :]]
    elif start:
        notes.append(f"{file}: The {start} line(s) before the numbers were skipped.")
        rows = rows[start:]
    decimal = decimal_mark(((row.line, cell) for row in rows for cell in row.cells), separator, file)
    matrix = np.empty((len(rows), len(rows[0].cells) if rows else 0))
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
    return Variable(file, None, matrix)
