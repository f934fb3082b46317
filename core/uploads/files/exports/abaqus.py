"""What Abaqus writes as text: *MATRIX OUTPUT, its loads, and *USER ELEMENT, which CalculiX writes too."""

import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.errors import InputError
from core.uploads.files.exports import fortran, tool_names
from core.uploads.files.exports.numbering import distinct, labelled
from core.uploads.files.variables import Allowance, Variable, check_last_number, reading

_KIND = "Abaqus matrix file"
_FIRST_KEYWORD = re.compile(r"^[ \t\"]*\*(?!\*)\s*(\w[\w ]*)", re.MULTILINE)
_MEANINGS = {"STIFFNESS": "stiffness", "MASS": "mass", "VISCOUSDAMPING": "damping"}
_HIGHEST_DOF = 100  # Abaqus uses about thirty


class _Block(NamedTuple):
    keyword: str  # in capitals and without blanks, with its parameters
    data: list[str]
    comments: list[str]


def has_keywords(text: str) -> bool:
    first = _FIRST_KEYWORD.search(text[:10_000])
    keyword = first[1].replace(" ", "").upper() if first else ""
    return keyword == "CLOAD" or (keyword == "USERELEMENT" and "*MATRIX" in text.upper())


def read_keywords(text: str, file: str, allowance: Allowance, notes: list[str]) -> list[Variable]:
    with reading(file, _KIND):
        check_last_number(text, file, _KIND, notes)
        blocks = list(_blocks(text))
        if blocks[0].keyword.startswith("CLOAD"):
            return [_loads([block for block in blocks if block.keyword.startswith("CLOAD")], file, allowance)]
        numbers = re.findall(r"ELEMENT NUMBER\s+(\d+)", text)
        if len(set(numbers)) < len(numbers):
            raise InputError(f"{file}: It holds an element at several increments. Write the matrices of one.")
        return _user_elements(blocks, file, allowance)


def five_columns(variable: Variable) -> Variable:
    """The matrix, if these are lines of node, degree of freedom, node, degree of freedom and value."""
    lines, is_named = variable.value, tool_names.is_abaqus(variable.file)
    if lines.shape[1] != 5 or not (is_named or len(lines) != 5):
        return variable
    labels, dofs = lines[:, :4], lines[:, 1:4:2]
    is_whole = ((labels == labels.round()) & (abs(labels) < 2**31)).all()
    if not (is_whole and dofs.min() >= 1 and dofs.max() <= _HIGHEST_DOF):
        return variable
    labels = labels.astype(np.int64)
    matrix, numbering = labelled(labels, lines[:, 4])
    on_diagonal = (matrix.row == matrix.col).sum()
    if not is_named and not (len(numbering) / 2 < on_diagonal <= len(numbering) > 2):
        return variable
    return Variable(variable.file, None, matrix, numbering=numbering, is_symmetric=True)


def _blocks(text: str) -> Iterator[_Block]:
    block = _Block("", [], [])
    for line in text.split("\n"):
        line = line.strip(' \t"')
        if line.startswith("**"):
            block.comments.append(line[2:])
        elif line.startswith("*"):
            if block.keyword:
                yield block
            block = _Block(re.sub(r"[;\t]", ",", line[1:]).replace(" ", "").upper(), [], [])
        elif line.strip(",;"):
            block.data.append(line)
    yield block


def _loads(blocks: list[_Block], file: str, allowance: Allowance) -> Variable:
    """Each *CLOAD is a load case, of lines with a node, a degree of freedom and a value; or a row and one."""
    width = next((len(fortran.reals(block.data[0])) for block in blocks if block.data), 3)
    places, cases, values, count = [], [], [], 0
    for block in blocks:
        is_imaginary = "IMAGINARY" in block.keyword
        count += not is_imaginary
        lines = fortran.reals(" ".join(block.data)).reshape(len(block.data), width)
        places.append(lines[:, :-1].astype(np.int64))
        cases.append(np.full(len(lines), count - 1))
        values.append(1j * lines[:, -1] if is_imaginary else lines[:, -1])
    labels = np.vstack(places)
    if width not in (2, 3):
        raise ValueError(f"a load has {width} numbers")
    numbering, rows = distinct(labels) if width == 3 else (None, labels[:, 0] - 1)
    shape = int(rows.max(initial=-1)) + 1, count
    allowance.take_matrix(file, shape, len(rows))
    matrix = sp.coo_array((np.concatenate(values), (rows, np.concatenate(cases))), shape=shape)
    return Variable(
        file, None, matrix, may_grow=width == 2, meaning="load", numbering=numbering, numbers_columns=False
    )


def _user_elements(blocks: list[_Block], file: str, allowance: Allowance) -> list[Variable]:
    """One element keeps the order of its rows. Several are assembled by their nodes."""
    found: dict[str, list[tuple[Array, Array]]] = {}
    elements = sum(block.keyword.startswith("USERELEMENT") for block in blocks)
    for block in blocks:
        if block.keyword.startswith("USERELEMENT"):
            rows = _element_rows(block, must_be_named=elements > 1)
        elif kind := re.match(r"MATRIX,.*TYPE=(\w+)", block.keyword):
            allowance.take_matrix(file, (len(rows), len(rows)))
            matrix = _element_matrix(fortran.reals(" ".join(block.data)), len(rows))
            found.setdefault(kind[1], []).append((rows, matrix))
    variables = []
    for name, parts in found.items():
        numbering, matrix = parts[0]
        if elements > 1:
            pairs = [np.hstack([np.repeat(r, len(r), axis=0), np.tile(r, (len(r), 1))]) for r, _ in parts]
            matrix, numbering = labelled(np.vstack(pairs), np.concatenate([m.ravel() for _, m in parts]))
        elif len(parts) > 1 or len(distinct(numbering)[0]) < len(numbering):
            raise ValueError("its element repeats a matrix or a degree of freedom")
        variables.append(Variable(file, name, matrix, meaning=_MEANINGS.get(name), numbering=numbering))
    return variables


def _element_rows(block: _Block, must_be_named: bool) -> Array:
    """The first line lists the first node's degrees of freedom. Each other names a node where they change."""
    declared = re.search(r"NODES=(\d{1,7})\b", block.keyword)
    if not declared:
        raise ValueError("its *USER ELEMENT has no NODES")
    count = int(declared[1])
    listed = [line for line in block.comments if re.fullmatch(r"[-\d\s,;]+", line)]
    nodes = fortran.integers(" ".join(listed)) or ([] if must_be_named else list(range(1, count + 1)))
    if len(nodes) != count:
        raise ValueError(f"it lists {len(nodes)} of an element's {count} nodes")
    dofs, *changes = map(fortran.integers, block.data)
    from_position, rows = {position: rest for position, *rest in changes}, []
    for position, node in enumerate(nodes, 1):
        dofs = from_position.get(position, dofs)
        rows += [(node, dof) for dof in dofs[:_HIGHEST_DOF]]
    return np.array(rows, dtype=np.int64).reshape(-1, 2)


def _element_matrix(values: Array, size: int) -> Array:
    """By columns: whole, or if symmetric then from the top down to the diagonal."""
    if len(values) == size * size:
        return values.reshape(size, size).T
    if len(values) != size * (size + 1) // 2:
        raise ValueError(f"a matrix of {size} rows has {len(values):,} numbers")
    matrix, (columns, rows) = np.empty((size, size)), np.tril_indices(size)
    matrix[rows, columns] = matrix[columns, rows] = values
    return matrix
