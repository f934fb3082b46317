"""The stored picture of a mesh's regions, as it is sent."""

from typing import Any

from core import limits
from core.packing import Packable


def is_drawable(picture: Packable) -> bool:
    return (
        sum(len(shape["triangles"]) for shape in picture["shapes"].values()) <= 3 * limits.SURFACE_TRIANGLES
    )


def as_lists(picture: Packable) -> dict[str, Any] | None:
    """A `RegionPicture`, from one that has arrays. None if it is too large to draw."""
    if not is_drawable(picture):
        return None
    shapes = {name: {k: at.tolist() for k, at in shape.items()} for name, shape in picture["shapes"].items()}
    return {"points": picture["points"].tolist(), "skin": picture["skin"].tolist(), "shapes": shapes}
