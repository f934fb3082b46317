"""Excel workbooks, by openpyxl, as the rows of text that a CSV file would give."""

import re
import warnings
import zipfile
from collections.abc import Iterator
from datetime import timedelta
from itertools import accumulate, pairwise
from typing import IO, Any

from core import limits
from core.errors import InputError
from core.uploads.files.text import Row, clean
from core.uploads.files.variables import Allowance, damaged, too_large

DEFAULT_TITLE = re.compile(r"(Sheet|Tabelle|Feuil|Hoja|Foglio|Blad) ?\d*")
_CELL_BYTES, _BLANK_BYTES = 64, 8  # of a cell that is held as a string, and of an empty one
_WIDEST_GAP = 10  # columns; a wider empty one is narrowed, so that a remark far to the right costs little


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
            sheets = {
                sheet.title: _rows(list(_filled_rows(sheet, file, allowance)), file, allowance)
                for sheet in openpyxl.load_workbook(stream, read_only=True).worksheets
            }
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(file, "Excel workbook", error) from None
    return {title: rows for title, rows in sheets.items() if rows}


def _cells(sheet: Any, saved: bool) -> Iterator[tuple[int, list[dict[str, Any]]]]:
    """Each row's number and stored cells, with the `saved` values of formulas or else their text.

    openpyxl's public iterators pad each row out to its last cell, which may be an empty one in column XFD.
    """
    from openpyxl.worksheet._reader import WorkSheetParser

    book = sheet.parent
    with sheet._get_source() as source:
        formats = book._date_formats, book._timedelta_formats
        yield from WorkSheetParser(source, sheet._shared_strings, saved, book.epoch, *formats).parse()


def _filled_rows(sheet: Any, file: str, allowance: Allowance) -> Iterator[tuple[int, dict[int, str]]]:
    """Each row's number, and its texts by their columns."""
    for (line, saved), (_, written) in zip(_cells(sheet, True), _cells(sheet, False), strict=True):
        for value, formula in (
            (one["value"], other["value"]) for one, other in zip(saved, written, strict=True)
        ):
            if value is None and formula and '""' not in str(formula):  # with "", it may well give nothing
                raise InputError(
                    f"{file}, row {line}: A formula has no saved value. Open the workbook and save it again."
                )
        if texts := {cell["column"]: text for cell in saved if (text := _text(cell["value"]))}:
            if line > 2 * limits.TABLE_ROWS:
                raise too_large(
                    f"{file}: A sheet has over {limits.TABLE_ROWS:,} rows, the limit. Thin it out."
                )
            allowance.take(_CELL_BYTES * len(texts), file)
            yield line, texts


def _text(value: Any) -> str:
    if isinstance(value, timedelta):
        return repr(value.total_seconds())
    return "" if value is None else clean(str(int(value) if isinstance(value, bool) else value))


def _rows(filled: list[tuple[int, dict[int, str]]], file: str, allowance: Allowance) -> list[Row]:
    columns = sorted({column for _, texts in filled for column in texts})
    gaps = (min(right - left, _WIDEST_GAP) for left, right in pairwise(columns))
    places = dict(zip(columns, accumulate(gaps, initial=0), strict=False))
    allowance.take(_BLANK_BYTES * sum(places[max(texts)] + 1 - len(texts) for _, texts in filled), file)
    rows = []
    for line, texts in filled:
        rows.append(Row(line, cells := [""] * (places[max(texts)] + 1)))
        for column, text in texts.items():
            cells[places[column]] = text
    return rows
