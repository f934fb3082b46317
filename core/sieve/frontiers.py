"""Generalised frontiers, and their meet."""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np

from core.arrays import Array
from core.sieve.tree.tree import ROOT, Tree


class Column(NamedTuple):
    """The sieve of basis vector `source` through a group of sibling nodes.

    The columns of one source make up its frontier.
    """

    source: int
    members: tuple[int, ...]


def constituents(tree: Tree, column: Column) -> Sequence[int]:
    """The column's part of the full refinement. Empty for a leaf, which cannot be split."""
    return column.members if len(column.members) > 1 else tree.children(column.members[0])


def meet(tree: Tree, nodes: Iterable[int]) -> tuple[list[int], list[int]]:
    """The meet of frontiers with these member nodes, by an upward flood fill; and all nodes above it.

    Both lists have parents before their children.
    """
    union, above = set(nodes), set()
    for node in union:
        while node != ROOT and (node := int(tree.parent[node])) not in above:
            above.add(node)
    return sorted(union - above), sorted(above)


class Meet:
    """The meet of all the columns' frontiers, with its ancestor maps.

    `owners[u, i]` is the column of source i that contains the u-th node of the meet.
    """

    def __init__(self, tree: Tree, columns: Sequence[Column], sources: int) -> None:
        members = [(index, c.source, node) for index, c in enumerate(columns) for node in c.members]
        index, source, node = np.array(members).T
        self.columns = len(columns)
        self.nodes, self.above = meet(tree, node.tolist())
        size = len(tree.order)
        keys = source * size + tree.start[node]
        ranking = np.argsort(keys)
        wanted = np.arange(sources) * size + tree.start[self.nodes][:, None]
        self.owners: Array = index[ranking[np.searchsorted(keys[ranking], wanted, side="right") - 1]]
