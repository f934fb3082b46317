"""The elements of a mesh that conduct heat, with their faces. In a sheet, the faces are edges."""

from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from core.arrays import Array
from core.errors import InputError
from core.uploads.files.variables import Doubt
from core.uploads.heat.elements import ELEMENTS, degree_of, mapped, product_rule, sides_of
from core.uploads.meshes.mesh import NO_ROW, Block, Mesh, corner_count, dimension_of

NONE = -1
ROUND_OFF = 1e-6  # of a length, since many files have single precision
_FLAT = 1e-12  # of the volume that an element's edges could span


class Cells:
    """Distinct cells of one dimension, numbered across their blocks. They can be found by their corners."""

    def __init__(self, blocks: Iterable[Block], point_keys: Array) -> None:
        self._point_keys = point_keys
        by_kind = defaultdict(list)
        for kind, nodes in blocks:
            by_kind[kind].append(nodes)
        joined = [(kind, np.concatenate(parts)) for kind, parts in by_kind.items()]
        self._keys, first, inverse = np.unique(self._keys_of(joined), return_index=True, return_inverse=True)
        is_first = np.zeros(len(inverse), bool)
        is_first[first] = True
        self.count, self._index = len(first), (is_first.cumsum() - 1)[first]
        self.blocks = _picked(joined, is_first)
        self.given = joined, self._index[inverse]  # the cells as they came, and the number of each

    def find(self, blocks: Sequence[Block]) -> Array:
        """Each cell's number, or `NONE`."""
        keys = self._keys_of(blocks)
        at = np.searchsorted(self._keys, keys).clip(max=self.count - 1)
        return np.where(self._keys[at] == keys, self._index[at], NONE)

    def pick(self, numbers: Array) -> list[Block]:
        return _picked(self.blocks, mask(numbers, self.count))

    def nodes(self, numbers: Array) -> Array:
        is_used = np.zeros(len(self._point_keys), bool)
        for _, nodes in self.pick(numbers):
            is_used[nodes] = True
        return np.flatnonzero(is_used)

    def within(self, is_chosen: Array) -> Array:
        """The cells all of whose corners are among the chosen points."""
        return np.flatnonzero(np.concatenate([is_chosen[nodes].all(axis=1) for nodes in self._corners]))

    def centres(self, points: Array) -> Array:
        return np.concatenate([sum(points[at] for at in nodes.T) / nodes.shape[1] for nodes in self._corners])

    @property
    def _corners(self) -> list[Array]:
        return [nodes[:, : corner_count(kind)] for kind, nodes in self.blocks]

    def _keys_of(self, blocks: Sequence[Block]) -> Array:
        """Sums of random 64-bit numbers: equal for the same corners, and else all but surely not."""
        keys = [self._point_keys[nodes[:, : corner_count(kind)]].sum(axis=1) for kind, nodes in blocks]
        return np.concatenate([np.zeros(0, np.uint64), *keys])


