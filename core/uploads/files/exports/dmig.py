"""Nastran's DMIG cards, in small, large and free fields, from a punch file or a deck."""

import cmath
import math
import re
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from core.uploads.files.exports.numbering import distinct, labelled
from core.uploads.files.symmetry import as_declared
from core.uploads.files.variables import Allowance, Variable, check_last_number, reading

_KIND = "Nastran DMIG file"
_CARD = re.compile(r"^DMIG\*?[ \t,;]", re.MULTILINE | re.IGNORECASE)
_BARE_EXPONENT = re.compile(r"(?<=[\d.])(?=[+-])")
_SQUARE, _SYMMETRIC = 1, 6

_Entry = tuple[int, int, int, int, complex]  # the row's point and component, the column's, and the value


def is_dmig(text: str) -> bool:
    return _CARD.search(text) is not None


def read_dmig(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    headers: dict[str, list[int]] = {}
    columns: dict[str, list[list[str]]] = {}
    with reading(file, _KIND):
        check_last_number(text, file, _KIND, notes)
        for name, *fields in _cards(text):
            if int(fields[0]):
                columns.setdefault(name.upper(), []).append(fields)
            elif name.upper() in headers:
                raise ValueError(f"{name} has two headers")
            else:
                allowance.take_file()
                headers[name.upper()] = [int(field or 0) for field in [*fields[1:], *[""] * 6][:6]]
        for name in columns.keys() - headers.keys():
            raise ValueError(f"{name} has no header")
        return [
            _variable(name, header, columns.get(name, []), file, allowance, notes)
            for name, header in headers.items()
        ]


def _cards(text: str) -> Iterator[list[str]]:
    """The fields of each DMIG card, without its keyword and its marks of continuation."""
    card: list[str] | None = None
    for line in text.split("\n"):
        line = line.partition("$")[0].rstrip().replace(";", ",")
        if not line:
            continue
        is_free = "," in line
        line = line if is_free else line.expandtabs(8)
        first = (line.partition(",")[0] if is_free else line[:8]).strip()
        if first[:1].isalpha():
            if card:
                yield card
            card = [] if _CARD.match(line) else None
        if card is not None:
            count = 4 if "*" in first else 8
            if is_free:
                fields = line.split(",")[1:]
                if len(fields) == count + 1 and not re.fullmatch(r"\s*\d+\s*", fields[-1]):
                    fields.pop()
                fields += [""] * (-len(fields) % count)
            else:
                fields = [line[start : start + 64 // count] for start in range(8, 72, 64 // count)]
            card += [field.strip() for field in fields]
    if card:
        yield card


def _real(field: str) -> float:
    """Nastran may leave out the E, as in 2.5+10."""
    field = field.upper().replace("D", "E")
    return float(field if "E" in field else _BARE_EXPONENT.sub("E", field))


def _entries(cards: list[list[str]], is_polar: bool) -> Iterator[_Entry]:
    for fields in cards:
        column = int(fields[0]), int(fields[1] or 0)
        for start in range(3, len(fields), 4):
            point, component, first, second = fields[start : start + 4]
            if point or component or first or second:
                a, b = _real(first), _real(second or "0")
                value = cmath.rect(a, math.radians(b)) if is_polar else complex(a, b)
                yield int(point), int(component or 0), *column, value


def _variable(
    name: str, header: list[int], cards: list[list[str]], file: str, allowance: Allowance, notes: list[str]
) -> Variable:
    form, _, _, polar, _, width = header
    entries = list(_entries(cards, polar > 0))
    allowance.take_matrix(f"{file}: {name}", (width, width), len(entries))
    labels = np.array([entry[:4] for entry in entries], dtype=np.int64).reshape(-1, 4)
    values = np.array([entry[4] for entry in entries], dtype=complex)
    values = values if values.imag.any() else values.real
    if len(distinct(labels)[0]) < len(labels):
        raise ValueError(f"{name} gives an entry twice")
    if form in (_SQUARE, _SYMMETRIC):
        matrix, numbering = labelled(labels, values)
        if form == _SYMMETRIC:
            matrix = as_declared(matrix, "symmetric", f"{file}: {name}", _KIND, notes)
        return Variable(file, name, matrix, numbering=numbering)
    (numbering, rows), (heads, columns) = distinct(labels[:, :2]), distinct(labels[:, 2:])
    if len(heads) and heads[:, 0].max() <= width and len(np.unique(heads[:, 0])) == len(heads):
        columns = labels[:, 2] - 1  # then a column's point is simply its number
    matrix = sp.coo_array((values, (rows, columns)), shape=(len(numbering), max(width, len(heads))))
    return Variable(file, name, matrix, numbering=numbering, numbers_columns=False)
