"""Reads and writes mesh files, through meshio."""

import re
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.uploads.meshes.decks import abaqus_mesh, nastran_mesh
from core.uploads.meshes.mesh import Mesh
from core.uploads.meshes.surface import shape_of

# Formats that refer to other files, such as XDMF, are left out: an upload must not read the service's disk.
_READERS = {
    ".vtu": meshio.vtu,
    ".vtk": meshio.vtk,
    ".msh": meshio.gmsh,
    ".med": meshio.med,
    ".mesh": meshio.medit,
    ".stl": meshio.stl,
    ".ply": meshio.ply,
    ".off": meshio.off,
    ".inp": meshio.abaqus,
    ".bdf": meshio.nastran,
    ".nas": meshio.nastran,
}
SUFFIXES = tuple(_READERS)
_DECLARED = re.compile(rb"""NumberOf(Points|Cells)=["']\s*(\d{1,30})|\n(POINTS|CELLS) +(\d{1,30})""")
_NUMBER_ARRAYS = ("node", "node_id", "globalnodeid", "globalids", "ansys_node_num")


def read_mesh(file: str, content: bytes) -> tuple[Mesh, Array]:
    """The mesh, and each point's node number: the file's own, or else counted from 1."""
    for found in _DECLARED.finditer(content):
        _require_within_limit((found[1] or found[3]).decode().lower(), int(found[2] or found[4]))
    raw, numbers = _parsed(file, content)
    points = np.asarray(raw.points, float)
    blocks = [block for block in raw.cells if shape_of(block.type) and len(block)]
    if not blocks or points.ndim != 2 or points.shape[1] > 3:
        raise InputError("It has no lines, faces or solid elements. Export the elements with the nodes.")
    _require_within_limit("points", len(points))
    _require_within_limit("cells", sum(map(len, blocks)))
    if not np.isfinite(points).all():
        raise InputError("A point has a coordinate that is not finite. Export the mesh again.")
    if any(block.data.min() < 0 or block.data.max() >= len(points) for block in blocks):
        raise InputError("An element names a point that is not in the file. Export the mesh again.")
    cells = [(block.type, block.data.astype(np.int32)) for block in blocks]
    if numbers is None or numbers.shape != (len(points),):
        numbers = np.arange(1, len(points) + 1)
    return Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), cells), numbers


def _require_within_limit(what: str, count: int) -> None:
    limit = limits.STATE_SIZE if what == "points" else limits.MESH_CELLS
    if count > limit:
        raise InputError(f"It has {count:,} {what}; the limit is {limit:,}. Leave it out.", "too_large")


def _parsed(file: str, content: bytes) -> tuple[Any, Array | None]:
    suffix, numbers = Path(file).suffix.lower(), None
    reader = _READERS[suffix]
    try:
        if reader is meshio.abaqus:
            content, numbers = abaqus_mesh(content)
        elif reader is meshio.nastran:
            content = nastran_mesh(content)
        elif reader is meshio.gmsh and content.lstrip().startswith(b"("):
            reader = meshio.ansys  # which shares the suffix
        with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
            (path := Path(folder, f"mesh{suffix}")).write_bytes(content)
            if reader is meshio.med:
                _require_self_contained(path)
            raw = reader.read(str(path))
    except (InputError, MemoryError):
        raise
    except Exception as error:  # meshio's readers raise whatever a bad file happens to cause
        cause = " ".join(str(error).split())[:100] or "it is damaged, or of another format"
        raise InputError(f"It cannot be read as a {suffix} mesh ({cause}). Save it as .vtu.") from None
    named = (values for name, values in raw.point_data.items() if name.lower() in _NUMBER_ARRAYS)
    numbers = getattr(raw, "points_id", next(named, None)) if numbers is None else numbers
    return raw, None if numbers is None else np.ravel(numbers).astype(np.int64)


def _require_self_contained(path: Path) -> None:
    """MED is HDF5, whose links and arrays may point to other files."""
    with h5py.File(path) as file:

        def points_outside(name: str, link: Any) -> bool | None:
            item = file[name] if isinstance(link, h5py.HardLink) else None
            is_elsewhere = isinstance(item, h5py.Dataset) and bool(item.external or item.is_virtual)
            return is_elsewhere or isinstance(link, h5py.ExternalLink) or None

        if file.visititems_links(points_outside):
            raise InputError("It refers to other files. Save it as one .vtu file.")


def write_vtu(path: Path, mesh: Mesh, values: Mapping[str, Array]) -> None:
    """`values` are (points, components) arrays by name."""

    def attribute(name: str) -> str:  # meshio writes names into the XML as they are
        printable = (character if character.isprintable() else " " for character in name)
        return "".join(c if c.isascii() and c not in '<>&"' else f"&#{ord(c)};" for c in printable)

    data = {attribute(name): array[:, 0] if array.shape[1] == 1 else array for name, array in values.items()}
    meshio.vtu.write(str(path), meshio.Mesh(mesh.points, list(mesh.cells), point_data=data))
