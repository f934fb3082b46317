"""Reads the nodes, elements, sets and surfaces of an Abaqus or CalculiX deck. No *INCLUDE is followed."""

import re
from collections import defaultdict
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.errors import InputError
from core.uploads.meshes.mesh import Block, Mesh, MeshFile, dimension_of, indices_of, node_count, shape_of

_PLANE = r"(?:CP[SE]|D?CAX|[DA]C2D|D?S|STRI|M3D|R3D)"
_TYPES = {
    r"[A-Z]*C3D4": "tetra",
    r"[A-Z]*C3D6": "wedge",
    r"[A-Z]*C3D8": "hexahedron",
    r"[A-Z]*C3D10": "tetra10",
    r"[A-Z]*C3D20": "hexahedron20",
    r"[A-Z]*C3D27": "hexahedron27",
    rf"{_PLANE}3": "triangle",
    rf"{_PLANE}4": "quad",
    rf"{_PLANE}6": "triangle6",
    rf"{_PLANE}8": "quad8",
    rf"{_PLANE}9": "quad9",
    r"B[23]2|T[23]D3|DC1D3": "line3",
    r"B[23][13]|T[23]D2|DC1D2": "line",
}
_TO_VTK_ORDER = {"line3": [0, 2, 1], "hexahedron27": [*range(20), 26, 24, 23, 25, 21, 22, 20]}
_SIDES: dict[str, list[tuple[int, ...]]] = {  # the corners of S1, S2, ...
    "tetra": [(0, 1, 2), (0, 3, 1), (1, 3, 2), (2, 3, 0)],
    "wedge": [(0, 1, 2), (3, 5, 4), (0, 1, 4, 3), (1, 2, 5, 4), (2, 0, 3, 5)],
    "hexahedron": [(0, 1, 2, 3), (4, 7, 6, 5), (0, 4, 5, 1), (1, 5, 6, 2), (2, 6, 7, 3), (3, 7, 4, 0)],
    "triangle": [(0, 1), (1, 2), (2, 0)],
    "quad": [(0, 1), (1, 2), (2, 3), (3, 0)],
}
_SIDE_TYPES = {2: "line", 3: "triangle", 4: "quad"}
_MESH_MAKERS = ("NGEN", "NFILL", "NCOPY", "NMAP", "ELGEN", "ELCOPY", "SYSTEM")
_SURFACE_HELPER = re.compile(r"_.*_[SE](\d|POS|NEG)")  # a set that Abaqus/CAE makes to define a surface


class _Elements(NamedTuple):
    name: str  # of their type in the deck
    kind: str
    numbers: Array
    nodes: Array


def read_deck(text: str) -> MeshFile:
    deck = _Deck()
    for block in re.split(r"\n[ \t]*\*", re.sub(r"\n[ \t]*\*\*.*", "", f"\n{text}"))[1:]:
        # A keyword's line goes on in the next if that has more options.
        header, _, body = re.sub(r"\A(.*,)[ \t]*\n(?=.*=)", r"\1", block).partition("\n")
        keyword, *options = (word.strip() for word in header.split(","))
        pairs = (option.partition("=") for option in options)
        deck.add(keyword.upper(), {key.strip().upper(): value.strip('" ') for key, _, value in pairs}, body)
    return deck.mesh_file()


