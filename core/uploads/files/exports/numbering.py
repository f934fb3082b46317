"""The node and degree of freedom of each row: read from its own file, and made common to an export."""

import re
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from core.arrays import Array, Sparse
from core.errors import InputError
from core.uploads.files.exports import fortran, tool_names
from core.uploads.files.variables import Doubt, Variable, reading

# ANSYS's labels, by the numbers that Abaqus and CalculiX give them. The last line's are our own.
DOF_NUMBERS = {
    "UX": 1,
    "UY": 2,
    "UZ": 3,
    "ROTX": 4,
    "ROTY": 5,
    "ROTZ": 6,
    "WARP": 7,
    "PRES": 8,
    "VOLT": 9,
    "TEMP": 11,
    "TBOT": 11,
    **{f"TE{layer}": 10 + layer for layer in range(2, 32)},
    "TTOP": 42,
    **{
        name: 50 + i
        for i, name in enumerate(("AX", "AY", "AZ", "VX", "VY", "VZ", "MAG", "EMF", "CURR", "CONC"))
    },
}
_MAPPING_HEADER = re.compile(r"\W*Matrix\W+Eqn\W+Node\W+DOF\b.*", re.IGNORECASE)


def distinct(labels: Array) -> tuple[Array, Array]:
    """The distinct rows in ascending order, and where each row is among them. Far quicker than np.unique."""
    order = np.lexsort(labels.T[::-1])
    is_new = np.ones(len(labels), dtype=bool)
    is_new[1:] = (labels[order[1:]] != labels[order[:-1]]).any(axis=1)
    positions = np.empty(len(labels), dtype=np.int64)
    positions[order] = np.cumsum(is_new) - 1
    return labels[order[is_new]], positions


def has_shared_rows(numbering: Array) -> bool:
    """Whether several rows have the same node and degree of freedom."""
    return len(distinct(numbering)[0]) < len(numbering)


def labelled(labels: Array, values: Array) -> tuple[Sparse, Array]:
    """The square matrix and its numbering, from each entry's row and column as (node, dof, node, dof)."""
    numbering, positions = distinct(labels.reshape(-1, 2))
    return sp.coo_array((values, (positions[::2], positions[1::2])), shape=(len(numbering),) * 2), numbering


def is_numbering(text: str, file: str) -> bool:
    return tool_names.suffix_of(file) == "dof" or _MAPPING_HEADER.match(text[:200]) is not None


def read_numbering(text: str, file: str) -> Array:
    """CalculiX's .dof has `node.direction` for each row, and ANSYS's .mapping `row node label`.

    CalculiX expands each node of a shell or a beam into several, whose rows all bear its number.
    """
    header = _MAPPING_HEADER.match(text[:200])
    with reading(file, "ANSYS mapping file" if header else "CalculiX .dof file"):
        if header:
            words = re.findall(r"[^\s,;|\"]+", text[header.end() :].upper())
            rows, nodes = (fortran.integers(" ".join(words[start::3])) for start in (0, 1))
            if unknown := set(words[2::3]) - DOF_NUMBERS.keys():
                raise ValueError(f"{min(unknown)[:20]!r} is no degree of freedom")
            if sorted(rows) != list(range(1, len(rows) + 1)):
                raise ValueError("its rows are not numbered from 1 without gaps")
            numbering = np.array([nodes, [DOF_NUMBERS[word] for word in words[2::3]]]).T[np.argsort(rows)]
        else:
            numbering = np.array(fortran.integers(text.replace(".", " ")), dtype=np.int64).reshape(-1, 2)
            numbering[numbering[:, 1] == 0, 1] = DOF_NUMBERS["TEMP"]
        if not len(numbering) or (header and has_shared_rows(numbering)):
            raise ValueError("it is empty, or two rows have the same node and degree of freedom")
    return numbering


def numbered(variables: list[Variable], numberings: Mapping[str, Array], notes: list[str]) -> list[Variable]:
    """Gives each matrix its file's numbering, and the matrices of one export the same rows."""
    variables = [_with_own_numbering(variable, numberings) for variable in variables]
    for file, numbering in numberings.items():
        if any(variable.numbering is numbering for variable in variables):
            continue
        fitting = [v.numbering is None and v.shape[:1] == (len(numbering),) for v in variables]
        if not any(fitting) or len(numberings) > 1:
            notes.append(Doubt(f"{file} is unused. Name it after the matrix whose rows it numbers."))
        else:
            variables = [
                _with_numbering(v, numbering) if fits else v
                for v, fits in zip(variables, fitting, strict=True)
            ]
    for export in _exports(variables):
        common = _common_numbering([variables[index] for index in export])
        for index in export:
            variables[index] = _renumbered(variables[index], common)
    return variables


def _with_numbering(variable: Variable, numbering: Array) -> Variable:
    return replace(variable, numbering=numbering, numbers_columns=variable.shape == (len(numbering),) * 2)


def _with_own_numbering(variable: Variable, numberings: Mapping[str, Array]) -> Variable:
    for file, numbering in numberings.items():
        if tool_names.stem_of(file) != tool_names.stem_of(variable.file):
            continue
        if variable.shape[:1] == (len(numbering),):
            return _with_numbering(variable, numbering)
        if sp.issparse(variable.value) and variable.name is None:
            raise InputError(
                f"{file} numbers {len(numbering):,} rows, which does not fit {variable}. "
                "One of them is cut short or from another run. Export them again."
            )
    return variable


def _is_stiffness(variable: Variable) -> bool:
    if variable.name:
        return "stiffness" in (variable.meaning, tool_names.meaning_of_variable(variable.name))
    return (variable.meaning or tool_names.meaning_of_file(variable.file)) == "stiffness"


def _exports(variables: list[Variable]) -> list[list[int]]:
    """The numbered variables of each folder; or of each job, where a folder holds several."""
    folders, exports = defaultdict[str, list[int]](list), defaultdict[tuple[str, str], list[int]](list)
    for index, variable in enumerate(variables):
        if variable.numbering is not None:
            folders[variable.file.rpartition("/")[0]].append(index)
    for folder, indices in folders.items():
        jobs = {tool_names.job_of(variables[i].file) for i in indices if _is_stiffness(variables[i])}
        for index in sorted(indices, key=lambda i: not _is_stiffness(variables[i])):
            exports[folder, tool_names.job_of(variables[index].file) if len(jobs) > 1 else ""].append(index)
    return list(exports.values())


def _common_numbering(variables: list[Variable]) -> Array:
    """That of the first square matrix if it has all rows. Else all rows, by node and degree of freedom."""
    square = [v.numbering for v in variables if v.numbering is not None and v.numbers_columns]
    union = distinct(np.vstack([np.zeros((0, 2), dtype=np.int64), *square]))[0]
    return square[0] if square and len(distinct(square[0])[0]) == len(union) else union


def _renumbered(variable: Variable, common: Array) -> Variable:
    """A load on rows that no matrix has is left as it is, and is refused if it is used."""
    assert variable.numbering is not None
    if np.array_equal(variable.numbering, common):
        return variable
    union, positions = distinct(np.vstack([common, variable.numbering]))
    if len(union) > len(common) or has_shared_rows(common):
        return variable
    rows = np.argsort(positions[: len(common)])[positions[len(common) :]]
    entries, size = sp.coo_array(variable.value), len(common)
    columns, width = (
        (rows[entries.col], size) if variable.numbers_columns else (entries.col, entries.shape[1])
    )
    matrix = sp.coo_array((entries.data, (rows[entries.row], columns)), shape=(size, width))
    return replace(variable, value=matrix, numbering=common)
