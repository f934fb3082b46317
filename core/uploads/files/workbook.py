"""Excel workbooks, by openpyxl, as the rows of text that a CSV file would give."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from typing import IO, Any

from core import limits
from core.errors import InputError
from core.uploads.files.text import Row, clean
from core.uploads.files.variables import Allowance, damaged, too_large

DEFAULT_TITLE = re.compile(r"(Sheet|Tabelle|Feuil|Hoja|Foglio|Blad) ?\d*")
_CELL_BYTES = 64  # of a cell that is held as a string


def is_workbook(archive: zipfile.ZipFile) -> bool:
    return "xl/workbook.xml" in archive.namelist()


def read_sheets(stream: IO[bytes], file: str, allowance: Allowance) -> dict[str, list[Row]]:
    """The sheets that hold anything, without their empty rows and the empty columns at their left."""
    import openpyxl  # it takes a fifth of a second, which most uploads need not wait

    try:
        with zipfile.ZipFile(stream) as archive, warnings.catch_warnings(action="ignore"):
            if not is_workbook(archive):
                raise InputError(
                    f"{file}: This is an archive, and no Excel workbook. Save it as .xlsx or CSV."
                )
            allowance.require(sum(member.file_size for member in archive.infolist()), file)
            books = [openpyxl.load_workbook(stream, read_only=True, data_only=only) for only in (True, False)]
            sheets = {
                values.title: list(_rows(values, formulas, file, allowance))
                for values, formulas in zip(*(book.worksheets for book in books), strict=True)
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(file, "Excel workbook", error) from None
    return {title: _without_margin(rows) for title, rows in sheets.items() if rows}


def _rows(values: Any, formulas: Any, file: str, allowance: Allowance) -> Iterator[Row]:
    for sheet in (values, formulas):
        sheet.reset_dimensions()  # some writers declare too few, and the rest would be lost
    for line, (saved, written) in enumerate(zip(values.values, formulas.values, strict=True), 1):
        allowance.take(_CELL_BYTES * len(saved), file)
        if line > 2 * limits.TABLE_ROWS:
            raise too_large(f"{file}: A sheet has over {limits.TABLE_ROWS:,} rows, the limit. Thin it out.")
        # A formula with "" in it may well give nothing.
        if any(v is None and w and '""' not in str(w) for v, w in zip(saved, written, strict=True)):
            raise InputError(
                f"{file}, row {line}: A formula has no saved value. Open the workbook and save it again."
            )
        cells = [_text(value) for value in saved]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            yield Row(line, cells)


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else clean(str(int(value) if isinstance(value, bool) else value))


def _without_margin(rows: list[Row]) -> list[Row]:
    margin = min(next(index for index, cell in enumerate(row.cells) if cell) for row in rows)
    return [Row(line, cells[margin:]) for line, cells in rows]
