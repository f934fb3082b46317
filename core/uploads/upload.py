"""From an upload's files to all that is stored of it. scikit-fem is loaded only where it is needed."""

from core.models.form import FormModel
from core.packing import Packable
from core.specs.regions import MeshSurvey
from core.specs.results import ModelInfo
from core.specs.upload import UploadSpec
from core.uploads.assemble import assemble
from core.uploads.files.variables import Contents
from core.uploads.meshes.upload import mesh_files, mesh_parts

_GEOMETRIES = (".geo", ".step", ".stp", ".brep", ".igs", ".iges")  # which often lie beside a mesh


def build(
    contents: Contents, spec: UploadSpec, model_id: str
) -> tuple[FormModel, ModelInfo, dict[str, Packable]]:
    """The model, its description, and its bundle's other parts."""
    meshes = _meshes(contents, spec.mesh)
    if spec.heat:
        from core.uploads.heat.upload import heat_upload

        return heat_upload(contents, meshes, spec, model_id)
    may_be_matrices = [file for file in contents.unreadable if not file.lower().endswith(_GEOMETRIES)]
    if meshes and not (contents.variables or may_be_matrices or spec.A or spec.K):
        from core.uploads.heat.upload import mesh_alone

        raise mesh_alone(meshes)
    model, info = assemble(contents, spec, model_id)
    return model, info, mesh_parts(meshes, bool(spec.mesh), model, info)


def survey(contents: Contents) -> MeshSurvey:
    from core.uploads.heat.upload import mesh_survey

    return mesh_survey(_meshes(contents, None), with_picture=True)


def _meshes(contents: Contents, named: str | None) -> dict[str, bytes]:
    meshes = {file: contents.meshes[file] for file in mesh_files(contents.meshes, named)}
    for file in meshes:
        if contents.unreadable.pop(file, None):  # it was tried as a matrix too
            contents.notes = [note for note in contents.notes if not note.startswith(f"{file}: ")]
    return meshes
