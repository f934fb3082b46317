"""Harwell-Boeing and Rutherford-Boeing text, as ANSYS's HBMAT writes it. SciPy reads only the type RUA."""

import re

import numpy as np
import scipy.sparse as sp

from core.errors import InputError
from core.uploads.files.exports import fortran
from core.uploads.files.symmetry import as_declared
from core.uploads.files.variables import Allowance, Variable, check_last_number, reading

_KIND = "Harwell-Boeing file"
_HEADER = re.compile(
    r"\s*?(?:(?P<title>.*)\n\s*?)??(?P<lines>(?:[ \t,;]*\d+\b){4,5})[ \t,;]*\n"
    r"\s*(?P<type>[RCPIQ][SUHZR][AE])(?P<sizes>(?:[ \t,;]+\d+){3,4})[ \t,;]*\n",
    re.IGNORECASE,
)
_SYMMETRIES = {"S": "symmetric", "H": "hermitian", "Z": "skew-symmetric"}


def is_harwell_boeing(text: str) -> bool:
    return _HEADER.match(text[:1000]) is not None


def read_harwell_boeing(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    header = _HEADER.match(text[:1000])
    assert header
    title, kind = header["title"] or "", header["type"].upper()
    if kind[0] in "PQ" or kind[2] == "E":
        raise InputError(
            f"{file}: This {_KIND} has the type {kind}, which is a bare pattern or is not assembled. "
            "Export the assembled matrix with its values, as RSA or RUA."
        )
    with reading(file, _KIND):
        counts, (rows, columns, entries) = (
            fortran.integers(header["lines"]),
            fortran.integers(header["sizes"])[:3],
        )
        allowance.take_matrix(file, (rows, columns), entries)
        formats, *lines = (line.rstrip() for line in text[header.end() :].split("\n") if line.strip())
        right_side = lines.pop(0).strip() if counts[4:] and counts[4] else ""
        if len(lines) != sum(counts[1:]):
            raise ValueError(f"it has {len(lines):,} lines of numbers, and declares {sum(counts[1:]):,}")
        check_last_number(text, file, _KIND, notes)
        widths = [int(width) for width in re.findall(r"[IEDFG](\d+)[^()]*\)", formats.upper())]
        ends, per_value = np.cumsum([0, *counts[1:]]), 2 if kind[0] == "C" else 1

        def block(index: int, count: int, may_go_on: bool = False) -> np.ndarray:
            chosen = lines[ends[index] : ends[index + 1]]
            numbers = fortran.reals(" ".join(chosen))
            if len(numbers) < count:
                numbers = fortran.reals(fortran.fixed_fields(chosen, widths[index]))
            if len(numbers) < count or (len(numbers) > count and not may_go_on):
                raise ValueError(f"a block has {len(numbers):,} numbers, not {count:,}")
            return numbers[:count].view(complex) if index > 1 and per_value == 2 else numbers[:count]

        starts, indices = (block(*which).astype(np.int64) - 1 for which in ((0, columns + 1), (1, entries)))
        matrix = sp.csc_array((block(2, per_value * entries), indices, starts), shape=(rows, columns))
        matrix.check_format(full_check=True)
        if starts[-1] != entries:
            raise ValueError("its columns do not add up to its entries")
        loads = None
        if right_side[:1].upper() == "F":  # guesses and solutions may follow the right sides
            count = fortran.integers(right_side.lstrip("FGXNfgxn "))[0]
            allowance.take_matrix(file, (rows, count))
            loads = block(3, per_value * rows * count, may_go_on=True).reshape(count, rows).T
        elif right_side:
            notes.append(f"The right side in {file} is stored as sparse, and was passed over.")
    if kind[1] in _SYMMETRIES:
        matrix = as_declared(matrix, _SYMMETRIES[kind[1]], file, _KIND, notes)
    elif "from ANSYS" in title:
        notes.append(f"{file} was transposed, as ANSYS writes an unsymmetric matrix by rows.")
        matrix = matrix.T
    named = re.match(r"\W*(stiffness|mass|damping) matrix", title.lower())
    found = [Variable(file, None, matrix, meaning=named[1] if named else None)]
    if loads is not None and loads.any():
        found.append(Variable(file, "rhs", loads, meaning="load"))
    return found
