"""What is probably a slip in a thermal model, though it could be solved."""

from collections.abc import Mapping

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.specs.heat import HeatSpec, LatentHeat
from core.uploads.files.variables import Doubt
from core.uploads.heat.body import Body
from core.uploads.heat.properties import Properties
from core.uploads.heat.regions import Region, listed

_COLDEST_LIKELY = 200.0  # kelvin: colder than any weather, and above most parts' temperatures in Celsius


def check_temperatures(heat: HeatSpec, start: Array, properties: Properties, notes: list[str]) -> None:
    melting = [material.latent_heat for material in heat.materials.values() if material.latent_heat]
    given = [value for value in heat.given_temperatures if isinstance(value, float)]
    coldest = min(start.min(), *given, *(properties.value(latent.start) for latent in melting), np.inf)
    cure = "Temperatures are in kelvin: add 273.15 to each, in the inputs and tables too."
    if coldest < 0 and heat.radiation:
        raise InputError(f"spec.heat: A temperature is {coldest:g}, which is probably Celsius. {cure}")
    if coldest < _COLDEST_LIKELY:
        unless = "" if heat.radiation else " Without radiation, Celsius will do if all of them are in it."
        notes.append(
            Doubt(f"A temperature is {coldest:g} K, which is probably meant as Celsius. {cure}{unless}")
        )


def require_melting_range(latent: LatentHeat, properties: Properties, path: str) -> None:
    properties.require(latent.value, f"{path}.value", may_be_zero=True)
    for field, text in (("from", latent.start), ("to", latent.to)):
        properties.require_names(text, f"{path}.{field}")
    if any(map(properties.varies, (latent.value, latent.start, latent.to))):
        raise InputError(
            f"{path}: These do not depend on `T`. Give numbers, or expressions of the parameters."
        )
    if not properties.value(latent.start) < properties.value(latent.to) < np.inf:
        raise InputError(f"{path}: `to` must lie above `from`. For a sharp melting point, add 0.1 K to it.")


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
