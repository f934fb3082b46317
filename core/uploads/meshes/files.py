"""Reads and writes mesh files, mostly through meshio."""

import contextlib
import re
import resource
import tempfile
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import h5py
import meshio
import numpy as np
import psutil

from core import limits
from core.arrays import Array
from core.errors import InputError
from core.uploads.files.text import decode
from core.uploads.meshes.decks import read_deck
from core.uploads.meshes.gmsh import read_gmsh
from core.uploads.meshes.mesh import Block, Mesh, MeshFile, shape_of

# Formats that refer to other files, such as XDMF, are left out: an upload must not read the service's disk.
_READERS = {
    ".vtu": meshio.vtu,
    ".vtk": meshio.vtk,
    ".msh": meshio.ansys,  # Fluent's; Gmsh's have a reader of their own
    ".med": meshio.med,
    ".mesh": meshio.medit,
    ".stl": meshio.stl,
    ".ply": meshio.ply,
    ".off": meshio.off,
    ".bdf": meshio.nastran,
    ".nas": meshio.nastran,
}
SUFFIXES = (*_READERS, ".inp")
_DECLARED = re.compile(rb"""NumberOf(Points|Cells)=["']\s*(\d{1,30})|\n(POINTS|CELLS) +(\d{1,30})""")
_NUMBER_ARRAYS = ("node", "node_id", "globalnodeid", "globalids", "ansys_node_num")
_MAY_BE_TEXT = (".msh", ".inp", ".vtu", ".vtk")
_BINARY = re.compile(rb"\$MeshFormat\s+\S+ 1 |\n(?i:BINARY)\s|\A\s*\(")  # Fluent's files may be, further on
_XML_DECLARATION = re.compile(r"\A<\?xml.*?\?>")  # it may name an encoding that an editor has changed
_BASE_MEMORY = 2**28  # for a regular grid of a million points, which VTK describes in three lines
_MEMORY_PER_BYTE = 200  # compression packs a regular mesh twentyfold, and the readers make copies
_MOST_LABELS = 200  # an array with more values numbers its cells, and does not group them


def read_mesh(file: str, content: bytes) -> MeshFile:
    for declared in _DECLARED.finditer(content):
        _require_within_limit((declared[1] or declared[3]).decode().lower(), int(declared[2] or declared[4]))
    found = _parsed(file, content)
    points = np.asarray(found.mesh.points, float)
    blocks = [(kind, cells) for kind, cells in found.mesh.cells if shape_of(kind) and len(cells)]
    if not blocks or points.ndim != 2 or points.shape[1] > 3:
        raise InputError("It has no lines, faces or solid elements. Export the elements with the nodes.")
    _require_within_limit("points", len(points))
    _require_within_limit("cells", sum(len(cells) for _, cells in blocks))
    if not np.isfinite(points).all():
        raise InputError("A point has a coordinate that is not finite. Export the mesh again.")
    if any(cells.min() < 0 or cells.max() >= len(points) for _, cells in blocks):
        raise InputError("An element names a point that is not in the file. Export the mesh again.")
    blocks = [(kind, cells.astype(np.int32)) for kind, cells in blocks]
    return found._replace(mesh=Mesh(np.pad(points, [(0, 0), (0, 3 - points.shape[1])]), blocks))


def _require_within_limit(what: str, count: int) -> None:
    limit = limits.STATE_SIZE if what == "points" else limits.MESH_CELLS
    if count > limit:
        raise InputError(f"It has {count:,} {what}; the limit is {limit:,}. Leave it out.", "too_large")


