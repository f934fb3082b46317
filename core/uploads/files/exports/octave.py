"""Octave's own text format, which `save` writes by default."""

import math
import re
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.uploads.files.exports import fortran
from core.uploads.files.variables import Allowance, Doubt, Variable, check_last_number, reading

_KIND = "Octave text file"
_START = re.compile(r"^[#%] *name: *(\S+?)[ \t,;]*\n\s*[#%] *type: *(?:global )?([\w ]*\w).*\n", re.MULTILINE)
_FIELD = re.compile(r"^[#%] *(?:(\w+): *([-\w]+))?.*\n?", re.MULTILINE)
_NUMERIC = re.compile(
    r"(float |u?int\d+ |sparse )?(complex |bool )?(diagonal )?(matrix|scalar)|bool|null_matrix"
)
_CONTAINERS = ("cell", "struct", "scalar struct", "class")
_ROUND_OFF = 3 * np.finfo(float).eps  # by which Octave lets a range pass its limit
_DEEPEST = 8


def is_octave(text: str) -> bool:
    return _START.search(text[:2000]) is not None


def read_octave(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    _, *pieces = _START.split(text)
    blocks = zip(pieces[::3], pieces[1::3], pieces[2::3], strict=True)
    with reading(file, _KIND):
        check_last_number(text, file, _KIND, notes)
        if re.search(r"^[#%][^\n]*\s*\Z", text[-200:], re.MULTILINE) and not text.rstrip().endswith(" 0"):
            raise ValueError("it ends inside a variable")
        found = [item for block in blocks for item in _flatten(block[0], block, blocks, file, allowance, 0)]
    for name, kind in found:
        if isinstance(kind, str):
            note = f"Ignored, as Octave's type {kind!r} is not read: {name}."
            is_aside = kind.endswith("string") or (kind == "function handle" and not name.isupper())
            notes.append(note if is_aside else Doubt(f"{note} If the model needs it, save it as a matrix."))
    return [Variable(file, name, value) for name, value in found if not isinstance(value, str)]


def _flatten(
    name: str,
    block: tuple[str, str, str],
    rest: Iterator[tuple[str, str, str]],
    file: str,
    allowance: Allowance,
    depth: int,
) -> list[tuple[str, Any]]:
    """A variable's arrays, or its type if it is not read. A struct's or a cell's members follow it."""
    _, kind, body = block
    fields, data = dict(_FIELD.findall(body)), _FIELD.sub("", body)
    if depth > _DEEPEST:
        raise ValueError("its structs nest too deeply")
    if _NUMERIC.fullmatch(kind):
        return [(name, _array(kind, fields, data, f"{file}: {name}", allowance))]
    if kind in ("range", "double_range"):
        return [(name, _range(body, data, f"{file}: {name}", allowance))]
    if kind == "permutation matrix":
        return [(name, _permutation(fields, data))]
    if kind == "lazy_index":  # what `find` returns
        return _flatten(name, next(rest), rest, file, allowance, depth + 1)
    count = 0
    if kind == "cell":
        count = math.prod(_shape(fields, data))
    elif kind in (*_CONTAINERS, "function handle"):
        count = int(fields.get("length", 0))
    found = []
    for index in range(1, count + 1):
        inner = next(rest)
        label = f"{name}.{inner[0]}" if kind != "cell" else name if count == 1 else f"{name}{{{index}}}"
        found += _flatten(label, inner, rest, file, allowance, depth + 1)
    return found if kind in _CONTAINERS else [(name, kind)]


def _range(body: str, data: str, what: str, allowance: Allowance) -> Array:
    base, limit, increment = fortran.reals(data).tolist()
    if increment:
        count = max(0, math.floor((limit - base) / increment * (1 + _ROUND_OFF)) + 1)
    else:
        count = int(limit) if "length" in body else 0
    allowance.take_matrix(what, (1, count), count)
    row: Array = base + increment * np.arange(count, dtype=float)[None]
    return row


def _permutation(fields: dict[str, str], data: str) -> Any:
    order = np.array(fortran.integers(data), np.int64) - 1
    if len(order) != int(fields["size"]) or (np.sort(order) != np.arange(len(order))).any():
        raise ValueError("a permutation lacks some of its rows")
    by_rows = sp.coo_array((np.ones(len(order)), (np.arange(len(order)), order)), shape=(len(order),) * 2)
    return by_rows.T if fields["orient"] == "c" else by_rows


def _shape(fields: dict[str, str], data: str) -> list[int]:
    if "ndims" in fields:
        return fortran.integers(data.lstrip().partition("\n")[0])
    return [int(fields["rows"]), int(fields["columns"])]


def _array(kind: str, fields: dict[str, str], data: str, what: str, allowance: Allowance) -> Any:
    shape = _shape(fields, data) if kind.endswith("matrix") else [1, 1]
    stored = int(fields["nnz"]) if "sparse" in kind else min(shape) if "diagonal" in kind else None
    allowance.take_matrix(what, shape, stored)
    if "ndims" in fields:
        data = data.lstrip().partition("\n")[2]
    numbers = fortran.reals(data.replace("(", " ").replace(")", " ").replace("NA", "NaN"))

    def typed(values: Array) -> Array:
        return np.ascontiguousarray(values).view(complex) if "complex" in kind else values

    if "sparse" in kind:
        lines = numbers.reshape(int(fields["nnz"]), 4 if "complex" in kind else 3)
        return sp.coo_array((typed(lines[:, 2:]).ravel(), lines[:, :2].astype(np.int64).T - 1), shape=shape)
    if "diagonal" in kind:
        return sp.diags_array(typed(numbers).reshape(stored), shape=shape)
    return typed(numbers).reshape(shape, order="F" if "ndims" in fields else "C")
