"""From a mesh's unit of length to SI."""

from typing import NamedTuple

from core.errors import InputError
from core.specs.heat import METRES, HeatSpec
from core.uploads.files.variables import Doubt
from core.uploads.heat import integrals
from core.uploads.heat.body import Body
from core.uploads.heat.regions import Region, Regions

# Most parts measure from half a millimetre to two metres. So a mesh that is longer than the second number is
# probably in millimetres, and one that is shorter than the first in metres.
_SMALLEST_IN_MILLIMETRES, _LARGEST_IN_METRES = 0.5, 2.0


class Scale(NamedTuple):
    metres: float  # in the mesh's unit
    depth: float  # a sheet's thickness in metres, and 1 for a solid
    dimension: int

    @property
    def volume(self) -> float:
        """In m^3, for a unit of an element's measure."""
        return self.metres**self.dimension * self.depth

    def measure(self, regions: Regions, region: Region) -> float:
        """A volume in m^3, or an area in m^2."""
        if region.kind == "volume":
            return float(regions.body.measures[region.members].sum() * self.volume)
        measure = integrals.shares(regions.body.points, regions.cells(region)).sum()
        return float(measure * self.volume / self.metres)


def likely_unit(body: Body) -> str:
    return "mm" if body.extent > _LARGEST_IN_METRES else "m"


def scale_of(heat: HeatSpec, body: Body, notes: list[str]) -> Scale:
    metres, thickness = METRES[heat.length_unit], heat.thickness
    long = f"The mesh is {body.extent:.4g} {heat.length_unit} long"
    if "length_unit" not in heat.model_fields_set and likely_unit(body) == "mm":
        cure = 'Add "length_unit": "mm" to `heat`; or "m", if it is that large.'
        notes.append(Doubt(f"{long}, so it is probably in millimetres. {cure}"))
    if metres < 1 and body.extent < _SMALLEST_IN_MILLIMETRES:
        notes.append(Doubt(f"{long}, so it is probably in metres. Check `length_unit`."))
    if body.dimension == 3:
        if thickness:
            raise InputError("spec.heat.thickness: The mesh has solid elements, which need none. Remove it.")
    elif thickness is None and body.normal is None:
        raise InputError(
            "spec.heat.thickness: The mesh is a surface in space. If it is a shell, give its thickness. If "
            "it is a solid's skin, mesh the volume too; Gmsh saves that only if it is in a physical group."
        )
    elif thickness is None:
        notes.append(Doubt("The mesh is flat, and is taken to be 1 m thick. Give `heat` a `thickness`."))
    elif metres < 1 and thickness > body.extent * metres:
        cure = "Check `thickness`, which is in metres whatever the `length_unit` is."
        notes.append(Doubt(f"{long}, but {thickness:g} m thick. {cure}"))
    return Scale(metres, thickness or 1.0, body.dimension)
