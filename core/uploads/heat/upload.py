"""Uploads that bring a mesh and no matrices."""

import json
from collections.abc import Mapping
from dataclasses import replace

from core.errors import InputError
from core.models.form import FormModel
from core.packing import Packable
from core.specs.heat import METRES
from core.specs.regions import MeshSurvey, RegionInfo, RegionPicture
from core.specs.results import ModelInfo
from core.specs.upload import UploadSpec
from core.uploads.assemble import described
from core.uploads.files.variables import Contents, Doubt
from core.uploads.heat import survey
from core.uploads.heat.body import Body
from core.uploads.heat.model import FIELD, HeatModel
from core.uploads.heat.regions import Regions, listed
from core.uploads.heat.scale import Scale, scale_of
from core.uploads.meshes.files import SUFFIXES, read_mesh
from core.uploads.meshes.mesh import Mesh, dimension_of
from core.uploads.meshes.picture import as_lists
from core.uploads.meshes.upload import stored_mesh

_BESIDE_HEAT = ("name", "mesh", "heat", "parameters", "tables", "initial_state")


def heat_upload(
    contents: Contents, meshes: Mapping[str, bytes], spec: UploadSpec, model_id: str
) -> tuple[FormModel, ModelInfo, dict[str, Packable]]:
    """The model, its description, and its bundle's other parts. `meshes` are the files in question."""
    assert spec.heat is not None
    if others := [name for name in spec.model_dump(exclude_defaults=True) if name not in _BESIDE_HEAT]:
        raise InputError(
            f"spec.{others[0]}: With `heat`, the mesh gives the whole model. Name its sources, temperatures "
            f"and probes in `heat`, and give only these fields: {', '.join(_BESIDE_HEAT)}."
        )
    notes = list[str]()
    file, mesh, regions = _read(meshes, notes)
    body, scale = regions.body, scale_of(spec.heat, regions.body, notes)
    model = HeatModel(spec, spec.heat, regions, scale, notes)
    capacity, sides = (
        model.capacities.sum(),
        " x ".join(f"{side:.4g}" for side in (body.high - body.low) * scale.metres),
    )
    notes.append(
        f"The body measures {sides} m. Its volume is {body.measures.sum() * scale.volume:.6g} m^3, and its "
        f"heat capacity {capacity:.6g} J/K at the start, without any latent heat."
    )
    if ignored := sorted(
        {variable.file for variable in contents.variables} | {*contents.unreadable} - {file}
    ):
        notes.append(f"Ignored, as `heat` needs only the mesh: {listed(ignored)}.")
    info = described(model.form, model_id, spec.name or file, notes)
    info.regions, info.heat_capacity = survey.region_facts(regions, scale, model.capacities), float(capacity)
    info.temperature_inputs, info.in_kelvin = model.temperature_inputs, model.thermal.is_in_kelvin
    cells = [block for block in mesh.cells if dimension_of(block[0]) == body.dimension]
    parts = stored_mesh(file, replace(mesh, cells=cells, fields={FIELD: body.rows[:, None]}), info)
    return (
        model.form,
        info,
        {**parts, "regions": survey.picture(regions), "thermal": model.thermal.to_packable()},
    )


def mesh_survey(meshes: Mapping[str, bytes], with_picture: bool) -> MeshSurvey:
    notes = list[str]()
    file, _, regions = _read(meshes, notes)
    spec = survey.starting_spec(file, regions)
    scale = Scale(
        METRES[spec["heat"]["length_unit"]], spec["heat"].get("thickness", 1), regions.body.dimension
    )
    return MeshSurvey(
        regions=survey.region_facts(regions, scale),
        spec=spec,
        warnings=[str(note) for note in notes if isinstance(note, Doubt)],
        picture=RegionPicture(**drawn)
        if with_picture and (drawn := as_lists(survey.picture(regions)))
        else None,
    )


def mesh_alone(meshes: Mapping[str, bytes]) -> InputError:
    """The answer to an upload that has nothing else."""
    question = "The upload has a mesh, but no matrices and no `heat` in its spec."
    try:
        found = mesh_survey(meshes, with_picture=False)
    except InputError as error:
        return InputError(
            f"{question} Add the matrices. For `heat`, the mesh will not do. {error}", error.code
        )
    regions = listed([f"{region.name} ({_size_text(region)})" for region in found.regions])
    return InputError(
        f"{question} If it is in {found.spec['heat']['length_unit']}, its regions are: {regions}. For heat "
        f"conduction, put your own materials and loads into this spec: {json.dumps(found.spec)}",
        "mesh_alone",
        found.model_dump(include={"regions", "spec"}),
    )


def _size_text(region: RegionInfo) -> str:
    if region.volume:
        return f"{region.volume:.4g} m^3"
    return f"{region.area:.4g} m^2" if region.area else f"{region.count:,} nodes"


def _read(meshes: Mapping[str, bytes], notes: list[str]) -> tuple[str, Mesh, Regions]:
    if not meshes:
        raise InputError(f"The upload has no mesh. Send one, as {', '.join(SUFFIXES)}.")
    if len(meshes) > 1:
        raise InputError(f"spec.mesh: The upload has several meshes. Name one of: {listed(list(meshes))}.")
    [(file, content)] = meshes.items()
    try:
        found = read_mesh(file, content)
        if found.faults:
            raise InputError(found.faults[0])
        notes += [Doubt(f"{file}: {doubt}") for doubt in found.doubts]
        return file, found.mesh, Regions(Body(found.mesh, notes), found.groups, notes)
    except InputError as error:
        raise InputError(f"{file}: {error}", error.code) from None
