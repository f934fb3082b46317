"""PETSc's binary matrices and vectors: big-endian, and with no word on how wide their numbers are."""

from collections import Counter
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.uploads.files.variables import Allowance, Variable, reading

_MATRIX, _VECTOR = 1211216, 1211214
_DENSE = -1  # in place of a matrix's number of entries


def is_petsc(head: bytes) -> bool:
    return _integer_width(head) is not None


def _integer_width(head: bytes) -> int | None:
    return next((width for width in (4, 8) if int.from_bytes(head[:width]) in (_MATRIX, _VECTOR)), None)


def read_petsc(raw: bytes, file: str, allowance: Allowance) -> list[Variable]:
    """A file's only matrix, or else its only vector, goes by the file's name."""
    with reading(file, "PETSc binary file"):
        try:
            objects = _Stream(raw, ">f8", file, allowance).objects()
        except ValueError:  # only the right kind of number ends where the file does
            objects = _Stream(raw, ">c16", file, allowance).objects()
    totals, seen, found = Counter(kind for kind, _ in objects), Counter[str](), []
    for kind, value in objects:
        seen[kind] += 1
        is_main = totals[kind] == 1 and (kind == "Mat" or len(objects) == 1)
        found.append(Variable(file, None if is_main else f"{kind}{seen[kind]}", value))
    return found


class _Stream:
    def __init__(self, raw: bytes, scalar: str, file: str, allowance: Allowance) -> None:
        self._raw, self._scalar, self._file, self._allowance = raw, scalar, file, allowance
        self._integer, self._position = f">i{_integer_width(raw)}", 0

    def objects(self) -> list[tuple[str, Any]]:
        found = []
        while self._position < len(self._raw):
            self._allowance.take_file()
            kind, rows = self._take(self._integer, 2).tolist()
            if kind not in (_MATRIX, _VECTOR):
                raise ValueError("it holds something other than matrices and vectors of doubles")
            found.append(("Mat", self._matrix(rows)) if kind == _MATRIX else ("Vec", self._dense(rows, 1)))
        return found

    def _matrix(self, rows: int) -> Any:
        columns, entries = self._take(self._integer, 2).tolist()
        if entries == _DENSE:
            return self._dense(rows, columns)
        self._allowance.take_matrix(self._file, (rows, columns), entries)
        starts = np.concatenate([[0], np.cumsum(self._take(self._integer, rows))])
        indices = self._take(self._integer, entries)
        if starts[-1] != entries:
            raise ValueError("its rows do not add up to its entries")
        matrix = sp.csr_array((self._take(self._scalar, entries), indices, starts), shape=(rows, columns))
        matrix.check_format(full_check=True)
        return matrix

    def _dense(self, rows: int, columns: int) -> Array:
        self._allowance.take_matrix(self._file, (rows, columns))
        return self._take(self._scalar, rows * columns).reshape(rows, columns)

    def _take(self, kind: str, count: int) -> Array:
        start, self._position = self._position, self._position + count * np.dtype(kind).itemsize
        if count < 0 or self._position > len(self._raw):
            raise ValueError("it ends inside a matrix, or its numbers are not doubles")
        return np.frombuffer(self._raw, kind, count, start).astype(kind.replace(">", "="))
