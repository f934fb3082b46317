"""Finds an upload's mesh, and prepares it for storing with the model."""

import re
from collections.abc import Mapping
from pathlib import Path

from core.errors import InputError, suggest
from core.models.form import FormModel
from core.packing import Packable
from core.specs.results import MeshInfo, ModelInfo
from core.uploads.meshes.mesh import Mesh
from core.uploads.meshes.placement import placed
from core.uploads.meshes.surface import surface_of

# A deck may hold nothing but matrices.
_NODES = {".inp": rb"(?i)(?<!\*)\*node[ \t]*[,\r\n]", ".bdf": rb"(?m)^GRID\b", ".nas": rb"(?m)^GRID\b"}


def mesh_files(files: Mapping[str, bytes], named: str | None) -> list[str]:
    """The file that the spec names, or else all that hold a mesh."""
    if not named:
        return [file for file, content in files.items() if _has_nodes(file, content)]
    if found := [file for file in files if f"/{file}".endswith(f"/{named}")]:
        return found[:1]
    from core.uploads.meshes.files import SUFFIXES

    cure = suggest(named, files) if files else f"Send one, as {', '.join(SUFFIXES)}."
    raise InputError(f"spec.mesh: The upload has no mesh file {named!r}. {cure}")


def mesh_parts(
    files: Mapping[str, bytes], is_named: bool, model: FormModel, info: ModelInfo
) -> dict[str, Packable]:
    """The bundle's parts `mesh` and `surface`; `info` learns of them.

    A mesh that the spec names must fit. One that merely came along is no reason to refuse the model.
    """
    if len(files) > 1:
        info.warnings.append(
            f"No mesh is used, as there are several. Name one in the spec: {', '.join(files)}."
        )
    if len(files) != 1:
        return {}
    from core.uploads.meshes.files import read_mesh  # most uploads need not wait for meshio to load

    [(file, content)] = files.items()
    try:
        mesh = placed(*read_mesh(file, content)[:2], model, info.notes, info.warnings)
    except InputError as error:
        if is_named:
            raise InputError(f"spec.mesh: {file}: {error}", error.code) from None
        info.warnings.append(f"The mesh {file} is not used. {error}")
        return {}
    return stored_mesh(file, mesh, info)


def stored_mesh(file: str, mesh: Mesh, info: ModelInfo) -> dict[str, Packable]:
    cells = sum(len(block) for _, block in mesh.cells)
    info.mesh = MeshInfo(file=file, points=len(mesh.points), cells=cells, fields=list(mesh.fields))
    return {"mesh": vars(mesh), "surface": vars(surface_of(mesh))}


def _has_nodes(file: str, content: bytes) -> bool:
    pattern = _NODES.get(Path(file).suffix.lower())
    return not pattern or bool(re.search(pattern, content.replace(b"\0", b"")))  # which UTF-16 has
