"""Nastran's OUTPUT4, text and binary.

A matrix is a header (columns, rows, form, type, name), its non-empty columns, and a closing column whose
number is one too high. A column (number, first row, words) is either one run of values, or, where its first
row is 0, several strings. A string starts with its length and row: as two integers if the matrix declares
negative or very many rows, and otherwise packed into one.
"""

import re
import struct
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.uploads.files.exports import fortran
from core.uploads.files.variables import Allowance, Variable, reading

_KIND = "Nastran OUTPUT4 file"
_PACKING = 65536
_DIAGONAL, _SYMMETRIC, _IDENTITY = 3, 6, 8
_TEXT_HEADER = re.compile(
    r"\s*(\d+)(?:[ \t,;]+|(?=-)|(?<=^.{8}))(-?\d+)[ \t,;]+(\d\d?)[ \t,;]+([1-4])"
    r"(?:[ \t,;]*([A-Za-z][\w$]{0,7})|([^\d,;].{7}|\w{1,8})(?= *1P))"
    r"[ \t,;]*(?:\(?(?:1P,?)?\d+[EDed]\d+\S*)?[ \t,;]*$"
)


class _Header(NamedTuple):
    columns: int
    rows: int
    form: int
    type: int  # 1 and 2 are real, 3 and 4 complex; the odd ones have single precision
    name: str


class _Run(NamedTuple):
    column: int
    row: int
    length: int  # in real numbers


def is_binary(head: bytes) -> bool:
    return _binary_layout(head) is not None


def is_text(text: str) -> bool:
    return _TEXT_HEADER.match(text[:200].lstrip("\n").partition("\n")[0]) is not None


def read_text(text: str, file: str, allowance: Allowance, _notes: list[str]) -> list[Variable]:
    lines, found = (line for line in text.split("\n") if line.strip(" \t,;")), []
    with reading(file, _KIND):
        for line in lines:
            if not (match := _TEXT_HEADER.match(line)):
                raise ValueError(f"{line.strip()[:40]!r} starts no matrix")
            columns, rows, form, kind = map(int, match.groups()[:4])
            header = _Header(columns, rows, form, kind, match[5] or match[6].strip() or "unnamed")
            found.append(_variable(header, *_text_columns(lines, header), file, allowance))
    return found


def _text_columns(lines: Iterator[str], header: _Header) -> tuple[list[_Run], Array]:
    runs, texts, line = list[_Run](), list[str](), next(lines)

    def values(column: int, row: int, words: int) -> None:
        """Writers disagree on whether a double counts as one word or as two, so the text decides."""
        nonlocal line
        count = 0
        while "." in line:
            texts.append(line)
            count += line.count(".")
            line = next(lines)
        if words not in (count, 2 * count):
            raise ValueError(f"column {column} of {header.name} has {count} numbers in {words} words")
        runs.append(_Run(column, row, count))

    while True:
        numbers = fortran.integers(line)
        if len(numbers) != 3:  # fields that are full touch
            numbers = fortran.integers(fortran.fixed_fields([line], 8))
        (column, row, words), line = numbers, next(lines)
        if column == header.columns + 1:
            if "." not in line:
                raise ValueError(f"{header.name} has no closing column")
            return runs, fortran.reals(" ".join(texts))
        if row:
            values(column, row, words)
        while not row and words > 0:
            start, line = fortran.integers(line), next(lines)
            length, first = start if len(start) == 2 else divmod(start[0], _PACKING)
            values(column, first, length - 1)
            words -= length - 1 + len(start)


def _binary_layout(head: bytes) -> tuple[str, int] | None:
    """The byte order, and the bytes in a word. The first record has four integers and a name of two words."""
    for order in "<>":
        for word in (4, 8):
            length = struct.pack(f"{order}i", 6 * word)
            if head.startswith(length) and head[4 + 6 * word :].startswith(length):
                return order, word
    return None


def read_binary(raw: bytes, file: str, allowance: Allowance) -> list[Variable]:
    layout = _binary_layout(raw[:100])
    assert layout
    order, word = layout
    records, found = _records(memoryview(raw), order), []
    with reading(file, _KIND):
        for record in records:
            columns, rows, form, kind = np.frombuffer(record, f"{order}i{word}", 4).tolist()
            if len(record) != 6 * word or not 1 <= kind <= 4:
                raise ValueError("a record starts no matrix")
            name = bytes(record[4 * word :]).decode("latin-1").replace(" ", "").strip("\0")
            header = _Header(columns, rows, form, kind, name or "unnamed")
            found.append(_variable(header, *_binary_columns(records, header, order, word), file, allowance))
    return found


def _records(raw: memoryview, order: str) -> Iterator[memoryview]:
    """Fortran puts each record's length before and after it."""
    position = 0
    while position < len(raw):
        (length,) = struct.unpack_from(f"{order}I", raw, position)
        end = position + 4 + length
        if raw[end : end + 4] != raw[position : position + 4]:
            raise ValueError("it ends inside a record")
        yield raw[position + 4 : end]
        position = end + 4


def _binary_columns(
    records: Iterator[memoryview], header: _Header, order: str, word: int
) -> tuple[list[_Run], Array]:
    real = word if header.type % 2 else 8
    integer = {4: "i", 8: "q"}[word]
    is_big = not 0 <= header.rows < _PACKING
    runs, data = list[_Run](), bytearray()
    while True:
        record = next(records)
        column, row, _ = struct.unpack_from(f"{order}3{integer}", record)
        if column == header.columns + 1:
            return runs, np.frombuffer(data, f"{order}f{real}").astype(float)
        position = 3 * word
        while position < len(record):
            first, size = row, len(record) - position
            if not row:
                start = struct.unpack_from(f"{order}{1 + is_big}{integer}", record, position)
                length, first = start if is_big else divmod(start[0] % 2 ** (8 * word), _PACKING)
                position, size = position + word * len(start), word * (length - 1)
            if size % real or not 0 <= size <= len(record) - position:
                raise ValueError(f"column {column} of {header.name} does not fit its record")
            runs.append(_Run(column, first, size // real))
            data += record[position : position + size]
            position += size


def _variable(header: _Header, runs: list[_Run], values: Array, file: str, allowance: Allowance) -> Variable:
    shape = abs(header.rows), header.columns
    allowance.take_file()
    allowance.take_matrix(f"{file}: {header.name}", shape, len(values))
    columns, firsts, lengths = np.array(runs, dtype=np.int64).reshape(-1, 3).T
    if header.type > 2:
        values, lengths = values.view(complex), lengths // 2
    rows = np.arange(len(values)) + np.repeat(firsts - 1 - (np.cumsum(lengths) - lengths), lengths)
    matrix = sp.coo_array((values, (rows, np.repeat(columns - 1, lengths))), shape=shape)
    matrix.eliminate_zeros()
    if header.form == _DIAGONAL and 1 in shape:
        matrix = sp.diags_array(matrix.toarray().ravel())
    elif header.form == _IDENTITY:
        matrix = sp.eye_array(max(shape))
    return Variable(file, header.name, matrix, is_symmetric=header.form == _SYMMETRIC)
