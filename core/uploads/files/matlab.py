"""MAT files up to version 7, by SciPy."""

import re
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io
import scipy.sparse as sp

from core.errors import InputError
from core.uploads.files.exports import dymola, unread
from core.uploads.files.matlab_objects import read_objects
from core.uploads.files.variables import Allowance, Contents, Variable, damaged

_HEADER, _COMPRESSED = 128, 15
_DEEPEST = 8
_CONTAINERS = ("struct", "cell", "char", "object", "opaque", "function")
_NUMERIC = re.compile(r"(complex )?(double|single|u?int\d+|sparse|logical|unknown)")


def is_version_5(head: bytes) -> bool:
    return head[124:128] in (b"\x00\x01IM", b"\x01\x00MI")


def is_version_4(head: bytes) -> bool:
    """It has no signature, only a plausible first header."""
    if len(head) < 22:
        return False
    kind, _, _, imaginary, name_length = struct.unpack_from("<5I", head)
    return kind < 53 and imaginary < 2 and 1 < name_length < 65 and head[20:21].isalpha()


def read_matlab(path: Path, file: str, allowance: Allowance, found: Contents) -> None:
    try:
        with path.open("rb") as stream, warnings.catch_warnings(action="ignore"):
            if is_version_5(stream.read(_HEADER)):
                allowance.require(_declared_bytes(stream, path.stat().st_size), file)
            listed = _listed(path)
            for name, shape, kind in listed:
                if kind not in _CONTAINERS and _is_plain(kind):
                    allowance.take_matrix(
                        f"{file}: {name}", shape, 0 if kind in ("sparse", "logical") else None
                    )
            stream.seek(0)
            contents = scipy.io.loadmat(stream, spmatrix=False)
    except (InputError, MemoryError):
        raise
    except Exception as error:
        raise damaged(file, "MAT file", error) from None
    if dymola.is_linearisation(contents):
        found.variables += dymola.read_linearisation(contents, file, found.notes)
        return
    if dymola.is_result(contents):
        found.unreadable[file] = unread.modelica_result(file)
        return
    for name, value in contents.items():
        if not name.startswith("__"):
            found.variables += _flatten(file, name, value, 0, found)
    read_objects(
        path, file, {name: kind for name, _, kind in listed if not _is_plain(kind)}, allowance, found
    )


def _listed(path: Path) -> list[tuple[str, tuple[int, ...], str]]:
    """Each variable's name, shape and class."""
    try:
        with path.open("rb") as stream:
            return list(scipy.io.whosmat(stream))
    except TypeError:  # SciPy cannot list a file with an object
        import matio

        return [(name, shape, kind) for name, (shape, kind) in matio.whosmat(path).items()]


def _is_plain(kind: str) -> bool:
    return kind in _CONTAINERS or _NUMERIC.fullmatch(kind) is not None


def _declared_bytes(stream: Any, file_size: int) -> int:
    """The variables' unpacked size, from their tags alone."""
    stream.seek(126)
    tag = struct.Struct("<II" if stream.read(2) == b"IM" else ">II")
    position, total = _HEADER, 0
    while position + tag.size <= file_size:
        stream.seek(position)
        kind, length = tag.unpack(stream.read(tag.size))
        position += tag.size + length
        if kind == _COMPRESSED:
            length = tag.unpack(zlib.decompressobj().decompress(stream.read(4096), tag.size))[1]
        total += length
    if position != file_size:
        raise ValueError("it ends inside a variable")
    return total


def _flatten(file: str, name: str, value: Any, depth: int, found: Contents) -> Iterator[Variable]:
    if sp.issparse(value):
        try:
            if value.format != "coo":
                value.check_format(full_check=True)
        except ValueError as error:
            raise damaged(file, "MAT file", f"{name}: {error}") from None
        yield Variable(file, name, value)
    elif not isinstance(value, np.ndarray) or depth > _DEEPEST:
        return
    elif isinstance(value, scipy.io.matlab.MatlabOpaque):
        if depth:
            found.unreadable[f"{name} (a MATLAB object)"] = InputError(
                f"{file}: {name} is a MATLAB object. Save it as a variable of its own, or save its matrices."
            )
    elif value.dtype.kind in "biufc":
        yield Variable(file, name, value)
    elif value.dtype.names and value.size <= 100:
        for index, record in enumerate(value.ravel(order="F"), 1):
            prefix = name if value.size == 1 else f"{name}({index})"
            for field in value.dtype.names:
                yield from _flatten(file, f"{prefix}.{field}", record[field], depth + 1, found)
    elif value.dtype.kind == "O" and value.size <= 100:
        for index, item in enumerate(value.ravel(order="F"), 1):
            yield from _flatten(
                file, name if value.size == 1 else f"{name}{{{index}}}", item, depth + 1, found
            )
    elif value.dtype.kind in "OV":
        found.notes.append(f"Ignored, as it has over 100 elements: the cell or struct array {name}.")
