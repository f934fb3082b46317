"""A named array from an upload, and the limits on reading one."""

import contextlib
import math
import re
import struct
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import scipy.sparse as sp

from core import limits
from core.arrays import Array
from core.errors import InputError

_LONGEST_NAME = 190  # with a number, a signal's name must still do in a request


class Doubt(str):
    """A note that is also a warning: the results may be wrong unless the user acts on it."""


def too_large(message: str) -> InputError:
    return InputError(message, code="too_large")


def damaged(file: str, kind: str, reason: object) -> InputError:
    return InputError(
        f"{file}: This {kind} is truncated or damaged ({str(reason)[:160].rstrip('.')}). "
        "Save and upload it again."
    )


def discrete_time(evidence: str, otherwise: str = "") -> InputError:
    return InputError(
        f"{evidence}, so this is a discrete-time model, and romsieve takes continuous ones. "
        f"Convert it, as with MATLAB's d2c, and upload that.{otherwise}"
    )


@contextlib.contextmanager
def reading(file: str, kind: str) -> Iterator[None]:
    """For parsers of our own, whose failures to find or convert something all mean a damaged file."""
    try:
        with np.errstate(invalid="ignore"):
            yield
    except InputError:
        raise
    except StopIteration:
        raise damaged(file, kind, "it ends inside a matrix") from None
    except (ValueError, LookupError, OverflowError, struct.error) as error:
        raise damaged(file, kind, error) from None


def check_last_number(text: str, file: str, kind: str, notes: list[str]) -> None:
    """A file that is cut inside its last number still parses. Only the numbers before it can tell."""
    if not text or text[-1].isspace():
        return
    lines = (re.split(r"[\s,;]+|(?<=\d)-", line.strip(" \t\r,;")) for line in text[-400:].split("\n")[-5:])
    *earlier, last = (words[-1].lstrip("-") for words in lines if words[-1])
    if len(earlier) > 2 and len(set(map(len, earlier))) == 1 and 6 < len(earlier[0]) > len(last):
        raise damaged(file, kind, "its last number is shorter than the others")
    notes.append(f"{file} does not end with a line break. If it was cut short, its last number is wrong.")


@dataclass(frozen=True, eq=False)
class Variable:
    """`value` is a dense or sparse array as the file holds it. Its faults matter only if it is used."""

    file: str  # with its folders inside an archive; only ever a label
    name: str | None  # inside the file, such as "sys.A"; None where the file is one bare matrix
    value: Any
    may_grow: bool = False  # its shape is only that of the entries listed
    meaning: str | None = None  # where the file says: stiffness, mass, damping or load
    is_symmetric: bool = False  # in this format, a matrix with one triangle is a symmetric one
    numbering: Array | None = None  # (rows, 2): each row's node and degree of freedom
    numbers_columns: bool = True  # the numbering is that of the columns too
    signals: tuple[str, ...] = ()  # where the file says: the names of a B's inputs, or of a C's outputs

    @property
    def label(self) -> str:
        return self.name or self.file

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.value.shape)

    @property
    def has_entries(self) -> bool:
        return bool((self.value.data if sp.issparse(self.value) else self.value).any())

    def __str__(self) -> str:
        return f"{self.label} ({' x '.join(map(str, self.shape or (1,)))})"

    def matrix(self) -> Any:
        """A real, finite matrix: sparse COO, or dense. A vector is a column."""
        value = self.value
        if value.ndim > 2:
            raise InputError(f"{self} has {value.ndim} dimensions. Save it as one or more matrices.")
        if value.ndim < 2:
            value = (value.toarray() if sp.issparse(value) else value).reshape(-1, 1)
        value = sp.coo_array(value) if sp.issparse(value) else value
        entries = value.data if sp.issparse(value) else value
        if np.iscomplexobj(entries) and entries.imag.any():
            raise InputError(
                f"{self} has complex entries. Upload the equivalent real model of twice the size."
            )
        if not np.isfinite(entries).all():
            kind = "NaN" if np.isnan(entries).any() else "infinite"
            raise InputError(f"{self} has {kind} entries. Export it again with finite numbers only.")
        return value.real.astype(float, copy=False)


def state_space(
    file: str, matrices: Mapping[str, Any], inputs: Sequence[str], outputs: Sequence[str], prefix: str = ""
) -> list[Variable]:
    """A model's matrices by their roles, with the names of its signals. Empty ones are left out."""
    if "A" not in matrices or not all(matrices["A"].shape):
        raise InputError(f"{file}: This model has no states, so there is nothing to reduce. Give it some.")
    signals = {"B": _signal_names(inputs, "u"), "C": _signal_names(outputs, "y")}
    return [
        Variable(file, prefix + role, value, signals=signals.get(role, ()))
        for role, value in matrices.items()
        if all(value.shape)
    ]


def _signal_names(given: Sequence[str], letter: str) -> tuple[str, ...]:
    """Names that are missing or repeated get their signal's number."""
    names = [name.strip("\0 ")[:_LONGEST_NAME] or f"{letter}{i}" for i, name in enumerate(given, 1)]
    counts = Counter(names)
    names = [name if counts[name] == 1 else f"{name}_{i}" for i, name in enumerate(names, 1)]
    return tuple(names) if len(set(names)) == len(names) else ()


@dataclass
class Contents:
    variables: list[Variable] = field(default_factory=list)
    unreadable: dict[str, InputError] = field(default_factory=dict)  # files that may or may not be needed
    notes: list[str] = field(default_factory=list)
    meshes: dict[str, bytes] = field(default_factory=dict)  # files that may hold a mesh, as they came
    spec: dict[str, Any] = field(default_factory=dict)  # of a spec.json in an archive


class Allowance:
    """What one upload may still unpack. Sizes are checked as declared, before anything is allocated."""

    def __init__(self) -> None:
        self._bytes = limits.UNPACKED_BYTES
        self._files = limits.UPLOAD_FILES

    def require(self, count: int, what: str) -> None:
        if count > self._bytes:
            raise too_large(
                f"{what} unpacks past the limit of {limits.UNPACKED_BYTES // limits.GIB} GiB for one upload. "
                "Leave out what the model does not need, and save large matrices as sparse."
            )

    def take(self, count: int, what: str) -> None:
        self.require(count, what)
        self._bytes -= count

    def take_file(self) -> None:
        self._files -= 1
        if self._files < 0:
            raise too_large(f"The upload holds over {limits.UPLOAD_FILES} files, the limit. Send fewer.")

    def take_matrix(self, what: str, shape: Sequence[int], entries: int | None = None) -> None:
        """`entries` is the number stored, for a sparse matrix. Only that may be n x n^2."""
        stored = math.prod(shape) if entries is None else entries
        longest = limits.STATE_SIZE if entries is None else max(limits.STATE_SIZE, min(shape) ** 2)
        too_long = min(shape, default=0) > limits.STATE_SIZE or max(shape, default=0) > longest
        if stored > limits.MATRIX_ENTRIES or (too_long and entries is not None):
            raise too_large(
                f"{what} is declared as {' x '.join(map(str, shape))} with {stored:,} entries. The limits "
                f"are {limits.STATE_SIZE:,} rows and {limits.MATRIX_ENTRIES:,} "
                "entries. Save it as sparse, or smaller."
            )
        if min((stored, *shape)) < 0:
            raise damaged(what, "file", "it declares a negative size")
        self.take(stored * (8 if entries is None else 16), what)
