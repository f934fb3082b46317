"""What the service reports about the regions of a mesh."""

from typing import Any, Literal

from core.specs.base import Answer

RegionKind = Literal["volume", "surface", "nodes"]


class RegionInfo(Answer):
    """A part of a mesh that `heat` can name."""

    name: str
    """Its name. A box has that of its place in the spec."""
    kind: RegionKind
    """What it consists of: elements, their faces, or single nodes."""
    count: int
    """How many of those it has."""
    volume: float | None
    """A volume's size, in m^3."""
    area: float | None
    """A surface's size, in m^2."""
    heat_capacity: float | None
    """A volume's heat capacity at the initial temperature, in J/K, once it has materials."""


class RegionShape(Answer):
    """A region, by the numbers of a picture's points, counted from 0."""

    triangles: list[int]
    """Three points for each triangle of a surface, or of a volume's boundary."""
    lines: list[int]
    """Two points for each edge of a sheet."""
    nodes: list[int]
    """Single points."""


class RegionPicture(Answer):
    """The regions of a mesh, for drawing."""

    points: list[float]
    """x, y and z of each point in turn, in the mesh's unit."""
    skin: list[int]
    """Three points for each triangle of the whole body's outside."""
    shapes: dict[str, RegionShape]
    """The regions, by name."""


class MeshSurvey(Answer):
    """A mesh that has no materials yet."""

    regions: list[RegionInfo]
    """Its regions, with their sizes if the spec's `length_unit` is right."""
    spec: dict[str, Any]
    """An upload's spec to start from: a steel part that is heated, and cooled by air."""
    warnings: list[str]
    """Doubts about the mesh, each with its cure."""
    picture: RegionPicture | None
    """The regions, for drawing; null if they have too many triangles."""