class _Deck:
    def __init__(self) -> None:
        self._numbers: list[int] = []
        self._points: list[list[float]] = []
        self._elements: list[_Elements] = []
        self._part, self._instances = "", 0
        # Sets and surfaces, by their keyword, their part and their name in capitals.
        self._sets: dict[tuple[str, str, str], list[Array]] = defaultdict(list)
        self._surfaces: dict[tuple[str, str, str], list[tuple[Array, str]]] = defaultdict(list)
        self._spellings: dict[str, str] = {}
        self._doubts: list[str] = []
        self._faults: list[str] = []

    def add(self, keyword: str, options: dict[str, str], body: str) -> None:
        if keyword == "NODE":
            self._add_nodes(options, body)
        elif keyword == "ELEMENT":
            self._add_elements(options, body)
        elif keyword in ("NSET", "ELSET"):
            self._add_set(keyword, options, body)
        elif keyword == "SURFACE":
            self._add_surface(options, body)
        elif keyword in ("PART", "INSTANCE", "END PART", "END INSTANCE"):
            self._part = options.get("PART", options.get("NAME", ""))
            self._instances += keyword == "INSTANCE"
            if keyword == "INSTANCE" and _numbers(body, float).any():
                self._doubts.append(
                    "The deck moves its instance, which is not followed. Give points and axes as the part "
                    "has them, or write the deck without parts and assemblies."
                )
        elif keyword == "INCLUDE":
            self._doubts.append(
                f"The deck includes {options.get('INPUT', '')[:80]}, which is not read. If that holds "
                "elements or sets, paste it into the deck."
            )
        elif keyword in _MESH_MAKERS and (body.strip() or options):
            self._faults.append(f"*{keyword} is not followed. Write out all nodes and elements.")

    def _key(self, keyword: str, name: str) -> tuple[str, str, str]:
        self._spellings.setdefault(name.upper(), name)
        return keyword, self._part, name.upper()

    def _add_nodes(self, options: dict[str, str], body: str) -> None:
        rows = list(_rows(body.upper().replace("D", "E")))
        self._numbers += (numbers := [int(row[0]) for row in rows])
        self._points += [[float(word or 0) for word in [*row[1:], "", ""][:3]] for row in rows]
        if name := options.get("NSET"):
            self._sets[self._key("NSET", name)].append(np.array(numbers, np.int64))
        if options.get("SYSTEM", "R").upper() != "R":
            self._faults.append("Its nodes are not in Cartesian coordinates. Write them so.")

    def _add_elements(self, options: dict[str, str], body: str) -> None:
        name = options.get("TYPE", "").upper()
        kind = next((kind for pattern, kind in _TYPES.items() if re.match(pattern, name)), None)
        if kind is None:
            cause = f"Its elements of type {name[:20]} are not read."
            if "C3D" in name:
                self._faults.append(f"{cause} Mesh the part with tetrahedra or hexahedra.")
            self._doubts.append(f"{cause} They store and conduct no heat here; check that they need not.")
            return
        if "CAX" in name:
            self._faults.append("Its elements are axisymmetric. Mesh a sector of the solid instead.")
        width = 1 + node_count(kind)
        if dimension_of(kind) == 3:  # their lines may be continued
            table = _numbers(body, int).reshape(-1, width)
        else:  # a beam may have one more node, for its orientation
            table = np.array([row[:width] for row in _rows(body)], np.int64).reshape(-1, width)
        nodes = table[:, 1:][:, _TO_VTK_ORDER.get(kind, slice(None))]
        self._elements.append(_Elements(name, kind, table[:, 0], nodes))
        if name := options.get("ELSET", ""):
            self._sets[self._key("ELSET", name)].append(table[:, 0])

    def _add_set(self, keyword: str, options: dict[str, str], body: str) -> None:
        if "GENERATE" in options:
            known = (
                [np.array(self._numbers, np.int64)]
                if keyword == "NSET"
                else [e.numbers for e in self._elements]
            )
            numbers = np.unique(_joined(known))
            spans = ([*map(int, filter(None, row)), 1][:3] for row in _rows(body))
            members = [_generated(numbers, *span) for span in spans]
        elif re.search(r"[^\d\s,]", body):
            members = [self._named(keyword, word) for row in _rows(body) for word in row if word]
        else:
            members = [_numbers(body, int)]
        if keyword == "NSET" and "ELSET" in options:
            chosen = self._named("ELSET", options["ELSET"])
            members = [block.nodes[np.isin(block.numbers, chosen)].ravel() for block in self._elements]
        self._sets[self._key(keyword, options.get(keyword, ""))] += members

    def _add_surface(self, options: dict[str, str], body: str) -> None:
        name, kind = options.get("NAME", ""), options.get("TYPE", "ELEMENT").upper()
        if kind == "NODE":
            self._sets[self._key("NSET", name)] += [self._named("NSET", row[0]) for row in _rows(body)]
        elif kind == "ELEMENT":
            by_side = defaultdict(list)
            for first, *rest in _rows(body):
                by_side[rest[0].upper() if rest else ""].append(self._named("ELSET", first))
            self._surfaces[self._key("SURFACE", name)] += [(_joined(e), side) for side, e in by_side.items()]

    def _named(self, keyword: str, word: str) -> Array:
        """The numbers that a number or a set's name stands for, perhaps behind the name of an instance."""
        word = word.strip('"').upper()
        if (own := word.rpartition(".")[2]).isdigit() and (keyword, self._part, word) not in self._sets:
            return np.array([int(own)])
        in_parts = [key for key in self._sets if key[0] == keyword and key[1] and key[2] == own]
        for key in [(keyword, self._part, word), *in_parts]:
            if key in self._sets:
                return np.unique(_joined(self._sets[key]))
        self._doubts.append(f"The deck uses the set {word[:80]}, which is not found. Define it first.")
        return _joined([])

    def mesh_file(self) -> MeshFile:
        numbers = np.array(self._numbers, np.int64)
        if len(np.unique(numbers)) < len(numbers):
            raise InputError(
                "Its parts use the same node numbers. Write the deck without parts and assemblies."
            )
        if self._instances > 1:
            self._faults.append("It has several instances. Write the deck without parts and assemblies.")
        blocks = [block._replace(nodes=indices_of(numbers, block.nodes)) for block in self._elements]
        found: dict[tuple[str, str, str], list[Block]] = {}
        for key, members in self._sets.items():
            if key[0] == "NSET":
                found[key] = [("vertex", np.flatnonzero(np.isin(numbers, _joined(members)))[:, None])]
            elif not _SURFACE_HELPER.fullmatch(key[2]):
                found[key] = _sides(blocks, _joined(members), "")
        for key, sides in self._surfaces.items():
            found[key] = [block for members, side in sides for block in _sides(blocks, members, side)]
        groups: dict[str, list[Block]] = defaultdict(list)
        in_assembly = {name for _, part, name in found if not part}
        for (_, part, name), members_of_group in found.items():
            prefix = f"{part}." if part and name in in_assembly else ""
            groups[prefix + self._spellings[name]] += members_of_group
        mesh = Mesh(np.array(self._points).reshape(-1, 3), [(block.kind, block.nodes) for block in blocks])
        return MeshFile(mesh, numbers, dict(groups), self._doubts, self._faults)


