"""Finds the rows that a spec's places mean."""

import re
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.linalg.singular import list_rows
from core.specs.places import FromInput, Place, Support
from core.uploads.files.exports.numbering import DOF_NUMBERS, distinct, has_shared_rows
from core.uploads.files.variables import Doubt
from core.uploads.roles import SQUARE_ROLES, Roles

_RANGE = re.compile(r"(-?\d{1,10})(?: *(?:-|to) *(\d{1,10}))?")
_SIDECARS = "CalculiX's .dof or ANSYS's .mapping file, or export from Abaqus with FORMAT=MATRIX INPUT"

# CalculiX's weights, by the count of a node's rows: across a shell, and at the corners of a beam's section.
_QUADRATIC_SECTIONS = {3: (1 / 6, 4 / 6, 1 / 6), 8: (1 / 4,) * 4 + (0,) * 4}


class Supports(NamedTuple):
    """What is prescribed in each row."""

    fixed: Array  # a mask
    values: Array  # NaN where no number is given
    inputs: Array  # the index of the input that it follows, or -1


class Rows:
    def __init__(self, roles: Roles) -> None:
        self.size, self._constraints = roles.size, roles.constraints
        self.numbering = numbering = _shared_numbering(roles)
        if numbering is not None:
            self._by_node = np.argsort(numbering[:, 0], kind="stable")
            self._nodes = numbering[self._by_node, 0]
            self._runs = np.r_[0, np.cumsum(np.diff(numbering[:, 0]) != 0)]  # adjacent rows of one node

    def named(self, rows: Array) -> str:
        """From indices, or from a mask."""
        return list_rows(np.flatnonzero(rows) if rows.dtype == bool else rows, self.numbering)

    def at(self, place: Place, path: str) -> Array:
        """The distinct rows, from 0."""
        if place.row == "all":
            return np.arange(self.size)
        if place.row is not None:
            ranges = _ranges(place.row, f"{path}.row")
            if not all(1 <= low <= high <= self.size for low, high in ranges):
                raise InputError(f"{path}.row: Rows count from 1 to {self.size:,}. Give one of those.")
            return _covered([(low - 1, high) for low, high in ranges])
        if self.numbering is None:
            raise InputError(
                f"{path}: These files do not name their nodes. Give a `row`, or add {_SIDECARS}."
            )
        spans = []
        for low, high in _ranges(place.node, f"{path}.node"):
            start, stop = np.searchsorted(self._nodes, [low, high + 1])
            if start >= stop:
                raise InputError(
                    f"{path}.node: No row belongs to node {low}. The nodes run from {self._nodes[0]} to "
                    f"{self._nodes[-1]}, and an export may leave out those that are constrained."
                )
            spans.append((start, stop))
        rows = np.sort(self._by_node[_covered(spans)])
        return rows if place.dof is None else self._with_dofs(rows, place.dof, path)

    def _with_dofs(self, rows: Array, selection: Any, path: str) -> Array:
        assert self.numbering is not None
        dofs, chosen = self.numbering[rows, 1], np.zeros(len(rows), dtype=bool)
        for low, high in _ranges(selection, f"{path}.dof", DOF_NUMBERS):
            chosen |= (low <= dofs) & (dofs <= high)
        if not chosen.any():
            present = ", ".join(map(str, np.unique(dofs)))
            raise InputError(
                f"{path}.dof: No row has it there. Give one of {present}; others may be constrained."
            )
        found: Array = rows[chosen]
        return found

    def fixed(self, supports: list[Support], inputs: Sequence[str], notes: list[str]) -> Supports:
        fixed, values = np.zeros(self.size, dtype=bool), np.full(self.size, np.nan)
        followed = np.full(self.size, -1)
        if constraints := self._constraints:
            fixed, values = constraints.fixed, np.where(constraints.fixed, constraints.offset, np.nan)
        for index, support in enumerate(supports):
            rows = self.at(support, f"spec.fixed.{index}")
            fixed[rows] = True
            if self._clamps_unasked(support, rows):
                cure = "For a hinge, put the support into the deck's *BOUNDARY. For a clamp, leave out `dof`."
                cause = (
                    f"spec.fixed.{index} holds a shell's or a beam's whole section, which hinders turning."
                )
                notes.append(Doubt(f"{cause} {cure}"))
            if isinstance(support.value, FromInput):
                values[rows], followed[rows] = 0.0, inputs.index(support.value.input)
            elif support.value is not None:
                values[rows], followed[rows] = support.value, -1
        return Supports(fixed, values, followed)

    def _clamps_unasked(self, support: Support, rows: Array) -> bool:
        if self.numbering is None or support.dof is None or not has_shared_rows(self.numbering[rows]):
            return False
        return max(high for _, high in _ranges(support.dof, "dof", DOF_NUMBERS)) <= DOF_NUMBERS["UZ"]

    def weights(self, places: Mapping[str, Place], field: str, average: bool) -> Sparse:
        """(places, size): 1 for each of a place's unknowns, or with `average` their mean."""
        chosen = [self.at(place, f"spec.{field}.{name}") for name, place in places.items()]
        for (name, place), rows in zip(places.items(), chosen, strict=True):
            is_whole_node = place.row is None and place.dof is None
            if is_whole_node and self.numbering is not None and np.ptp(self.numbering[rows, 1]):
                raise InputError(
                    f"spec.{field}.{name}: The node has several degrees of freedom. Add a `dof`."
                )
        counts = np.array([len(rows) for rows in chosen])
        shares = [self._shares(place, rows) for place, rows in zip(places.values(), chosen, strict=True)]
        values = np.concatenate([share / share.sum() if average else share for share in shares])
        return sp.csr_array(
            (values, np.concatenate(chosen), np.r_[0, counts.cumsum()]), (len(chosen), self.size)
        )

    def _shares(self, place: Place, rows: Array) -> Array:
        """A node of CalculiX's shells and beams is a mean of the rows that bear its number.

        Where the deck loads or ties such a node, it has a row of its own, ahead of all that are expanded.
        """
        if self.numbering is None or place.row is not None or not has_shared_rows(self.numbering[rows]):
            return np.ones(len(rows))
        runs, unknowns = self._runs[rows], distinct(self.numbering[rows])[1]
        is_first = runs == runs[np.unique(unknowns, return_index=True)[1]][unknowns]
        shares: Array = is_first / (counts := np.bincount(unknowns, is_first)[unknowns])
        for count, section in _QUADRATIC_SECTIONS.items():
            own = np.flatnonzero(is_first & (counts == count))
            shares[own[np.argsort(unknowns[own], kind="stable")]] = np.tile(section, len(own) // count)
        return shares


def _shared_numbering(roles: Roles) -> Array | None:
    """That of the matrices, which all that are numbered must share."""
    numbered = [v for v in roles.variables(*SQUARE_ROLES, "B", "c") if v.numbering is not None]
    for variable in numbered[1:]:
        if not np.array_equal(np.asarray(variable.numbering), np.asarray(numbered[0].numbering)):
            raise InputError(
                f"{variable} has other nodes than {numbered[0]}. Export them from one model, in one run."
            )
    return next((v.numbering for v in numbered if v.shape[0] == roles.size), None)


def _ranges(selection: Any, path: str, labels: Mapping[str, int] | None = None) -> list[tuple[int, int]]:
    ranges = []
    for item in selection if isinstance(selection, list) else [selection]:
        for word in re.split(r" *, *", str(item).strip()):
            if not (match := _RANGE.fullmatch(str((labels or {}).get(word.upper(), word)))):
                raise InputError(f'{path}: {word[:40]!r} is no whole number, and no range such as "1-6".')
            ranges.append((int(match[1]), int(match[2] or match[1])))
    return ranges


def _covered(spans: list[tuple[int, int]]) -> Array:
    """The integers in these half-open spans, each once, in ascending order."""
    pieces, reached = [], 0
    for start, stop in sorted(spans):
        pieces.append(np.arange(max(start, reached), stop))
        reached = max(reached, stop)
    return np.concatenate(pieces)
