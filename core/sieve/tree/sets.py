"""A user's own tree, given as nested lists of indices."""

from collections import Counter
from typing import Any

from core.errors import InputError
from core.sieve.tree.tree import Tree, grow

_DEEPEST = 100  # levels, well within Python's limit on recursion
_PATH = "training.tree.sets"


def _indices(nested: Any, depth: int = 0) -> list[int]:
    if isinstance(nested, int) and not isinstance(nested, bool):
        return [nested]
    if not isinstance(nested, list) or not nested:
        raise InputError(f"{_PATH}: Found {str(nested)[:40]}. Use only whole numbers and non-empty lists.")
    if depth > _DEEPEST:
        raise InputError(f"{_PATH}: The lists nest more than {_DEEPEST} deep. Flatten some of them.")
    return [index for item in nested for index in _indices(item, depth + 1)]


def check_sets(sets: list[Any], size: int) -> None:
    counts = Counter(_indices(sets))
    cure = f"List each index from 0 to {size - 1} exactly once."
    for index, count in counts.items():
        if count > 1 or not 0 <= index < size:
            raise InputError(
                f"{_PATH}: Index {index} is {'repeated' if count > 1 else 'out of range'}. {cure}"
            )
    if len(counts) < size:
        raise InputError(
            f"{_PATH}: Index {next(i for i in range(size) if i not in counts)} is missing. {cure}"
        )


def from_sets(sets: list[Any], size: int) -> Tree:
    def unwrapped(item: Any) -> Any:
        while isinstance(item, list) and len(item) == 1:
            item = item[0]
        return item

    return grow(size, unwrapped(sets), lambda items, _: [(unwrapped(i), len(_indices(i))) for i in items])
