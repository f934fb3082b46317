"""Finds the entries of a model's state that belong to each point of its mesh."""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from core.arrays import Array
from core.errors import InputError
from core.models.form import FormModel
from core.uploads.files.exports.numbering import has_shared_rows
from core.uploads.meshes.mesh import NO_ROW, Mesh

_QUANTITIES = {
    "displacement": (1, 2, 3),
    "rotation": (4, 5, 6),
    "temperature": (11,),
    "pressure": (8,),
    "voltage": (9,),
}
_PER_POINT = (1, 2, 3, 6)  # a scalar, a vector, or a beam's or shell's displacements and rotations
_SAMPLED_ROWS = 2000  # enough to tell a right order of the points from a wrong one
_LEAST_AGREEMENT = 0.5  # a right order gives 1, unless constraints tie distant nodes; a wrong one nearly 0


def placed(mesh: Mesh, numbers: Array, model: FormModel, notes: list[str], warnings: list[str]) -> Mesh:
    """The mesh with its fields. `numbers` are its points' node numbers."""
    if model.numbering is not None:
        numbering = _without_added_nodes(model.numbering, mesh, numbers)
        fields = _by_numbering(numbers, numbering, model.size, notes)
    else:
        fields = _by_order(mesh, model, notes)
    if _agreement(mesh, fields, model) < _LEAST_AGREEMENT:
        warnings.append(
            "The matrices couple points that share no element of the mesh, so the pictures will probably "
            "be scrambled. Export the mesh with its points in the order of the matrices' rows."
        )
    moving = (name for name in ("displacement", "position") if name in fields and fields[name].shape[1] == 3)
    return replace(mesh, fields=fields, displacement=next(moving, None))


def _without_added_nodes(numbering: Array, mesh: Mesh, numbers: Array) -> Array:
    """CalculiX adds nodes after the deck's: three for each C3D8I brick, and some for shells and beams.

    They get the number 0.
    """
    is_beyond = numbering[:, 0] > numbers.max()
    bricks = sum(len(cells) for kind, cells in mesh.cells if kind == "hexahedron")
    is_added = is_beyond & (
        len(np.unique(numbering[is_beyond, 0])) == 3 * bricks or has_shared_rows(numbering)
    )
    return np.where(is_added[:, None], 0, numbering)


def _by_numbering(numbers: Array, numbering: Array, size: int, notes: list[str]) -> dict[str, Array]:
    """`numbering` is (rows, 2): each row's node and degree of freedom. The velocities follow the rows."""
    (nodes, dofs), order = numbering.T, np.argsort(numbers)
    points = order[np.searchsorted(numbers, nodes, sorter=order).clip(max=len(numbers) - 1)]
    is_found = numbers[points] == nodes
    lost = nodes[~is_found & (nodes > 0) & (dofs > 0)]  # the others are a tool's internal unknowns
    if len(lost) or not is_found.any():
        raise InputError(
            f"The matrices have rows for node {lost[0] if len(lost) else nodes[0]}, which is not among its "
            f"{len(numbers):,} points. Export the mesh of the same model, with its node numbers: as .inp or "
            ".bdf, or as .vtu with a point array named `node`."
        )

    def rows_of(wanted: tuple[int, ...]) -> Array:
        rows = np.full((len(numbers), len(wanted)), NO_ROW)
        for component, dof in enumerate(wanted):
            chosen = np.flatnonzero(is_found & (dofs == dof))
            rows[points[chosen], component] = chosen
        return rows

    present, is_second_order = set(dofs[is_found].tolist()), size > len(nodes)
    groups = {name: wanted for name, wanted in _QUANTITIES.items() if present & set(wanted)}
    groups |= {f"dof {dof}": (dof,) for dof in sorted(present.difference(*_QUANTITIES.values()))}
    if present in ({0}, {1}) and not is_second_order:  # how some tools number a temperature
        groups = {"state": tuple(present)}
    fields = {name: rows_of(wanted) for name, wanted in groups.items()}
    if is_second_order and (rows := fields.get("displacement")) is not None:
        fields["velocity"] = np.where(rows == NO_ROW, NO_ROW, rows + len(nodes))
    if bare := len(numbers) - len(np.unique(points[is_found])):
        notes.append(f"{bare:,} points of the mesh have no row. They are drawn at rest, or without a value.")
    return fields


def _by_order(mesh: Mesh, model: FormModel, notes: list[str]) -> dict[str, Array]:
    count, parts = len(mesh.points), model.layout.fields or {"state": np.arange(model.size)}
    fitting = {name: rows for name, rows in parts.items() if len(rows) / count in _PER_POINT}
    if not fitting:
        name, rows = next(iter(parts.items()))
        whose = f"the field {name!r}" if model.layout.fields else "the state"
        raise InputError(
            f"It has {count:,} points, but {whose} has {len(rows):,} entries, which is not 1, 2, 3 or 6 for "
            "each. If constrained rows were removed, upload the matrices with them, and list them in the "
            "spec's `fixed`. If the state has several parts, give their sizes in `fields`."
        )
    orders = {
        "point by point": {name: rows.reshape(count, -1) for name, rows in fitting.items()},
        "component by component": {name: rows.reshape(-1, count).T for name, rows in fitting.items()},
    }
    order = max(orders, key=lambda name: _agreement(mesh, orders[name], model))
    if any(len(rows) > count for rows in fitting.values()):
        notes.append(f"On the mesh, the state's entries are taken to be x, y and z components, {order}.")
    if others := [name for name in parts if name not in fitting]:
        notes.append(f"These fields do not fit the mesh, and are not drawn on it: {', '.join(others[:20])}.")
    fields = {}
    for name, table in orders[order].items():
        fields[name] = np.c_[table, np.full(count, NO_ROW)] if table.shape[1] == 2 else table[:, :3]
        if table.shape[1] == 6:
            fields[f"{name} (angular)"] = table[:, 3:]
    return fields


def _agreement(mesh: Mesh, fields: dict[str, Array], model: FormModel) -> float:
    """Of the pairs of points that A couples, the share that have an element in common."""
    point_of = np.full(model.size, NO_ROW)
    for rows in fields.values():
        point_of[rows[rows != NO_ROW]] = np.nonzero(rows != NO_ROW)[0]
    sample = np.unique(np.linspace(0, model.size - 1, _SAMPLED_ROWS).astype(int))
    couplings = [part.matrix[sample].nonzero() for part in model.A]
    pairs = point_of[np.hstack([np.zeros((2, 0), int), *([sample[i], j] for i, j in couplings)])]
    pairs = pairs[:, (pairs[0] != pairs[1]) & (pairs != NO_ROW).all(axis=0)]
    if not pairs.size:
        return 1.0
    first, second = pairs[:, :: 1 + pairs.shape[1] // (50 * _SAMPLED_ROWS)]  # a dense A has too many
    is_shared = np.zeros(len(first), bool)
    for _, cells in mesh.cells:
        starts = np.arange(0, cells.size + 1, cells.shape[1])
        shape = len(mesh.points), len(cells)
        in_cell = sp.csc_array((np.ones(cells.size, bool), cells.ravel(), starts), shape).tocsr()
        is_shared |= in_cell[first].multiply(in_cell[second]).sum(axis=1) > 0
    return float(is_shared.mean())
