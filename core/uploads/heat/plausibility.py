"""What is probably a slip in a thermal model, though it could be solved."""

from collections.abc import Mapping

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.models.thermal import COLDEST_LIKELY
from core.specs.heat import HeatSpec, LatentHeat
from core.uploads.files.variables import Doubt
from core.uploads.heat.body import Body
from core.uploads.heat.properties import Properties
from core.uploads.heat.regions import Region, listed

_CELSIUS_TABLE = 50.0  # a data sheet in Celsius begins at room temperature or below; one in kelvin far above
_LIGHTEST = 0.01  # kg/m^3: a ninth of hydrogen, and far above any density in kg/mm^3 or t/mm^3


def check_temperatures(heat: HeatSpec, start: Array, properties: Properties, notes: list[str]) -> None:
    melting = [material.latent_heat for material in heat.materials.values() if material.latent_heat]
    given = [value for value in heat.given_temperatures if isinstance(value, float)]
    coldest = min(start.min(), *given, *(properties.value(latent.start) for latent in melting), np.inf)
    cure = "Temperatures are in kelvin: add 273.15 to each, in the inputs and tables too."
    if coldest < 0 and heat.radiation:
        raise InputError(f"spec.heat: A temperature is {coldest:g}, which is probably Celsius. {cure}")
    if coldest < COLDEST_LIKELY:
        unless = "" if heat.radiation else " Without radiation, Celsius will do if all of them are in it."
        notes.append(
            Doubt(f"A temperature is {coldest:g} K, which is probably meant as Celsius. {cure}{unless}")
        )


def check_laws(heat: HeatSpec, properties: Properties, notes: list[str]) -> None:
    start, doubts = properties.start, list[str]()
    for law in properties.laws:
        for name, argument in properties.expression(law.text).lookups:
            first = properties.tables[name].breaks[0]
            is_of_kelvin = argument.names == {"T"} and argument({"T": start}) == start >= COLDEST_LIKELY
            if is_of_kelvin and first < _CELSIUS_TABLE:
                doubts.append(
                    f"The table {name!r} begins at {first:g}, so its points are probably in Celsius, but `T` "
                    f"is in kelvin. If so, call it as {name}(T - 273.15)."
                )
        if any(np.isnan(properties.value(law.text, rise)) for rise in (-1, 1)):
            doubts.append(
                f"{law.path} has no value within 1 K of the start, so a run may fail. Put what stands under "
                "a root or a power into `abs`."
            )
    for name, material in heat.materials.items():
        if (density := properties.value(material.density)) < _LIGHTEST:
            cure = "It is in kg/m^3, whatever the `length_unit` is, and all other values are SI too."
            doubts.append(f"The density of {name!r} is {density:g}, which is probably in other units. {cure}")
    notes += map(Doubt, dict.fromkeys(doubts))


def require_melting_range(latent: LatentHeat, properties: Properties, path: str, rows: Array) -> None:
    properties.require(latent.value, f"{path}.value", rows, may_be_zero=True)
    for field, text in (("from", latent.start), ("to", latent.to)):
        properties.require_names(text, f"{path}.{field}")
    if any(map(properties.varies, (latent.value, latent.start, latent.to))):
        raise InputError(
            f"{path}: These do not depend on `T`. Give numbers, or expressions of the parameters."
        )
    if not properties.value(latent.start) < properties.value(latent.to) < np.inf:
        raise InputError(f"{path}: `to` must lie above `from`. For a sharp melting point, add 0.1 K to it.")
    properties.require(f"({latent.to}) - ({latent.start})", f"`to` - `from` of {path}", rows)


def check_contact(body: Body, materials: Mapping[str, Region], notes: list[str]) -> None:
    parts = body.parts()
    if count := int(parts.max()):
        is_apart = parts != np.bincount(parts, body.measures).argmax()
        names = [name for name, region in materials.items() if is_apart[region.members].any()]
        notes.append(
            Doubt(
                f"The mesh has {count + 1:,} parts that do not touch: they share no face, so no heat "
                f"is conducted between them. Apart from the largest lie {body.described(is_apart)}, of "
                f"{listed(names)}. If they should touch, mesh them with common nodes, as Gmsh does after "
                "`Coherence;`."
            )
        )
