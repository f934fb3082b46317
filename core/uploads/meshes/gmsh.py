"""Reads Gmsh's formats 2 and 4, as text or binary, with their physical groups.

meshio loses groups that share a name or an entity, fails on entities that are in no group, reads
format 2.2 one element at a time, and takes memory by the greatest node number.
"""

import re
from collections import defaultdict
from collections.abc import Iterator

import numpy as np
from meshio.gmsh import gmsh_to_meshio_type
from meshio.gmsh.common import _gmsh_to_meshio_order

from core.arrays import Array
from core.errors import InputError
from core.uploads.files.text import decode
from core.uploads.meshes.mesh import Block, Mesh, MeshFile, dimension_of, indices_of, node_count

_HEADER = re.compile(rb"\$MeshFormat\s+(2|2\.[012]|4|4\.[01])\s+([01])\s+([48])\s")
_NAME = re.compile(r'(?m)^\s*(\d)[ \t]+(\d+)[ \t]+"?(.*?)"?\s*$')
_WINDOW = 4096  # records that are compared at once, so that alternating types cost no pass over the file
_Entities = dict[tuple[int, int], list[int] | None]  # by dimension and tag: its groups; None if it is no part
_Tagged = Iterator[tuple[int, Array, list[int]]]  # Gmsh's type, the elements' node tags, and their groups


class _Section:
    """Its numbers, which are taken in turn."""

    def __init__(self, content: bytes, name: str, is_binary: bool, size_bytes: int) -> None:
        self.body, self.is_binary, self._at = _body(content, name), is_binary, 0
        self._types = {"int": "<i4", "size": f"<u{size_bytes}", "real": "<f8"}
        if not is_binary:
            self._numbers = np.fromstring(self.body, sep=" ")

    def take(self, kind: str, count: int) -> Array:
        if self.is_binary:
            values = np.frombuffer(self.body, self._types[kind], count, self._at)
            self._at += values.nbytes
        else:
            values = self._numbers[self._at : self._at + count].reshape(count)
            self._at += count
        return values if kind == "real" else values.astype(np.int64)

    def tagged_points(self, count: int, width: int) -> tuple[Array, Array]:
        """Records of a tag and its coordinates, as format 4.0 has them."""
        if not self.is_binary:
            table = self.take("real", count * (1 + width)).reshape(count, 1 + width)
            return table[:, 0].astype(np.int64), table[:, 1:]
        nodes = np.frombuffer(self.body, [("tag", "<i4"), ("point", "<f8", width)], count, self._at)
        self._at += nodes.nbytes
        return nodes["tag"], nodes["point"]

    def one(self, kind: str) -> int:
        return int(self.take(kind, 1)[0])


def read_gmsh(content: bytes) -> MeshFile:
    if not (header := _HEADER.search(content)):
        raise ValueError("it is not in Gmsh's format 2 or 4")
    is_binary, is_40 = header[2] == b"1", header[1] != b"4.1"
    faults: list[str] = []

    def section(name: str) -> _Section:
        return _Section(content, name, is_binary, int(header[3]))

    names = _body(content, "PhysicalNames") if b"$PhysicalNames" in content else b""
    name_of = {(int(d), int(tag)): name for d, tag, name in _NAME.findall(decode(names, "Its names"))}
    if header[1].startswith(b"4"):
        tags, points = _nodes_4(section("Nodes"), is_40)
        entities = _entities_4(section("Entities"), is_40) if b"$Entities" in content else {}
        if b"$PartitionedEntities" in content:
            entities |= _partitioned_entities_4(section("PartitionedEntities"), is_40, faults)
        tagged = _elements_4(section("Elements"), is_40, entities)
    else:
        tags, points = _nodes_2(_body(content, "Nodes"), is_binary)
        tagged = _elements_2(_body(content, "Elements"), is_binary)
    pieces = defaultdict(list)
    for code, nodes, physical in tagged:
        pieces[gmsh_to_meshio_type[code], tuple(physical)].append(nodes)
    cells: list[Block] = []
    groups = defaultdict(list)
    for (kind, physical_tags), parts in pieces.items():
        cells.append(block := (kind, _gmsh_to_meshio_order(kind, indices_of(tags, np.concatenate(parts)))))
        for tag in physical_tags:
            groups[name_of.get((dimension_of(kind), tag)) or str(tag)].append(block)
    return MeshFile(Mesh(points, cells), np.arange(1, len(points) + 1), dict(groups), faults=faults)


def _body(content: bytes, name: str) -> bytes:
    start, end = re.search(rb"\$%s[ \t\r]*\n" % name.encode(), content), content.find(f"$End{name}".encode())
    if not start or end < 0:
        raise InputError(f"Its section ${name} is missing or cut short. Mesh the part, and save it again.")
    return content[start.end() : end]


