"""The part of a mesh that can be seen: the outer faces of its solids, its shells, and its beams."""

import numpy as np

from core.arrays import Array
from core.uploads.meshes.mesh import Mesh, shape_of

# In meshio's order of nodes, in which the corners of a higher-order element come first.
# Seen from outside, each face runs counter-clockwise.
FACES: dict[str, list[tuple[int, ...]]] = {
    "tetra": [(0, 2, 1), (0, 1, 3), (1, 2, 3), (0, 3, 2)],
    "pyramid": [(0, 3, 2, 1), (0, 1, 4), (1, 2, 4), (2, 3, 4), (3, 0, 4)],
    "wedge": [(0, 2, 1), (3, 4, 5), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 3, 2, 1), (4, 5, 6, 7), (0, 1, 5, 4), (1, 2, 6, 5), (2, 3, 7, 6), (3, 0, 4, 7)],
}
_SHELLS = {"triangle": 3, "quad": 4}


def surface_of(mesh: Mesh) -> Mesh:
    """A mesh of triangles and lines, on those points alone that they use."""
    triangles, quads = _faces(mesh, 3), _faces(mesh, 4)
    triangles = np.concatenate([triangles, quads[:, [0, 1, 2]], quads[:, [0, 2, 3]]])
    lines = _joined([cells[:, :2] for kind, cells in mesh.cells if shape_of(kind) == "line"], 2)
    used = np.union1d(triangles, lines)
    return Mesh(
        mesh.points[used],
        [(kind, np.searchsorted(used, cells)) for kind, cells in (("triangle", triangles), ("line", lines))],
        {name: rows[used] for name, rows in mesh.fields.items()},
        mesh.displacement,
    )


def _faces(mesh: Mesh, corners: int) -> Array:
    """The faces with so many corners that belong to one solid only, and the shells that are no solid's face.

    Meshers list boundaries and the interfaces between materials as faces of their own.
    """
    blocks = [(shape_of(kind) or "", cells) for kind, cells in mesh.cells]
    sides = [c[:, face] for shape, c in blocks for face in FACES.get(shape, ()) if len(face) == corners]
    shells = [cells[:, :corners] for shape, cells in blocks if _SHELLS.get(shape) == corners]
    faces = _joined(sides + shells, corners)
    if not len(faces):
        return faces
    keys = np.sort(faces, axis=1)
    order = np.lexsort(keys.T)
    starts = np.flatnonzero(np.r_[True, np.diff(keys[order], axis=0).any(axis=1)])
    solids = np.add.reduceat(order < sum(map(len, sides)), starts)
    return faces[order[starts[solids < 2]]]


def _joined(blocks: list[Array], width: int) -> Array:
    return np.concatenate([np.zeros((0, width), np.int32), *blocks])
