"""Finds the elements, faces or nodes that a spec's regions mean."""

import difflib
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.specs.heat import Box, RegionSpec
from core.specs.regions import RegionKind
from core.uploads.files.variables import Doubt
from core.uploads.heat.body import NONE, ROUND_OFF, Body, mask
from core.uploads.meshes.mesh import NO_ROW, Block, dimension_of

_MOST_LISTED = 60


class Region(NamedTuple):
    """`members` are numbers of the body's elements, faces or points, in ascending order."""

    kind: RegionKind
    members: Array


class Regions:
    """A name may stand for a volume and for a surface, as the sets of Abaqus/CAE do. Its use then decides."""

    def __init__(self, body: Body, groups: Mapping[str, Sequence[Block]], notes: list[str]) -> None:
        self.body, self._notes = body, notes
        self.named = {name: list(self._of_group(name, blocks)) for name, blocks in groups.items()}
        self.named = {name: regions for name, regions in self.named.items() if regions}
        self.named.setdefault("all", [Region("volume", np.arange(body.elements.count))])
        if len(body.outside):  # a closed shell has no edge
            self.named.setdefault("outside", [Region("surface", body.outside)])
        self.boxes: dict[str, list[Region]] = {}  # those that were asked for, by their place in the spec

    def find(self, given: RegionSpec, path: str, prefer: RegionKind | None = None) -> Region:
        if isinstance(given, Box):
            self.boxes[path.removeprefix("spec.heat.")] = [region := self._in_box(given, path, prefer)]
            return region
        regions = [
            self._by_name(name, path, prefer) for name in ([given] if isinstance(given, str) else given)
        ]
        if prefer == "surface":
            regions = [self._exposed(region) for region in regions]
        elif prefer == "nodes":
            regions = [Region("nodes", self.nodes(region)) for region in regions]
        if len({region.kind for region in regions}) > 1:
            raise InputError(f"{path}: The list mixes volumes, surfaces or nodes. Name one kind only.")
        members = [region.members for region in regions]
        return Region(regions[0].kind, np.unique(np.concatenate(members)) if members[1:] else members[0])

    def extreme_nodes(self, given: RegionSpec, path: str) -> Region:
        """Unlike a prescribed temperature, an extreme is as likely meant for a volume as for a surface."""
        if isinstance(given, Box):
            return self.find(given, path, "nodes")
        regions = [self.find(name, path) for name in ([given] if isinstance(given, str) else given)]
        return Region("nodes", np.unique(np.concatenate([self.nodes(region) for region in regions])))

    def nodes(self, region: Region) -> Array:
        if region.kind == "nodes":
            return region.members
        return (self.body.elements if region.kind == "volume" else self.body.faces).nodes(region.members)

    def cells(self, region: Region) -> list[Block]:
        if region.kind == "nodes":
            return [("vertex", region.members[:, None])]
        return (self.body.elements if region.kind == "volume" else self.body.faces).pick(region.members)

    def _exposed(self, region: Region) -> Region:
        """A solid's outer faces. A sheet's elements are exposed themselves."""
        if region.kind != "volume" or self.body.dimension == 2:
            return region
        return Region("surface", np.intersect1d(self.body.boundary(region.members), self.body.outside))

    def _by_name(self, name: str, path: str, prefer: RegionKind | None) -> Region:
        bare, kind = re.fullmatch(r"(?s)(.*?)(?: \((volume|surface|nodes)\))?", name).groups()  # type: ignore[union-attr]
        if name in self.named or not kind:
            regions = self.named[self._known(name, path)]
        else:
            regions = [region for region in self.named[self._known(bare, path)] if region.kind == kind]
        if len(regions) > 1 and prefer:
            wanted = ["volume"] if prefer == "volume" else ["surface", prefer]
            regions = [region for region in regions if region.kind in wanted][:1]
        if len(regions) != 1:
            options = " or ".join(
                repr(own) for own, _ in labelled({bare: self.named[self._known(bare, path)]})
            )
            raise InputError(f"{path}: {name!r} does not say which region is meant. Write {options}.")
        return regions[0]

    def _known(self, name: str, path: str) -> str:
        """Decks ignore the case of names, and a cell array's value will do without the array's name."""
        if name in self.named:
            return name
        alike = [own for own in self.named if name.lower() in (own.lower(), own.partition("=")[2])]
        if len(alike) == 1:
            return alike[0]
        near = alike or difflib.get_close_matches(name, self.named, n=1)
        hint = f" Did you mean {near[0]!r}?" if near else ""
        raise InputError(
            f"{path}: The mesh has no region {name!r}.{hint} It has: {listed(list(self.named))}."
        )

    def _of_group(self, name: str, blocks: Sequence[Block]) -> Iterator[Region]:
        body, found = self.body, list[Region]()
        blocks = [(kind, body.rows[nodes]) for kind, nodes in blocks]
        for dimension, cells in ((body.dimension, body.elements), (body.dimension - 1, body.faces)):
            numbers = cells.find([block for block in blocks if dimension_of(block[0]) == dimension])
            if strays := int((numbers == NONE).sum()):
                cure = "They are left out. If they matter, embed them in the part before it is meshed."
                self._notes.append(Doubt(f"{strays:,} cells of {name!r} are no faces of elements. {cure}"))
            if len(members := np.unique(numbers[numbers != NONE])):
                found.append(Region("volume" if cells is body.elements else "surface", members))
        yield from found
        rest = [nodes.ravel() for kind, nodes in blocks if dimension_of(kind) < body.dimension - 1]
        nodes = np.setdiff1d(np.concatenate([[NO_ROW], *rest]), NO_ROW).astype(np.int64)
        if len(nodes) and not any(np.array_equal(nodes, self.nodes(region)) for region in found):
            spanned = self._spanned(nodes)
            yield Region("nodes", nodes) if spanned.kind in [region.kind for region in found] else spanned

    def _spanned(self, nodes: Array) -> Region:
        """The elements or else the outer faces that have exactly these nodes, if there are such."""
        body, is_chosen = self.body, mask(nodes, self.body.size)
        volume = Region("volume", body.elements.within(is_chosen))
        surface = Region("surface", np.intersect1d(body.faces.within(is_chosen), body.outside))
        fitting = (region for region in (volume, surface) if len(self.nodes(region)) == len(nodes))
        return next(fitting, Region("nodes", nodes))

    def _in_box(self, box: Box, path: str, prefer: RegionKind | None) -> Region:
        body, margin = self.body, ROUND_OFF * self.body.extent
        low, high = np.sort([body.in_space(corner, path) for corner in box.box], axis=0)

        def inside(points: Array) -> Array:
            is_inside: Array = ((low - margin <= points) & (points <= high + margin)).all(axis=1)
            return is_inside

        nodes = Region("nodes", np.flatnonzero(is_chosen := inside(body.points)))
        faces = body.faces.within(is_chosen)
        outer = Region("surface", np.intersect1d(faces, body.outside))
        volume = Region("volume", np.flatnonzero(inside(body.elements.centres(body.points))))
        candidates = {"volume": [volume], "surface": [outer], "nodes": [nodes]}.get(prefer or "")
        if candidates is None:  # a box that is too thin to hold an element is meant for a surface
            is_thick = len(body.elements.within(is_chosen)) > 0
            candidates = [volume] if is_thick else [outer, Region("surface", faces), volume, nodes]
        if found := [region for region in candidates if len(region.members)]:
            return found[0]
        what = {"volume": "centre of an element", "surface": "whole outer face"}.get(prefer or "", "node")
        raise InputError(f"{path}: The box holds no {what}. {body.reach}")


def labelled(regions: Mapping[str, Sequence[Region]]) -> Iterator[tuple[str, Region]]:
    """Each region, with a name that means it alone."""
    for name, own in regions.items():
        yield from ((f"{name} ({region.kind})" if own[1:] else name, region) for region in own)


def listed(names: Sequence[str]) -> str:
    more = f", and {len(names) - _MOST_LISTED:,} more" if len(names) > _MOST_LISTED else ""
    return ", ".join(names[:_MOST_LISTED]) + more
