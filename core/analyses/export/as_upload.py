"""rom.zip: an exported ROM as the matrices and the spec of an upload."""

import io
import json
import zipfile
from collections.abc import Mapping
from typing import Any

import numpy as np
import scipy.sparse as sp

from core.analyses.export.small_rom import SmallRom
from core.analyses.export.stored import Checked, described, is_state_space
from core.arrays import Array, pad
from core.models.form import ROLES, FormModel, affine
from core.specs.exports import Export


def as_upload(stored: Mapping[str, Any]) -> io.BytesIO:
    rom = _from_state_space(stored) if is_state_space(stored) else Checked.from_packable(stored).rom
    about, (arrays, spec) = described(stored), _files(rom)
    np.savez(matrices := io.BytesIO(), allow_pickle=False, **arrays)
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("rom.npz", matrices.getvalue())
        archive.writestr("spec.json", json.dumps({"name": _title(about), **spec}, indent=1))
    return file


def _title(about: Export) -> str:
    ranges = [*about.parameters.items(), *about.inputs.items()]
    within = ", ".join(f"{name} {low:g} to {high:g}" for name, (low, high) in ranges) or "any input"
    return f"A ROM within {max(about.tolerance, about.error or 0.0):g} for {within}"[:200]


def _from_state_space(rom: Mapping[str, Array]) -> SmallRom:
    """The form has no y0, so one more state stays at 1."""
    size, rate = len(rom["A"]) + 1, 1 / rom["time_scales"][1]
    E, A = pad(rom["E"], (size, size)), pad(rom["A"], (size, size))
    E[-1, -1], A[-1, -1] = 1.0, -rate
    model = FormModel(
        E=affine(E),
        A=affine(A),
        B=affine(pad(rom["B"], (size, len(rom["inputs"])))),
        c=affine(np.append(rom["c"], rate)[:, None]),
        C=affine(np.column_stack([rom["C"], rom["y0"]])),
        D=affine(rom["D"]),
        initial_state=np.append(rom["x0"], 1.0),
        input_names=tuple(rom["inputs"].tolist()),
        output_names=tuple(rom["outputs"].tolist()),
    )
    return SmallRom(model, (), np.zeros(0))


def _files(rom: SmallRom) -> tuple[dict[str, Any], dict[str, Any]]:
    """A probe reads rows of the state. So with peaks, all that outputs read follows z as more unknowns."""
    model, arrays = rom.model, dict[str, Any]()
    parts = {role: [(p.matrix.toarray(), p.coefficient.text) for p in getattr(model, role)] for role in ROLES}
    spec, first, size = dict[str, Any](), model.initial_state, model.size
    if rom.peaks:
        spec["probes"], readings = _readings(rom, parts["C"])
        count = len(readings[0][0])
        first = np.append(
            first, sum(w * M for w, (M, _) in zip(_weights(model), readings, strict=True)) @ first
        )
        parts["A"] += [(np.vstack([np.zeros((size, size)), M]), text) for M, text in readings]
        parts["A"] += [(np.diag(np.repeat([0.0, -1.0], [size, count])), "1")]
        parts["C"], size = [], size + count

    def named(name: str, matrix: Any, rows: int | None = None, columns: int | None = None) -> str:
        dense = matrix.toarray() if sp.issparse(matrix) else matrix
        arrays[name] = pad(dense, (rows or len(dense), columns or dense.shape[1]))
        return name

    for role, own in parts.items():
        shape = size if role in "EABc" else None, size if role in "EAC" else None
        spec[role] = [
            {"matrix": named(f"{'load' if role == 'c' else role}_{k}", matrix, *shape), "coefficient": text}
            for k, (matrix, text) in enumerate(own, 1)
            if matrix.size
        ] or None
    spec["terms"] = [
        {
            "matrix": named(f"F_{k}", term.matrix, size),
            "expression": term.expression.text,
            "arguments": {
                name: named(f"G_{k}_{j}", G, None, size) for j, (name, G) in enumerate(term.arguments.items())
            },
            "vectors": {
                name: named(f"v_{k}_{j}", vector[:, None])
                for j, (name, vector) in enumerate(term.vectors.items())
            },
            "storage": term.storage,
        }
        for k, term in enumerate(model.terms, 1)
    ]
    tables = {name: table.points for name, table in model.tables.items()}
    return arrays, {
        "parameters": dict(model.parameters),
        "tables": {name: {"at": at.tolist(), "values": own.tolist()} for name, (at, own) in tables.items()},
        "inputs": model.input_names,
        "outputs": model.output_names,
        **spec,
        "initial_state": named("start", first[:, None]),
        "symmetric": [],
        "continuous": True,
    }


def _weights(model: FormModel) -> list[float]:
    return [1.0, *(part.coefficient.scalar(model.parameters) for part in model.C)]


def _readings(rom: SmallRom, C: list[tuple[Array, str]]) -> tuple[dict[str, Any], list[tuple[Array, str]]]:
    """The probes; and the parts of the matrix that gives each plain output and then each peak's rows."""
    names, size = rom.model.output_names, rom.model.size
    probes: dict[str, Any] = {name: {"row": size + row} for row, name in enumerate(names, 1)}
    rows = np.zeros((len(names), size))
    for peak in rom.peaks:
        place = {"row": f"{size + len(rows) + 1}-{size + len(rows) + len(peak.rows)}"}
        probes[names[peak.output]] = {"max" if peak.sign > 0 else "min": place}
        rows = np.vstack([rows, peak.rows])
    return probes, [(rows, "1"), *((pad(matrix, rows.shape), text) for matrix, text in C)]
