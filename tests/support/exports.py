"""Samples of what finite-element codes export, and writers for the forms that the samples lack."""

import io
import struct
from pathlib import Path

import numpy as np
import openpyxl
import scipy.sparse as sp

SAMPLES = Path(__file__).parents[1] / "files" / "samples"


def sample(name):
    """CalculiX 2.20 wrote calculix_beam from its .inp, and Octave 7.3 octave_types and octave_ranges,
    and PETSc petsc_text. The rest imitate.
    """
    return {path.name: path.read_bytes() for path in sorted((SAMPLES / name).iterdir())}


def bar(nodes=13):
    """K and M of the samples' bar of linear elements, with both ends free."""
    ends = np.r_[1.0, np.full(nodes - 2, 2.0), 1.0]
    neighbours = np.eye(nodes, k=1) + np.eye(nodes, k=-1)
    return 4e4 * (np.diag(ends) - neighbours), (2 * np.diag(ends) + neighbours) / 24


def workbook(**sheets):
    book, stream = openpyxl.Workbook(), io.BytesIO()
    book.remove(book.active)
    for title, rows in sheets.items():
        sheet = book.create_sheet(title)
        for row in rows:
            sheet.append(list(row))
    book.save(stream)
    return stream.getvalue()


def _lines(values, form, per_line):
    return [
        "".join(format(value, form) for value in values[start : start + per_line])
        for start in range(0, len(values), per_line)
    ]


def harwell_boeing(matrix, kind="RUA", title="A title", right_side=(), index_width=8):
    stored = sp.csc_array(matrix)
    blocks = [_lines(indices + 1, f"{index_width}d", 10) for indices in (stored.indptr, stored.indices)]
    blocks += [_lines(values, "23.16E", 3) for values in (stored.data, right_side)]
    counts = [sum(map(len, blocks)), *map(len, blocks)]
    lines = [
        f"{title:80}",
        *_lines(counts, "14d", 5),
        f"{kind:14}" + _lines([*stored.shape, stored.nnz, 0], "14d", 4)[0],
    ]
    lines.append(f"{f'(10I{index_width})':16}" * 2 + f"{'(1P,3E23.16)':20}" * 2)
    lines += [f"{'F':14}{1:14}{len(right_side):14}"] * bool(len(right_side))
    return "\n".join([*lines, *(line for block in blocks for line in block), ""]).encode()


def _output4_columns(matrix, layout, words):
    """Each column's three integers, and its pieces as (integers, values). A value takes `words` words."""
    for number, column in enumerate(matrix.T, 1):
        if not len(rows := np.flatnonzero(column)):
            continue
        if layout == "dense":
            values = column[rows[0] : rows[-1] + 1]
            yield (number, rows[0] + 1, words * len(values)), [((), values)]
            continue
        pieces = []
        for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1):
            length, row = words * len(run) + 1, run[0] + 1
            pieces.append(((length, row) if layout == "bigmat" else (row + 65536 * length,), column[run]))
        yield (number, 0, sum(len(start) + words * len(values) for start, values in pieces)), pieces
    yield (matrix.shape[1] + 1, 1, 1), [((), [1.0])]


def _output4_header(matrix, layout, kind):
    return matrix.shape[1], matrix.shape[0] * (-1 if layout == "bigmat" else 1), 2, kind


def output4_text(matrix, layout):
    lines = [_lines(_output4_header(matrix, layout, 2), "8d", 4)[0] + "X       1P,3E23.16"]
    for head, pieces in _output4_columns(matrix, layout, 1 if layout == "dense" else 2):
        lines += _lines(head, "8d", 3)
        for start, values in pieces:
            lines += _lines(start, "8d", 2) + _lines(values, "23.16E", 3)
    return "\n".join([*lines, ""]).encode()


def output4_binary(matrix, layout, order="<", word=4, real=8):
    def packed(integers, values=()):
        return np.array(integers, f"{order}i{word}").tobytes() + np.array(values, f"{order}f{real}").tobytes()

    records = [packed(_output4_header(matrix, layout, real // 4)) + b"X".ljust(2 * word)]
    for head, pieces in _output4_columns(matrix, layout, real // word):
        records.append(packed(head) + b"".join(packed(*piece) for piece in pieces))
    marks = [struct.pack(f"{order}i", len(record)) for record in records]
    return b"".join(mark + record + mark for mark, record in zip(marks, records, strict=True))


def petsc(matrix, width=4):
    stored = sp.csr_array(matrix)
    integers = [1211216, *stored.shape, stored.nnz, *np.diff(stored.indptr), *stored.indices]
    return np.array(integers, f">i{width}").tobytes() + stored.data.astype(">f8").tobytes()


def five_columns(matrix, labels):
    entries = sp.coo_array(matrix)
    return "".join(
        f"{labels[i][0]},{labels[i][1]}, {labels[j][0]},{labels[j][1]}, {value: .15e}\n"
        for i, j, value in zip(entries.row, entries.col, entries.data, strict=True)
    ).encode()