class Body:
    """Its `points` are those that elements use, in the mesh's order and unit. Each is a row of the state."""

    def __init__(self, mesh: Mesh, notes: list[str]) -> None:
        self.dimension = max(dimension_of(kind) for kind, _ in mesh.cells)
        blocks = [(kind, nodes) for kind, nodes in mesh.cells if dimension_of(kind) == self.dimension]
        _require_supported(blocks, self.dimension)
        is_used = mask(np.concatenate([nodes.ravel() for _, nodes in blocks]), len(mesh.points))
        self.points, self.size = mesh.points[is_used], int(is_used.sum())
        self.rows = np.where(is_used, is_used.cumsum() - 1, NO_ROW).astype(np.int32)
        if unused := len(is_used) - self.size:
            notes.append(f"{unused:,} points of the mesh belong to no element, and have no temperature.")
        self.low, self.high = self.points.min(axis=0), self.points.max(axis=0)
        self.extent = float((self.high - self.low).max())
        keys = np.random.default_rng(0).integers(2**64, size=self.size + 1, dtype=np.uint64)  # one for NO_ROW
        self.elements = Cells(((kind, self.rows[nodes]) for kind, nodes in blocks), keys)
        self.measures, signs = self._measured()
        self.faces, self.owners = self._connected(keys, signs)
        self.outside = np.flatnonzero(self.owners[:, 1] == NONE)
        if self.dimension == 3 and (signs < 0).any():
            notes.append(
                Doubt(
                    f"The mesh has {self.described(signs < 0, 'inverted ')}. Their nodes are in mirror "
                    "order, and are turned round here, since they overlap no neighbour. Check the export."
                )
            )

    def described(self, chosen: Array, adjective: str = "") -> str:
        """How many elements a mask or a list of them holds, and where."""
        centres = self.elements.centres(self.points)[chosen]
        some = f"1 {adjective}element," if len(centres) == 1 else f"{len(centres):,} {adjective}elements, one"
        return f"{some} at {point_text(centres[0])}"

    @property
    def reach(self) -> str:
        return f"In its own unit, the mesh reaches from {point_text(self.low)} to {point_text(self.high)}."

    def in_space(self, point: Sequence[float], path: str) -> Array:
        """On a sheet in the plane of x and y, a point needs no z."""
        if len(point) == 2 and self.high[2] - self.low[2] > ROUND_OFF * self.extent:
            raise InputError(f"{path}: The mesh extends along z too. Give three coordinates.")
        return np.array([*point, self.low[2]][:3])

    @cached_property
    def normal(self) -> Array | None:
        """That of a sheet which lies in one plane."""
        centred = self.points - self.points.mean(axis=0)
        normal: Array = np.linalg.eigh(centred.T @ centred)[1][:, 0]
        return normal if self.dimension == 2 and np.ptp(centred @ normal) <= ROUND_OFF * self.extent else None

    def parts(self) -> Array:
        """For each element, the number of its part. Elements that share a face are of one part."""
        pairs, count = self.owners[self.owners[:, 1] != NONE], self.elements.count
        neighbours = sp.coo_array((np.ones(len(pairs), bool), tuple(pairs.T)), shape=(count, count))
        parts: Array = connected_components(neighbours, directed=False)[1]
        return parts

    def boundary(self, elements: Array) -> Array:
        """The faces between these elements and all else."""
        is_inside = mask(elements, self.elements.count + 1)[self.owners]  # the last stands for NONE
        return np.flatnonzero(is_inside[:, 0] != is_inside[:, 1])

    def _measured(self) -> tuple[Array, Array]:
        """Each element's volume or area, and the sign of its map."""
        measures, signs = [], []
        for kind, nodes in self.elements.blocks:
            for cells in mapped(self.points, nodes, product_rule(kind)):
                determinants = cells.determinants
                measures.append(abs(determinants) @ cells.rule.weights)
                if self.normal is not None:
                    determinants = np.cross(cells.tangents[:, :, 0], cells.tangents[:, :, 1]) @ self.normal
                least = _FLAT * np.linalg.norm(cells.tangents, axis=3).prod(axis=2)
                signs.append(1 * (determinants > least).all(axis=1) - (determinants < -least).all(axis=1))
        if (is_bad := np.concatenate(signs) == 0).any():
            raise InputError(
                f"The mesh has {self.described(is_bad, 'flat or partly inverted ')}. Mesh the part again, "
                "with smaller elements there."
            )
        return np.concatenate(measures), np.concatenate(signs)

    def _connected(self, keys: Array, signs: Array) -> tuple[Cells, Array]:
        """The faces, and the (faces, 2) elements on their two sides."""
        sides, start = defaultdict(list), 0
        for kind, nodes in self.elements.blocks:
            for side, own in sides_of(kind):
                sides[side].append((nodes[:, own], np.arange(start, start + len(nodes), dtype=np.int32)))
            start += len(nodes)
        faces = Cells(((side, nodes) for side, parts in sides.items() for nodes, _ in parts), keys)
        element = np.concatenate([own for parts in sides.values() for _, own in parts])
        blocks, face = faces.given
        owners = np.full((faces.count, 2), NONE, np.int32)
        owners[face, 0] = element
        is_other = owners[face, 0] != element
        owners[face[is_other], 1] = element[is_other]
        # Two neighbours run round their common face in opposite senses, unless they lie on the same side.
        senses = np.concatenate([_senses(nodes[:, : corner_count(kind)]) for kind, nodes in blocks])
        overlaps = (abs(np.bincount(face, senses * signs[element])) > 1) | (np.bincount(face) > 2)
        if overlaps.any() and (self.dimension == 3 or self.normal is not None):
            culprits = np.unique(element[overlaps[face]])
            is_inverted = signs[culprits] != np.sign(signs.sum())
            culprits = culprits[is_inverted] if is_inverted.any() else culprits
            raise InputError(
                f"The mesh is tangled: it has {self.described(culprits, 'inverted or overlapping ')}. "
                "Mesh the part again."
            )
        return faces, owners


def mask(numbers: Array, size: int) -> Array:
    is_chosen = np.zeros(size, bool)
    is_chosen[numbers] = True
    return is_chosen


def point_text(point: Iterable[float]) -> str:
    return f"[{', '.join(f'{value + 0.0:.4g}' for value in point)}]"


def _require_supported(blocks: Sequence[Block], dimension: int) -> None:
    cure = "Mesh it with linear or quadratic tetrahedra, hexahedra, triangles or quadrilaterals."
    if unknown := [kind for kind, _ in blocks if kind not in ELEMENTS or dimension == 1]:
        raise InputError(f"The mesh has elements of the type {unknown[0]}. {cure}")
    if len({degree_of(kind) for kind, _ in blocks}) > 1:
        raise InputError("The mesh has both linear and quadratic elements, which do not join. Use one order.")
    if any((np.diff(np.sort(nodes[:, : corner_count(kind)])) == 0).any() for kind, nodes in blocks):
        raise InputError(f"The mesh has collapsed elements, which name a node twice. {cure}")


def _picked(blocks: Sequence[Block], is_chosen: Array) -> list[Block]:
    masks = np.split(is_chosen, np.cumsum([len(nodes) for _, nodes in blocks])[:-1])
    return [(kind, nodes[own]) for (kind, nodes), own in zip(blocks, masks, strict=True) if own.any()]


def _senses(corners: Array) -> Array:
    """+1 or -1 for each face: whether it runs from its lowest corner to that one's lower neighbour."""
    if (count := corners.shape[1]) == 2:
        return np.where(corners[:, 0] < corners[:, 1], 1, -1)
    rows, lowest = np.arange(len(corners)), corners.argmin(axis=1)
    return np.where(corners[rows, (lowest + 1) % count] < corners[rows, lowest - 1], 1, -1)