def _sides(blocks: list[_Elements], numbers: Array, side: str) -> list[Block]:
    """That side of the elements with these numbers. For no side, or a shell's face, the elements."""
    found, numbered = [], re.fullmatch(r"([SE])([1-6])", side)
    for block in blocks:
        if not len(nodes := block.nodes[np.isin(block.numbers, numbers)]):
            continue
        index = int(numbered[2]) - 1 if numbered else -1
        if numbered and numbered[1] == "S" and re.match(r"D?S\d", block.name):
            index -= 2  # CalculiX counts a shell's two faces first
        if 0 <= index < len(sides := _SIDES.get(shape_of(block.kind) or "", [])):
            found.append((_SIDE_TYPES[len(sides[index])], nodes[:, sides[index]]))
        else:
            found.append((block.kind, nodes))
    return found


def _generated(numbers: Array, first: int, last: int, step: int) -> Array:
    """Those of the sorted numbers that a line of GENERATE names."""
    between = numbers[slice(*np.searchsorted(numbers, [first, last + 1]))]
    chosen: Array = between[(between - first) % (step or 1) == 0]
    return chosen


def _rows(body: str) -> Iterator[list[str]]:
    lines = (line.strip().rstrip(", \t") for line in body.split("\n"))
    return ([word.strip() for word in line.split(",")] for line in lines if line)


def _numbers(body: str, kind: type) -> Array:
    text = body.replace(",", " ").strip()
    return np.fromstring(text, kind, sep=" ") if text else np.zeros(0, kind)


def _joined(arrays: list[Array]) -> Array:
    return np.concatenate([np.zeros(0, np.int64), *arrays])
