"""Delimited text as people save it: any common encoding, separator and way to write a number."""

import codecs
import csv
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from core.errors import InputError

_BOMS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_EXPONENT = r"(?:[eEdD][+-]?\d+)?"
_PLAIN = re.compile(rf"[+-]?(?:(?:\d+\.?\d*|\.\d+){_EXPONENT}|nan|inf|infinity)", re.IGNORECASE | re.ASCII)
_WITH_POINT = re.compile(r"[+-]?[1-9]\d{0,2}(?:,\d{3})+(?:\.\d*)?", re.ASCII)
_WITH_COMMA = re.compile(
    rf"[+-]?(?:[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?|\d*,\d+{_EXPONENT}|\d+{_EXPONENT})", re.ASCII
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ '\u2019]\d{3})+(?:[.,]\d*)?")
_COMMENTS = ("#", "%", "//", "**", "```")
_SHEET_ERROR = re.compile(r"#[A-Z/0]+[!?]|#N/A|#NV")


class Row(NamedTuple):
    line: int
    cells: list[str]


def decode(raw: bytes, file: str) -> str:
    """The text, with \\n for every line ending."""
    encoding = next((name for bom, name in _BOMS if raw.startswith(bom)), None)
    if encoding is None and raw[:400].count(0) >= max(1, len(raw[:400]) // 3):
        encoding = "utf-16-le" if raw[1:400:2].count(0) > raw[:400:2].count(0) else "utf-16-be"
    try:
        text = raw.decode(encoding or "utf-8")
    except UnicodeDecodeError:
        text = "\0" if encoding else raw.decode("cp1252", "replace")  # only names can come out wrong
    text = text.rstrip("\x1a\0") or text
    if re.search(r"[\x00-\x08\x0e-\x1a]", text[:4096]):
        raise InputError(
            f"{file}: This is not text. Save it as CSV, or in another format that the docs list.", "not_text"
        )
    return text.replace("\ufeff", "").replace("\r\n", "\n").replace("\r", "\n")


def clean(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\u200b-\u200f\u2060]", "", cell))
        cell = re.sub("[\xa0\u202f\u2009]", " ", cell)
    cell = cell.strip()
    return cell[2:-1] if cell.startswith('="') and cell.endswith('"') else cell


def _bare(cell: str) -> str:
    """Without the ornaments that do not change a number's value."""
    if not cell.isascii():
        cell = re.sub("[\u2212\u2013]", "-", unicodedata.normalize("NFKC", cell))
    cell = cell.removeprefix("'")
    return re.sub("[ '\u2019]", "", cell) if _GROUPED.fullmatch(cell) else cell


def is_number(cell: str) -> bool:
    if _PLAIN.fullmatch(cell):
        return True
    cell = _bare(cell)
    return any(pattern.fullmatch(cell) for pattern in (_PLAIN, _WITH_POINT, _WITH_COMMA))


def to_number(cell: str, decimal: str) -> float | None:
    if decimal == "." and _PLAIN.fullmatch(cell):
        return float(cell.lower().replace("d", "e"))
    cell = _bare(cell)
    if decimal == "," and _WITH_COMMA.fullmatch(cell):
        cell = cell.replace(".", "").replace(",", ".")
    elif decimal == "." and _WITH_POINT.fullmatch(cell):
        cell = cell.replace(",", "")
    elif decimal == "," and "." in cell:
        return None
    return float(cell.lower().replace("d", "e")) if _PLAIN.fullmatch(cell) else None


def decimal_mark(cells: Iterable[tuple[int, str]], separator: str, file: str) -> str:
    """The mark that the (line, cell) pairs use. 1,234 alone could be either, and is never guessed."""
    doubtful = None
    for line, cell in cells:
        if "," in cell or "." in cell:
            by_point, by_comma = to_number(cell, "."), to_number(cell, ",")
            if (by_point is None) != (by_comma is None):
                return "," if by_point is None else "."
            # Where semicolons separate, a point may well group thousands.
            if by_point is not None and ("," in cell or separator == ";"):
                doubtful = doubtful or (line, cell)
    if doubtful:
        raise InputError(
            f"{file}, line {doubtful[0]}: In {doubtful[1]!r} the mark may be decimal or may group thousands. "
            "Save the numbers without grouping and with another count of "
            "decimals; for a table, set `decimal`."
        )
    return "."


def split_rows(text: str, file: str) -> tuple[list[Row], str]:
    """The rows that are neither empty nor comments, without empty cells at their end; and the separator."""
    lines = text.split("\n")
    declared = re.fullmatch(r'"?sep=(.)"?\s*', lines[0])
    if declared:
        lines[0] = ""
    numbered = [(number, line) for number, line in enumerate(lines, 1) if line.strip()]
    content = [line for _, line in numbered if not line.lstrip().startswith(_COMMENTS)]
    separator = declared[1] if declared else _separator(content[:40] + content[40:][-40:])
    try:
        rows = [Row(number, cells) for number, cells in _cells(numbered, separator) if cells]
    except csv.Error as error:
        raise InputError(
            f"{file}: A quoted cell cannot be read ({error}). Close or remove its quotes."
        ) from None
    return rows, separator


def is_comment(row: Row) -> bool:
    """A spreadsheet's #DIV/0! is a bad cell, not a comment."""
    return row.cells[0].startswith(_COMMENTS) and not _SHEET_ERROR.fullmatch(row.cells[0])


def _cells(numbered: Sequence[tuple[int, str]], separator: str) -> Iterable[tuple[int, list[str]]]:
    lines = (line.replace("\t", " ").strip() if separator == " " else line for _, line in numbered)
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    for raw in reader:
        cells = [clean(cell) for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        yield numbered[reader.line_num - 1][0], cells


def _separator(sample: list[str]) -> str:
    """The candidate under which most lines are rows of several numbers, or of a date and numbers."""
    tabs = {line.count("\t") for line in sample}
    if len(tabs) == 1 and 0 not in tabs and any(re.search(r"[^\W\d] \w", line) for line in sample):
        return "\t"  # a spreadsheet's, which pads every row alike, and whose words blanks would part
    sample = [line for line in sample if not re.match(r'"?[^\W\d]', line)] or sample  # titles have no say

    def score(separator: str) -> int:
        try:
            rows = [cells for _, cells in _cells(list(enumerate(sample)), separator)]
        except csv.Error:
            return 0
        total = 0
        for cells in (cells for cells in rows if len(cells) > 1):
            numbers = sum(map(is_number, cells))
            is_whole = not any(";" in cell or "\t" in cell for cell in cells)  # as "a;b;1" and "5" are not
            is_whole &= separator != " " or all(is_number(cell) for cell in cells if "," in cell.rstrip(","))
            total += (numbers > 0) + (is_whole and 2 * numbers >= len(cells))
        return total

    # A comma also splits "1,5 2,5" into cells, but not into numbers alone.
    spaced_decimals = any(re.fullmatch(r"\s*[-+\d,eE]*\d(\s+[-+]?\d[-+\d,eE]*)+\s*", line) for line in sample)
    return max(("\t", ";", "|", *((" ", ",") if spaced_decimals else (",", " "))), key=score)