def _parsed(file: str, content: bytes) -> MeshFile:
    suffix = Path(file).suffix.lower()
    try:
        if suffix in _MAY_BE_TEXT and not _BINARY.search(content[:4096]) and b"<AppendedData" not in content:
            with contextlib.suppress(InputError):  # the format's own reader says what is wrong
                content = _XML_DECLARATION.sub("", decode(content, file).lstrip()).encode()
        with _memory_limit(_BASE_MEMORY + _MEMORY_PER_BYTE * len(content)):
            # CalculiX's preprocessor gives its decks the suffix of Gmsh, as Fluent does its meshes.
            if suffix == ".inp" or (suffix == ".msh" and content.startswith(b"*")):
                return read_deck(content.decode())
            if suffix == ".msh" and not content.lstrip().startswith(b"("):
                return read_gmsh(content)
            return _through_meshio(suffix, content)
    except InputError:
        raise
    except MemoryError:
        raise InputError(
            f"It declares more than its {len(content):,} bytes can hold, or than fits in memory. Save it "
            "again, as an unstructured .vtu without compression.",
            "too_large",
        ) from None
    except Exception as error:  # the readers raise whatever a bad file happens to cause
        cause = " ".join(str(error).split())[:100] or "it is empty, damaged, or of another format"
        cure = "Save it again." if suffix == ".vtu" else "Save it again, or as .vtu."
        raise InputError(f"It cannot be read as a {suffix} mesh ({cause}). {cure}") from None


@contextlib.contextmanager
def _memory_limit(more_bytes: int) -> Iterator[None]:
    """meshio allocates whatever a file declares. This limits the whole process, which is the upload's own."""
    soft, hard = resource.getrlimit(resource.RLIMIT_AS)
    limit = psutil.Process().memory_info().vms + more_bytes
    with contextlib.ExitStack() as stack:
        if soft == resource.RLIM_INFINITY or limit < soft:
            with contextlib.suppress(ValueError):  # macOS has no such limit
                resource.setrlimit(resource.RLIMIT_AS, (limit, hard))
                stack.callback(resource.setrlimit, resource.RLIMIT_AS, (soft, hard))
        yield


def _through_meshio(suffix: str, content: bytes) -> MeshFile:
    reader = _READERS[suffix]
    if reader is meshio.nastran:  # bulk data often comes without the lines that open and close it
        content = (b"" if b"BEGIN BULK" in content else b"BEGIN BULK\n") + content + b"\nENDDATA\n"
    with tempfile.TemporaryDirectory() as folder, np.errstate(all="ignore"):
        (path := Path(folder, f"mesh{suffix}")).write_bytes(content)
        if reader is meshio.med:
            _require_self_contained(path)
        raw = reader.read(str(path))
    named = (values for name, values in raw.point_data.items() if name.lower() in _NUMBER_ARRAYS)
    numbers = np.ravel(getattr(raw, "points_id", next(named, []))).astype(np.int64)
    if len(numbers) != len(raw.points):
        numbers = np.arange(1, len(raw.points) + 1)
    cells = [(block.type, block.data) for block in raw.cells]
    return MeshFile(Mesh(raw.points, cells), numbers, dict(_labelled(cells, raw.cell_data)))


def _labelled(cells: list[Block], arrays: Mapping[str, list[Array]]) -> Iterator[tuple[str, list[Block]]]:
    """The groups that cell arrays of whole numbers make: `name=value`, or `name` where it is 0 or 1."""
    for name, parts in arrays.items():
        values = np.unique(np.concatenate([np.ravel(part) for part in parts]))
        are_scalars = [np.size(part) for part in parts] == [len(nodes) for _, nodes in cells]
        if not are_scalars or len(values) > _MOST_LABELS or (values != np.round(values)).any():
            continue
        labels = {f"{name}={value:.0f}": value for value in values}
        if set(values) <= {0, 1}:
            labels[name] = 1
        elif len(sets := name.split("-")) == values.max() + 1:  # how meshio writes named sets
            labels = {own: value for value, own in enumerate(sets)}
        for label, value in labels.items():
            chosen = (np.ravel(part) == value for part in parts)
            yield label, [(kind, nodes[own]) for (kind, nodes), own in zip(cells, chosen, strict=True)]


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
