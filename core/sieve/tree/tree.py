"""The refinement tree."""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from core.arrays import Array

ROOT = 0
_DEEPEST = 60  # below this, clustering that only peels off outliers gives way to even splits

Splitter = Callable[[Array], Sequence[Array]]


@dataclass(frozen=True)
class Tree:
    """Leaves are numbered so that node v spans positions start[v] to stop[v], and a sieve is a slice.

    `order` maps a position to the index of its leaf-basis vector. Children are consecutive nodes,
    numbered after their parent.
    """

    order: Array
    start: Array
    stop: Array
    parent: Array
    first_child: Array
    child_count: Array

    def children(self, node: int) -> range:
        first = int(self.first_child[node])
        return range(first, first + int(self.child_count[node]))


def grow(size: int, root: Any, split: Callable[[Any, int], Sequence[tuple[Any, int]]]) -> Tree:
    """Builds a tree level by level.

    `split(item, depth)` gives an item's children, each with its number of leaves. The item of a
    single leaf is its index.
    """
    order = np.zeros(size, np.int64)
    start, stop, parent, first_child, child_count = [0], [size], [-1], [0], [0]
    pending = deque([(ROOT, root, 0)] if size > 1 else [])
    while pending:
        node, item, depth = pending.popleft()
        children, position = split(item, depth), start[node]
        first_child[node], child_count[node] = len(start), len(children)
        for child, leaves in children:
            if leaves == 1:
                order[position] = child
            else:
                pending.append((len(start), child, depth + 1))
            start.append(position)
            stop.append(position := position + leaves)
            parent.append(node)
            first_child.append(0)
            child_count.append(0)
    return Tree(order, *(np.array(column) for column in (start, stop, parent, first_child, child_count)))


def by_splitting(size: int, splitter: Splitter, children: int, fields: Sequence[Array] = ()) -> Tree:
    """Splits index sets recursively. Several `fields` make the first split."""

    def split(indices: Array, depth: int) -> list[tuple[Any, int]]:
        if depth == 0 and len(fields) > 1:
            groups = list(fields)
        elif len(indices) <= children:
            return [(index, 1) for index in indices.tolist()]
        else:
            groups = [group for group in splitter(indices) if len(group)] if depth < _DEEPEST else []
            if len(groups) < 2:  # identical rows, say, which no clustering separates
                groups = np.array_split(indices, children)
        return [(group if len(group) > 1 else group[0], len(group)) for group in groups]

    return grow(size, np.arange(size), split)