def _entities_4(section: _Section, is_40: bool) -> _Entities:
    entities: _Entities = {}
    for dimension, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            tag = section.one("int")
            entities[dimension, tag] = _groups_4(section, dimension, is_40)
    return entities


def _partitioned_entities_4(section: _Section, is_40: bool, faults: list[str]) -> _Entities:
    """The pieces of the entities. Ghosts, and the cuts between partitions, are no part of the mesh."""
    total, present = section.one("size"), set[int]()
    ghosts = section.take("int", 2 * section.one("size"))[::2].tolist()
    entities: _Entities = {}
    for dimension, count in enumerate(section.take("size", 4)):
        for _ in range(count):
            tag, parent_dimension, _ = section.take("int", 3).tolist()
            partitions = section.take("int", section.one("size")).tolist()
            groups = _groups_4(section, dimension, is_40)
            entities[dimension, tag] = groups if parent_dimension == dimension else None
            present.update(partitions if parent_dimension == dimension and len(partitions) == 1 else ())
    if len(present) == 1 < total:
        faults.append(f"It is one of {total} partitions. Save the mesh as one file, without -part_split.")
    highest = max((dimension for dimension, _ in entities), default=0)
    return entities | {(highest, tag): None for tag in ghosts}


def _groups_4(section: _Section, dimension: int, is_40: bool) -> list[int]:
    """Takes the rest of an entity: its box, its physical groups and its boundary."""
    section.take("real", 6 if dimension or is_40 else 3)
    groups: list[int] = np.unique(abs(section.take("int", section.one("size")))).tolist()
    if dimension:
        section.take("int", section.one("size"))
    return groups


def _blocks_4(section: _Section, is_40: bool) -> Iterator[tuple[int, int, int, int]]:
    """The header of each block: its entity's dimension and tag, its type, and its count."""
    for _ in range(section.take("size", 2 if is_40 else 4)[0]):
        first, second, code = section.take("int", 3).tolist()
        dimension, entity = (second, first) if is_40 else (first, second)
        yield dimension, entity, code, section.one("size")


def _nodes_4(section: _Section, is_40: bool) -> tuple[Array, Array]:
    tags, points = [], []
    for dimension, _, is_parametric, count in _blocks_4(section, is_40):
        width = 3 + dimension * is_parametric
        if is_40:
            own, coordinates = section.tagged_points(count, width)
        else:
            own, coordinates = section.take("size", count), section.take("real", count * width)
        tags.append(own)
        points.append(coordinates.reshape(count, width)[:, :3])
    return np.concatenate(tags), np.concatenate(points)


def _elements_4(section: _Section, is_40: bool, entities: _Entities) -> _Tagged:
    for dimension, entity, code, count in _blocks_4(section, is_40):
        width = 1 + node_count(gmsh_to_meshio_type[code])
        records = section.take("int" if is_40 else "size", count * width).reshape(count, width)
        if (groups := entities.get((dimension, entity), [])) is not None:
            yield code, records[:, 1:], groups


def _nodes_2(body: bytes, is_binary: bool) -> tuple[Array, Array]:
    count, _, rest = body.lstrip().partition(b"\n")
    if is_binary:
        nodes = np.frombuffer(rest, [("tag", "<i4"), ("point", "<f8", 3)], int(count))
        return nodes["tag"], nodes["point"]
    table = np.fromstring(rest, sep=" ").reshape(int(count), 4)
    return table[:, 0].astype(np.int64), table[:, 1:]


def _elements_2(body: bytes, is_binary: bool) -> _Tagged:
    """An element is listed once for each of its groups."""
    count, _, rest = body.lstrip().partition(b"\n")
    values = np.frombuffer(rest, "<i4", len(rest) // 4) if is_binary else np.fromstring(rest, int, sep=" ")
    left = int(count)
    while left > 0:
        if is_binary:  # the type, a count and the number of tags; then so many of: number, tags, nodes
            (code, repeats, tags), header = values[:3].tolist(), slice(0, 3)
        else:  # the number, the type and the number of tags; then the tags and nodes
            (code, tags), repeats, header = values[1:3].tolist(), 1, slice(1, 3)
        if repeats < 1 or tags < 0:
            raise ValueError("an element's header is wrong")
        nodes = node_count(gmsh_to_meshio_type[code])
        record = is_binary + tags + nodes
        width = 3 + repeats * record
        rows = values[: width * min(_WINDOW, len(values) // width)].reshape(-1, width)
        rows = rows[np.logical_and.accumulate((rows[:, header] == rows[0, header]).all(axis=1))]
        records = rows[:, 3:].reshape(-1, record)
        physical = abs(records[:, int(is_binary)]) * (tags > 0)
        for tag in np.unique(physical).tolist():
            yield code, records[physical == tag, -nodes:], [tag] if tag else []
        values, left = values[rows.size :], left - len(records)
