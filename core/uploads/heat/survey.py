"""What a user is shown of a mesh: its regions, a picture of them, and a spec to start from."""

from typing import Any

import numpy as np

from core.arrays import Array
from core.packing import Packable
from core.specs.regions import RegionInfo
from core.uploads.heat.regions import Region, Regions, labelled
from core.uploads.heat.scale import Scale, likely_unit
from core.uploads.meshes.mesh import Block, shape_of

_MOST_SHOWN = 1000
_MOST_NODES = 5000  # of a set of nodes, in the picture
_STEEL = {"conductivity": 45, "density": 7850, "specific_heat": 470}


def region_facts(regions: Regions, scale: Scale, capacities: Array | None = None) -> list[RegionInfo]:
    def facts(name: str, region: Region) -> RegionInfo:
        is_volume, is_surface = region.kind == "volume", region.kind == "surface"
        return RegionInfo(
            name=name,
            kind=region.kind,
            count=len(region.members),
            volume=scale.measure(regions, region) if is_volume else None,
            area=scale.measure(regions, region) if is_surface else None,
            heat_capacity=capacities[region.members].sum() if is_volume and capacities is not None else None,
        )

    return [facts(name, region) for name, region in _shown(regions).items()]


def picture(regions: Regions) -> Packable:
    """A `RegionPicture`, with arrays for its lists."""
    body = regions.body

    def drawn(region: Region) -> dict[str, Array]:
        if region.kind == "volume" and body.dimension == 3:
            region = Region("surface", body.boundary(region.members))
        elif region.kind == "nodes":
            region = Region("nodes", region.members[:: 1 + len(region.members) // _MOST_NODES])
        return _simplices(regions.cells(region))

    skin = drawn(Region("volume", np.arange(body.elements.count)))["triangles"]
    shapes = {name: drawn(region) for name, region in _shown(regions).items()}
    used = np.unique(np.concatenate([skin, *(part for shape in shapes.values() for part in shape.values())]))
    renumbered = np.zeros(body.size, np.int32)
    renumbered[used] = np.arange(len(used))
    return {
        "points": body.points[used].ravel(),
        "skin": renumbered[skin],
        "shapes": {name: {kind: renumbered[at] for kind, at in own.items()} for name, own in shapes.items()},
    }


def starting_spec(file: str, regions: Regions) -> dict[str, Any]:
    """A steel part that is heated in its smallest volume, and cooled by air. It runs as it is."""
    body, is_taken = regions.body, np.zeros(regions.body.elements.count, bool)
    volumes = [pair for pair in labelled(regions.named) if pair[1].kind == "volume"]
    chosen: dict[str, float] = {}
    # Of sets with the same elements, the user's own usually come after those that a mesher made.
    largest_first = sorted(volumes, key=lambda pair: (pair[0] != "all", -len(pair[1].members)))
    for name, region in reversed(largest_first):
        if not is_taken[region.members].any():
            chosen[name], is_taken[region.members] = body.measures[region.members].sum(), True
    names = [name for name, _ in volumes if name in chosen] if is_taken.all() else ["all"]
    heat = {
        "length_unit": likely_unit(body),
        **({"thickness": 0.001} if body.dimension == 2 else {}),
        "materials": dict.fromkeys(names, _STEEL),
        "sources": {"power": min(names, key=lambda name: chosen.get(name, 0))},
        "convection": [
            {"on": "outside" if body.dimension == 3 else "all", "coefficient": 10, "ambient": 293.15}
        ],
        "probes": {"hottest": {"max": "all"}, "mean": {"mean": "all"}},
    }
    return {"mesh": file, "initial_state": 293.15, "heat": heat}


def _shown(regions: Regions) -> dict[str, Region]:
    return dict([*labelled(regions.named)][-_MOST_SHOWN:] + [*labelled(regions.boxes)][:_MOST_SHOWN])


def _simplices(blocks: list[Block]) -> dict[str, Array]:
    corners = {
        "triangles": {"triangle": [0, 1, 2], "quad": [0, 1, 2, 0, 2, 3]},
        "lines": {"line": [0, 1]},
        "nodes": {"vertex": [0]},
    }
    return {
        name: np.concatenate(
            [
                np.zeros(0, int),
                *(nodes[:, own.get(shape_of(kind) or kind, [])].ravel() for kind, nodes in blocks),
            ]
        )
        for name, own in corners.items()
    }
