"""Heat conduction on a mesh, as an upload's spec describes it. Values are SI and kelvin."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, ConfigDict, Discriminator, Field, Tag, WithJsonSchema, model_validator

from core import limits
from core.specs.base import Name, Number, Positive, Spec
from core.specs.places import FromInput, NumberOrInput
from core.specs.problem import ExpressionText

METRES = {"m": 1.0, "cm": 1e-2, "mm": 1e-3, "um": 1e-6, "in": 0.0254}
_MOST = 200  # materials, or conditions of one kind: each may add matrices of the model's size


def _as_text(value: Any) -> Any:
    """Numbers stand for their text: a property's value, or the name of a group that has only a number."""
    if isinstance(value, list):
        return [_as_text(item) for item in value]
    return repr(value) if isinstance(value, int | float) and not isinstance(value, bool) else value


def _by_json_type(value: Any) -> str:
    return "<list>" if isinstance(value, list) else "<object>" if isinstance(value, dict | Spec) else "<one>"


Property = Annotated[
    ExpressionText, BeforeValidator(_as_text), WithJsonSchema({"type": ["number", "string"]})
]
Point = Annotated[list[Number], Field(min_length=2, max_length=3)]
RegionName = Annotated[Name, BeforeValidator(_as_text)]


class Box(Spec):
    """What lies in a box whose edges run along the axes."""

    box: Annotated[list[Point], Field(min_length=2, max_length=2)]
    """Two opposite corners, in the mesh's `length_unit`."""


RegionSpec = Annotated[
    Annotated[RegionName, Tag("<one>")]
    | Annotated[list[RegionName], Field(min_length=1, max_length=10_000), Tag("<list>")]
    | Annotated[Box, Tag("<object>")],
    Discriminator(_by_json_type),
]


class LatentHeat(Spec):
    """Heat that melting takes up, evenly over a range of temperatures."""

    model_config = ConfigDict(serialize_by_alias=True)

    value: Property
    """In J/kg."""
    start: Property = Field(alias="from")
    """The temperature at which melting begins."""
    to: Property
    """The temperature at which it ends."""


class Material(Spec):
    """Each property is a number, or an expression of `T` and the parameters."""

    conductivity: Annotated[
        Annotated[Property, Tag("<one>")]
        | Annotated[list[Property], Field(min_length=2, max_length=3), Tag("<list>")],
        Discriminator(
            _by_json_type,
            custom_error_type="kind",
            custom_error_message='Give one value or three: numbers, or such as "k(T)" with `tables`',
        ),
    ]
    """In W/(m K); or three of them, along x, y and z."""
    density: Property
    """In kg/m^3."""
    specific_heat: Property
    """In J/(kg K)."""
    latent_heat: LatentHeat | None = None
    """For a material that melts."""
    on: RegionSpec | None = None
    """Its region. By default, the one with the material's name."""


class Convection(Spec):
    """A surface that loses `coefficient * (T - ambient)` in W/m^2."""

    on: RegionSpec
    """The surface."""
    coefficient: Property
    """In W/(m^2 K)."""
    ambient: NumberOrInput
    """The fluid's temperature."""


class Radiation(Spec):
    """A surface that loses `emissivity * sigma * (T^4 - ambient^4)` in W/m^2."""

    on: RegionSpec
    """The surface."""
    emissivity: Property
    """From 0 to 1."""
    ambient: NumberOrInput
    """The surroundings' temperature."""


class PrescribedTemperature(Spec):
    """A region whose temperature is given."""

    on: RegionSpec
    """The region."""
    value: NumberOrInput
    """Its temperature."""


class HeatProbe(Spec):
    """A temperature to report. It has one of these fields."""

    max: RegionSpec | None = None
    """The hottest node of a region."""
    min: RegionSpec | None = None
    """The coldest node of a region."""
    mean: RegionSpec | None = None
    """The mean over a region's volume or area."""
    point: Point | None = None
    """The value at a point, in the mesh's `length_unit`."""

    @model_validator(mode="after")
    def _of_one_kind(self) -> Self:
        if sum(value is not None for _, value in self) != 1:
            raise ValueError("Give one of `max`, `min`, `mean` and `point`.")
        return self


class HeatSpec(Spec):
    """A region is a name from the mesh, "all", "outside", a list of names, or a box."""

    length_unit: Literal["m", "cm", "mm", "um", "in"] = "m"
    """The unit of the mesh's coordinates, and of points and boxes."""
    thickness: Positive | None = None
    """For a mesh of triangles or quadrilaterals: its thickness in metres, whatever the `length_unit` is."""
    materials: dict[Name, Material] = Field(min_length=1, max_length=_MOST)
    """By the names of their regions. Each element needs exactly one."""
    sources: dict[Name, RegionSpec] = Field(default_factory=dict, max_length=limits.INPUTS)
    """Each is an input in watts, which is spread evenly over a volume or a surface."""
    convection: list[Convection] = Field(default_factory=list, max_length=_MOST)
    """The surfaces that a fluid cools or heats."""
    radiation: list[Radiation] = Field(default_factory=list, max_length=_MOST)
    """The surfaces that radiate to their surroundings."""
    temperatures: list[PrescribedTemperature] = Field(default_factory=list, max_length=_MOST)
    """Prescribed temperatures. Where two regions meet, the later one holds."""
    probes: dict[Name, HeatProbe] = Field(default_factory=dict, max_length=limits.OUTPUTS)
    """The outputs, by name. By default, each material's mean temperature."""

    @property
    def given_temperatures(self) -> list[float | FromInput]:
        ambients = [own.ambient for own in self.convection] + [own.ambient for own in self.radiation]
        return ambients + [own.value for own in self.temperatures]
